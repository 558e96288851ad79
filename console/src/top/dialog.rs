//! The question that comes before each change: what it would do, and to whom.

use super::action::{Action, Signal, throttle_name};
use super::change::Change;
use super::conditions::Conditions;
use super::panels::budgets;
use super::table::{plain, span};
use super::watch::Watch;
use super::{pools, preview, style};
use crate::text::{printable, wrap};
use ratatui::crossterm::event::KeyCode;
use ratatui::text::Line;
use serde_json::{Map, Value};

const DURATION: &str = "for";
const EVERYWHERE: &str = "everywhere";
const MAX_TYPED: usize = 16;
const CAUSE_LINES: usize = 3;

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

struct Field {
    key: &'static str,
    value: String,
    help: &'static str,
}

pub struct Dialog {
    /// Fixed when it opens, however the rows move behind it.
    change: Change,
    /// The trouble that it is the remedy for.
    cause: Option<String>,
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
        if change.rule().is_some() {
            fields.push((DURATION, "1 hour", "then it lifts by itself; empty is never"));
            let server = &watch.snapshot.server;
            if server.is_true("has_everywhere") && !server.is_true("standby") {
                fields.push((EVERYWHERE, "no", "space changes it; yes reaches the standbys"));
            }
        }
        let field = |(key, value, help): (_, &str, _)| Field { key, value: value.to_owned(), help };
        let fields = fields.into_iter().map(field).collect();
        Self {
            change,
            cause: None,
            fields,
            focus: 0,
            is_editing: false,
            is_sent: false,
            error: None,
        }
    }

    pub fn because(self, cause: &str) -> Self {
        Self { cause: Some(cause.to_owned()), ..self }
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
        let mut to_cancel = Vec::new();
        let (verb, rule) = match &self.change {
            Change::End(signal) => return Action::End(signal.clone()),
            Change::Pin(id) => return Action::Pin(*id),
            Change::Cap { rule, at_once, excess } => {
                // A delayed refusal would keep the connection that the cap is meant to free.
                budget.extend(
                    [("max_concurrency", *at_once), ("refusal_delay", 0)]
                        .map(|(key, value)| (key.to_owned(), value.into())),
                );
                to_cancel.clone_from(excess);
                ("cap", rule.clone())
            }
            Change::CapLogins(rule, most) => {
                budget.insert("max_connections".to_owned(), (*most).into());
                ("logins", rule.clone())
            }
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
        Action::Throttle { rule, budget: budget.into(), duration, everywhere, excess: to_cancel }
    }

    pub fn title(&self) -> String {
        match &self.change {
            Change::Lower(rule) => format!("Lower the priority of {}", Conditions::of_rule(rule)),
            Change::Limit(rule) => format!("Set limits on {}", Conditions::of_rule(rule)),
            Change::Lift(_) => "Lift".to_owned(),
            Change::Cap { rule, .. } | Change::CapLogins(rule, _) => {
                format!("Cap {}", Conditions::of_rule(rule))
            }
            Change::End(Signal { pid, terminates: true, .. }) => {
                format!("Close the connection of pid {pid}")
            }
            Change::End(Signal { pid, .. }) => format!("Cancel the statement of pid {pid}"),
            Change::Pin(id) => format!("Pin the usual plan of query {id}"),
        }
    }

    pub fn has_fields(&self) -> bool {
        !self.fields.is_empty()
    }

    /// The preview takes the room that the rest leaves.
    pub fn lines(&self, watch: &Watch, width: usize, room: usize) -> Vec<Line<'static>> {
        if let Change::Lift(names) = &self.change {
            return names.iter().flat_map(|name| lifted(watch, name)).collect();
        }
        let wrapped = |text: &str, style| {
            wrap(&printable(text), width).into_iter().map(move |line| Line::from(span(line, style)))
        };
        let mut lines: Vec<_> = self
            .cause
            .iter()
            .flat_map(|cause| wrapped(cause, style::STRONG))
            .take(CAUSE_LINES)
            .collect();
        let mut form = vec![Line::default()];
        form.extend(wrapped(&self.change.effect(), Default::default()));
        if matches!(self.change, Change::Lower(_))
            && pools::all(&watch.snapshot).iter().any(pools::is_full)
        {
            form.extend(wrapped(
                "A pool is full, and paused statements keep their connections. Esc, then f.",
                style::BAD,
            ));
        }
        form.extend(self.fields.iter().enumerate().map(|(at, field)| {
            let value_style = if at == self.focus { style::SELECTED } else { style::STRONG };
            Line::from(vec![
                plain(format!("{:>15} ", field.key)),
                span(format!(" {:<9} ", field.value), value_style),
                span(format!(" {}", field.help), style::FAINT),
            ])
        }));
        if let Some(rule) = self.change.rule() {
            let room = room.saturating_sub(lines.len() + form.len());
            lines.extend(preview::lines(watch, &Conditions::of_rule(rule), room));
        }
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
