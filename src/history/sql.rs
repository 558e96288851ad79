//! `history()`, and the `incidents` and `changes` views.

use super::{board, has_enough_worker_slots, store};
use crate::call::{Call, Reader, export, row};
use crate::pg::clock;
use crate::pg::report::{Fallible, Report, check_for_interrupts};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Datum;
use serde_json::Value;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::text::Query;
use traffic_control_core::base::time::{Nanos, SECOND, UnixMicros, iso_8601};
use traffic_control_core::history::changes::RecordedChange;
use traffic_control_core::history::incidents::{Incident, IncidentText};
use traffic_control_core::history::{
    By, HistoryRequest, MOST_ROWS, QueryText, Sum, Unread, second_of,
};

const MICROS: i64 = 1_000_000;
const TIME_TO_START: Nanos = 10 * SECOND;
const DEFAULT_RANGE: i64 = 3600 * MICROS;

export! {
    traffic_control_history => history,
    traffic_control_incidents => incidents,
    traffic_control_changes => changes,
}

fn history(call: &Call) -> Fallible<Datum> {
    let invalid = |text: &str| Report::invalid_argument(format!("Traffic Control: {text}")).error();
    let by =
        call.text(2).map_or(Ok(By::query_id()), |it| By::parse(&it)).map_err(|it| invalid(&it))?;
    let step = call.interval(3);
    if step.is_some_and(|step| step < SECOND || step % SECOND != 0) {
        return Err(invalid("the step must be a whole number of seconds, and at least one"));
    }
    warn_if_unrecorded(call)?;
    let (store, now) = (store(), clock::date());
    let until = call.date(1).unwrap_or(now);
    let since = call.date(0).unwrap_or(until.min(now).saturating_sub(DEFAULT_RANGE));
    if call.date(1).is_some() && since > until {
        return Err(invalid("since must not be later than until"));
    }
    let since = match since {
        UnixMicros::MIN => store.first_second().map_or(now, |it| it.saturating_mul(MICROS)),
        since => since,
    };

    // The range takes in every second that it touches.
    let range = second_of(since)..second_of(until.saturating_add(MICROS - 1));
    let step = step.map_or((range.end - range.start).max(1), |it| it / SECOND);
    let recorded_until = board().recorded_until.load(Relaxed);
    let mut interrupt = Ok(());
    let entries =
        HistoryRequest { range, step, by: by.clone(), recorded_until }.read(&store, || {
            interrupt = check_for_interrupts();
            interrupt.is_ok()
        });
    interrupt?;
    let entries = entries.map_err(|_: Unread| {
        let text = format!("Traffic Control: history would have more than {MOST_ROWS} rows");
        let report = Report::new(PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED, text);
        report.hint("Use a longer step, or a shorter range.").error()
    })?;

    let reader = Reader::new();
    call.return_rows(entries.iter().map(|entry| {
        let (label, figures) = (&entry.name.label, &entry.figures);
        let whole = |sum| figures[sum].round() as i64;
        row! {
            time: timestamp(since.saturating_add((entry.step * step).saturating_mul(MICROS))),
            value: by.value_of(label),
            rule: label.rule(),
            query: see(&reader, label.query.as_ref()),
            sessions: entry.mean_sessions(),
            peak_sessions: figures.peak_sessions,
            statements: whole(Sum::Statements),
            cpu_ms: figures[Sum::CpuMicros] / 1e3,
            wal_bytes: whole(Sum::WalBytes),
            read_bytes: whole(Sum::ReadBytes),
            waits: Value::from_iter(entry.waits()),
            refused: whole(Sum::Refused),
            stopped: whole(Sum::Stopped),
            paused_ms: figures[Sum::PausedMillis],
        }
    }))
}

fn incidents(call: &Call) -> Fallible<Datum> {
    warn_if_unrecorded(call)?;
    let (all, reader) = (Incident::all(&store(), board().shown()), Reader::new());
    call.return_rows(all.iter().map(|incident| {
        let IncidentText { kind, summary, action, advice, culprit } = &incident.account;
        row! {
            id: incident.id,
            kind: kind,
            started: timestamp(incident.started),
            ended: incident.ended().and_then(timestamp),
            summary: summary,
            rule: culprit.rule,
            query: see(&reader, culprit.query.as_ref()),
            pid: culprit.pid,
            username: culprit.username,
            application_name: culprit.application_name,
            action: action,
            advice: advice,
        }
    }))
}

fn changes(call: &Call) -> Fallible<Datum> {
    call.return_rows(RecordedChange::all(&store()).iter().map(|change| {
        let RecordedChange { time, username, what, detail } = change;
        row! { time: timestamp(*time), username: username, what: what, detail: detail }
    }))
}

/// An empty result must not pass for a quiet night.
fn warn_if_unrecorded(call: &Call) -> Fallible<()> {
    let is_late =
        clock::now() - call.segment.created_at > TIME_TO_START || !has_enough_worker_slots();
    if store().limit == 0 || board().recorded_until.load(Relaxed) != 0 || !is_late {
        return Ok(());
    }
    Report::note("history is not being recorded").hint("Raise max_worker_processes.").warn()
}

/// Postgres does not read a year before 1 in this form.
fn timestamp(date: UnixMicros) -> Option<String> {
    iso_8601(date).filter(|it| !it.starts_with('-') && !it.starts_with("0000"))
}

fn see(reader: &Reader, query: Option<&QueryText>) -> Option<String> {
    reader.see(&Query::new(&query?.text, query?.role)).map(str::to_owned)
}
