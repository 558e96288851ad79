//! The `status` view.

use crate::call::{Call, row};
use crate::pg::report::Fallible;
use crate::pg::{checkpoint, clock, optional};
use crate::policy;
use crate::settings::files;
use pgrx::pg_sys::Datum;
use std::sync::atomic::Ordering::Relaxed;

pub fn status(call: &Call) -> Fallible<Datum> {
    let (policy, shared) = (call.policy(), &call.segment.shared);
    let (buckets, patterns) = (&shared.budgets.buckets, &shared.budgets.model.patterns);
    let errors = [
        files::why_reloads_fail(),
        policy::failure(call.segment).map(|error| format!("the policy cannot be changed: {error}")),
        policy.config_error.clone(),
        Some(call.segment.workers.publishing.trouble.load()).filter(|it| !it.is_empty()),
    ];
    call.return_rows([row! {
        enabled: policy.settings.enabled,
        cpus: policy.settings.cpus,
        policy_hash: format!("{:016x}", policy.hash.at(clock::date())),
        config_error: errors.into_iter().flatten().reduce(|first, rest| first + "; " + &rest),
        config_warning: policy.config_warning,
        buckets_used: buckets.list(&policy).count(),
        buckets_evicted: buckets.evicted.load(Relaxed),
        buckets_unavailable: buckets.unavailable.load(Relaxed),
        patterns_used: patterns.list().count(),
        patterns_evicted: patterns.evicted.load(Relaxed),
        faults: shared.faults.load(Relaxed),
        version: env!("CARGO_PKG_VERSION"),
        pause_error: why_nothing_pauses(call),
        unavailable: optional::unavailable().into_iter().chain(crate::guards::unavailable()).reduce(|first, rest| first + "; " + &rest),
        published_version: policy.published_version,
    }])
}

fn why_nothing_pauses(call: &Call) -> Option<&'static str> {
    if !checkpoint::is_available() {
        return Some("this build of Postgres has no safe place to pause a statement");
    }
    let is_watched = call.segment.shared.watch.is_on_duty(clock::now());
    (!is_watched && call.policy().has_limits())
        .then_some("the sampler is not running; check max_worker_processes")
}
