//! The episodes of the guards that act from inside a backend, and so see only moments of their harm. An
//! episode is pieced together from their decisions and from the samples.

use super::{HarmSighting, QUIET, wording};
use crate::base::time::{MILLISECOND, Nanos, SECOND, UnixMicros};
use crate::decisions::events::Event;
use crate::decisions::{Outcome, Verb};
use crate::history::recorder::ServerSample;
use crate::history::session::{ChainHead, ClientStatement, HeldBack, SampledSession};
use crate::measure::usage::UsageKind;
use crate::policy::GuardName;
use ahash::HashMap;
use std::rc::Rc;

/// Every other guard reports its harm itself.
pub(super) const PIECED_TOGETHER: [GuardName; 4] =
    [GuardName::Cpu, GuardName::Locks, GuardName::Memory, GuardName::Disk];
/// A shorter shortage of CPU is routine, and no incident.
const SHORTEST_CPU_EPISODE: Nanos = 500 * MILLISECOND;
/// How long a step aside waits for a sample to show what is in its way.
const PATIENCE_FOR_A_BLOCKER: Nanos = SECOND;
/// A run of the culprit's query that is this old, in microseconds, keeps its episode open.
const LONG_RUN: i64 = 200_000;
/// Bounds each of an episode's lists, and the list of episodes.
const MOST_KEPT: usize = 256;

/// A client whose statement the guard acted on.
pub(super) struct ActedOn {
    pub pid: i32,
    pub subject: ClientStatement,
    pub decisions: u64,
}

/// The head of a chain of lock waits, and the most sessions that it kept waiting at once.
#[derive(Clone)]
pub(super) struct RecentHead {
    pub blocker: Rc<ChainHead>,
    pub most_waiters: usize,
    seen_at: Nanos,
}

pub(super) struct DecidedEpisode {
    pub guard: GuardName,
    key: u64,
    since: UnixMicros,
    began_at: Nanos,
    seen_at: Nanos,
    pub suspects: Vec<ActedOn>,
    /// The statements that were acted on, by pid, with the date of the decision.
    statements: HashMap<i32, UnixMicros>,
    /// How often each verb was decided, and whether it was carried out.
    pub counts: Vec<(Verb, bool, u64)>,
    /// The `value` and `threshold` of the latest decision.
    pub measured: (f64, f64),
    pub head: Option<RecentHead>,
    pub cpu_by_query: HashMap<i64, Nanos>,
    pub cpu_total: Nanos,
    /// The time that statements were paused, all together.
    pub paused: Nanos,
}

#[derive(Default)]
pub struct Decided {
    episodes: Vec<DecidedEpisode>,
    episodes_begun: u64,
    /// Steps aside whose blocker is not known yet.
    waiting: Vec<(Event, Nanos)>,
    /// Those of the last seconds by pid, since a blocker may be gone by the time its decision is read.
    heads: HashMap<i32, RecentHead>,
    sampled_at: Nanos,
}

impl Decided {
    /// Returns a sighting for each episode that the sample shows to be going on.
    pub fn add(&mut self, sample: &ServerSample, cpus: f64, now: Nanos) -> Vec<HarmSighting> {
        let elapsed = now - std::mem::replace(&mut self.sampled_at, now);
        self.episodes.retain(|it| now - it.seen_at < QUIET);
        self.note_heads(&sample.sessions, now);
        for (event, read_at) in std::mem::take(&mut self.waiting) {
            self.add_decision(GuardName::Locks, &event, read_at, sample, now);
        }
        for event in sample.events.iter().filter(|it| it.budget.as_str().is_empty()) {
            let guard =
                PIECED_TOGETHER.into_iter().find(|&it| event.reason.as_str() == <&str>::from(it));
            guard.inspect(|&guard| self.add_decision(guard, event, now, sample, now));
        }

        let mut sightings = Vec::new();
        for episode in &mut self.episodes {
            episode.follow(sample, &self.heads, elapsed.min(QUIET));
            if episode.seen_at < now && !episode.goes_on(sample, cpus) {
                continue;
            }
            episode.seen_at = now;
            if episode.guard != GuardName::Cpu || now - episode.began_at >= SHORTEST_CPU_EPISODE {
                let (key, since, account) = (episode.key, episode.since, wording::account(episode));
                sightings.push(HarmSighting { key, since, at: sample.date, account });
            }
        }
        sightings
    }

    fn note_heads(&mut self, sessions: &[SampledSession], now: Nanos) {
        self.heads.retain(|_, it| now - it.seen_at < QUIET);
        let mut waiters = HashMap::<i32, usize>::default();
        for blocker in sessions.iter().filter_map(|it| it.blocker.as_ref()) {
            let count = waiters.entry(blocker.pid).and_modify(|it| *it += 1).or_insert(1);
            let most_waiters =
                self.heads.get(&blocker.pid).map_or(0, |it| it.most_waiters).max(*count);
            self.heads.insert(
                blocker.pid,
                RecentHead { blocker: blocker.clone(), most_waiters, seen_at: now },
            );
        }
    }

    fn add_decision(
        &mut self,
        guard: GuardName,
        event: &Event,
        read_at: Nanos,
        sample: &ServerSample,
        now: Nanos,
    ) {
        let mut head = None;
        if guard == GuardName::Locks {
            head = self.head_for(event, &sample.sessions, now);
            if head.is_none()
                && now - read_at < PATIENCE_FOR_A_BLOCKER
                && self.waiting.len() < MOST_KEPT
            {
                return self.waiting.push((*event, read_at));
            }
        }
        let belongs = |it: &DecidedEpisode| it.guard == guard && it.takes_in(event, head.as_ref());
        let at = self.episodes.iter().position(belongs).unwrap_or(self.episodes.len());
        if at == self.episodes.len() && at < MOST_KEPT {
            self.episodes_begun += 1;
            self.episodes.push(DecidedEpisode::new(guard, self.episodes_begun, event, now));
        }
        if let Some(episode) = self.episodes.get_mut(at) {
            episode.head = episode.head.take().or(head);
            episode.add(event, sample.event_weight().round() as u64, now);
        }
    }

    /// A session that is idle in a transaction heads its chain. DDL that waits does not.
    fn head_for(
        &self,
        event: &Event,
        sessions: &[SampledSession],
        now: Nanos,
    ) -> Option<RecentHead> {
        let session = sessions.iter().find(|it| it.pid == event.pid);
        if event.verb != Verb::Close && !session.is_some_and(SampledSession::is_idle) {
            return self.heads.get(&session?.blocker.as_ref()?.pid).cloned();
        }
        let blocker = ChainHead {
            pid: event.pid,
            subject: ClientStatement::of_event(event).into(),
            is_idle: true,
        };
        let most_waiters = self.heads.get(&event.pid).map_or(1, |it| it.most_waiters);
        Some(RecentHead { blocker: blocker.into(), most_waiters, seen_at: now })
    }
}

impl DecidedEpisode {
    fn new(guard: GuardName, key: u64, first: &Event, now: Nanos) -> Self {
        // The `locks` guard measures how long others have waited, in milliseconds.
        let waited = if guard == GuardName::Locks { (first.value * 1e3) as i64 } else { 0 };
        Self {
            guard,
            key,
            since: first.at.saturating_sub(waited),
            began_at: now,
            seen_at: now,
            suspects: Vec::new(),
            statements: HashMap::default(),
            counts: Vec::new(),
            measured: (0.0, 0.0),
            head: None,
            cpu_by_query: HashMap::default(),
            cpu_total: 0,
            paused: 0,
        }
    }

    /// The CPUs, the memory and the disk are each short for everybody. A lock has its own chain.
    fn takes_in(&self, event: &Event, head: Option<&RecentHead>) -> bool {
        let pid_of = |head: Option<&RecentHead>| head.map(|it| it.blocker.pid);
        match self.guard {
            GuardName::Locks => {
                self.statements.contains_key(&event.pid)
                    || (head.is_some() && pid_of(head) == pid_of(self.head.as_ref()))
            }
            _ => true,
        }
    }

    fn add(&mut self, event: &Event, weight: u64, now: Nanos) {
        (self.seen_at, self.measured) = (now, (event.value, event.threshold));
        if self.statements.len() >= MOST_KEPT {
            self.statements.clear();
        }
        self.statements.insert(event.pid, event.at);

        let is_enforced = event.outcome != Outcome::Warned || event.verb == Verb::Report;
        match self.counts.iter_mut().find(|it| (it.0, it.1) == (event.verb, is_enforced)) {
            Some(count) => count.2 += weight,
            None => self.counts.push((event.verb, is_enforced, weight)),
        }
        let is_it = |it: &ActedOn| {
            it.subject.username == event.username.as_str()
                && it.subject.application_name == event.application_name.as_str()
                && it.subject.query_id.unwrap_or(0) == event.query_id
        };
        match self.suspects.iter().position(is_it) {
            Some(at) => self.suspects[at].decisions += weight,
            None if self.suspects.len() < MOST_KEPT => {
                let (pid, subject) = (event.pid, ClientStatement::of_event(event));
                self.suspects.push(ActedOn { pid, subject, decisions: weight });
            }
            None => {}
        }
    }

    /// Takes from a sample the figures that the summary will give.
    fn follow(&mut self, sample: &ServerSample, heads: &HashMap<i32, RecentHead>, elapsed: Nanos) {
        if self.guard == GuardName::Locks && self.head.is_none() {
            let mut waiting =
                sample.sessions.iter().filter(|it| self.statements.contains_key(&it.pid));
            self.head = waiting.find_map(|it| heads.get(&it.blocker.as_ref()?.pid).cloned());
        }
        if let Some(head) = &mut self.head {
            let latest = heads.get(&head.blocker.pid).map_or(0, |it| it.most_waiters);
            head.most_waiters = head.most_waiters.max(latest);
        }
        if self.guard != GuardName::Cpu {
            return;
        }
        let paused = sample.sessions.iter().filter(|it| it.hold == HeldBack::PausedByCpuGuard);
        self.paused += paused.count() as Nanos * elapsed;
        for news in sample.usage.iter().filter(|it| it.kind == UsageKind::QueryId) {
            self.cpu_total += news.load.cost.cpu;
            let is_suspect =
                |&id: &i64| self.suspects.iter().any(|it| it.subject.query_id == Some(id));
            if let Some(id) = news.query_id().filter(is_suspect) {
                *self.cpu_by_query.entry(id).or_default() += news.load.cost.cpu;
            }
        }
    }

    /// Whether the harm lasts, though the guard has decided nothing new.
    fn goes_on(&self, sample: &ServerSample, cpus: f64) -> bool {
        let sessions = || sample.sessions.iter();
        let was_acted_on =
            |it: &SampledSession| self.statements.get(&it.pid).is_some_and(|&at| it.since <= at);
        match self.guard {
            GuardName::Cpu => {
                let is_crowded = sessions().filter(|it| it.is_on_cpu()).count() as f64 > cpus;
                sessions().any(|it| {
                    it.hold == HeldBack::PausedByCpuGuard || (is_crowded && was_acted_on(it))
                })
            }
            GuardName::Locks => sessions().any(|it| {
                let pids = it.blocker.as_ref().zip(self.head.as_ref());
                pids.is_some_and(|(its, head)| its.pid == head.blocker.pid)
                    || (it.blocker.is_some() && was_acted_on(it))
            }),
            // A hog that is tried again belongs to the episode while it grows.
            _ => sessions().any(|session| {
                let runs = |it: &ActedOn| it.subject.query_id == session.subject.query_id;
                was_acted_on(session)
                    || (sample.date - session.since >= LONG_RUN
                        && !session.is_idle()
                        && self.suspects.iter().any(runs))
            }),
        }
    }
}
