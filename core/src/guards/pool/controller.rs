//! Decides for one pool whether to shed, and how much. It sees only counts.

use crate::base::time::{MILLISECOND, Nanos, SECOND};
use crate::policy::config::Mode;

/// Statements are counted by their length: under 0.13 ms, under twice that, and so on to a second.
pub const DURATION_CLASSES: usize = 14;
pub type Durations = [u32; DURATION_CLASSES];
const SHORTEST_CLASS_BITS: u32 = 17;

/// A statement is slow from eight times what nine in ten take, but never before 17 ms.
const SLOW_CLASSES_ABOVE_USUAL: usize = 3;
const USUAL_PART: f64 = 0.9;
const LEAST_SLOW_CLASS: usize = 8;
pub const LEAST_SLOW: Nanos = start_of(LEAST_SLOW_CLASS);

/// What is usual follows the last few seconds, and is trusted after this much ordinary traffic.
const MEMORY: Nanos = 3 * SECOND;
const LEARNING: Nanos = 3 * SECOND;
/// Of the time. A batch or a benchmark has room less often.
const USUALLY: f64 = 0.7;
/// Statements a second. Below that, a second without any proves nothing.
const LEAST_RATE: f64 = 5.0;
/// It takes about this many expected quick statements to tell a fall by a third from chance.
const TELLING_STATEMENTS: f64 = 100.0;
/// A pool is full with at most this part of its connections spare, since many processes seldom fill
/// theirs at one moment. It is also the part that slow statements get beyond their usual number.
const SMALL_PART: u32 = 8;

/// How long a pool must be full. A stall of half a second must pass unpunished.
const FULL_FOR: Nanos = 800 * MILLISECOND;
/// A pool that has room for less than this was full throughout.
const BLIP: Nanos = 150 * MILLISECOND;
/// Quick statements are crowded out below this part of their usual rate.
const CROWDED: f64 = 0.9;
/// Two ratios predict how many quick statements each shed one would save: their usual rate to the rate
/// at which slow ones came, and how many pass for each slow one that ends. A worker whose polls turn
/// into jobs has at most one by the first, and at most two by the second. So does a stall of everything.
/// Shedding is tried if both ratios reach one of these pairs.
const WORTHWHILE: [(f64, f64); 3] = [(1.5, 0.0), (1.1, 1.1), (0.0, 2.25)];
/// The second ratio counts once this many slow statements have ended.
const LEAST_TURNOVER: u32 = 8;
/// Shedding ends when nothing has been shed for this long. Its savings are kept no longer either.
const QUIET: Nanos = 2 * SECOND;
/// How often, and for how long, slow statements get more places to see whether that is enough.
const BETWEEN_TRIALS: Nanos = 2 * SECOND;
const TRIAL: Nanos = SECOND;

#[inline(always)]
pub fn class_of(duration: Nanos) -> usize {
    let bits = u64::BITS - (duration as u64 >> SHORTEST_CLASS_BITS).leading_zeros();
    (bits as usize).min(DURATION_CLASSES - 1)
}

const fn start_of(class: usize) -> Nanos {
    1 << (SHORTEST_CLASS_BITS as usize + class - 1)
}

fn seconds(time: Nanos) -> f64 {
    time.max(1) as f64 / SECOND as f64
}

/// A pool at one moment, and what it has done since the last.
#[derive(Clone, Default)]
pub struct PoolSample {
    pub connections: u32,
    /// Idle, and not just between two statements.
    pub spare: u32,
    /// When each slow statement began.
    pub slow: Vec<Nanos>,
    pub finished: Durations,
    pub shed: u32,
}

impl PoolSample {
    fn has_room(&self) -> bool {
        self.spare > self.connections / SMALL_PART
    }

    fn is_full_of_slow(&self) -> bool {
        !self.has_room() && self.slow.len() >= (self.connections as usize).div_ceil(2).max(2)
    }
}

/// Moving averages of ordinary times.
#[derive(Clone, Default)]
struct Usual {
    learned_for: Nanos,
    /// Statements a second, by their length.
    rates: [f64; DURATION_CLASSES],
    room: f64,
    connections: f64,
    slow: f64,
}

impl Usual {
    fn learn(&mut self, sample: &PoolSample, elapsed: Nanos) {
        self.learned_for += elapsed;
        let weight = (elapsed as f64 / self.learned_for.min(MEMORY) as f64).min(1.0);
        let follow = |average: &mut f64, value: f64| *average += (value - *average) * weight;
        for (rate, count) in self.rates.iter_mut().zip(sample.finished) {
            follow(rate, f64::from(count) / seconds(elapsed));
        }
        follow(&mut self.room, sample.has_room().into());
        follow(&mut self.connections, sample.connections.into());
        follow(&mut self.slow, sample.slow.len() as f64);
    }

    fn slow_class(&self) -> usize {
        let mut left = self.rates.iter().sum::<f64>() * USUAL_PART;
        let usual = self.rates.iter().position(|rate| {
            left -= rate;
            left <= 0.0
        });
        (usual.unwrap_or(0) + 1 + SLOW_CLASSES_ABOVE_USUAL).max(LEAST_SLOW_CLASS)
    }

    fn quick_rate(&self) -> f64 {
        self.rates.iter().take(self.slow_class()).sum()
    }
}

/// A time during which the pool is full of slow statements, or would be without shedding.
#[derive(Clone)]
pub struct Episode {
    pub since: Nanos,
    full_at: Nanos,
    /// Slow statements a second, while the pool filled.
    pub slow_rate: f64,
    /// The statements that have finished since it was full.
    quick: u32,
    pub slow: u32,
    pub shedding: Option<Shedding>,
    /// Shedding was tried, and saved less than it cost.
    pub has_failed: bool,
}

#[derive(Clone)]
pub struct Shedding {
    pub since: Nanos,
    /// Quick statements a second, before it began.
    pub crowded_rate: f64,
    /// Quick statements a second that there would be without shedding. It falls if the flood grows.
    baseline: f64,
    /// Quick statements that are regained, but ahead of their usual rate, so that they count later.
    ahead: f64,
    /// Statements saved, less those shed. It starts at the pool's size, or nothing could be saved.
    credit: f64,
    shed_at: Nanos,
    /// Since the last trial: when that ended, and the slow statements that were shed and that finished.
    round: (Nanos, u32, u32),
    is_on_trial: bool,
}

#[derive(Clone, Default)]
pub struct Controller {
    usual: Usual,
    /// The usual number of slow statements.
    settled_slow: f64,
    sampled_at: Nanos,
    connections: u32,
    pub episode: Option<Episode>,
}

impl Controller {
    pub fn slow_after(&self) -> Nanos {
        start_of(self.usual.slow_class())
    }

    pub fn usual_rate(&self) -> f64 {
        self.usual.quick_rate()
    }

    pub fn shedding(&self) -> Option<&Shedding> {
        self.episode.as_ref()?.shedding.as_ref()
    }

    /// How many more statements may be shed before the next sample.
    pub fn credit(&self) -> i64 {
        self.shedding().map_or(0, |it| it.credit as i64)
    }

    /// How many slow statements may stay.
    pub fn places(&self) -> usize {
        let (size, usual) = (self.connections, self.settled_slow.round() as u32);
        let places = (usual + (size + SMALL_PART / 2) / SMALL_PART).min(size * 3 / 4).max(1);
        (if self.shedding().is_some_and(|it| it.is_on_trial) {
            (places + size) / 2
        } else {
            places
        }) as usize
    }

    /// In `warn` mode nothing is shed, so the pool itself shows when the episode is over.
    pub fn observe(&mut self, sample: &PoolSample, mode: Mode, now: Nanos) {
        let elapsed = now - std::mem::replace(&mut self.sampled_at, now);
        let slow: u32 = sample.finished.iter().skip(self.usual.slow_class()).sum();
        let quick = sample.finished.iter().sum::<u32>() - slow;
        let has_grown =
            std::mem::replace(&mut self.connections, sample.connections) < sample.connections;
        // A pool that can still grow was not full.
        self.episode.take_if(|it| has_grown && it.shedding.is_none() && now - it.since < FULL_FOR);
        if elapsed > QUIET {
            // This is the first sample, or the server stood still.
            self.episode = None;
            return;
        }
        let Some(mut episode) = self.episode.take() else {
            return self.learn_or_begin(sample, elapsed, now);
        };
        let was_broken = now - episode.full_at > BLIP + elapsed;
        if sample.is_full_of_slow() {
            episode.full_at = now;
        }
        (episode.quick, episode.slow) = (episode.quick + quick, episode.slow + slow);
        let is_over = match &mut episode.shedding {
            Some(shedding) if mode == Mode::Enforce => {
                self.account(shedding, sample, (quick, slow), elapsed, now);
                let is_quiet = now - shedding.shed_at >= QUIET;
                // A pool that is still full has used up its credit, or holds nothing that may be shed.
                episode.has_failed = is_quiet && sample.is_full_of_slow();
                episode.shedding.take_if(|_| episode.has_failed);
                is_quiet && !episode.has_failed
            }
            Some(_) => now - episode.full_at >= QUIET,
            None => {
                if was_broken {
                    (episode.since, episode.quick, episode.slow) = (now, 0, 0);
                }
                if episode.full_at == now && !episode.has_failed {
                    episode.shedding = self.start_if_worthwhile(&episode, sample, now);
                }
                if now - episode.since > self.time_to_tell() || episode.full_at != now {
                    self.usual.learn(sample, elapsed);
                }
                now - episode.full_at >= QUIET
            }
        };
        self.episode = (!is_over).then_some(episode);
    }

    /// A pool that is full for longer without shedding is learned as usual.
    fn time_to_tell(&self) -> Nanos {
        let for_enough = TELLING_STATEMENTS / self.usual_rate().max(LEAST_RATE);
        MEMORY.max((for_enough * SECOND as f64) as Nanos)
    }

    fn learn_or_begin(&mut self, sample: &PoolSample, elapsed: Nanos, now: Nanos) {
        if !sample.is_full_of_slow() {
            self.usual.learn(sample, elapsed);
            // It rises slowly, so that the seconds in which a pool fills do not count as usual.
            let most = if self.usual.learned_for < LEARNING {
                f64::MAX
            } else {
                self.settled_slow + seconds(elapsed) / 10.0
            };
            self.settled_slow = self.usual.slow.min(most);
            return;
        }
        let mut starts = sample.slow.clone();
        starts.sort_unstable();
        let new = &starts[(self.settled_slow.round() as usize).min(starts.len() - 2)..];
        let slow_rate = new.len() as f64 / seconds(new[new.len() - 1] - new[0]);
        self.episode = Some(Episode {
            since: now,
            full_at: now,
            slow_rate,
            quick: 0,
            slow: 0,
            shedding: None,
            has_failed: false,
        });
    }

    fn start_if_worthwhile(
        &self,
        episode: &Episode,
        sample: &PoolSample,
        now: Nanos,
    ) -> Option<Shedding> {
        let (rate, lasted) = (self.usual_rate(), seconds(now - episode.since));
        let (expected, quick) = (rate * lasted, f64::from(episode.quick));
        // A pool that opens connections as it needs them has its room in those that it has not opened.
        let has_room =
            self.usual.room >= USUALLY || self.usual.connections * 2.0 <= sample.connections.into();
        let is_known = self.usual.learned_for >= LEARNING && has_room && rate >= LEAST_RATE;
        // A slight fall must be beyond chance, and there must be no connection at all to spare.
        let part = if sample.spare == 0 { CROWDED } else { 0.5 };
        let is_crowded = quick < (expected * part).min(expected - 3.0 * expected.sqrt());
        let by_turnover =
            if episode.slow < LEAST_TURNOVER { 0.0 } else { quick / f64::from(episode.slow) };
        let is_worthwhile = WORTHWHILE
            .iter()
            .any(|least| rate / episode.slow_rate >= least.0 && by_turnover >= least.1);
        (now - episode.since >= FULL_FOR && is_known && is_crowded && is_worthwhile).then(|| {
            Shedding {
                since: now,
                crowded_rate: quick / lasted,
                baseline: quick / lasted,
                ahead: 0.0,
                credit: sample.connections.into(),
                shed_at: now,
                round: (now, 0, 0),
                is_on_trial: false,
            }
        })
    }

    fn account(
        &self,
        shedding: &mut Shedding,
        sample: &PoolSample,
        (quick, slow): (u32, u32),
        elapsed: Nanos,
        now: Nanos,
    ) {
        let most = (self.usual_rate() - shedding.baseline).max(0.0);
        let regained =
            (shedding.ahead + f64::from(quick) - shedding.baseline * seconds(elapsed)).max(0.0);
        let saved = regained.min(most * seconds(elapsed));
        shedding.ahead = (regained - saved).min(most * seconds(QUIET));
        shedding.credit = (shedding.credit + saved - f64::from(sample.shed))
            .min(f64::from(sample.connections) + most * seconds(QUIET));
        if sample.shed > 0 {
            shedding.shed_at = now;
        }

        // If few of the slow statements are shed, the cause may have gone and left a load that fits.
        let (began, shed, finished) = &mut shedding.round;
        (*shed, *finished) = (*shed + sample.shed, *finished + slow);
        let is_round_over = match shedding.is_on_trial {
            true => now - *began >= TRIAL && sample.shed > 0,
            false => now - *began >= BETWEEN_TRIALS,
        };
        if is_round_over {
            // With every connection in place of a few, so many more slow statements would get through.
            let passing = f64::from(*finished * sample.connections)
                / (f64::from(*finished + *shed).max(1.0) * sample.slow.len().max(1) as f64);
            shedding.baseline = shedding.baseline.min(self.usual_rate() * passing);
            shedding.is_on_trial = !shedding.is_on_trial && *shed < 2 * *finished;
            shedding.round = (now, 0, 0);
        }
    }
}
