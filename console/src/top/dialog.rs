//! The question that comes before each change: what it would do, and to whom.

use super::action::{Action, throttle_name};
use super::conditions::Conditions;
use super::panels::budgets;
use super::table::{plain, span};
use super::watch::Watch;
use super::{preview, style};
use ratatui::crossterm::event::KeyCode;
use ratatui::text::Line;
use serde_json::{Map, Value};

const DURATION: &str = "for";
const EVERYWHERE: &str = "everywhere";
const MAX_TYPED: usize = 16;

/// A budget key, its first value, and what it does.
const LIMITS: [(&str, &str, &str); 7] = [
    ("server_share", "20", "% of all CPUs; pauses, then queues"),
    ("max_concurrency", "", "statements at once; queues the rest"),
    ("max_wait", "30s", "in the queue; then it is refused (53000)"),
    ("cancel_after", "", "as in 10s; stops it (57014)"),
    ("wal_rate", "", "as in 10MB/s; pauses"),
    ("read_rate", "", "as in 50MB/s; pauses"),
    ("max_memory", "", "as in 1GB; stops the largest (53200)"),
];

pub enum Change {
    Lower(Value),
    Limit(Value),
    Lift(Vec<String>),
}

struct Field {
    key: &'static str,
    value: String,
    help: &'static str,
}

pub struct Dialog {
    /// Fixed when it opens, however the rows move behind it.
    change: Change,
    fields: Vec<Field>,
    focus: usize,
    /// Whether a key adds to the value. The first one replaces it.
    is_editing: bool,
    pub is_sent: bool,
    pub error: Option<String>,
}

impl Dialog {
    pub fn new(change: Change, watch: &Watch) -> Self {
        let mut fields = Vec::new();
        if let Change::Limit(_) = change {
            fields.extend(LIMITS);
        }
        if !matches!(change, Change::Lift(_)) {
            fields.push((DURATION, "1 hour", "then it lifts by itself; empty is never"));
            let server = &watch.snapshot.server;
            if server.is_true("has_everywhere") && !server.is_true("standby") {
                fields.push((EVERYWHERE, "no", "space changes it; yes reaches the standbys"));
            }
        }
        let field = |(key, value, help): (_, &str, _)| Field { key, value: value.to_owned(), help };
        let fields = fields.into_iter().map(field).collect();
        Self { change, fields, focus: 0, is_editing: false, is_sent: false, error: None }
    }

    pub fn edit(&mut self, key: KeyCode) {
        let count = self.fields.len();
        let Some(field) = self.fields.get_mut(self.focus) else { return };
        match key {
            KeyCode::Down | KeyCode::Tab => self.focus = (self.focus + 1) % count,
            KeyCode::Up | KeyCode::BackTab => self.focus = (self.focus + count - 1) % count,
            KeyCode::Char(c) if field.key == EVERYWHERE => {
                let is_on = c == 'y' || (c == ' ' && field.value == "no");
                field.value = if is_on { "yes" } else { "no" }.to_owned();
            }
            _ if field.key == EVERYWHERE => {}
            KeyCode::Char(c) if !self.is_editing => field.value = c.to_string(),
            KeyCode::Char(c) if field.value.len() < MAX_TYPED => field.value.push(c),
            KeyCode::Backspace if self.is_editing => drop(field.value.pop()),
            KeyCode::Backspace | KeyCode::Delete => field.value.clear(),
            _ => {}
        }
        self.is_editing = matches!(key, KeyCode::Char(_) | KeyCode::Backspace);
    }

    /// The server checks the values, so that they mean here what they mean everywhere.
    pub fn action(&self) -> Action {
        let typed = self.fields.iter().map(|field| (field.key.to_owned(), field.value.trim()));
        let typed = typed.filter(|(_, value)| !value.is_empty());
        let mut budget: Map<_, _> = typed.map(|(key, value)| (key, Value::from(value))).collect();
        let duration = budget.remove(DURATION).and_then(|value| value.as_str().map(str::to_owned));
        let everywhere = budget.remove(EVERYWHERE).is_some_and(|value| value == "yes");
        let (verb, rule) = match &self.change {
            Change::Lift(names) => return Action::Lift { names: names.clone() },
            Change::Limit(rule) => ("limit", rule.clone()),
            Change::Lower(rule) => {
                budget.insert("priority".to_owned(), "low".into());
                ("low", rule.clone())
            }
        };
        // A published throttle may not share a name with a server's own.
        let verb = format!("{verb}{}", if everywhere { "-everywhere" } else { "" });
        budget.insert("name".to_owned(), throttle_name(&verb, &Conditions::of_rule(&rule)).into());
        let duration = duration.unwrap_or_default();
        Action::Throttle { rule, budget: budget.into(), duration, everywhere }
    }

    pub fn title(&self) -> String {
        match &self.change {
            Change::Lower(rule) => format!("Lower the priority of {}", Conditions::of_rule(rule)),
            Change::Limit(rule) => format!("Set limits on {}", Conditions::of_rule(rule)),
            Change::Lift(_) => "Lift".to_owned(),
        }
    }

    pub fn has_fields(&self) -> bool {
        !self.fields.is_empty()
    }

    /// The preview takes the room that the rest leaves.
    pub fn lines(&self, watch: &Watch, room: usize) -> Vec<Line<'static>> {
        let (rule, effect) = match &self.change {
            Change::Lift(names) => {
                return names.iter().flat_map(|name| lifted(watch, name)).collect();
            }
            Change::Lower(rule) => {
                (rule, "They get the CPU that other work leaves. None is refused or stopped.")
            }
            Change::Limit(rule) => {
                (rule, "All of them share these limits. An empty one is no limit.")
            }
        };
        let mut form = vec![Line::default(), plain(effect).into()];
        form.extend(self.fields.iter().enumerate().map(|(at, field)| {
            let value_style = if at == self.focus { style::SELECTED } else { style::STRONG };
            Line::from(vec![
                plain(format!("{:>15} ", field.key)),
                span(format!(" {:<9} ", field.value), value_style),
                span(format!(" {}", field.help), style::FAINT),
            ])
        }));
        let mut lines =
            preview::lines(watch, &Conditions::of_rule(rule), room.saturating_sub(form.len()));
        lines.extend(form);
        lines
    }
}

fn lifted(watch: &Watch, name: &str) -> Vec<Line<'static>> {
    let limits = watch.budget(name).map(budgets::limits).unwrap_or_default().join(", ");
    let heading = Line::from(vec![span(name, style::ACCENT), plain(format!("  {limits}"))]);
    let rule =
        |rule| Line::from(span(format!("  on {}", budgets::describe_rule(rule)), style::FAINT));
    [heading].into_iter().chain(watch.rules_of(name).map(rule)).collect()
}
