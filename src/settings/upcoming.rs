//! What the settings of one value each will be after the reload in progress. They travel with the
//! policy, so they reach a backend that is in the middle of a statement.

use super::define::{Scalar, Text};
use super::files::Files;
use super::{BLOCKER_TIMEOUT, LONG_STATEMENT, MEMORY_LIMIT, MIN_FREE_DISK, PROTECT};
use super::{CPUS, ENABLED, IGNORE_STANDBYS, MAX_WAITING, PROBE_INTERVAL, SAMPLE_INTERVAL};
use crate::pg::machine;
use traffic_control_core::config::parse_size;
use traffic_control_core::guards::{FreeSpace, Protect};
use traffic_control_core::policy::Settings;
use traffic_control_core::time::{MILLISECOND, Nanos};

pub fn upcoming(files: &Files, errors: &mut Vec<String>) -> Settings {
    let standbys = IGNORE_STANDBYS.given(files.value(IGNORE_STANDBYS.name));
    let standbys = String::from_utf8_lossy(&standbys);
    let standbys = standbys.split(',').map(|name| name.trim().trim_matches('"').to_owned());
    let cpus = value(&CPUS, files, errors);
    let enabled = value(&ENABLED, files, errors);
    let protect = parsed(&PROTECT, Protect::parse, files, errors);
    Settings {
        enabled,
        protect: if enabled { protect } else { Protect::default() },
        blocker_timeout: Nanos::from(value(&BLOCKER_TIMEOUT, files, errors)) * MILLISECOND,
        memory_limit: parsed(&MEMORY_LIMIT, parse_size, files, errors),
        min_free_disk: parsed(&MIN_FREE_DISK, FreeSpace::parse, files, errors),
        long_statement: Nanos::from(value(&LONG_STATEMENT, files, errors)) * MILLISECOND,
        cpus: if cpus > 0.0 { cpus } else { detect_cpus() },
        max_waiting: value(&MAX_WAITING, files, errors).unsigned_abs(),
        probe_interval: Nanos::from(value(&PROBE_INTERVAL, files, errors)) * MILLISECOND,
        sample_interval: Nanos::from(value(&SAMPLE_INTERVAL, files, errors)) * MILLISECOND,
        ignore_standbys: standbys.filter(|name| !name.is_empty()).collect(),
    }
}

/// The files' value, or the present one if that is bad.
fn value<S: Scalar>(setting: &S, files: &Files, errors: &mut Vec<String>) -> S::Value {
    let (name, present) = setting.name_and_value();
    let Some(text) = files.value(name) else {
        return present;
    };
    setting.parse(text).unwrap_or_else(|expected| {
        errors.push(format!("{}: expected {expected}, found {text:?}", name.to_string_lossy()));
        present
    })
}

/// Like `value`, for a text setting that the extension parses itself.
fn parsed<T: Default>(
    setting: &Text,
    parse: fn(&str) -> Result<T, String>,
    files: &Files,
    errors: &mut Vec<String>,
) -> T {
    let read = |text| parse(&String::from_utf8_lossy(&setting.given(text)));
    read(files.value(setting.name)).unwrap_or_else(|cause| {
        errors.push(format!("{}: {cause}", setting.name.to_string_lossy()));
        read(None).unwrap_or_default()
    })
}

fn detect_cpus() -> f64 {
    let allowed = machine::allowed_cpus() as f64;
    let quota = traffic_control_core::cpus::cgroup_quota(|path| std::fs::read_to_string(path).ok());
    quota.map_or(allowed, |quota| quota.min(allowed))
}
