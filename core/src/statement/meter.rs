//! Shares out a backend's CPU time among its statements.
//!
//! Reading the CPU clock is a system call, so short statements are kept in a batch until the next
//! reading. The CPU between two readings is shared out, parsing and the protocol included, as far as
//! the statements' elapsed times can explain it. The rest was spent on something else, such as a reload.

use crate::base::time::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::budgets::gate::{Account, Gate, Hold};
use crate::measure::model::{Cost, Ending, Observation, SHORT, Subject};
use crate::measure::usage::Load;

/// Batches have a random length up to this, so that no rhythm of statements can hide from sampling.
const LONGEST_BATCH: u32 = 512;
/// One in four is no longer than this, since the overhead is learned only from batches that no costly
/// statement cuts short.
const BRIEF_BATCH: u32 = 16;
/// A batch ends with the first statement this long after the last reading, so that a quiet connection
/// has batches too.
const OLDEST_BATCH: Nanos = 15 * SECOND;
/// After this long without a statement the CPU's caches are cold, and a short one takes several times
/// as long. So would a reading.
const UNTIL_COLD: Nanos = 20 * MILLISECOND;
const SHORT_WHEN_COLD: Nanos = 4 * SHORT;
/// A batch also ends once it has this many accounts or patterns.
const MOST_ITEMS: usize = 32;
/// The first guess at the CPU that a statement takes outside planning and execution.
const INITIAL_OVERHEAD: f64 = 20.0 * MICROSECOND as f64;
/// The most CPU that the protocol is taken to spend around one statement.
const MOST_OVERHEAD: Nanos = MILLISECOND;

/// How long a statement took, without any time that it was held back.
#[derive(Clone, Copy, Debug, Default)]
pub struct Elapsed {
    /// Planning and execution.
    pub wall: Nanos,
    /// Parsing and binding.
    pub intake: Nanos,
}

impl Elapsed {
    #[inline]
    fn is_short(self) -> bool {
        self.wall + self.intake < SHORT
    }

    /// Reading a message and storing its parse tree are not timed, but grow with the intake.
    pub(super) fn most_cpu(self) -> Nanos {
        self.wall + 2 * self.intake + MOST_OVERHEAD
    }
}

#[derive(Clone, Copy, Default)]
struct Runs {
    statements: u32,
    wall: Nanos,
}

impl Runs {
    #[inline]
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
    batched: Runs,
}

struct Sighting {
    /// With the sum of the plan costs.
    subject: Subject,
    batched: Runs,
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
    batch: Runs,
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
            batch: Runs::default(),
            debits: Vec::with_capacity(MOST_ITEMS),
            sightings: Vec::with_capacity(MOST_ITEMS),
        }
    }

    /// Changes with each reading of the CPU clock.
    #[inline]
    pub fn read_at(&self) -> Nanos {
        self.read_at
    }

    /// Whether a statement may be left for a later reading. The one before it ended at `last_ended`.
    #[inline(always)]
    pub fn can_defer(&self, elapsed: Elapsed, last_ended: Nanos, now: Nanos) -> bool {
        (elapsed.is_short()
            || (now - last_ended >= UNTIL_COLD && elapsed.wall + elapsed.intake < SHORT_WHEN_COLD))
            && self.batch.statements + 1 < self.batch_length
            && now < self.read_at + OLDEST_BATCH
    }

    /// For a connection whose statements have begun to cost more than their estimates say.
    pub fn end_batch_soon(&mut self) {
        self.batch_length = self.batch_length.min(BRIEF_BATCH);
    }

    /// Adds a statement to the batch.
    #[inline(always)]
    pub fn defer(&mut self, holds: &[Hold], subject: &Subject, wall: Nanos) {
        self.batch.add(wall);
        if holds.is_empty() {
            return;
        }
        for Hold { account, reserved, .. } in holds {
            let new = || Debit { account: *account, reserved: 0, batched: Runs::default() };
            let debit = entry(&mut self.debits, |it| it.account == *account, new);
            debit.reserved += reserved;
            debit.batched.add(wall);
        }
        let (key, plan_cost) = (subject.key, 0.0);
        let new = || Sighting { subject: Subject { key, plan_cost }, batched: Runs::default() };
        let sighting = entry(&mut self.sightings, |it| it.subject.key == key, new);
        sighting.subject.plan_cost += subject.plan_cost;
        sighting.batched.add(wall);
        // Bounds the search above, and the memory, when every statement has another key.
        if self.debits.len().max(self.sightings.len()) >= MOST_ITEMS {
            self.batch_length = 0;
        }
    }

    /// Settles the batch, given a reading of the CPU clock after a statement.
    pub fn measure(
        &mut self,
        elapsed: Elapsed,
        cpu_clock: Nanos,
        now: Nanos,
        gate: &Gate,
    ) -> Measured {
        let spent = self.read(cpu_clock, now);
        let mut all = self.batch;
        all.add(elapsed.wall);
        let expected = all.expected_cpu(self.overhead);
        let alike = elapsed.is_short() && spent as f64 <= 4.0 * expected + MOST_OVERHEAD as f64;
        let batch = if alike {
            let batch = self.settle_batch(spent as f64 / expected, now, gate);
            let overhead = (spent - all.wall).max(0) as f64 / f64::from(all.statements);
            let weight = (f64::from(all.statements) / 64.0).min(0.5);
            self.overhead += (overhead.max(MICROSECOND as f64) - self.overhead) * weight;
            batch
        } else {
            self.settle_as_expected(spent, now, gate)
        };
        let cpu = (spent - batch.cost.cpu).clamp(0, elapsed.most_cpu());
        Measured { cpu, batch, alike }
    }

    /// Settles the batch between statements. `cpu` is what is left over, which belongs to none of them.
    pub fn flush(&mut self, cpu_clock: Nanos, now: Nanos, gate: &Gate) -> Measured {
        let spent = self.read(cpu_clock, now);
        let batch = self.settle_as_expected(spent, now, gate);
        let (cpu, alike) = ((spent - batch.cost.cpu).max(0), false);
        Measured { cpu, batch, alike }
    }

    /// Keeps CPU that was spent since the last reading out of the next.
    pub fn leave_out(&mut self, cpu: Nanos) {
        self.last_cpu += cpu;
    }

    fn read(&mut self, cpu_clock: Nanos, now: Nanos) -> Nanos {
        self.read_at = now;
        let longest = if self.random.u8(..4) == 0 { BRIEF_BATCH } else { LONGEST_BATCH };
        self.batch_length = self.random.u32(1..=longest);
        let spent = (cpu_clock - self.last_cpu).max(0);
        self.last_cpu += spent;
        spent
    }

    fn settle_as_expected(&mut self, spent: Nanos, now: Nanos, gate: &Gate) -> Load {
        let expected = self.batch.expected_cpu(self.overhead).max(1.0);
        self.settle_batch((spent as f64 / expected).min(1.0), now, gate)
    }

    fn settle_batch(&mut self, scale: f64, now: Nanos, gate: &Gate) -> Load {
        let overhead = self.overhead;
        let cpu = |batched: Runs| (batched.expected_cpu(overhead) * scale) as Nanos;
        for debit in self.debits.drain(..) {
            let used = Cost { cpu: cpu(debit.batched), wall: debit.batched.wall };
            gate.settle(&debit.account, debit.reserved, used.by(debit.account.measure));
        }
        for Sighting { mut subject, batched } in self.sightings.drain(..) {
            let runs = batched.statements;
            subject.plan_cost /= f64::from(runs);
            let used = Cost {
                cpu: cpu(batched) / Nanos::from(runs),
                wall: batched.wall / Nanos::from(runs),
            };
            let kind = Ending::Trivial;
            gate.shared.model.learn(&Observation { subject, runs, used, kind }, now);
        }
        let batch = std::mem::take(&mut self.batch);
        Load {
            statements: batch.statements.into(),
            cost: Cost { cpu: cpu(batch), wall: batch.wall },
            ..Load::default()
        }
    }
}

#[inline(always)]
fn entry<T>(list: &mut Vec<T>, is_it: impl Fn(&T) -> bool, new: impl FnOnce() -> T) -> &mut T {
    match list.iter().position(is_it) {
        Some(at) => &mut list[at],
        None => append(list, new()),
    }
}

#[cold]
#[inline(never)]
fn append<T>(list: &mut Vec<T>, item: T) -> &mut T {
    list.push_mut(item)
}
