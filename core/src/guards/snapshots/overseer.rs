//! The watch's side: finds the harm, has its causes ended, and reports what cannot be.

use super::holders::{HolderAges, HolderKind, XminHolder, frees_most};
use super::max_age::AgeWatch;
use super::session::{EndOrder, SessionNote, Sparing};
use super::slowdown::{CostTrends, Slowdown, VacuumDelay};
use super::{SnapshotBoard, SnapshotHost, mode_in, words};
use crate::base::ids::ProcessId;
use crate::base::text::Text;
use crate::base::time::{MILLISECOND, Nanos, SECOND, UnixMicros};
use crate::decisions::events::Event;
use crate::decisions::harm::{Culprit, Harm};
use crate::guards::Tick;
use crate::policy::GuardName;
use crate::policy::config::Mode;
use bytemuck::Zeroable;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

const BETWEEN_LOOKS: Nanos = 200 * MILLISECOND;
/// A younger snapshot is part of ordinary traffic.
const YOUNGEST_HOLDER: Nanos = 300 * MILLISECOND;
/// A holder that has been ended has this long to let go, as by a `ROLLBACK` after a stop in a savepoint.
const TIME_TO_LET_GO: Nanos = SECOND;
/// An episode ends when no harm has been seen for this long.
const EPISODE_GAP: Nanos = 10 * SECOND;

#[derive(Clone, Default)]
pub(super) struct Overseer {
    pub ages: AgeWatch,
    looked_at: Nanos,
    trends: CostTrends,
    holder_ages: HolderAges,
    /// By database.
    episodes: HashMap<u32, SnapshotEpisode>,
}

#[derive(Clone, Default)]
struct SnapshotEpisode {
    since: UnixMicros,
    seen_at: Nanos,
    /// The pid and local id of each transaction that was ordered to end, with the time.
    ordered: HashMap<(i32, u32), Nanos>,
    /// The pid of the spared holder that was last put in `events`, and when.
    reported: Option<(i32, Nanos)>,
}

/// A holder, with what its connection has said.
pub(super) struct Suspect<'a> {
    pub holder: &'a XminHolder,
    pub held_for: Nanos,
    pub sparing: Sparing,
    pub timeout: Nanos,
    pub culprit: Culprit,
    /// Its process and local transaction id, if it is a client's.
    client: Option<(ProcessId, u32)>,
    was_ended: bool,
    /// Its first answer is still to come.
    is_just_asked: bool,
}

impl Overseer {
    pub fn look(&mut self, tick: &mut Tick, host: &impl SnapshotHost, board: &SnapshotBoard) {
        let now = tick.now;
        // A standby's own transactions keep no dead rows on it.
        if mode_in(tick.policy) == Mode::Off
            || now - self.looked_at < BETWEEN_LOOKS
            || tick.shared.host.is_standby()
        {
            return;
        }
        self.looked_at = now;
        let samples = board.samples.with_rows(|count, rows| rows[..std::mem::take(count)].to_vec());
        samples.iter().for_each(|sample| self.trends.add(sample, now));

        let ((next_xid, holders), timeout) = (host.holders(), host.timeout());
        let mut holders = self.holder_ages.date(next_xid, holders, now);
        holders.retain(|&(_, held_for)| held_for >= YOUNGEST_HOLDER);
        let holders_in = |database| {
            holders.iter().filter(move |(it, _)| it.database.is_none_or(|it| it == database))
        };
        let held_back = |database| match holders_in(database).map(|it| it.1).max() {
            None => VacuumDelay::Barely,
            Some(longest) if longest < timeout => VacuumDelay::UnderTimeout,
            Some(_) => VacuumDelay::PastTimeout,
        };
        let slowdowns =
            self.trends.judge(held_back, |database, tables| host.rows_in(database, tables), now);
        self.episodes.retain(|_, episode| now - episode.seen_at < EPISODE_GAP);
        for slowdown in slowdowns {
            let suspects = holders_in(slowdown.database)
                .map(|(it, age)| question(it, *age, timeout, tick, board));
            let suspects: Vec<_> = suspects.collect();
            self.act(&slowdown, &suspects, next_xid, tick, host, board);
        }
    }

    /// `suspects` has the oldest first.
    fn act(
        &mut self,
        slowdown: &Slowdown,
        suspects: &[Suspect],
        next_xid: u64,
        tick: &Tick,
        host: &impl SnapshotHost,
        board: &SnapshotBoard,
    ) {
        let (mode, now, date) = (mode_in(tick.policy), tick.now, tick.shared.host.date());
        let Some(oldest) = suspects.first() else { return };
        let keeps_most = |it: &&Suspect| !frees_most(oldest.holder.xmin, it.holder.xmin, next_xid);
        for (process, _) in suspects.iter().filter(keeps_most).filter_map(|it| it.client) {
            let until = if mode == Mode::Enforce { now + 3 * BETWEEN_LOOKS } else { 0 };
            board.flags[process as usize].harms_until.store(until, Relaxed);
        }

        // A holder whose own timeout is far off keeps the rows as surely as one that is spared.
        let stays = |it: &&Suspect| {
            it.sparing != Sparing::None || it.timeout - it.held_for > oldest.timeout
        };
        let spared = suspects.iter().find(stays);
        let keeper = spared.filter(keeps_most);
        let is_due = |it: &&Suspect| it.timeout > 0 && it.held_for >= it.timeout;
        let is_endable = |it: &&Suspect| {
            keeper.is_none() && spared.is_none_or(|spared| it.holder.xmin < spared.holder.xmin)
        };
        let due: Vec<_> = suspects.iter().filter(is_due).filter(is_endable).collect();
        let is_overdue = |it: &Suspect| is_due(&it) || (1..=it.held_for).contains(&host.timeout());
        let Some(&blamed) =
            due.first().or(keeper.as_ref().filter(|_| suspects.iter().any(is_overdue)))
        else {
            return;
        };
        if blamed.is_just_asked {
            return;
        }
        let episode = self
            .episodes
            .entry(slowdown.database)
            .or_insert_with(|| SnapshotEpisode { since: date, ..Default::default() });
        episode.seen_at = now;

        for suspect in &due {
            let Some((process, transaction)) = suspect.client else { continue };
            let ordered_at =
                episode.ordered.entry((suspect.holder.pid, transaction)).or_insert(now);
            if !suspect.was_ended || now - *ordered_at >= TIME_TO_LET_GO {
                *ordered_at = now;
                let snapshot = (transaction, suspect.holder.xmin as u32);
                let order = EndOrder { snapshot, held_for: suspect.held_for, slowdown: *slowdown };
                board.notes.with_rows(|_, notes| {
                    notes[process as usize] =
                        SessionNote { asked_about: transaction, order, ..notes[process as usize] };
                });
                tick.ask(process);
            }
        }

        let mut culprit = blamed.culprit;
        if culprit.application_name.as_str().is_empty() && culprit.pid != 0 {
            culprit.application_name = Text::new(&host.application_name_of(culprit.pid));
        }
        let (summary, advice) = (words::summary(blamed, &culprit, slowdown), words::remedy(blamed));
        let is_news = |&(pid, at): &(i32, Nanos)| pid != culprit.pid && now - at >= EPISODE_GAP;
        if due.is_empty() && episode.reported.as_ref().is_none_or(is_news) {
            episode.reported = Some((culprit.pid, now));
            let Culprit { pid, username, application_name, query, .. } = culprit;
            let about = Event {
                at: date,
                pid,
                username,
                application_name,
                query,
                tags: Text::new("{}"),
                ..Event::zeroed()
            };
            let decision = words::report(mode, blamed, host.timeout()).explained(&summary, &advice);
            tick.shared
                .decisions
                .record(decision, &about, now)
                .into_iter()
                .for_each(|it| host.log(it));
        }
        let harm = Harm {
            guard: GuardName::Snapshots,
            key: slowdown.database.into(),
            summary: Text::new(&summary),
            action: Text::new(&words::action(mode, episode.ordered.len(), keeper)),
            advice: Text::new(&advice),
            culprit,
            since: episode.since,
            at: date,
        };
        tick.shared.decisions.harm.with(|table| table.report(&harm));
    }
}

/// Reads a client's last answer, and asks for a new one. `timeout` is the server's.
fn question<'a>(
    holder: &'a XminHolder,
    held_for: Nanos,
    timeout: Nanos,
    tick: &Tick,
    board: &SnapshotBoard,
) -> Suspect<'a> {
    let culprit = Culprit { pid: holder.pid, ..Culprit::zeroed() };
    let unknown = Suspect {
        holder,
        held_for,
        sparing: Sparing::OutOfReach,
        timeout,
        culprit,
        client: None,
        was_ended: false,
        is_just_asked: false,
    };
    let HolderKind::Process { process, transaction, .. } = holder.kind else { return unknown };
    if !board.flags[process as usize].is_client.load(Relaxed) {
        return unknown;
    }
    let note = board.notes.with_rows(|_, notes| {
        let note = notes[process as usize];
        notes[process as usize].asked_about = transaction;
        note
    });
    tick.ask(process);
    let (client, SessionNote { sparing, timeout, culprit, .. }) =
        (Some((process, transaction)), note);
    match note.transaction == transaction {
        true => Suspect {
            sparing,
            timeout,
            culprit,
            client,
            was_ended: note.ended == transaction,
            ..unknown
        },
        false => Suspect { client, is_just_asked: note.asked_about != transaction, ..unknown },
    }
}
