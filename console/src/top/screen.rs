//! What the user is looking at, and what each key does to it.

use super::change::Change;
use super::conditions::Conditions;
use super::dialog::Dialog;
use super::panels::usage::{KINDS, Kind};
use super::panels::{Panel, trouble};
use super::poller::State;
use super::style;
use super::table::{Entry, span};
use super::watch::Watch;
use crate::text::one_line;
use ratatui::crossterm::event::KeyCode;
use ratatui::text::Span;

const PAGE: isize = 10;
const ONLY_WATCHING: &str = "This user may only watch: throttle() is for superusers.";

#[derive(Default)]
pub struct Screen {
    pub focus: Panel,
    pub kind: Option<&'static Kind>,
    /// The focused panel's, as they were last drawn: a key acts on what the user saw.
    pub entries: Vec<Entry>,
    /// Until the user moves it, the selection stays on whichever entry is first.
    selected_id: Option<String>,
    pub dialog: Option<Dialog>,
    pub shows_help: bool,
    /// Shown until the next key.
    pub message: Option<Span<'static>>,
    pub has_quit: bool,
}

impl Screen {
    pub fn position_in(&self, entries: &[Entry]) -> usize {
        let is_selected = |entry: &Entry| Some(&entry.id) == self.selected_id.as_ref();
        entries.iter().position(is_selected).unwrap_or(0)
    }

    pub fn press(&mut self, key: KeyCode, state: &mut State) {
        self.message = None;
        if self.dialog.is_some() {
            return self.press_in_dialog(key, state);
        }
        if std::mem::take(&mut self.shows_help) {
            return;
        }
        match key {
            KeyCode::Char('q') => self.has_quit = true,
            KeyCode::Char('?') | KeyCode::F(1) => self.shows_help = true,
            KeyCode::Down | KeyCode::Char('j') => self.move_selection(1),
            KeyCode::Up | KeyCode::Char('k') => self.move_selection(-1),
            KeyCode::PageDown => self.move_selection(PAGE),
            KeyCode::PageUp => self.move_selection(-PAGE),
            KeyCode::End => self.move_selection(isize::MAX),
            KeyCode::Home | KeyCode::Esc => self.selected_id = None,
            KeyCode::Tab => self.change_panel(1, &state.watch),
            KeyCode::BackTab => self.change_panel(-1, &state.watch),
            KeyCode::Char('f') => match self.remedy(&state.watch) {
                Ok(dialog) => self.dialog = Some(dialog),
                Err(why_not) => self.message = Some(span(why_not, style::HELD)),
            },
            KeyCode::Right => self.change_kind(1, &state.watch),
            KeyCode::Left => self.change_kind(-1, &state.watch),
            KeyCode::Char(key @ ('l' | 's' | 'u')) => match self.change_for(key, &state.watch) {
                Ok(change) => self.dialog = Some(Dialog::new(change, &state.watch)),
                Err(why_not) => self.message = Some(span(why_not, style::HELD)),
            },
            _ => {}
        }
    }

    fn press_in_dialog(&mut self, key: KeyCode, state: &mut State) {
        let Some(dialog) = &mut self.dialog else { return };
        match key {
            KeyCode::Esc => {
                if dialog.is_sent && state.request.take().is_none() {
                    self.message =
                        Some(span("The server has it already, and may yet apply it.", style::HELD));
                }
                self.dialog = None;
            }
            _ if dialog.is_sent => {}
            KeyCode::Enter if state.is_acting => {
                dialog.error = Some("The server has not yet answered the last change.".to_owned());
            }
            KeyCode::Enter => {
                state.request = Some(dialog.action());
                (dialog.is_sent, dialog.error) = (true, None);
            }
            _ => dialog.edit(key),
        }
    }

    /// A change that failed keeps its dialog, so that nothing typed is lost.
    pub fn take_outcome(&mut self, state: &mut State) {
        let Some(outcome) = state.outcome.take() else { return };
        state.is_acting = false;
        match (outcome, self.dialog.as_mut().filter(|dialog| dialog.is_sent)) {
            (Err(error), Some(dialog)) => {
                (dialog.is_sent, dialog.error) = (false, Some(one_line(&format!("{error:#}"))));
            }
            (Err(error), None) => {
                self.message = Some(span(one_line(&error.to_string()), style::BAD))
            }
            (Ok(done), _) => {
                self.dialog.take_if(|dialog| dialog.is_sent);
                self.message = Some(span(one_line(&done), style::GOOD));
            }
        }
    }

    fn move_selection(&mut self, by: isize) {
        let to = self.position_in(&self.entries).saturating_add_signed(by);
        self.selected_id =
            self.entries.get(to).or(self.entries.last()).map(|entry| entry.id.clone());
    }

    fn show(&mut self, focus: Panel, kind: Option<&'static Kind>) {
        (self.focus, self.kind, self.selected_id) = (focus, kind, None);
    }

    fn change_panel(&mut self, by: isize, watch: &Watch) {
        self.show(step(&Panel::ALL, self.focus as usize, by), self.kind);
        if self.focus == Panel::Trouble && watch.troubles.is_empty() {
            self.change_panel(by, watch);
        }
    }

    /// For the selected trouble, or from another panel for the first that has a remedy.
    fn remedy(&self, watch: &Watch) -> Result<Dialog, &'static str> {
        if !watch.snapshot.server.is_true("may_throttle") {
            return Err(ONLY_WATCHING);
        }
        let selected = self
            .entries
            .get(self.position_in(&self.entries))
            .filter(|_| self.focus == Panel::Trouble);
        let selected = selected.map(|entry| entry.id.trim_end_matches(trouble::ADVICE));
        let mut troubles = watch.troubles.iter().filter(|it| selected.is_none_or(|id| id == it.id));
        let found = troubles
            .find_map(|it| Some(Dialog::new(it.remedy.clone()?, watch).because(&it.summary)));
        found.ok_or(match watch.troubles.is_empty() {
            true => "Nothing needs a remedy. To limit a row anyway, use l or s.",
            false => "No remedy is left to apply here. Shift-tab shows each trouble in full.",
        })
    }

    fn change_kind(&mut self, by: isize, watch: &Watch) {
        let has_rows = |kind: &&Kind| watch.snapshot.usage_of(kind.name).next().is_some();
        let choices: Vec<_> =
            [None].into_iter().chain(KINDS.iter().filter(has_rows).map(Some)).collect();
        let name = |kind: &Option<&Kind>| kind.map(|kind| kind.name);
        let at = choices.iter().position(|kind| name(kind) == name(&self.kind));
        self.show(Panel::Usage, step(&choices, at.unwrap_or(0), by));
    }

    fn change_for(&mut self, key: char, watch: &Watch) -> Result<Change, &'static str> {
        if !watch.snapshot.server.is_true("may_throttle") {
            return Err(ONLY_WATCHING);
        }
        // So that the selection stays with the row once it is no longer the heaviest.
        self.move_selection(0);
        let entry =
            self.entries.get(self.position_in(&self.entries)).ok_or("Nothing is selected.")?;
        match (key, &entry.rule, &entry.budget) {
            ('u', _, Some(name)) => {
                let source = watch.budget(name).map(|budget| budget.text("source"));
                match source.as_deref() {
                    Some("throttles" | "published") => Ok(Change::Lift(vec![name.clone()])),
                    _ => Err(
                        "Only a throttle can be lifted here. This budget is in the configuration.",
                    ),
                }
            }
            (_, _, Some(_)) => Err("Select a row of the usage, a statement or an event."),
            (_, None, _) => {
                Err("No rule can match this row: it has no query id, or its value was cut.")
            }
            ('u', Some(rule), _) => match watch.throttles_on(&Conditions::of_rule(rule)).as_slice()
            {
                [] => Err("No throttle names this row. The budgets list them all."),
                found => Ok(Change::Lift(found.iter().map(|budget| budget.text("name")).collect())),
            },
            ('l', ..) if watch.snapshot.status().text("version").starts_with("0.1.") => {
                Err("This server runs 0.1, which has no priorities. Set limits with s.")
            }
            ('l', Some(rule), _) => Ok(Change::Lower(rule.clone())),
            (_, Some(rule), _) => Ok(Change::Limit(rule.clone())),
        }
    }
}

fn step<T: Copy>(circle: &[T], from: usize, by: isize) -> T {
    circle[(from + circle.len()).saturating_add_signed(by) % circle.len()]
}
