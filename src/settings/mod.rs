//! The `traffic_control.*` settings.

mod checks;
mod define;
pub mod files;
mod upcoming;

pub use upcoming::upcoming;

use crate::pg::{Local, global, guc};
use define::{Flag, Integer, Real, Text};
use pgrx::GucContext::{Postmaster, Sighup, Suset, Userset};
use pgrx::{GucFlags, GucRegistry, GucSetting, PostgresGucEnum};
use std::cell::Cell;
use std::ffi::{CString, c_char, c_int, c_void};
use traffic_control_core::policy::Setting;

const PLAIN: GucFlags = GucFlags::empty();

static ENABLED: Flag = Flag::new(c"traffic_control.enabled", true);
#[unsafe(link_section = ".data.every_statement")]
static BYPASS: Flag = Flag::new(c"traffic_control.bypass", false);
static CPUS: Real = Real::new(c"traffic_control.cpus", 0.0, 0.0..=65536.0);
static MAX_WAITING: Integer = Integer::new(c"traffic_control.max_waiting", 0, 0..=262_143, PLAIN);
static PROBE_INTERVAL: Integer =
    Integer::new(c"traffic_control.probe_interval", 30_000, 0..=c_int::MAX, GucFlags::UNIT_MS);
static SAMPLE_INTERVAL: Integer =
    Integer::new(c"traffic_control.sample_interval", 250, 10..=3_600_000, GucFlags::UNIT_MS);
static MAX_BUCKETS: Integer =
    Integer::new(c"traffic_control.max_buckets", 16384, 64..=1 << 24, PLAIN);
static MAX_PATTERNS: Integer =
    Integer::new(c"traffic_control.max_patterns", 16384, 64..=1 << 24, PLAIN);
static PROTECT: Text = Text::new(c"traffic_control.protect", c"off");
static BLOCKER_TIMEOUT: Integer =
    Integer::new(c"traffic_control.blocker_timeout", 10_000, 0..=c_int::MAX, GucFlags::UNIT_MS);
static MEMORY_LIMIT: Text = Text::new(c"traffic_control.memory_limit", c"0");
static MIN_FREE_DISK: Text = Text::new(c"traffic_control.min_free_disk", c"");
static LONG_STATEMENT: Integer =
    Integer::new(c"traffic_control.long_statement", 2, 1..=3_600_000, GucFlags::UNIT_MS);
static TAGS: Text = Text::new(c"traffic_control.tags", c"");
static IGNORE_STANDBYS: Text = Text::new(c"traffic_control.ignore_standbys", c"");
static METRICS_DATABASE: Text = Text::new(c"traffic_control.metrics_database", c"postgres");
static POLICY_DATABASE: Text = Text::new(c"traffic_control.policy_database", c"postgres");
/// In the order of [`Setting::ALL`].
static POLICY: [Text; 5] = [
    Text::new(c"traffic_control.budgets", c"[]"),
    Text::new(c"traffic_control.rules", c"[]"),
    Text::new(c"traffic_control.policy_file", c""),
    Text::new(c"traffic_control.throttles", c""),
    Text::new(c"traffic_control.custom_metrics", c"[]"),
];

#[unsafe(link_section = ".data.every_statement")]
static TAGS_CHANGED: Local<Cell<bool>> = Local(Cell::new(true));
#[unsafe(link_section = ".data.every_statement")]
static FAULT: GucSetting<Fault> = GucSetting::<Fault>::new(Fault::None);

/// Where a test can make our code panic, to show that the server survives it.
#[derive(Clone, Copy, Debug, PostgresGucEnum)]
pub enum Fault {
    #[name = c"none"]
    None,
    #[name = c"admit"]
    Admit,
    #[name = c"settle"]
    Settle,
    #[name = c"checkpoint"]
    Checkpoint,
    /// No panic, but a checkpoint and a pause as often as can be.
    #[name = c"pauses"]
    Pauses,
}

/// Returns what the server was started with for [`Setting::ALL`]: Postgres drops a bad value as its
/// setting is defined, but `status` must still name it.
pub fn install() -> [Vec<u8>; 5] {
    let at_start = POLICY.each_ref().map(Text::placeholder);
    define_policy();
    define_guards();
    define_the_rest();
    guc::reserve_prefix(c"traffic_control");
    at_start
}

fn define_policy() {
    let descriptions = [
        c"The budgets, as a JSON array on one line.",
        c"The rules that give statements their budgets, as a JSON array on one line.",
        c"A JSON file with more budgets and rules, relative to the data directory.",
        c"The budgets and rules that throttle() has added.",
        c"Queries whose results thresholds can name, as a JSON array on one line.",
    ];
    for ((setting, description), check) in POLICY.iter().zip(descriptions).zip(checks::POLICY) {
        setting.define(description, Sighup, GucFlags::SUPERUSER_ONLY, check, None);
    }
}

fn define_guards() {
    let about = c"The guards that need no rule: off, on, warn, or a list such as 'cpu, locks'.";
    PROTECT.define(about, Sighup, PLAIN, checks::PROTECT, None);
    let about = c"How long an idle transaction may keep a query waiting for a lock; 0 is for ever.";
    BLOCKER_TIMEOUT.define(about, Sighup);
    let about = c"The memory of all statements together; 0 follows what the machine has left.";
    MEMORY_LIMIT.define(about, Sighup, PLAIN, checks::MEMORY_LIMIT, None);
    let about = c"The size or percentage that temporary files must leave free; empty is the lesser of 5% and 5GB.";
    MIN_FREE_DISK.define(about, Sighup, PLAIN, checks::MIN_FREE_DISK, None);
    LONG_STATEMENT.define(c"The CPU time after which a statement takes turns.", Sighup);
}

fn define_the_rest() {
    ENABLED.define(c"Off admits every statement.", Sighup);
    BYPASS.define(c"On leaves this connection ungoverned.", Suset);
    CPUS.define(c"The CPUs that make 100% of the server; 0 detects them.", Sighup);
    MAX_WAITING.start_from(global!(MaxConnections) / 4);
    MAX_WAITING.define(c"The statements that may wait, in all queues together.", Sighup);
    PROBE_INTERVAL.define(
        c"How often a pattern refused on its estimate may run as a probe; 0 is never.",
        Sighup,
    );
    SAMPLE_INTERVAL.define(c"How often health metrics are sampled.", Sighup);
    MAX_BUCKETS.define(c"The size of the shared table of buckets.", Postmaster);
    MAX_PATTERNS.define(c"The size of the shared table of patterns.", Postmaster);
    let about = c"Tags for this connection's statements, such as job=report,tenant=7.";
    TAGS.define(about, Userset, PLAIN, checks::TAGS, Some(note_new_tags));
    let about = c"The application names of standbys whose lag does not count.";
    IGNORE_STANDBYS.define(about, Sighup, PLAIN, None, None);
    METRICS_DATABASE.define(
        c"The database where custom metrics run.",
        Postmaster,
        PLAIN,
        None,
        None,
    );
    let about = c"The database where publish() stores the policy for every replica.";
    POLICY_DATABASE.define(about, Sighup, PLAIN, None, None);
    GucRegistry::define_enum_guc(
        c"traffic_control.inject_fault",
        c"Makes the extension panic at this point, for tests.",
        c"",
        &FAULT,
        Suset,
        GucFlags::NO_SHOW_ALL,
    );
}

extern "C-unwind" fn note_new_tags(_: *const c_char, _: *mut c_void) {
    TAGS_CHANGED.set(true);
}

#[inline]
pub fn bypass() -> bool {
    BYPASS.get()
}

#[inline]
pub fn fail_if_told(point: Fault) {
    #[cold]
    fn fail(point: Fault) -> ! {
        panic!("injected at {point:?}")
    }
    if define::peek(&FAULT) == point as c_int {
        fail(point);
    }
}

#[inline]
pub fn forces_pauses() -> bool {
    define::peek(&FAULT) == Fault::Pauses as c_int
}

/// Whether `traffic_control.tags` has been set since [`take_tags`].
#[inline]
pub fn tags_changed() -> bool {
    TAGS_CHANGED.get()
}

pub fn take_tags() -> Vec<u8> {
    TAGS_CHANGED.set(false);
    TAGS.get()
}

/// `max_buckets` and `max_patterns`.
pub fn table_sizes() -> (usize, usize) {
    (MAX_BUCKETS.get() as usize, MAX_PATTERNS.get() as usize)
}

pub fn metrics_database() -> CString {
    CString::new(METRICS_DATABASE.get()).unwrap_or_default()
}

pub fn policy_database() -> CString {
    CString::new(POLICY_DATABASE.get()).unwrap_or_default()
}

/// For one of [`Setting::ALL`].
pub fn name_of(setting: Setting) -> &'static std::ffi::CStr {
    POLICY[setting as usize].name
}
