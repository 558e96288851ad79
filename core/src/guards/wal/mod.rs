//! The `wal` guard: stops and refuses writes before WAL fills its disk, which would crash Postgres.

mod gauge;
mod kept;
mod watch;
mod writes;

pub use gauge::{WalDisk, count_segments};
pub use kept::WalKeeper;
pub use writes::{Effects, Purpose};

use super::{Client, Guard, Pausing, Stage, Tick};
use crate::base::ids::ProcessId;
use crate::base::memory::{Locked, SharedMemory};
use crate::base::size::{Bytes, describe};
use crate::base::time::{Nanos, SECOND};
use crate::decisions::harm::Culprit;
use crate::decisions::{Decision, SqlState, Verb};
use crate::measure::resources::Resource;
use crate::policy::GuardName;
use crate::policy::config::Mode;
use bytemuck::Zeroable;
use gauge::{WalGauge, WalSpace};
use kept::KeptWal;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};

/// A statement is to blame if it wrote one part in this many of the WAL that is kept, and a segment.
const MATERIAL_PARTS: Bytes = 8;
const KNOWN_WRITERS: usize = 251;

/// A position in the WAL is in bytes, and a segment is a position divided by the segment size.
pub trait WalServer: Clone {
    /// `None` if the file system tells no size.
    fn disk(&self) -> Option<WalDisk>;
    fn shares_disk_with_data(&self) -> bool;
    fn segment_size(&self) -> Bytes;
    fn end(&self) -> Bytes;
    fn has_segment(&self, segment: i64) -> bool;

    /// The slot that keeps most, and from where.
    fn oldest_slot(&self) -> Option<(Bytes, WalKeeper)>;
    fn awaits_archiving(&self, segment: i64) -> bool;
    fn keep_size(&self) -> Bytes;
    /// Does not wait for it.
    fn start_checkpoint(&self);

    /// Of the client's own statement, whatever is nested in it.
    fn purpose(&self) -> Purpose;
    /// Whether a plan or a command that writes has started within the running statement.
    fn has_nested_write(&self) -> bool;
    fn effects(&self) -> Effects;
}

/// What the guard has done in the present episode.
#[derive(Clone, Copy, Zeroable)]
struct WalDeeds {
    stopped: u64,
    refused: u64,
    /// The stopped statement that had written most.
    most_written: Bytes,
    culprit: Culprit,
}

#[derive(Clone)]
struct WalBoard {
    gauge: &'static WalGauge,
    alert: &'static AtomicBool,
    deeds: Locked<WalDeeds>,
    /// The ids of queries that were found to write only once they had, while the disk has been full.
    known_writers: &'static [AtomicI64],
    has_known_writers: &'static AtomicBool,
}

/// The client's statement, as far as the guard has seen it.
#[derive(Clone, Default)]
struct SeenStatement {
    /// Its `Process::since`, once it has been seen running.
    since: Nanos,
    /// It was admitted to a full disk, and has not been seen running yet.
    is_admitted: bool,
    /// The counters when it was first seen.
    before: Effects,
    /// Its query id, if it was admitted to a full disk because it may be a read.
    on_trial: Option<i64>,
    /// The WAL that it had written by its last checkpoint.
    wal: Bytes,
    has_nested_drop: bool,
    is_decided: bool,
}

#[derive(Clone)]
pub struct WalGuard<S> {
    server: S,
    board: WalBoard,
    statement: SeenStatement,
    /// What this process last found out about the kept WAL, and when.
    kept: (KeptWal, Option<Nanos>),
    episode: watch::WalEpisode,
}

fn describe_space(space: WalSpace, kept: &KeptWal) -> String {
    let [room, min_free, reserve] = [space.room, space.min_free, space.reserve].map(describe);
    let floor = match space.is_full {
        true => format!("{reserve} is reserved for commits and checkpoints"),
        false => format!("min_free_disk is {min_free}"),
    };
    format!("WAL's file system has room for {room}; {floor}. {}", kept.in_words())
}

impl<S: WalServer> WalGuard<S> {
    pub fn new(memory: &mut impl SharedMemory, server: S) -> Self {
        let (known_writers, has_known_writers) = (memory.slice(KNOWN_WRITERS), memory.one());
        let board = WalBoard {
            gauge: memory.one(),
            alert: memory.one(),
            deeds: memory.locked(0),
            known_writers,
            has_known_writers,
        };
        let (statement, kept, episode) = Default::default();
        Self { server, board, statement, kept, episode }
    }

    /// On while the disk is near its reserve. The header does not say whose alert is on.
    pub fn alert(&self) -> &'static AtomicBool {
        self.board.alert
    }

    /// `None` if the guard does not cover the client.
    fn space_for(&self, client: &Client) -> Option<WalSpace> {
        (client.mode(GuardName::Wal) != Mode::Off && !client.shared.host.is_standby())
            .then(|| self.board.gauge.current(&self.server, client.policy, client.now))
    }

    fn kept(&mut self, now: Nanos) -> &KeptWal {
        if self.kept.1.is_none_or(|found_at| now - found_at >= SECOND / 4) {
            self.kept = (KeptWal::find(&self.server), Some(now));
        }
        &self.kept.0
    }

    fn place_of_writer(&self, query_id: i64) -> &AtomicI64 {
        &self.board.known_writers[(query_id as u64 % KNOWN_WRITERS as u64) as usize]
    }

    /// Makes `self.statement` the running one.
    fn follow(&mut self, client: &Client) {
        let since = client.me.since.load(Relaxed);
        if !std::mem::take(&mut self.statement.is_admitted) && self.statement.since != since {
            self.statement =
                SeenStatement { before: self.server.effects(), ..SeenStatement::default() };
        }
        self.statement.since = since;
    }

    fn decide(&mut self, client: &mut Client, verb: Verb, space: WalSpace) {
        let mode = client.mode(GuardName::Wal);
        if std::mem::replace(&mut self.statement.is_decided, true) && mode != Mode::Enforce {
            return;
        }
        let wal = if client.stage == Stage::Running { client.used[Resource::Wal] } else { 0 };
        let culprit = client
            .me
            .open_activity()
            .map(|it| it.as_culprit(client.shared.host.pid_of(client.process)));
        self.board.deeds.with(|deeds| {
            *(if verb == Verb::Stop { &mut deeds.stopped } else { &mut deeds.refused }) += 1;
            if let Some(culprit) = culprit.filter(|_| wal > deeds.most_written) {
                (deeds.most_written, deeds.culprit) = (wal, culprit);
            }
        });
        let kept = self.kept(client.now);
        let written = if wal > 0 {
            format!("The statement had written {} of WAL. ", describe(wal))
        } else {
            String::new()
        };
        let floor = if space.is_full { space.reserve } else { space.min_free };
        let decision = Decision::by_guard(GuardName::Wal, mode, verb).with_code(SqlState::DiskFull);
        let decision = decision.measured(space.room as f64, floor as f64);
        client.decide(decision.explained(written + &describe_space(space, kept), kept.advice()));
    }

    /// While the alert is on, for a plan or a command that starts within a running statement.
    pub fn at_nested(&mut self, client: &mut Client, purpose: Purpose) {
        if client.stage != Stage::Running {
            return;
        }
        self.follow(client);
        self.statement.has_nested_drop |= purpose == Purpose::FreesSpace;
        if purpose == Purpose::Writes
            && self.server.purpose() != Purpose::FreesSpace
            && client.may_stop
            && let Some(space) = self.space_for(client).filter(|it| it.is_full)
        {
            self.decide(client, Verb::Stop, space);
        }
    }

    /// Ends the trial of a statement that was admitted to a full disk. If it has written, its query is
    /// refused from now on. `may_fail` if its transaction is about to commit with nothing else in it.
    pub fn end_trial(&mut self, client: &mut Client, may_fail: bool) {
        if let Some(query_id) = self.statement.on_trial.take()
            && self.server.effects().has_written_since(self.statement.before)
            && !self.statement.has_nested_drop
            && let Some(space) = self.space_for(client).filter(|it| it.is_full)
        {
            self.place_of_writer(query_id).store(query_id, Relaxed);
            self.board.has_known_writers.store(true, Relaxed);
            if may_fail {
                self.decide(client, Verb::Stop, space);
            }
        }
    }
}

impl<S: WalServer> Guard for WalGuard<S> {
    fn at_admission(&mut self, client: &mut Client) {
        self.end_trial(client, false);
        self.statement.is_admitted = false;
        if !self.alert().load(Relaxed) {
            return;
        }
        let Some(space) = self.space_for(client).filter(|it| it.is_full) else { return };
        let query_id = client.subject.key.query_id;
        self.statement = SeenStatement {
            before: self.server.effects(),
            is_admitted: true,
            ..SeenStatement::default()
        };
        match self.server.purpose() {
            Purpose::FreesSpace => {}
            Purpose::Unknown if self.place_of_writer(query_id).load(Relaxed) != query_id => {
                self.statement.on_trial = Some(query_id)
            }
            _ => self.decide(client, Verb::Refuse, space),
        }
    }

    fn at_checkpoint(&mut self, client: &mut Client, _: &mut Pausing) {
        if client.stage != Stage::Running || client.mode(GuardName::Wal) == Mode::Off {
            return;
        }
        self.follow(client);
        let wal = client.used[Resource::Wal];
        let has_new_wal = std::mem::replace(&mut self.statement.wal, wal) != wal;
        let Some(space) = self.space_for(client).filter(|_| client.may_stop) else { return };
        let is_to_blame = space.is_full
            || (has_new_wal
                && space.is_low_and_falling(client.now)
                && wal >= self.server.segment_size()
                && wal >= self.kept(client.now).size / MATERIAL_PARTS);
        let writes = || match self.server.purpose() {
            // Even one that makes no WAL just now, such as an index build that sorts, may take the last space.
            Purpose::Writes => true,
            Purpose::FreesSpace => false,
            Purpose::Unknown if !has_new_wal => false,
            Purpose::Unknown => {
                self.server.has_nested_write()
                    || (!self.statement.has_nested_drop
                        && self.server.effects().has_written_since(self.statement.before))
            }
        };
        match is_to_blame && writes() {
            true if client.is_stopped => client.repeat_stop(),
            true => {
                self.end_trial(client, false);
                self.decide(client, Verb::Stop, space);
            }
            false => {}
        }
    }

    /// A statement that failed is not judged by what its abort wrote.
    #[inline]
    fn at_transaction_end(&mut self, _: ProcessId) {
        (self.statement.on_trial, self.statement.is_admitted) = (None, false);
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        self.watch(tick);
    }
}
