//! The `traffic_control.*` settings. A guard may define more of its own.

mod checks;
pub mod define;
pub mod files;

use crate::pg::{Local, global, guc, machine};
use checks::{PolicySetting, SizeCheck, TagsCheck};
use define::ChangedBy::{Anyone, Restart, Superuser};
use define::{Define, FlagSetting, IntegerSetting, RealSetting, TextSetting};
use files::Files;
use pgrx::GucContext::Suset;
use pgrx::{GucFlags, GucRegistry, GucSetting, PostgresGucEnum};
use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use traffic_control_core::base::cpus::cgroup_quota;
use traffic_control_core::policy::config::parse_size;
use traffic_control_core::policy::{FreeSpace, Protect, Setting, Settings};
use traffic_control_core::statement::Fault;

/// Declares each setting, and `define_all`.
macro_rules! settings {
    ($($(#[$attribute:meta])* $name:ident: $type:ty = $setting:expr;)*) => {
        $($(#[$attribute])* static $name: $type = $setting;)*

        fn define_all() {
            $($name.define();)*
        }
    };
}

settings! {
    ENABLED: FlagSetting = FlagSetting::new(c"traffic_control.enabled", true, c"Off admits every statement.");
    #[unsafe(link_section = ".data.every_statement")]
    BYPASS: FlagSetting = FlagSetting::new(c"traffic_control.bypass", false,
        c"On leaves this connection ungoverned.").changed(Superuser);
    CPUS: RealSetting = RealSetting::new(c"traffic_control.cpus", 0.0, 0.0..=65536.0,
        c"The CPUs that make 100% of the server; 0 detects them.");
    MAX_WAITING: IntegerSetting = IntegerSetting::new(c"traffic_control.max_waiting", 0, 0..=262_143,
        c"The statements that may wait, in all queues together.");
    PROBE_INTERVAL: IntegerSetting = IntegerSetting::new(c"traffic_control.probe_interval", 30_000, 0..=c_int::MAX,
        c"How often a pattern refused on its estimate may run as a probe; 0 is never.").in_milliseconds();
    SAMPLE_INTERVAL: IntegerSetting = IntegerSetting::new(c"traffic_control.sample_interval", 250, 10..=3_600_000,
        c"How often health metrics are sampled.").in_milliseconds();
    MAX_BUCKETS: IntegerSetting = IntegerSetting::new(c"traffic_control.max_buckets", 16384, 64..=1 << 24,
        c"The size of the shared table of buckets.").changed(Restart);
    MAX_PATTERNS: IntegerSetting = IntegerSetting::new(c"traffic_control.max_patterns", 16384, 64..=1 << 24,
        c"The size of the shared table of patterns.").changed(Restart);
    PROTECT: TextSetting = TextSetting::new(c"traffic_control.protect", c"off",
        c"The guards that need no rule: off, warn, on, all, or a list such as 'cpu, locks'.").checked_by::<Protect>();
    BLOCKER_TIMEOUT: IntegerSetting = IntegerSetting::new(c"traffic_control.blocker_timeout", 10_000, 0..=c_int::MAX,
        c"How long an idle transaction may keep a query waiting for a lock; 0 is for ever.").in_milliseconds();
    MEMORY_LIMIT: TextSetting = TextSetting::new(c"traffic_control.memory_limit", c"0",
        c"The memory of all statements together; 0 follows what the machine has left.").checked_by::<SizeCheck>();
    MIN_FREE_DISK: TextSetting = TextSetting::new(c"traffic_control.min_free_disk", c"",
        c"The size or percentage that temporary files and WAL must leave free; empty is the lesser of 5% and 5GB.")
        .checked_by::<FreeSpace>();
    LONG_STATEMENT: IntegerSetting = IntegerSetting::new(c"traffic_control.long_statement", 2, 1..=3_600_000,
        c"The CPU time after which a statement takes turns.").in_milliseconds();
    HISTORY_SIZE: IntegerSetting = IntegerSetting::new(c"traffic_control.history_size", 128 * 1024, 0..=c_int::MAX,
        c"The disk space for history, incidents and changes; 0 records nothing.").flags(GucFlags::UNIT_KB);
    TAGS: TextSetting = TextSetting::new(c"traffic_control.tags", c"",
        c"Tags for this connection's statements, such as job=report,tenant=7.")
        .changed(Anyone).checked_by::<TagsCheck>().on_change(Some(note_new_tags));
    IGNORE_STANDBYS: TextSetting = TextSetting::new(c"traffic_control.ignore_standbys", c"",
        c"The application names of standbys whose lag does not count.");
    METRICS_DATABASE: TextSetting = TextSetting::new(c"traffic_control.metrics_database", c"postgres",
        c"The database where custom metrics run.").changed(Restart);
    POLICY_DATABASE: TextSetting = TextSetting::new(c"traffic_control.policy_database", c"postgres",
        c"The database where publish() stores the policy for every replica.");
}

/// In the order of [`Setting::ALL`].
static POLICY: [TextSetting; 5] = [
    policy::<0>(c"traffic_control.budgets", c"[]", c"The budgets, as a JSON array on one line."),
    policy::<1>(
        c"traffic_control.rules",
        c"[]",
        c"The rules that give statements their budgets, as a JSON array on one line.",
    ),
    policy::<2>(
        c"traffic_control.policy_file",
        c"",
        c"A JSON file with more budgets and rules, relative to the data directory.",
    ),
    policy::<3>(
        c"traffic_control.throttles",
        c"",
        c"The budgets and rules that throttle() has added.",
    ),
    policy::<4>(
        c"traffic_control.custom_metrics",
        c"[]",
        c"Queries whose results thresholds can name, as a JSON array on one line.",
    ),
];

const fn policy<const AT: usize>(
    name: &'static CStr,
    default: &'static CStr,
    about: &'static CStr,
) -> TextSetting {
    TextSetting::new(name, default, about)
        .flags(GucFlags::SUPERUSER_ONLY)
        .checked_by::<PolicySetting<AT>>()
}

#[unsafe(link_section = ".data.every_statement")]
static TAGS_CHANGED: Local<Cell<bool>> = Local(Cell::new(true));
#[unsafe(link_section = ".data.every_statement")]
static FAULT: GucSetting<Injected> = GucSetting::<Injected>::new(Injected::None);

/// The values of `inject_fault`, numbered as the core's `Fault`.
#[derive(Clone, Copy, Debug, PostgresGucEnum)]
enum Injected {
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
/// setting is defined, but `status` must still name it. The guards must have defined theirs.
pub fn install() -> [Vec<u8>; 5] {
    let at_start = POLICY.each_ref().map(TextSetting::placeholder);
    POLICY.iter().for_each(Define::define);
    MAX_WAITING.start_from(global!(MaxConnections) / 4);
    define_all();
    let (name, about) =
        (c"traffic_control.inject_fault", c"Makes the extension panic at this point, for tests.");
    GucRegistry::define_enum_guc(name, about, c"", &FAULT, Suset, GucFlags::NO_SHOW_ALL);
    guc::reserve_prefix(c"traffic_control");
    at_start
}

/// What the settings of one value each will be after the reload in progress. They travel with the
/// policy, so they reach a backend that is in the middle of a statement.
pub fn upcoming(files: &Files, errors: &mut Vec<String>) -> Settings {
    let names = |text: &str| {
        Ok(Vec::from_iter(
            text.split(',')
                .map(|it| it.trim().trim_matches('"').to_owned())
                .filter(|it| !it.is_empty()),
        ))
    };
    let (cpus, enabled) = (CPUS.upcoming(files, errors), ENABLED.upcoming(files, errors));
    let protect = PROTECT.upcoming(files, errors, Protect::parse);
    Settings {
        enabled,
        protect: if enabled { protect } else { Protect::default() },
        blocker_timeout: BLOCKER_TIMEOUT.upcoming_duration(files, errors),
        memory_limit: MEMORY_LIMIT.upcoming(files, errors, parse_size),
        min_free_disk: MIN_FREE_DISK.upcoming(files, errors, FreeSpace::parse),
        long_statement: LONG_STATEMENT.upcoming_duration(files, errors),
        cpus: if cpus > 0.0 { cpus } else { detect_cpus() },
        max_waiting: MAX_WAITING.upcoming(files, errors).unsigned_abs(),
        probe_interval: PROBE_INTERVAL.upcoming_duration(files, errors),
        sample_interval: SAMPLE_INTERVAL.upcoming_duration(files, errors),
        ignore_standbys: IGNORE_STANDBYS.upcoming(files, errors, names),
    }
}

fn detect_cpus() -> f64 {
    let allowed = machine::allowed_cpus() as f64;
    let quota = cgroup_quota(|path| std::fs::read_to_string(path).ok());
    quota.map_or(allowed, |quota| quota.min(allowed))
}

extern "C-unwind" fn note_new_tags(_: *const c_char, _: *mut c_void) {
    TAGS_CHANGED.set(true);
}

#[inline]
pub fn bypass() -> bool {
    BYPASS.get()
}

#[inline]
pub fn is_injected(fault: Fault) -> bool {
    define::peek(&FAULT) == fault as c_int
}

/// Whether `traffic_control.tags` has been set since [`take_tags`].
#[inline]
pub fn tags_changed() -> bool {
    TAGS_CHANGED.get()
}

pub fn take_tags() -> Vec<u8> {
    TAGS_CHANGED.set(false);
    TAGS.bytes()
}

/// `max_buckets` and `max_patterns`.
pub fn table_sizes() -> (usize, usize) {
    (MAX_BUCKETS.get() as usize, MAX_PATTERNS.get() as usize)
}

/// In bytes.
pub fn history_size() -> u64 {
    u64::from(HISTORY_SIZE.get().cast_unsigned()) * 1024
}

pub fn metrics_database() -> CString {
    CString::new(METRICS_DATABASE.bytes()).unwrap_or_default()
}

pub fn policy_database() -> CString {
    CString::new(POLICY_DATABASE.bytes()).unwrap_or_default()
}

/// For one of [`Setting::ALL`].
pub fn name_of(setting: Setting) -> &'static CStr {
    POLICY[setting as usize].name
}
