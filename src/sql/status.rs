//! The `status` view.

use super::call::{Call, row};
use crate::pg::report::Fallible;
use crate::settings::files::Files;
use pgrx::pg_sys::Datum;
use std::sync::atomic::Ordering::Relaxed;

const BROKEN_FILES: &str = "a configuration file has a syntax error, such as a line break inside a \
    setting, so reloads do nothing and the server would not start: see pg_file_settings";

pub fn status(call: &Call) -> Fallible<Datum> {
    let (policy, shared) = (call.policy(), &call.segment.shared);
    let totals = &shared.fixed.totals;
    // Postgres gives up such a reload before any extension hears of it.
    let broken_files = Files::read().is_none().then(|| BROKEN_FILES.to_owned());
    call.return_rows([row! {
        enabled: policy.settings.enabled,
        cpus: policy.settings.cpus,
        policy_hash: format!("{:016x}", policy.hash.at(crate::pg::clock::date())),
        config_error: broken_files.into_iter().chain(policy.config_error.clone()).reduce(|first, rest| first + "; " + &rest),
        config_warning: policy.config_warning,
        buckets_used: shared.buckets.list(&policy).count(),
        buckets_evicted: totals.buckets_evicted.load(Relaxed),
        buckets_unavailable: totals.buckets_unavailable.load(Relaxed),
        patterns_used: shared.patterns.list().count(),
        patterns_evicted: totals.patterns_evicted.load(Relaxed),
        faults: totals.faults.load(Relaxed),
        version: env!("CARGO_PKG_VERSION"),
    }])
}
