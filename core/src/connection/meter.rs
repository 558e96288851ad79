//! Shares out a backend's CPU time among its statements.
//!
//! Reading the CPU clock is a system call, so short statements are kept in a batch until the next
//! reading. All the CPU between two readings goes to somebody, parsing and the protocol included,
//! unless it was spent on a refusal or an error.

use crate::config::Measure;
use crate::gate::{Account, Gate, Hold};
use crate::model::{Cost, Lesson, LessonKind, SHORT, Subject};
use crate::shared::Host;
use crate::shared::usage::Load;
use crate::time::{MICROSECOND, MILLISECOND, Nanos};

/// Batches have a random length up to this, so that no rhythm of statements can hide from sampling.
const LONGEST_BATCH: u32 = 128;
/// A batch ends with the first statement this long after the last reading.
const OLDEST_BATCH: Nanos = 100 * MILLISECOND;
/// The first guess at the CPU that a statement takes outside planning and execution.
const INITIAL_OVERHEAD: f64 = 20.0 * MICROSECOND as f64;

/// A statement that has just ended.
pub struct Run<'a> {
    pub holds: &'a [Hold],
    pub subject: &'a Subject,
    /// Time on the wall clock for planning and execution.
    pub wall: Nanos,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    statements: u32,
    wall: Nanos,
}

impl Tally {
    fn add(&mut self, wall: Nanos) {
        self.statements += 1;
        self.wall += wall;
    }

    fn expected_cpu(self, overhead: f64) -> f64 {
        self.wall as f64 + f64::from(self.statements) * overhead
    }
}

struct Debit {
    account: Account,
    reserved: Nanos,
    tally: Tally,
}

struct Sighting {
    /// With the sum of the plan costs.
    subject: Subject,
    tally: Tally,
}

/// The CPU of the statement that ended a batch, and the load of those before it.
pub struct Measured {
    pub cpu: Nanos,
    pub batch: Load,
    /// It was as cheap as they were.
    pub alike: bool,
}

pub struct Meter {
    last_cpu: Nanos,
    read_at: Nanos,
    overhead: f64,
    random: fastrand::Rng,
    batch_length: u32,
    batch: Tally,
    debits: Vec<Debit>,
    sightings: Vec<Sighting>,
}

impl Meter {
    pub fn new(seed: u64) -> Self {
        Self {
            last_cpu: 0,
            read_at: 0,
            overhead: INITIAL_OVERHEAD,
            random: fastrand::Rng::with_seed(seed),
            batch_length: 1,
            batch: Tally::default(),
            debits: Vec::with_capacity(8),
            sightings: Vec::with_capacity(16),
        }
    }

    /// Whether a statement that took `wall` may be left for a later reading.
    #[inline]
    pub fn can_defer(&self, wall: Nanos, now: Nanos) -> bool {
        wall < SHORT
            && self.batch.statements + 1 < self.batch_length
            && now - self.read_at < OLDEST_BATCH
    }

    #[inline]
    pub fn defer<H: Host>(&mut self, run: &Run<'_>, gate: &Gate<'_, H>) {
        self.batch.add(run.wall);
        if run.holds.is_empty() {
            return;
        }
        for hold in run.holds {
            if hold.account.measure == Measure::Wall {
                gate.settle(&hold.account, hold.reserved, run.wall);
                continue;
            }
            let debit = entry(
                &mut self.debits,
                |it| it.account == hold.account,
                || Debit {
                    account: hold.account,
                    reserved: 0,
                    tally: Tally::default(),
                },
            );
            debit.reserved += hold.reserved;
            debit.tally.add(run.wall);
        }
        let (key, plan_cost) = (run.subject.key, 0.0);
        let sighting = entry(
            &mut self.sightings,
            |it| it.subject.key == key,
            || Sighting {
                subject: Subject { key, plan_cost },
                tally: Tally::default(),
            },
        );
        sighting.subject.plan_cost += run.subject.plan_cost;
        sighting.tally.add(run.wall);
    }

    /// Settles the batch, given a reading of the CPU clock after a statement that took `wall`.
    pub fn measure<H: Host>(
        &mut self,
        wall: Nanos,
        cpu_clock: Nanos,
        now: Nanos,
        gate: &Gate<'_, H>,
    ) -> Measured {
        let spent = self.read(cpu_clock, now);
        let mut all = self.batch;
        all.add(wall);
        let expected = all.expected_cpu(self.overhead);
        let alike = wall < SHORT && spent as f64 <= 4.0 * expected + MILLISECOND as f64;
        let batch = if alike {
            let batch = self.settle_batch(spent as f64 / expected, now, gate);
            let overhead = (spent - all.wall).max(0) as f64 / f64::from(all.statements);
            let weight = (f64::from(all.statements) / 64.0).min(0.5);
            self.overhead += (overhead.max(MICROSECOND as f64) - self.overhead) * weight;
            batch
        } else {
            self.settle_as_expected(spent, now, gate)
        };
        let cpu = (spent - batch.cost.cpu).max(0);
        Measured { cpu, batch, alike }
    }

    /// Settles the batch between statements. `cpu` is what is left over, which belongs to none of them.
    pub fn flush<H: Host>(&mut self, cpu_clock: Nanos, now: Nanos, gate: &Gate<'_, H>) -> Measured {
        let spent = self.read(cpu_clock, now);
        let batch = self.settle_as_expected(spent, now, gate);
        let (cpu, alike) = ((spent - batch.cost.cpu).max(0), false);
        Measured { cpu, batch, alike }
    }

    fn read(&mut self, cpu_clock: Nanos, now: Nanos) -> Nanos {
        self.read_at = now;
        self.batch_length = self.random.u32(1..=LONGEST_BATCH);
        (cpu_clock - std::mem::replace(&mut self.last_cpu, cpu_clock)).max(0)
    }

    fn settle_as_expected<H: Host>(
        &mut self,
        spent: Nanos,
        now: Nanos,
        gate: &Gate<'_, H>,
    ) -> Load {
        let expected = self.batch.expected_cpu(self.overhead).max(1.0);
        self.settle_batch((spent as f64 / expected).min(1.0), now, gate)
    }

    fn settle_batch<H: Host>(&mut self, scale: f64, now: Nanos, gate: &Gate<'_, H>) -> Load {
        let overhead = self.overhead;
        let cpu = |tally: Tally| (tally.expected_cpu(overhead) * scale) as Nanos;
        for debit in self.debits.drain(..) {
            gate.settle(&debit.account, debit.reserved, cpu(debit.tally));
        }
        for Sighting { mut subject, tally } in self.sightings.drain(..) {
            let runs = tally.statements;
            subject.plan_cost /= f64::from(runs);
            let used = Cost {
                cpu: cpu(tally) / Nanos::from(runs),
                wall: tally.wall / Nanos::from(runs),
            };
            let kind = LessonKind::Trivial;
            gate.shared.learn(
                &Lesson {
                    subject,
                    runs,
                    used,
                    kind,
                },
                now,
                gate.host,
            );
        }
        let batch = std::mem::take(&mut self.batch);
        Load {
            statements: batch.statements.into(),
            cost: Cost {
                cpu: cpu(batch),
                wall: batch.wall,
            },
        }
    }
}

#[inline]
fn entry<T>(list: &mut Vec<T>, is_it: impl Fn(&T) -> bool, new: impl FnOnce() -> T) -> &mut T {
    let at = list.iter().position(is_it).unwrap_or_else(|| {
        list.push(new());
        list.len() - 1
    });
    &mut list[at]
}
