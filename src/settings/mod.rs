//! The `traffic_control.*` settings.

mod checks;
mod define;
pub mod files;
mod reload;

use crate::pg::{Local, bytes, global};
use define::{Flag, Integer, Real, Text};
use pgrx::pg_sys::GucContext::{PGC_POSTMASTER, PGC_SIGHUP, PGC_SUSET, PGC_USERSET};
use pgrx::pg_sys::{self, GUC_NO_SHOW_ALL, GUC_NOT_IN_SAMPLE, GUC_SUPERUSER_ONLY, GUC_UNIT_MS};
use std::cell::Cell;
use std::ffi::{CString, c_char, c_int, c_void};
use traffic_control_core::policy::Setting;

static ENABLED: Flag = Flag::new(c"traffic_control.enabled", true);
static BYPASS: Flag = Flag::new(c"traffic_control.bypass", false);
static CPUS: Real = Real::new(c"traffic_control.cpus", 0.0, 0.0..=65536.0);
static MAX_WAITING: Integer = Integer::new(c"traffic_control.max_waiting", 0, 0..=262_143, 0);
static PROBE_INTERVAL: Integer =
    Integer::new(c"traffic_control.probe_interval", 30_000, 0..=c_int::MAX, GUC_UNIT_MS);
static SAMPLE_INTERVAL: Integer =
    Integer::new(c"traffic_control.sample_interval", 250, 10..=3_600_000, GUC_UNIT_MS);
static MAX_BUCKETS: Integer = Integer::new(c"traffic_control.max_buckets", 16384, 64..=1 << 24, 0);
static MAX_PATTERNS: Integer =
    Integer::new(c"traffic_control.max_patterns", 16384, 64..=1 << 24, 0);
static TAGS: Text = Text::new(c"traffic_control.tags", c"");
static IGNORE_STANDBYS: Text = Text::new(c"traffic_control.ignore_standbys", c"");
static METRICS_DATABASE: Text = Text::new(c"traffic_control.metrics_database", c"postgres");
/// In the order of [`Setting::ALL`].
static POLICY: [Text; 5] = [
    Text::new(c"traffic_control.budgets", c"[]"),
    Text::new(c"traffic_control.rules", c"[]"),
    Text::new(c"traffic_control.policy_file", c""),
    Text::new(c"traffic_control.throttles", c""),
    Text::new(c"traffic_control.custom_metrics", c"[]"),
];

static TAGS_CHANGED: Local<Cell<bool>> = Local(Cell::new(true));
static FAULT: Local<Cell<c_int>> = Local(Cell::new(0));

/// Where a test can make our code panic, to show that the server survives it.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Admit = 1,
    Settle,
}

pub fn install() {
    // A bad value is dropped as its setting is defined, but `status` must still name it.
    let at_start = POLICY.each_ref().map(Text::placeholder);
    define_policy();
    define_the_rest();
    // SAFETY: called while the library loads.
    unsafe { pg_sys::MarkGUCPrefixReserved(c"traffic_control".as_ptr()) };
    reload::install(at_start);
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
        setting.define(description, PGC_SIGHUP, GUC_SUPERUSER_ONLY, check, None);
    }
}

fn define_the_rest() {
    ENABLED.define(c"Off admits every statement.", PGC_SIGHUP);
    BYPASS.define(c"On leaves this connection ungoverned.", PGC_SUSET);
    CPUS.define(c"The CPUs that make 100% of the server; 0 detects them.", PGC_SIGHUP);
    MAX_WAITING.start_from(global!(MaxConnections) / 4);
    MAX_WAITING.define(c"The statements that may wait, in all queues together.", PGC_SIGHUP);
    PROBE_INTERVAL.define(
        c"How often a pattern refused on its estimate may run as a probe; 0 is never.",
        PGC_SIGHUP,
    );
    SAMPLE_INTERVAL.define(c"How often health metrics are sampled.", PGC_SIGHUP);
    MAX_BUCKETS.define(c"The size of the shared table of buckets.", PGC_POSTMASTER);
    MAX_PATTERNS.define(c"The size of the shared table of patterns.", PGC_POSTMASTER);
    let about = c"Tags for this connection's statements, such as job=report,tenant=7.";
    TAGS.define(about, PGC_USERSET, 0, Some(checks::tags), Some(note_new_tags));
    let about = c"The application names of standbys whose lag does not count.";
    IGNORE_STANDBYS.define(about, PGC_SIGHUP, 0, None, None);
    METRICS_DATABASE.define(
        c"The database where custom metrics run.",
        PGC_POSTMASTER,
        0,
        None,
        None,
    );
    define::choice(
        c"traffic_control.inject_fault",
        c"Makes the extension panic at this point, for tests.",
        &FAULT,
        &[c"none", c"admit", c"settle"],
        GUC_NO_SHOW_ALL | GUC_NOT_IN_SAMPLE,
    );
}

unsafe extern "C-unwind" fn note_new_tags(_: *const c_char, _: *mut c_void) {
    TAGS_CHANGED.set(true);
}

#[inline]
pub fn bypass() -> bool {
    BYPASS.get()
}

#[inline]
pub fn fail_if_told(point: Fault) {
    assert!(FAULT.get() != point as c_int, "injected at {point:?}");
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

pub fn name_of(setting: Setting) -> &'static std::ffi::CStr {
    POLICY[setting as usize].name
}

pub fn data_directory() -> std::path::PathBuf {
    // SAFETY: it is set before libraries load, and never changes.
    let directory = unsafe { bytes(pg_sys::DataDir) };
    <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(directory).into()
}
