//! One run of the recorder: it samples, writes the seconds, and keeps the incidents up to date.

use super::disks::Disks;
use super::sessions::Sessions;
use super::wraparound::Wraparound;
use super::{board, store};
use crate::pg::report::Report;
use crate::pg::{clock, guc};
use crate::policy;
use crate::shmem::Segment;
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use traffic_control_core::base::time::{MINUTE, Nanos, SECOND, UnixMicros};
use traffic_control_core::history::changes::{self, RecordedChange};
use traffic_control_core::history::incidents::{
    self, Decided, HarmSighting, Incidents, RecorderState, Reported,
};
use traffic_control_core::history::{
    FiguresWriter, HistoryFiles, Recorder, SamplingPace, ServerSample, second_of, start,
};
use traffic_control_core::policy::Policy;

const BETWEEN_FORECASTS: Nanos = 2 * SECOND;
/// An open incident's account is saved this often. Its start and end are saved at once.
const BETWEEN_SAVES: Nanos = 2 * SECOND;
/// A guard's incident about a full disk says more than a forecast, and silences it for this long.
const FORECAST_SILENCE: Nanos = MINUTE;

pub struct Recording {
    segment: &'static Segment,
    store: HistoryFiles,
    policy: Rc<Policy>,
    sessions: Sessions,
    recorder: Recorder,
    writer: FiguresWriter,
    pace: SamplingPace,
    last_event: u64,
    incidents: Incidents,
    decided: Decided,
    reported: Reported,
    wraparound: Wraparound,
    disks: Disks,
    forecast_at: Nanos,
    disks_silent_until: Nanos,
    /// What was last shown to other processes, and last saved.
    shown: RecorderState,
    saved: RecorderState,
    save_at: Nanos,
    origin: u64,
    expiries_checked_at: UnixMicros,
    complain_at: Nanos,
}

impl Recording {
    pub fn begin(segment: &'static Segment) -> Self {
        let (store, policy, date) = (store(), policy::current(segment), clock::date());
        store.shrink_to_limit();
        let saved = RecorderState::load(&store);
        let crashed_at = Some(board().crashed_at.swap(0, Relaxed)).filter(|&it| it != 0);
        let mut incidents = Incidents::resume(&store, &saved, crashed_at);
        if let Some(at) = crashed_at {
            incidents.report_past(at, date, incidents::crash(&store, at, &saved.incidents));
        }
        // Only the first recorder of a server can tell that the load is new.
        let is_first = board().recorded_until.swap(second_of(date), Relaxed) == 0;
        if !is_first {
            segment.shared.usage.with(|usage| usage.take_news());
        }
        let mut recording = Self {
            segment,
            sessions: Sessions::new(segment.shared.processes),
            recorder: Recorder::new(date),
            writer: FiguresWriter::new(&store),
            pace: SamplingPace::new(clock::cpu()),
            last_event: if is_first {
                0
            } else {
                events_since(segment, 0).last().map_or(0, |it| it.sequence)
            },
            incidents,
            decided: Decided::default(),
            reported: Reported::default(),
            wraparound: Wraparound::new(),
            disks: Disks::default(),
            forecast_at: 0,
            disks_silent_until: 0,
            shown: saved.clone(),
            saved,
            save_at: 0,
            origin: start::origin(&guc::data_path(b"")),
            expiries_checked_at: date,
            complain_at: 0,
            store,
            policy,
        };
        let missed = changes::while_down(
            &recording.store,
            &recording.policy,
            recording.saved.policy.filter(|_| is_first),
            date,
        );
        recording.save_changes(missed);
        recording
    }

    /// Returns when to sample next.
    pub fn sample(&mut self) -> Nanos {
        self.follow_settings();
        let (now, shared) = (clock::now(), &self.segment.shared);
        let (date, events) = (clock::date(), events_since(self.segment, self.last_event));
        let last_event = events.last().map_or(self.last_event, |it| it.sequence);
        let events_missed =
            last_event - std::mem::replace(&mut self.last_event, last_event) - events.len() as u64;
        // In this order, the CPU of a statement comes from `usage` only once it is seen to have ended.
        let usage = shared.usage.with(|usage| usage.take_news());
        let sessions = self.sessions.sample(&mut self.recorder.queries);
        let sample = ServerSample { date, sessions, usage, events, events_missed };

        for (time, second) in self.recorder.add(&sample) {
            let written = self.writer.write_second(time, second, &self.store);
            self.complain(written);
        }
        board().recorded_until.store(second_of(date), Relaxed);
        self.look_for_harm(&sample, now);
        self.incidents.end_quiet(now);
        self.save_incidents(now);
        clock::now() + self.pace.until_next_sample(clock::cpu(), clock::date())
    }

    pub fn end(mut self) {
        self.sample();
        let (time, second) = self.recorder.finish();
        let written = self.writer.write_second(time, second, &self.store);
        let synced = self.writer.sync(&self.store);
        self.complain(written.and(synced));
        self.incidents.end_quiet(Nanos::MAX);
        self.save_incidents(Nanos::MAX - BETWEEN_SAVES);
    }

    fn follow_settings(&mut self) {
        let (limit, date) = (self.store.limit, clock::date());
        self.store = store();
        if self.store.limit < limit {
            self.store.shrink_to_limit();
        }
        // By the old policy, since a new one may have dropped a throttle that has just expired.
        let since = std::mem::replace(&mut self.expiries_checked_at, date);
        if date > since {
            self.save_changes(
                changes::expiries(&self.policy, date).filter(|it| it.time > since).collect(),
            );
        }
        self.policy = policy::current(self.segment);
    }

    fn save_changes(&mut self, changes: Vec<RecordedChange>) {
        for change in changes {
            let saved = change.save(&self.store);
            self.complain(saved);
        }
    }

    fn look_for_harm(&mut self, sample: &ServerSample, now: Nanos) {
        let mut sightings = self.decided.add(sample, self.policy.settings.cpus, now);
        let harm = self.segment.shared.decisions.harm.with(|it| Reported::recent(it, sample.date));
        sightings.extend(self.reported.add(&harm));
        if sightings.iter().any(|it| ["disk", "wal"].contains(&it.account.kind.as_str())) {
            self.disks_silent_until = now + FORECAST_SILENCE;
        }
        if now >= self.forecast_at {
            self.forecast_at = now + BETWEEN_FORECASTS;
            let mut accounts =
                self.wraparound.check(&mut self.sessions, &mut self.recorder.queries);
            accounts
                .extend(self.disks.check().into_iter().filter(|_| now >= self.disks_silent_until));
            let (since, at) = (sample.date, sample.date);
            sightings.extend(accounts.into_iter().map(|(key, account)| HarmSighting {
                key,
                since,
                at,
                account,
            }));
        }
        sightings.into_iter().for_each(|it| self.incidents.report(it, now));
    }

    fn save_incidents(&mut self, now: Nanos) {
        let lines = self.incidents.take_log_lines();
        let is_due = !lines.is_empty() || now >= self.save_at;
        if is_due {
            self.save_at = now + BETWEEN_SAVES;
            let stored = self.incidents.save(&self.store);
            self.complain(stored);
        }
        let (policy, origin) = (Some(changes::fingerprint(&self.policy)), Some(self.origin));
        let state = RecorderState { policy, origin, ..self.incidents.state() };
        if state != self.shown {
            board().show(&state.incidents);
        }
        if state != self.saved && (is_due || state.policy != self.saved.policy) {
            let saved = state.save(&self.store).map(|()| self.saved = state.clone());
            self.complain(saved);
        }
        self.shown = state;
        lines.into_iter().for_each(|line| Report::note(line).log());
    }

    /// Logs a failure to write, at most once a minute.
    fn complain(&mut self, result: io::Result<()>) {
        if let Some(error) = result.err().filter(|_| clock::now() >= self.complain_at) {
            self.complain_at = clock::now() + MINUTE;
            Report::note(format!(
                "could not write history to directory \"traffic_control\": {error}"
            ))
            .hint("History is lost until this is repaired. Nothing else is affected.")
            .log();
        }
    }
}

fn events_since(
    segment: &Segment,
    sequence: u64,
) -> Vec<traffic_control_core::decisions::events::Event> {
    segment.shared.decisions.events.with(|events| events.since(sequence))
}
