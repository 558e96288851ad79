//! The postmaster's part in a reload: compile the policy once, before any backend hears of it.

use crate::pg::memory_file::Shelf;
use crate::pg::report::{Report, contain};
use crate::pg::{Local, clock, guc, machine};
use crate::settings::files::{self, Files};
use crate::{policy, settings};
use std::cell::{LazyCell, RefCell};
use std::rc::Rc;
use traffic_control_core::policy::{ListedRule, Loader, Policy, Remarks};

#[derive(Default)]
struct State {
    loader: Loader,
    /// For the loader's copy of the policy file, which may be large.
    shelf: Shelf,
    /// Compiled, but there was no memory to publish it.
    unpublished: Option<(Rc<Policy>, Vec<ListedRule>)>,
}

static STATE: Local<LazyCell<RefCell<State>>> = Local(LazyCell::new(RefCell::default));

pub fn install(at_start: [Vec<u8>; 5]) {
    load(at_start, &Files::read().unwrap_or_default());
    guc::on_reload(reload_or_log);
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

fn load(texts: [Vec<u8>; 5], files: &Files) {
    let mut remarks = Remarks { errors: Vec::new(), warning: files.hidden_values() };
    let settings = settings::upcoming(files, &mut remarks.errors);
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
    // Every page that the postmaster keeps makes each new connection's `fork` slower.
    machine::return_free_memory();
}
