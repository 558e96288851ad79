//! What the guard says.

use super::holders::HolderKind;
use super::overseer::Suspect;
use super::session::Sparing;
use super::slowdown::Slowdown;
use crate::base::time::{Nanos, as_millis, describe};
use crate::decisions::harm::Culprit;
use crate::decisions::{Decision, Verb};
use crate::policy::GuardName;
use crate::policy::config::Mode;

const SHORTER: &str = "Keep transactions short, or run long reports on a standby without \
    hot_standby_feedback. A session that must finish can SET traffic_control.snapshot_timeout = 0.";

fn effect(held_for: Nanos, slowdown: &Slowdown) -> String {
    format!(
        "has held back vacuum for {}. With {} more dead rows in its tables, the frequent query {} takes {} in place of {}.",
        describe(held_for),
        slowdown.dead_rows,
        slowdown.query_id,
        describe(slowdown.time),
        describe(slowdown.usual_time)
    )
}

pub(super) fn ending(
    mode: Mode,
    verb: Verb,
    held_for: Nanos,
    timeout: Nanos,
    slowdown: &Slowdown,
) -> Decision {
    let detail = format!(
        "This transaction {} snapshot_timeout is {}.",
        effect(held_for, slowdown),
        describe(timeout)
    );
    Decision::by_guard(GuardName::Snapshots, mode, verb)
        .measured(as_millis(held_for), as_millis(timeout))
        .explained(detail, SHORTER)
}

pub(super) fn report(mode: Mode, keeper: &Suspect, timeout: Nanos) -> Decision {
    Decision::by_guard(GuardName::Snapshots, mode, Verb::Report)
        .saying(&format!("cannot end what keeps the dead rows: {}", why_spared(keeper)))
        .measured(as_millis(keeper.held_for), as_millis(timeout))
}

pub(super) fn summary(suspect: &Suspect, culprit: &Culprit, slowdown: &Slowdown) -> String {
    let (pid, name) = (culprit.pid, culprit.application_name.as_str());
    let who = match &suspect.holder.kind {
        HolderKind::Process { .. } if name.is_empty() => {
            format!("The transaction of process {pid}")
        }
        HolderKind::Process { .. } => format!("The transaction of process {pid} ({name:?})"),
        HolderKind::Standby => format!("The standby {name:?}"),
        HolderKind::Slot(slot) if pid == 0 => format!("The replication slot {slot:?}"),
        HolderKind::Slot(slot) => {
            format!("The standby {name:?}, through the replication slot {slot:?},")
        }
        HolderKind::Prepared => format!("The prepared transaction {}", suspect.holder.xmin as u32),
    };
    format!("{who} {}", effect(suspect.held_for, slowdown))
}

/// `keeper` is the spared holder that keeps the dead rows, if one does.
pub(super) fn action(mode: Mode, ended: usize, keeper: Option<&Suspect>) -> String {
    let did = if mode == Mode::Enforce { "Ended" } else { "Would have ended" };
    let ended = match ended {
        0 => "Ended nothing.".to_owned(),
        1 => format!("{did} 1 transaction."),
        count => format!("{did} {count} transactions."),
    };
    let spared =
        keeper.map(|it| format!(" What keeps the dead rows is spared: {}.", why_spared(it)));
    ended + &spared.unwrap_or_default()
}

fn why_spared(suspect: &Suspect) -> &'static str {
    match (&suspect.holder.kind, suspect.sparing) {
        (HolderKind::Standby, _) => "it is a standby",
        (HolderKind::Slot(_), _) => "it is a replication slot",
        (HolderKind::Prepared, _) => "it is a prepared transaction",
        (HolderKind::Process { has_written: true, .. }, _) | (_, Sparing::HasWritten) => {
            "it has written"
        }
        (_, Sparing::Backup) => {
            "it has turned idle_in_transaction_session_timeout off, as a backup does"
        }
        (_, Sparing::Maintenance) => "it runs DDL or maintenance",
        (_, Sparing::Exempt) => "it is exempt, or has bypass",
        (_, Sparing::OwnTimeout | Sparing::None) => "it has set its own snapshot_timeout",
        (_, Sparing::OutOfReach) => "it is a background process, or cannot be interrupted",
    }
}

pub(super) fn remedy(suspect: &Suspect) -> String {
    let pid = suspect.holder.pid;
    match &suspect.holder.kind {
        HolderKind::Process { .. } if suspect.sparing == Sparing::None => SHORTER.to_owned(),
        HolderKind::Process { .. } => {
            format!(
                "Let it finish, or end it with SELECT pg_terminate_backend({pid}). Then VACUUM the slowed query's tables."
            )
        }
        // A slot's name has only lower-case letters, digits and underscores.
        HolderKind::Slot(slot) if pid == 0 => {
            format!(
                "Reconnect the slot's standby, or SELECT pg_drop_replication_slot('{slot}') if it is gone for good."
            )
        }
        HolderKind::Standby | HolderKind::Slot(_) => {
            "End the oldest transaction on that standby, or turn its hot_standby_feedback off."
                .to_owned()
        }
        HolderKind::Prepared => {
            "Find it in pg_prepared_xacts, and end it with COMMIT PREPARED or ROLLBACK PREPARED."
                .to_owned()
        }
    }
}
