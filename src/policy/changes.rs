//! What changes the policy. A reload is the postmaster's work, done before any backend hears of it.
//! The rest needs no reload, so it applies no other edit, and no mistake in the files can stop it.

use super::{handover, journal, stored};
use crate::pg::named_lock::NamedLock;
use crate::pg::report::{Fallible, Report, contain};
use crate::pg::{clock, guc, postmaster};
use crate::settings::files::{self, Files};
use crate::settings::upcoming;
use pgrx::PgSqlErrorCode;
use std::io;
use traffic_control_core::policy::{Change, Loader, Policy, Published, Reloaded, Remarks, Setting};

/// Held from reading what is stored until its successor is in force.
const LOCK: NamedLock = NamedLock::ours(1);

pub fn install(at_start: [Vec<u8>; 5]) {
    log_failure(handover::replace(|loader, old| {
        match stored::read_published() {
            Ok(copy) => loader.start_with(copy),
            Err(error) => Report::note(error).log(),
        }
        load(loader, old, at_start.clone(), &Files::read().unwrap_or_default())
    }));
    guc::on_reload(reload);
    postmaster::before_each_fork(handover::keep_up);
}

fn reload() {
    let reload = || {
        Ok(journal::reload(|loader, old| {
            let files = Files::read()?;
            load(loader, old, files.policy_texts(), &files)
        }))
    };
    log_failure(match contain(reload) {
        Ok(Ok(result)) => result,
        Ok(Err(thrown)) => {
            thrown.discard();
            Err(io::ErrorKind::OutOfMemory.into())
        }
        Err(fault) => Err(io::Error::other(fault)),
    });
}

fn log_failure(result: io::Result<()>) {
    if let Err(error) = result {
        Report::note(format!("the policy cannot be changed: {error}")).hint("Reload again.").log();
    }
}

fn load(loader: &mut Loader, old: &Policy, texts: [Vec<u8>; 5], files: &Files) -> Option<Reloaded> {
    let mut remarks = Remarks { errors: Vec::new(), warnings: files.warnings() };
    let settings = upcoming(files, &mut remarks.errors);
    let mut offer = files::offer(texts);
    let throttles = &mut offer[Setting::Throttles as usize];
    if let Some(stored) = stored::read_throttles().transpose() {
        let setting = throttles.as_deref().unwrap_or_default();
        remarks.warnings.extend(stored.as_ref().ok().and_then(|it| it.warning_beside(setting)));
        *throttles = stored.map(|stored| stored.value.into_bytes());
    }
    (remarks.warnings.iter()).for_each(|warning| Report::note(warning).log());
    loader.set_disabled(stored::is_disabled());
    loader.reload(old, offer, settings, remarks, clock::now()).inspect(log_problems)
}

fn log_problems(reloaded: &Reloaded) {
    for error in &reloaded.errors {
        Report::note(error).hint("The last good value, if any, stays in force.").log();
    }
    (reloaded.problems.iter()).for_each(|problem| Report::note(problem).log());
}

/// `store` runs alone, in a transaction, and says what it has stored.
fn change<T>(
    by: Option<&str>,
    store: impl FnOnce() -> Fallible<(Option<Change>, T)>,
) -> Fallible<T> {
    // After an error, the abort releases it.
    LOCK.acquire();
    let own = journal::OwnChange::begin();
    let (change, result) = store()?;
    if let Some(change) = &change {
        handover::replace(|loader, old| {
            loader.change(old, change.clone(), clock::now()).inspect(log_problems)
        })
        .map_err(|error| {
            let text = format!("Traffic Control: the change is stored, but not in force: {error}");
            Report::new(PgSqlErrorCode::ERRCODE_IO_ERROR, text).error()
        })?;
    }
    if let Some((own, change)) = own.zip(change) {
        own.record(by, &change);
    }
    LOCK.release();
    Ok(result)
}

/// `edit` is given this server's throttles, and gives new ones unless it leaves them alone.
pub fn set_throttles<T>(edit: impl FnOnce(&str) -> Fallible<(Option<String>, T)>) -> Fallible<T> {
    change(journal::current_user().as_deref(), || {
        let place = stored::ThrottlesPlace::find()?;
        let (value, result) = edit(place.value())?;
        value.as_deref().map(|value| place.store(value)).transpose()?;
        Ok((value.map(Change::Throttles), result))
    })
}

/// The switch works even if it cannot be stored, as on a full disk. The inner error says so.
pub fn set_disabled(is_disabled: bool) -> Fallible<Result<(), String>> {
    change(journal::current_user().as_deref(), || {
        Ok((Some(Change::Disabled(is_disabled)), stored::write_disabled(is_disabled)))
    })
}

/// The policy applies even if saving it fails. The inner error says so.
pub fn set_published(published: &Published, by: Option<&str>) -> Fallible<Result<(), String>> {
    change(by, || {
        Ok((Some(Change::Published(published.clone())), stored::write_published(published)))
    })
}

pub fn published() -> io::Result<Published> {
    handover::loader().map(Loader::into_published)
}
