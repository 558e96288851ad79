//! The guard: at a checkpoint it reports the plans that are running. On the watch's tick it tells backends
//! the mode, records what they have done, and starts workers.

use super::entry::{PlanNews, PlanSummary};
use super::states::PlanChange;
use super::statistics::{StatisticsQueue, Unanalyzed};
use super::table::{PlanTable, StalePlans};
use super::words::PlanExplanation;
use crate::base::hash::stable_hash;
use crate::base::memory::SharedMemory;
use crate::base::text::{Query, Text};
use crate::base::time::{MICROSECOND, Nanos, SECOND, as_millis};
use crate::decisions::events::Event;
use crate::decisions::harm::{Culprit, Harm};
use crate::decisions::{Decision, Message, Verb};
use crate::guards::{Client, Guard, Pausing, Tick};
use crate::policy::GuardName::Plans;
use crate::policy::config::Mode;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;

const BETWEEN_ROUNDS: Nanos = SECOND / 4;
/// The file is saved this soon after the last time, and ever later while changes keep coming.
const BETWEEN_SAVES: Nanos = SECOND;
const LONGEST_BETWEEN_SAVES: Nanos = 60 * SECOND;

/// What the guard needs of Postgres.
pub trait PlansHost {
    /// Reports the plans that this backend is running to `PlanTable::observe`.
    fn report_runs(&self);
    fn drop_cached_plans(&self, stale: &StalePlans);
    fn log(&self, message: Message);
    /// Starts a worker that saves the file, unless one runs or there is no slot for it.
    fn start_saving(&self);
    /// Returns false if there is no slot for a worker.
    fn start_analyzing(&self, database: u32) -> bool;
    fn is_analyzing(&self) -> bool;
}

#[derive(Clone)]
pub struct PlansGuard<H> {
    pub plans: PlanTable,
    pub statistics: StatisticsQueue,
    host: H,
    // The rest is the sampler's.
    /// The mode, and whether the extension is enabled, at the last tick.
    switches: Option<(Mode, bool)>,
    next_round: Nanos,
    last_save: Nanos,
    between_saves: Nanos,
    /// The database of the worker that analyzes.
    analyzing: Option<u32>,
}

impl<H: PlansHost> Guard for PlansGuard<H> {
    fn at_checkpoint(&mut self, client: &mut Client, _: &mut Pausing) {
        if client.mode(Plans) != Mode::Off {
            self.host.report_runs();
        }
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        let (settings, flags) = (&tick.policy.settings, self.plans.flags);
        let mode = settings.protect.mode(Plans);
        let is_switched =
            self.switches.replace((mode, settings.enabled)) != Some((mode, settings.enabled));
        if is_switched {
            flags.is_on.store(mode != Mode::Off, Relaxed);
            flags.enforces.store(mode == Mode::Enforce, Relaxed);
            if mode == Mode::Enforce {
                self.plans.recheck_statistics();
            }
        } else if tick.now < self.next_round {
            return;
        }
        self.next_round = tick.now + BETWEEN_ROUNDS;
        if self.plans.needs_tending() {
            let tended = self.plans.tend(mode == Mode::Enforce, is_switched, tick.now);
            tended.stale.iter().for_each(|it| self.host.drop_cached_plans(it));
            tended.news.iter().for_each(|it| self.record_news(it, mode, tick));
            for it in tended.harmed.iter().filter(|_| mode != Mode::Off) {
                report(
                    tick,
                    it.key.identity(),
                    it.since,
                    &it.explain(),
                    culprit(it.key.query_id, it.query, &it.username),
                );
            }
        }
        self.save_if_due(tick.now);
        if !self.host.is_analyzing() {
            self.analyzing.take().inspect(|&database| self.statistics.worker_ended(database));
            let (found, waiting) = self.statistics.collect();
            found.iter().for_each(|it| self.record_unanalyzed(it, mode, tick));
            self.analyzing =
                waiting.filter(|&it| mode != Mode::Off && self.host.start_analyzing(it));
        }
    }
}

impl<H: PlansHost> PlansGuard<H> {
    pub fn new(memory: &mut impl SharedMemory, host: H) -> Self {
        let (plans, statistics) = (PlanTable::new(memory), StatisticsQueue::new(memory));
        Self {
            plans,
            statistics,
            host,
            switches: None,
            next_round: 0,
            last_save: 0,
            between_saves: 0,
            analyzing: None,
        }
    }

    fn save_if_due(&mut self, now: Nanos) {
        let since_save = now - self.last_save;
        if self.plans.flags.is_unsaved.load(Relaxed) && since_save >= self.between_saves {
            let is_busy = since_save < 2 * self.between_saves;
            let between = if is_busy { self.between_saves * 5 / 4 } else { BETWEEN_SAVES };
            (self.last_save, self.between_saves) = (now, between.min(LONGEST_BETWEEN_SAVES));
            self.host.start_saving();
        }
    }

    fn record_news(&self, news: &PlanNews, mode: Mode, tick: &Tick) {
        // A trial is recorded by its outcome.
        if news.change == PlanChange::Regressed && mode == Mode::Enforce {
            return;
        }
        let PlanSummary { key, query, username, database, usual_cost, regressed_cost, .. } =
            &news.about;
        let mut decision = Decision::by_guard(Plans, mode, Verb::Report)
            .saying(&news.deed())
            .explained(news.detail(), "");
        (decision.value, decision.threshold) =
            (regressed_cost.map(as_millis), Some(as_millis(*usual_cost)));
        let (username, database) = (Text::new(username), Text::new(database));
        self.record(
            decision,
            Event { query_id: key.query_id, query: *query, username, database, ..Event::zeroed() },
            tick,
        );
    }

    fn record_unanalyzed(&self, table: &Unanalyzed, mode: Mode, tick: &Tick) {
        let (explanation, Unanalyzed { query_id, query, .. }) = (table.explain(), *table);
        let decision = Decision::by_guard(Plans, mode, Verb::Report).saying(&table.deed());
        let decision = decision.explained(&explanation.summary, &explanation.advice);
        self.record(decision, Event { query_id, query, ..Event::zeroed() }, tick);
        // One incident covers all the tables that a restore has left.
        report(
            tick,
            stable_hash(&table.database),
            tick.now,
            &explanation,
            culprit(query_id, query, ""),
        );
    }

    fn record(&self, decision: Decision, about: Event, tick: &Tick) {
        let about = Event { at: tick.shared.host.date(), tags: Text::new("{}"), ..about };
        let notice = tick.shared.decisions.record(decision, &about, tick.now);
        notice.into_iter().filter(|it| it.is_logged).for_each(|it| self.host.log(it.message));
    }
}

fn culprit(query_id: i64, query: Query, username: &str) -> Culprit {
    let rule = Text::new(&format!(r#"{{"query_id": {query_id}}}"#));
    Culprit { rule, query, username: Text::new(username), ..Culprit::zeroed() }
}

fn report(tick: &Tick, key: u64, since: Nanos, explanation: &PlanExplanation, culprit: Culprit) {
    let [summary, action, advice] =
        [&explanation.summary, &explanation.action, &explanation.advice].map(|it| Text::new(it));
    let at = tick.shared.host.date();
    let since = at + (since - tick.now) / MICROSECOND;
    let harm = Harm { guard: Plans, key, summary, action, advice, culprit, since, at };
    tick.shared.decisions.harm.with(|it| it.report(&harm));
}
