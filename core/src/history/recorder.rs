//! Adds up samples into seconds.

use super::early_cpu::EarlyCpu;
use super::figures::{Period, Sum};
use super::name::{LabelRule, QueryText, RowName, TAGS};
use super::session::{ClientStatement, HeldBack, QueryNames, SampledSession};
use super::store::UnixSeconds;
use crate::base::time::{MICROSECOND, UnixMicros};
use crate::decisions::Outcome;
use crate::decisions::events::Event;
use crate::measure::usage::{News, UsageKind};
use ahash::HashMap;

/// A longer gap between two samples, in milliseconds, is taken for a jump of the clock. A shorter one
/// is filled in, since the recorder runs late just when the server is overloaded.
const LONGEST_GAP: i64 = 30_000;

/// The sessions at one moment, and what has happened since the last sample.
#[derive(Default)]
pub struct ServerSample {
    pub date: UnixMicros,
    pub sessions: Vec<SampledSession>,
    pub usage: Vec<News>,
    pub events: Vec<Event>,
    /// The events that were overwritten before they could be read.
    pub events_missed: u64,
}

impl ServerSample {
    /// How many events each one that was read stands for.
    pub(super) fn event_weight(&self) -> f64 {
        1.0 + self.events_missed as f64 / self.events.len().max(1) as f64
    }
}

pub struct Recorder {
    pub queries: QueryNames,
    /// The date of the last sample, in milliseconds. `second` is the one that it falls in.
    sampled_at: i64,
    second: Period,
    samples: u64,
    early_cpu: EarlyCpu,
}

impl Recorder {
    pub fn new(date: UnixMicros) -> Self {
        let (queries, second, early_cpu) = Default::default();
        Self { queries, sampled_at: date.div_euclid(1000), second, samples: 0, early_cpu }
    }

    /// Returns the seconds that the sample completes. Sessions count for the time since the last
    /// sample, and the rest for the second in which that time began.
    pub fn add(&mut self, sample: &ServerSample) -> Vec<(UnixSeconds, Period)> {
        self.early_cpu.follow(&sample.sessions, |name, cpu| {
            self.second.figures(name)[Sum::CpuMicros] += cpu as f64 / MICROSECOND as f64;
        });
        sample.usage.iter().for_each(|news| self.add_usage(news));
        self.add_failures(sample);
        let (now, mut completed) = (sample.date.div_euclid(1000), Vec::new());
        if !(0..=LONGEST_GAP).contains(&(now - self.sampled_at)) {
            completed.push(self.finish());
            self.sampled_at = now;
        }
        while self.sampled_at < now {
            let second_ends = (self.sampled_at.div_euclid(1000) + 1) * 1000;
            let until = now.min(second_ends);
            self.add_sessions(&sample.sessions, (until - self.sampled_at) as f64);
            completed.extend((until == second_ends).then(|| self.finish()));
            self.sampled_at = until;
        }
        completed
    }

    /// Takes the current second as it stands.
    pub fn finish(&mut self) -> (UnixSeconds, Period) {
        (self.sampled_at.div_euclid(1000), std::mem::take(&mut self.second))
    }

    fn add_sessions(&mut self, sessions: &[SampledSession], millis: f64) {
        self.samples += 1;
        let mut blockers = HashMap::default();
        for session in sessions {
            let is_paused = matches!(session.hold, HeldBack::Paused | HeldBack::PausedByCpuGuard);
            let blocker = session
                .blocker
                .as_ref()
                .map(|it| &*blockers.entry(it.pid).or_insert_with(|| it.name()));
            for name in session.names.iter().chain([&session.wait]).chain(blocker) {
                let figures = self.second.count_session(name, self.samples);
                figures.add_wait(&session.wait, millis);
                figures[Sum::PausedMillis] += if is_paused { millis } else { 0.0 };
            }
        }
    }

    fn add_usage(&mut self, news: &News) {
        let dimension = match news.kind {
            UsageKind::Tag => &format!("{TAGS}{}", news.key.as_str()),
            kind => kind.name(),
        };
        let name = match (&news.value, news.query_id()) {
            (None, _) => RowName::of_the_rest(dimension),
            (Some(_), Some(id)) => {
                let query = news.query.as_ref().and_then(QueryText::of);
                query.iter().for_each(|query| self.queries.learn(id, query));
                RowName::of_query(Some(id), query)
            }
            (Some(value), None) => {
                let rule = if news.is_whole { LabelRule::OfValue } else { LabelRule::None };
                RowName::of_value(dimension, value.as_str(), rule)
            }
        };
        let (cpu, figures) =
            (self.early_cpu.uncounted(&name, news.load.cost.cpu), self.second.figures(&name));
        figures[Sum::Statements] += news.load.statements as f64;
        figures[Sum::CpuMicros] += cpu as f64 / MICROSECOND as f64;
        figures[Sum::WalBytes] += news.load.wal_bytes as f64;
        figures[Sum::ReadBytes] += news.load.read_bytes as f64;
    }

    fn add_failures(&mut self, sample: &ServerSample) {
        // A flood repeats a few subjects, whose names are worth making only once.
        let mut names = HashMap::default();
        for event in &sample.events {
            let sum = match event.outcome {
                Outcome::Refused => Sum::Refused,
                Outcome::Cancelled => Sum::Stopped,
                _ => continue,
            };
            let key =
                (event.pid, event.query_id, event.tags.as_str(), event.application_name.as_str());
            for name in names.entry(key).or_insert_with(|| ClientStatement::of_event(event).names())
            {
                self.second.figures(name)[sum] += sample.event_weight();
            }
        }
    }
}
