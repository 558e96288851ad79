//! One row's load over time: its totals and peaks by the minute, and its last few seconds.

use super::Load;
use crate::base::time::{MINUTE, Nanos, SECOND};
use bytemuck::Zeroable;

pub const MINUTES: usize = 5;
/// How far back "now" goes.
pub const NOW_SECONDS: usize = 5;
/// Up to this many statements at once are counted exactly. More are averaged over a second.
const LANES: usize = 32;

/// A value for each of the last periods.
#[derive(Clone, Copy, Zeroable)]
struct Periods<T, const COUNT: usize, const LENGTH: Nanos> {
    newest: i64,
    /// Newest first.
    values: [T; COUNT],
}

impl<T: Copy + Zeroable, const COUNT: usize, const LENGTH: Nanos> Periods<T, COUNT, LENGTH> {
    fn advance(&mut self, now: Nanos) {
        let unseen = (now / LENGTH - self.newest).clamp(0, COUNT as i64) as usize;
        if unseen > 0 {
            self.values.rotate_right(unseen);
            self.values[..unseen].fill(T::zeroed());
            self.newest = now / LENGTH;
        }
    }

    fn as_of(mut self, now: Nanos) -> [T; COUNT] {
        self.advance(now);
        self.values
    }
}

#[derive(Clone, Copy, Zeroable)]
struct Minute {
    load: Load,
    peak_cpus: f32,
    peak_concurrency: u32,
}

/// In seconds, and so also the CPUs in use and the statements running, on average.
#[derive(Clone, Copy, Zeroable)]
struct Second {
    cpu: f32,
    wall: f32,
}

/// Finds how many stretches of time overlapped, though each is known only once it has ended.
#[derive(Clone, Copy, Zeroable)]
struct OverlapCounter {
    /// When each lane fell free, latest first.
    free_since: [Nanos; LANES],
}

impl OverlapCounter {
    /// Returns the most that ran at once during this stretch. Taking the lane that fell free last
    /// before it began leaves just that many lanes busy after its start.
    fn add(&mut self, since: Nanos, until: Nanos) -> u32 {
        let lanes = &mut self.free_since;
        let taken = lanes.iter().position(|&free| free <= since).unwrap_or(LANES - 1);
        let place = lanes[..taken].iter().position(|&free| free <= until).unwrap_or(taken);
        lanes.copy_within(place..taken, place + 1);
        lanes[place] = until;
        taken as u32 + 1
    }
}

#[derive(Clone, Copy, Zeroable)]
pub struct History {
    minutes: Periods<Minute, MINUTES, MINUTE>,
    seconds: Periods<Second, { NOW_SECONDS + 1 }, SECOND>,
    lanes: OverlapCounter,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub load: Load,
    pub cpu_now: Nanos,
    /// In its busiest second.
    pub peak_cpus: f64,
    pub peak_concurrency: u32,
}

impl History {
    /// The load is spread evenly from `since` to `now`.
    pub fn add(&mut self, load: Load, since: Nanos, now: Nanos) {
        let since = since.min(now - 1);
        self.minutes.advance(now);
        self.seconds.advance(now);
        let minute = &mut self.minutes.values[0];
        minute.load += load;
        minute.peak_concurrency = minute.peak_concurrency.max(self.lanes.add(since, now));

        let cpus = load.cost.cpu as f32 / (now - since) as f32;
        let numbers = (since / SECOND..=self.seconds.newest).rev();
        for (second, number) in self.seconds.values.iter_mut().zip(numbers) {
            let within = now.min((number + 1) * SECOND) - since.max(number * SECOND);
            let part = within.max(0) as f32 / SECOND as f32;
            second.cpu += cpus * part;
            second.wall += part;
            minute.peak_cpus = minute.peak_cpus.max(second.cpu);
            minute.peak_concurrency = minute.peak_concurrency.max((second.wall + 0.5) as u32);
        }
    }

    pub fn summary(&self, now: Nanos) -> Summary {
        let mut summary = Summary::default();
        for minute in self.minutes.as_of(now) {
            summary.load += minute.load;
            summary.peak_cpus = summary.peak_cpus.max(minute.peak_cpus.into());
            summary.peak_concurrency = summary.peak_concurrency.max(minute.peak_concurrency);
        }
        let [newer @ .., oldest] = self.seconds.as_of(now).map(|second| f64::from(second.cpu));
        // The oldest second makes up for what is missing of the current one.
        let of_oldest = oldest * (SECOND - now % SECOND) as f64;
        summary.cpu_now = (newer.iter().sum::<f64>() * SECOND as f64 + of_oldest) as Nanos;
        summary
    }
}
