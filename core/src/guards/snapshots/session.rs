//! A connection's answer to the watch: whether its transaction may be ended, and then its end.

use super::slowdown::Slowdown;
use super::{OwnTransaction, SnapshotHost, SnapshotsGuard, words};
use crate::base::text::Text;
use crate::base::time::Nanos;
use crate::decisions::Verb;
use crate::decisions::harm::Culprit;
use crate::guards::{Client, Question, Stage};
use crate::policy::GuardName;
use crate::policy::config::Mode;
use bytemuck::Zeroable;

/// Any other command changes something, though it may have no transaction id yet. A cancelled
/// `CREATE INDEX CONCURRENTLY`, for one, would leave an invalid index.
const QUERY_COMMANDS: [&str; 13] = [
    "SELECT",
    "INSERT",
    "UPDATE",
    "DELETE",
    "MERGE",
    "COPY",
    "CALL",
    "DO",
    "EXECUTE",
    "EXPLAIN",
    "DECLARE CURSOR",
    "FETCH",
    "MOVE",
];

/// Why a holder is not ended.
#[derive(Clone, Copy, Debug, PartialEq, Zeroable)]
#[repr(u8)]
pub(super) enum Sparing {
    None = 0,
    HasWritten,
    Backup,
    Maintenance,
    Exempt,
    OwnTimeout,
    /// It is no client, or has not answered.
    OutOfReach,
}

/// What a connection has said of its transaction, and what the watch wants of it.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct SessionNote {
    /// The local id of the transaction that the next three fields are about.
    pub transaction: u32,
    pub sparing: Sparing,
    pub timeout: Nanos,
    pub culprit: Culprit,
    /// The last transaction that was ended, or would have been.
    pub ended: u32,
    /// The transaction, and the policy, for which `max_transaction_age` has been looked up.
    pub age_checked: (u32, u64),
    /// The transaction about which the watch awaits an answer, or zero.
    pub asked_about: u32,
    pub order: EndOrder,
}

#[derive(Clone, Copy, Zeroable)]
pub(super) struct EndOrder {
    /// The transaction's local id and its xmin. Zeros for no order.
    pub snapshot: (u32, u32),
    pub held_for: Nanos,
    pub slowdown: Slowdown,
}

/// How the transaction can be ended at this moment, if at all.
pub(super) fn way_to_end(client: &Client, is_idle: bool) -> Option<Verb> {
    let is_running = matches!(client.stage, Stage::Planning | Stage::Running);
    let may_stop = is_running && client.has_had_checkpoint && client.may_stop && !client.is_stopped;
    if is_idle { Some(Verb::Close) } else { may_stop.then_some(Verb::Stop) }
}

impl<H: SnapshotHost> SnapshotsGuard<H> {
    pub(super) fn answer_about_snapshot(
        &self,
        client: &mut Client,
        question: &Question,
        own: OwnTransaction,
    ) {
        let place = client.process as usize;
        let mut note = self.board.notes.with_rows(|_, notes| notes[place]);
        if note.asked_about != own.id {
            return;
        }
        let (mode, timeout) = (client.mode(GuardName::Snapshots), self.host.timeout());
        let sparing = match () {
            () if own.has_written => Sparing::HasWritten,
            () if self.host.is_backup() => Sparing::Backup,
            () if mode == Mode::Off => Sparing::Exempt,
            () if timeout == 0 => Sparing::OwnTimeout,
            () if client.stage == Stage::Running
                && !QUERY_COMMANDS.contains(&client.facts.command) =>
            {
                Sparing::Maintenance
            }
            () => Sparing::None,
        };
        let EndOrder { snapshot, held_for, slowdown } = note.order;
        let is_due =
            snapshot == (own.id, own.xmin) && sparing == Sparing::None && held_for >= timeout;
        if let Some(verb) = way_to_end(client, question.idle_for.is_some())
            && is_due
            && !client.is_stopped
            && (mode == Mode::Enforce || note.ended != own.id)
        {
            note.ended = own.id;
            client.decide(words::ending(mode, verb, held_for, timeout, &slowdown));
        }
        let culprit = culprit_of(client);
        self.board.notes.with_rows(|_, notes| {
            notes[place] = SessionNote {
                transaction: own.id,
                sparing,
                timeout,
                culprit,
                ended: note.ended,
                asked_about: 0,
                order: EndOrder::zeroed(),
                ..notes[place]
            };
        });
    }
}

fn culprit_of(client: &Client) -> Culprit {
    let (facts, pid) = (client.facts, client.shared.host.pid_of(client.process));
    let rule = match facts.application_name.as_str() {
        "" => serde_json::json!({"username": facts.username}),
        name => serde_json::json!({"username": facts.username, "application_name": name}),
    };
    let patterns = &client.shared.budgets.model.patterns;
    let last_query =
        || patterns.find(&client.subject.key).map(|it| patterns.query_of(patterns.get(it)));
    Culprit {
        rule: Text::new(&rule.to_string()),
        query: client
            .me
            .open_activity()
            .map(|it| it.query())
            .or_else(last_query)
            .unwrap_or_else(Zeroable::zeroed),
        pid,
        username: Text::new(&facts.username),
        application_name: Text::new(&facts.application_name),
    }
}
