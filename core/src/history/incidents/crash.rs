//! The incident for a crash, from what was recorded just before it.

use super::{Incident, IncidentText, NamedCulprit};
use crate::base::time::{UnixMicros, rounded};
use crate::history::{By, HistoryFiles, HistoryRequest, second_of};

/// How far before the crash the busiest query is looked for, in seconds.
const LAST_SECONDS: i64 = 10;
/// The kinds of incident that can bring a server down.
const DEADLY: [&str; 3] = ["memory", "wal", "disk"];

/// `earlier` are the incidents that the last recorder had in memory.
pub fn crash(store: &HistoryFiles, at: UnixMicros, earlier: &[Incident]) -> IncidentText {
    let mut summary = "The server crashed, or was stopped without a checkpoint.".to_owned();
    let mut culprit = NamedCulprit::default();
    let is_deadly = |it: &&Incident| it.is_open && DEADLY.contains(&it.account.kind.as_str());
    if let Some(Incident { id, account, .. }) = earlier.iter().find(is_deadly) {
        summary += &format!(" Incident {id} ({}) was open: {}", account.kind, account.summary);
        culprit = account.culprit.clone();
    } else {
        let end = second_of(at);
        let (range, by) = (end - LAST_SECONDS..end + 1, By::query_id());
        let request = HistoryRequest { range, step: LAST_SECONDS + 1, by, recorded_until: end };
        let entries = request.read(store, || true).unwrap_or_default();
        let busiest = entries.first().filter(|it| it.name.label.query.is_some());
        if let Some(entry) = busiest.filter(|it| it.mean_sessions() > 0.0) {
            summary += &format!(
                " In the {LAST_SECONDS} seconds before, this query was the busiest, with {} sessions \
                 on average. It need not be the cause.",
                rounded(entry.mean_sessions())
            );
            (culprit.rule, culprit.query) =
                (entry.name.label.rule(), entry.name.label.query.clone());
        }
    }
    IncidentText {
        kind: "crash".to_owned(),
        summary,
        action: "Postgres closed every connection, and recovered from its WAL.".to_owned(),
        advice:
            "Look in the server log for \"terminated by signal\" or \"PANIC\", and in the kernel's \
                 log for \"Out of memory\"."
                .to_owned(),
        culprit,
    }
}
