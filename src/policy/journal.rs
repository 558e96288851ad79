//! Adds to the `changes` view. Whoever makes a change writes it to the file, so it shows at once.

use super::handover;
use crate::pg::report::Report;
use crate::pg::{clock, global, guc, process, session};
use crate::settings;
use crate::shmem::{self, Segment};
use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use traffic_control_core::history::HistoryFiles;
use traffic_control_core::history::changes::{self, PolicyAndRules, RecordedChange};
use traffic_control_core::policy::{self, ListedRule, Loader, Policy, Reloaded};

/// The kinds of change that `throttle()` and the off switch cannot make.
const BY_RELOAD: [&str; 2] = ["policy", "protect"];

pub fn history_store() -> HistoryFiles {
    let directory = guc::data_path(b"traffic_control");
    HistoryFiles { directory, limit: settings::history_size(), is_durable: global!(enableFsync) }
}

/// Records a change by this session's user. `what` is one word, such as `pin`, and `detail` a sentence.
/// It never fails: a change that cannot be stored is only logged.
pub fn record_change(what: &str, detail: &str) {
    record(current_user().as_deref(), what, detail);
}

/// `None` in the postmaster or a worker.
pub(super) fn current_user() -> Option<String> {
    let has_user = process::serves_a_client() && process::is_in_transaction();
    has_user.then(|| session::name_of(session::login()))
}

/// A change that a backend is making. It is compared with the policy before it was stored, since a
/// reload may find it in the files and put it in force first.
pub(super) struct OwnChange {
    segment: &'static Segment,
    before: (Rc<Policy>, Vec<ListedRule>),
}

impl OwnChange {
    /// Only one may exist at a time, in all processes.
    pub fn begin() -> Option<Self> {
        let segment = shmem::segment()?;
        segment.workers.is_changing_policy.store(true, SeqCst);
        Some(Self { segment, before: in_force(segment) })
    }

    pub fn record(self, username: Option<&str>, change: &policy::Change) {
        let (is_published, throttles) = match change {
            policy::Change::Published(published) => (true, published.throttles.as_str()),
            policy::Change::Throttles(json) => (false, json.as_str()),
            policy::Change::Disabled(_) => (false, ""),
        };
        let after = in_force(self.segment);
        let [old, new] =
            [&self.before, &after].map(|(policy, rules)| PolicyAndRules { policy, rules });
        for (what, detail) in changes::between(old, new, throttles, clock::date()) {
            if is_published || !BY_RELOAD.contains(&what) {
                record(username, what, &detail);
            }
        }
    }
}

impl Drop for OwnChange {
    fn drop(&mut self) {
        self.segment.workers.is_changing_policy.store(false, SeqCst);
    }
}

fn in_force(segment: &Segment) -> (Rc<Policy>, Vec<ListedRule>) {
    (handover::current(segment), handover::listing(segment).unwrap_or_default())
}

/// For the postmaster: does `handover::replace`, and records the differences.
pub(super) fn reload(make: impl Fn(&mut Loader, &Policy) -> Option<Reloaded>) -> io::Result<()> {
    let differences = RefCell::new(Vec::new());
    handover::replace(|loader, old| {
        let made = make(loader, old);
        differences.replace(made.as_ref().and_then(|new| compare(old, new)).unwrap_or_default());
        made
    })?;
    differences.take().into_iter().for_each(|(what, detail)| record(None, what, &detail));
    Ok(())
}

fn compare(old: &Policy, new: &Reloaded) -> Option<Vec<(&'static str, String)>> {
    let segment = shmem::segment()?;
    // There can be 100,000 rules, which are not worth reading if they mean the same.
    let (old_rules, new_rules) = match old.hash == new.policy.hash {
        true => (Vec::new(), &[][..]),
        false => (handover::listing(segment).ok()?, &new.listing[..]),
    };
    let (old, new) = (
        PolicyAndRules { policy: old, rules: &old_rules },
        PolicyAndRules { policy: &new.policy, rules: new_rules },
    );
    let mut differences = changes::between(old, new, "", clock::date());
    if segment.workers.is_changing_policy.load(SeqCst) {
        differences.retain(|(what, _)| BY_RELOAD.contains(what));
    }
    Some(differences)
}

fn record(username: Option<&str>, what: &str, detail: &str) {
    if let Err(error) =
        RecordedChange::new(clock::date(), username, what, detail).save(&history_store())
    {
        Report::note(format!("could not record a change ({what}): {error}")).detail(detail).log();
    }
}
