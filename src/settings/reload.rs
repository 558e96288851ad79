//! The postmaster's part in a reload: compile the policy once, before any backend hears of it.
//!
//! Postgres has no hook for a reload, and calls a setting's hooks only if the files mention it, one
//! setting at a time. But it checks `client_encoding` in every reload, between reading the files and
//! applying them. So we chain to that check, and read all our settings from the files together.

use super::define::Scalar;
use super::files::{self, Files};
use super::{CPUS, ENABLED, IGNORE_STANDBYS, MAX_WAITING, PROBE_INTERVAL, SAMPLE_INTERVAL};
use crate::pg::memory_file::Shelf;
use crate::pg::report::{Report, contain};
use crate::pg::{Local, clock, compat, global};
use crate::policy;
use pgrx::pg_sys::{self, GucSource};
use std::cell::{LazyCell, RefCell};
use std::ffi::{c_char, c_void};
use std::rc::Rc;
use traffic_control_core::policy::{ListedRule, Loader, Policy, Remarks, Settings};
use traffic_control_core::time::{MILLISECOND, Nanos};

#[derive(Default)]
struct State {
    loader: Loader,
    /// For the loader's copy of the policy file, which may be large.
    shelf: Shelf,
    /// Compiled, but there was no memory to publish it.
    unpublished: Option<(Rc<Policy>, Vec<ListedRule>)>,
}

static STATE: Local<LazyCell<RefCell<State>>> = Local(LazyCell::new(RefCell::default));
static mut NEXT_CHECK: pg_sys::GucStringCheckHook = None;

pub fn install(at_start: [Vec<u8>; 5]) {
    load(at_start, &Files::read().unwrap_or_default());
    let client_encoding: *mut pg_sys::config_string =
        compat::find_setting(c"client_encoding").cast();
    // SAFETY: it is a string setting in every version, and its record is static.
    unsafe { NEXT_CHECK = (*client_encoding).check_hook.replace(check_client_encoding) };
}

unsafe extern "C-unwind" fn check_client_encoding(
    value: *mut *mut c_char,
    extra: *mut *mut c_void,
    source: GucSource::Type,
) -> bool {
    if !global!(IsUnderPostmaster) && source == GucSource::PGC_S_DYNAMIC_DEFAULT {
        reload_or_log();
    }
    // SAFETY: passes on the arguments that Postgres gave.
    unsafe { NEXT_CHECK.is_none_or(|next| next(value, extra, source)) }
}

fn reload_or_log() {
    let reload = || {
        if let Some(files) = Files::read() {
            load(files.policy_texts(), &files);
        }
        Ok(())
    };
    let cause = match contain(reload) {
        Ok(Ok(())) => return,
        Ok(Err(thrown)) => {
            thrown.discard();
            "out of memory".to_owned()
        }
        Err(fault) => fault,
    };
    Report::note(format!("the policy was not reloaded: {cause}")).log();
}

/// What a setting will be after the reload: the files' value, or the present one if that is bad.
fn upcoming<S: Scalar>(setting: &S, files: &Files, errors: &mut Vec<String>) -> S::Value {
    let (name, present) = setting.name_and_value();
    let Some(text) = files.value(name) else {
        return present;
    };
    setting.parse(text).unwrap_or_else(|expected| {
        errors.push(format!("{}: expected {expected}, found {text:?}", name.to_string_lossy()));
        present
    })
}

fn settings(files: &Files, errors: &mut Vec<String>) -> Settings {
    let standbys = IGNORE_STANDBYS.given(files.value(IGNORE_STANDBYS.name));
    let standbys = String::from_utf8_lossy(&standbys);
    let standbys = standbys.split(',').map(|name| name.trim().trim_matches('"').to_owned());
    let cpus = upcoming(&CPUS, files, errors);
    Settings {
        enabled: upcoming(&ENABLED, files, errors),
        cpus: if cpus > 0.0 { cpus } else { detect_cpus() },
        max_waiting: upcoming(&MAX_WAITING, files, errors).unsigned_abs(),
        probe_interval: Nanos::from(upcoming(&PROBE_INTERVAL, files, errors)) * MILLISECOND,
        sample_interval: Nanos::from(upcoming(&SAMPLE_INTERVAL, files, errors)) * MILLISECOND,
        ignore_standbys: standbys.filter(|name| !name.is_empty()).collect(),
    }
}

fn detect_cpus() -> f64 {
    // SAFETY: an empty set is all zeros; the call fills it, or fails and leaves it empty.
    let allowed = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &raw mut set);
        libc::CPU_COUNT(&set)
    };
    let allowed = match allowed {
        0 => std::thread::available_parallelism().map_or(1.0, |cpus| cpus.get() as f64),
        _ => f64::from(allowed),
    };
    let quota = traffic_control_core::cpus::cgroup_quota(|path| std::fs::read_to_string(path).ok());
    quota.map_or(allowed, |quota| quota.min(allowed))
}

fn load(texts: [Vec<u8>; 5], files: &Files) {
    let mut remarks = Remarks { errors: Vec::new(), warning: files.hidden_values() };
    let settings = settings(files, &mut remarks.errors);
    (remarks.warning.iter()).for_each(|warning| Report::note(warning).log());
    let offer = files::offer(texts);

    let State { loader, shelf, unpublished } = &mut *STATE.borrow_mut();
    if let Err(error) = shelf.fetch(loader.last_good_file()) {
        loader.last_good_file().clear();
        return Report::note(format!("the policy was not reloaded: {error}")).log();
    }
    if let Some(reloaded) =
        loader.reload(&policy::last_seen(), offer, settings, remarks, clock::now())
    {
        for error in &reloaded.errors {
            Report::note(error).hint("The last good value, if any, stays in force.").log();
        }
        (reloaded.problems.iter()).for_each(|problem| Report::note(problem).log());
        *unpublished = Some((Rc::new(reloaded.policy), reloaded.listing));
    }
    if let Some((policy, listing)) = unpublished {
        match policy::publish(policy, listing) {
            Ok(()) => *unpublished = None,
            Err(error) => Report::note(format!("the new policy is not in force: {error}"))
                .hint("Reload again.")
                .log(),
        }
    }
    shelf.put(loader.last_good_file());
    return_free_memory();
}

/// Every page that the postmaster keeps makes each new connection's `fork` slower.
fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
