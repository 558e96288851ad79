//! The cost model: what a plan will cost, learned from the statements before it.

mod patterns;
pub mod plan_cost;
mod server_rates;

pub use patterns::{Averages, Pattern, PatternKey, PatternRef, PatternTable};
pub use server_rates::ServerRates;

use crate::base::memory::SharedMemory;
use crate::base::text::Query;
use crate::base::time::{MICROSECOND, MINUTE, Nanos};
use crate::policy::config::Measure;
use bytemuck::Zeroable;

/// A statement that takes less is measured in a batch, and teaches nothing unless it has a budget.
pub const SHORT: Nanos = 250 * MICROSECOND;

/// Keeps the arithmetic on estimates far from overflow.
const LONGEST_ESTIMATE: Nanos = 10 * 365 * 24 * 60 * MINUTE;

/// Time used, or expected to be, by both measures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Zeroable)]
pub struct Cost {
    pub cpu: Nanos,
    pub wall: Nanos,
}

impl Cost {
    pub fn by(self, measure: Measure) -> Nanos {
        match measure {
            Measure::Cpu => self.cpu,
            Measure::Wall => self.wall,
        }
    }

    fn estimated(cpu: f64, wall: f64) -> Self {
        Self {
            cpu: (cpu as Nanos).min(LONGEST_ESTIMATE),
            wall: (wall as Nanos).min(LONGEST_ESTIMATE),
        }
    }
}

impl std::ops::AddAssign for Cost {
    fn add_assign(&mut self, other: Self) {
        self.cpu += other.cpu;
        self.wall += other.wall;
    }
}

/// A statement as the model sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Subject {
    pub key: PatternKey,
    /// Zero without a plan, and otherwise from [`plan_cost::floored`].
    pub plan_cost: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Forecast {
    pub estimate: Cost,
    /// The pattern is well known, and this run should be cheap.
    pub short: bool,
}

/// The runs of one pattern to learn from. `used` and the subject's plan cost are their means.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub subject: Subject,
    pub runs: u32,
    pub used: Cost,
    pub kind: Ending,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Finished,
    /// Finished, but too cheap to be worth a new pattern.
    Trivial,
    /// Cut short, so the whole would have cost more.
    Failed,
    /// Finished as a probe, which proves the averages wrong.
    Probe,
}

/// Runs before a pattern is trusted to be short.
const WELL_KNOWN: u64 = 32;

#[derive(Clone)]
pub struct Model {
    pub patterns: PatternTable,
    pub rates: &'static ServerRates,
}

impl Model {
    pub fn new(memory: &mut impl SharedMemory, patterns: usize, seed: u64) -> Self {
        Self { patterns: PatternTable::new(memory, patterns, seed), rates: memory.one() }
    }

    pub fn clear(&self) {
        self.patterns.clear();
        self.rates.clear();
    }

    /// Like `learn`, and gives a new pattern its text.
    pub fn learn_with_query(
        &self,
        observation: &Observation,
        now: Nanos,
        query: impl FnOnce() -> Query,
    ) {
        if let Some(pattern) =
            self.learn(observation, now).filter(|&it| self.patterns.get(it).lacks_query())
        {
            self.patterns.set_query(pattern, query().as_str());
        }
    }

    pub fn forecast(&self, subject: &Subject) -> Forecast {
        let pattern = self.patterns.find(&subject.key);
        let averages = pattern.map(|found| self.patterns.get(found).averages());
        let Some(averages) = averages.filter(|averages| averages.calls > 0) else {
            let estimate = self.rates.estimate(subject.plan_cost);
            let short = false;
            return Forecast { estimate, short };
        };
        let estimate = averages.estimate(subject.plan_cost);
        let short = averages.calls >= WELL_KNOWN && estimate.cpu < SHORT;
        Forecast { estimate, short }
    }

    /// Returns the pattern that has learned, if any.
    pub fn learn(&self, observation: &Observation, now: Nanos) -> Option<PatternRef> {
        let Observation { subject, used, .. } = observation;
        let found = self.patterns.find(&subject.key);
        let mut used = *used;
        match observation.kind {
            Ending::Trivial if found.is_none() => return None,
            Ending::Failed => {
                let expected = self.forecast(subject).estimate;
                if used.cpu <= expected.cpu.max(SHORT) && used.wall <= expected.wall.max(SHORT) {
                    return None;
                }
                used.cpu = used.cpu.max(expected.cpu);
                used.wall = used.wall.max(expected.wall);
            }
            _ => {}
        }
        let found = found.unwrap_or_else(|| self.patterns.insert(&subject.key, now));
        let pattern = self.patterns.get(found);
        let averages = pattern.learn(&Observation { used, ..*observation }, now);
        if observation.kind != Ending::Failed {
            self.rates.vote(found.identity, &averages);
        }
        Some(found)
    }
}
