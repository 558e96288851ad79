//! Every number that tunes the `cpu` guard and `priority`, with its reason.

use crate::base::time::{MILLISECOND, Nanos, SECOND};

// When the guard acts

/// The watch judges this often while the CPUs are saturated: ten of the kernel's slowest ticks are
/// about the least over which other processes' CPU clocks can be trusted.
pub const JUDGING_PERIOD: Nanos = 40 * MILLISECOND;
/// It waits this much longer for each CPU clock that it has read, which keeps it under 1% of a CPU.
pub const PERIOD_PER_CLOCK: Nanos = MILLISECOND / 5;
/// A short statement counts as present for this long, so that a few a second are enough.
pub const SHORT_STATEMENTS_LAST: Nanos = SECOND;
/// Heavy queries are held back only while they get this part of what they and short statements use.
/// Otherwise it is the short statements that take more than their share.
pub const LEAST_HEAVY_PART: f64 = 0.5;
/// Short statements that use less of the server are no flood. In a large storm, a period can pass in
/// which no heavy statement reaches a checkpoint to report its use.
pub const LEAST_FLOOD: f64 = 0.1;
/// While they wait, Postgres must use this part of the server. The rest allows for clients on the same
/// machine, and for Postgres's background processes.
pub const LEAST_USED_PART: f64 = 0.85;
/// The guard gives up once those two have fallen short by this much of the whole server's time. A
/// hiccup of a virtual machine is less.
pub const MOST_SHORTFALL: Nanos = 100 * MILLISECOND;
/// Before that it tries one turn more, since the kernel can leave two holders on one CPU while another idles.
pub const SHORTFALL_FOR_A_SPARE_TURN: Nanos = 10 * MILLISECOND;
/// It then rests, twice as long each time, so that trying again costs under 5% and soon nothing.
pub const FIRST_REST: Nanos = 2 * SECOND;
pub const LONGEST_REST: Nanos = 32 * SECOND;
/// If Postgres gets hardly more in this much of a rest, the turns were not to blame: a hypervisor or a
/// steady neighbour takes that CPU anyway. The rest ends, and this part of what it got is then enough.
pub const TELLING_REST: Nanos = 300 * MILLISECOND;
pub const LEAST_PART_OF_STOCK: f64 = 0.92;

// Whom it holds back

/// A query that keeps fewer processes busy, and far fewer than the others do, is no crowd.
pub const CROWD: f64 = 1.5;
/// One workload or query is far smaller than another if it wants under this part of what that does.
pub const FAR_SMALLER: f64 = 0.5;
/// A statement that computes for less of its time waits for a disk. A turn would only leave that idle.
pub const LEAST_BUSY: f64 = 0.25;
/// A connection that has run this many quick transactions since its last long one belongs to a pool of
/// mixed requests. A report's few preparatory statements are fewer.
pub const QUICK_TRANSACTIONS_OF_A_POOL: u32 = 8;

// Turns

/// Long enough that handing a turn over costs under 1%, and short enough that a waiter is not idle long.
pub const SLICE: Nanos = 16 * MILLISECOND;
/// A holder that has had no checkpoint for this long loses its turn. It would have had a dozen.
pub const OVERDUE: Nanos = 3 * SLICE;
/// A statement that has used less goes before the older ones of its workload.
pub const YOUNG: Nanos = 100 * MILLISECOND;
/// But old ones get a turn after this many, so that they do not starve.
pub const YOUNG_PER_OLD: u8 = 3;
/// A stretch this long is enough to tell how much of its time a process computes.
pub const TELLING_STRETCH: Nanos = 4 * MILLISECOND;
/// Waiting for turns is routine on a busy server, and must not crowd all else out of `events`.
pub const BETWEEN_EVENTS: Nanos = 10 * SECOND;

// Low priority

/// The part of the server that low priority always gets, as the manual promises.
pub const LOW_GUARANTEE: f64 = 0.05;
/// Statements that run for less of the time that they are ready to are in somebody's way.
pub const LOW_LEAST_SERVED: f64 = 0.6;
/// Their allowance changes this often, once they have used enough CPU to tell.
pub const LOW_PERIOD: Nanos = 20 * MILLISECOND;
/// It shrinks fast, to spare others, and grows back in about a third of a second.
pub const LOW_SHRINK: f64 = 0.5;
pub const LOW_GROWTH: f64 = 1.2;
/// Low priority counts as present for this long after it asks. A waiter asks once a second.
pub const LOW_LASTS: Nanos = 3 * SECOND;
