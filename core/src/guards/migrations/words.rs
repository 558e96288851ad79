//! What the client, the log and `incidents` are told about a stall.

use super::stalls::Stall;
use crate::base::hash::stable_hash;
use crate::base::text::Text;
use crate::base::time::{MICROSECOND, Nanos, as_millis, describe};
use crate::decisions::harm::{Culprit, Harm};
use crate::decisions::{Decision, SqlState, Verb};
use crate::guards::Client;
use crate::measure::lock_waits::{LockSession, name_processes};
use crate::policy::GuardName;
use crate::policy::config::Mode;
use bytemuck::Zeroable;

/// A stall that has outlasted its culprit's timeout.
#[derive(Clone)]
pub struct OverdueStall {
    pub stall: Stall,
    pub lasted: Nanos,
    pub timeout: Nanos,
    pub mode: Mode,
    /// The holders of the lock that the culprit itself waits for.
    pub blockers: Vec<LockSession>,
    /// How to make the same change without blocking, if the culprit is running DDL.
    pub safe_form: Option<&'static str>,
}

impl OverdueStall {
    pub fn decision(&self, verb: Verb) -> Decision {
        let code = match verb {
            Verb::Close => SqlState::IdleInTransaction,
            _ if self.stall.is_of_replay() => SqlState::SerializationFailure,
            _ => SqlState::LockNotAvailable,
        };
        Decision::by_guard(GuardName::Migrations, self.mode, verb)
            .with_code(code)
            .measured(as_millis(self.lasted), as_millis(self.timeout))
            .explained(self.detail("this transaction"), self.hint())
    }

    /// `verb` is what is being done about it, or would be.
    pub fn report_harm(&self, client: &Client, verb: Verb) {
        let (pid, date) = (self.stall.culprit.pid, client.shared.host.date());
        let (user, application) = (&client.facts.username, &client.facts.application_name);
        let would = if self.mode == Mode::Enforce { "" } else { "would have " };
        let action = match verb {
            Verb::Report => format!("spared process {pid}, which has turned its idle timeout off"),
            Verb::Close => format!("{would}closed the connection of process {pid}"),
            _ => format!("{would}stopped the statement of process {pid}"),
        };
        let culprit = Culprit {
            rule: Text::new(
                &serde_json::json!({"username": user, "application_name": application}).to_string(),
            ),
            query: client.me.open_activity().map_or(Zeroable::zeroed(), |it| it.query()),
            pid,
            username: Text::new(user),
            application_name: Text::new(application),
        };
        let harm = Harm {
            guard: GuardName::Migrations,
            key: stable_hash(&(pid, self.stall.culprit.transaction)),
            summary: Text::new(&self.detail(&format!("process {pid}"))),
            action: Text::new(&format!("The migrations guard {action}.")),
            advice: Text::new(&self.hint()),
            culprit,
            since: date - self.lasted / MICROSECOND,
            at: date,
        };
        client.shared.decisions.harm.with(|table| table.report(&harm));
    }

    fn detail(&self, culprit: &str) -> String {
        let cause = match self.stall.is_of_replay() {
            true => format!("DDL from the primary waited for a lock of {culprit}, and"),
            false => format!("The DDL of {culprit}"),
        };
        let mut detail = format!(
            "{cause} kept {} waiting for a table for {}; migration_timeout is {}.",
            name_processes(&self.stall.queries),
            describe(self.lasted),
            describe(self.timeout)
        );
        if !self.blockers.is_empty() {
            detail += &format!(" It was itself blocked by {}.", name_processes(&self.blockers));
        }
        detail
    }

    fn hint(&self) -> String {
        if self.stall.is_of_replay() {
            return "Retry the transaction. To let replay and other queries wait for it, \
                    SET traffic_control.migration_timeout = 0."
                .to_owned();
        }
        let advice = match self.safe_form {
            _ if !self.blockers.is_empty() => &format!(
                "Retry without {} in the way. DDL can step aside if it has a transaction of its \
                 own and no timeout.",
                name_processes(&self.blockers)
            ),
            Some(safe_form) => safe_form,
            None => "Commit right after the DDL, and do other work in a later transaction.",
        };
        format!("{advice} For planned downtime, SET traffic_control.migration_timeout = 0.")
    }
}
