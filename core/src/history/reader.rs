//! Answers `history()` from the files.
//!
//! A stored minute serves where it lies within one step. Elsewhere its seconds do, and if those are
//! gone the minute is spread evenly over the steps that it touches.

use super::encoding::{Decoder, Payload};
use super::figures::{Figures, Sum};
use super::name::{BLOCKER, QUERY_ID, RowLabel, RowName, TAGS, WAIT};
use super::store::{HistoryFiles, Stream, UnixSeconds};
use super::writer::minute_of;
use ahash::{HashMap, HashSet};
use std::ops::Range;

/// Bounds the memory of one call.
pub const MOST_ROWS: usize = 1_000_000;
/// Every tag at once.
const ANY_TAG: &str = "tag";
const DIMENSIONS: [&str; 8] = [
    QUERY_ID,
    "application_name",
    "username",
    "remote_address",
    "database",
    ANY_TAG,
    WAIT,
    BLOCKER,
];

/// What rows are grouped by.
#[derive(Clone, Debug)]
pub struct By(String);

impl By {
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.strip_prefix(TAGS).is_some_and(|key| !key.is_empty()) || DIMENSIONS.contains(&text)
        {
            return Ok(Self(text.to_owned()));
        }
        let (text, known) = (serde_json::json!(text), DIMENSIONS.join(", "));
        Err(format!("history cannot be grouped by {text}; use {known} or {TAGS}KEY"))
    }

    pub fn query_id() -> Self {
        Self(QUERY_ID.to_owned())
    }

    fn includes(&self, label: &RowLabel) -> bool {
        label.dimension == self.0
            || (self.0 == ANY_TAG && label.dimension.starts_with(TAGS) && label.value.is_some())
    }

    /// For the `value` column. Among all tags, a value comes with its key.
    pub fn value_of(&self, label: &RowLabel) -> Option<String> {
        let value = label.value.as_ref()?;
        Some(match label.dimension.strip_prefix(TAGS).filter(|_| self.0 == ANY_TAG) {
            Some(key) => format!("{key}={value}"),
            None => value.clone(),
        })
    }
}

#[derive(Clone, Debug)]
pub struct HistoryRequest {
    pub range: Range<UnixSeconds>,
    /// In seconds, and above zero. Steps are counted from the start of the range.
    pub step: i64,
    pub by: By,
    /// The seconds from this one on are not written yet, and do not count towards a mean.
    pub recorded_until: UnixSeconds,
}

#[derive(Debug)]
pub struct StepTotal {
    /// The number of its step, from zero.
    pub step: i64,
    pub name: RowName,
    pub figures: Figures,
    /// The length of the step, as far as it has been recorded.
    millis: f64,
}

impl StepTotal {
    pub fn mean_sessions(&self) -> f64 {
        self.figures.session_millis() / self.millis
    }

    /// The mean number of sessions in each wait.
    pub fn waits(&self) -> impl Iterator<Item = (&str, f64)> {
        let waits = self.figures.waits.iter();
        waits
            .filter_map(|(wait, millis)| Some((wait.label.value.as_deref()?, millis / self.millis)))
    }
}

#[derive(Debug, PartialEq)]
pub enum Unread {
    TooManyRows,
    Interrupted,
}

impl HistoryRequest {
    /// Oldest step first, and in a step the heaviest. `may_go_on` is asked before each file.
    pub fn read(
        &self,
        store: &HistoryFiles,
        mut may_go_on: impl FnMut() -> bool,
    ) -> Result<Vec<StepTotal>, Unread> {
        let mut totals = StepTotals { request: self, rows: HashMap::default(), end: i64::MIN };
        let (mut served, mut straddling) = (HashSet::default(), HashSet::default());
        self.scan(store, Stream::Minutes, &mut may_go_on, |file, minute| {
            let seconds = self.within(minute.time, 60);
            if seconds.end - seconds.start == 60
                && self.step_of(seconds.start) == self.step_of(seconds.end - 1)
            {
                served.insert(minute.time);
                return totals.add(file, minute, 60);
            }
            straddling.extend((!seconds.is_empty()).then_some(minute.time));
            Ok(())
        })?;
        self.scan(store, Stream::Seconds, &mut may_go_on, |file, second| {
            let minute = minute_of(second.time);
            straddling.remove(&minute);
            if served.contains(&minute) { Ok(()) } else { totals.add(file, second, 1) }
        })?;
        if !straddling.is_empty() {
            self.scan(store, Stream::Minutes, &mut may_go_on, |file, minute| {
                if straddling.contains(&minute.time) {
                    totals.add(file, minute, 60)
                } else {
                    Ok(())
                }
            })?;
        }
        Ok(totals.into_entries())
    }

    /// Visits the frames of every file that has a part in the range's minutes.
    fn scan(
        &self,
        store: &HistoryFiles,
        stream: Stream,
        may_go_on: &mut impl FnMut() -> bool,
        mut visit: impl FnMut(&Decoder, &Payload) -> Result<(), Unread>,
    ) -> Result<(), Unread> {
        let (start, end) = (minute_of(self.range.start), self.range.end.saturating_add(60));
        for file in store.files(stream) {
            if file.span().start < end && start < file.span().end {
                may_go_on().then_some(()).ok_or(Unread::Interrupted)?;
                let bytes = file.read();
                let decoder = Decoder::new(&bytes, |label| self.by.includes(label));
                decoder.payloads.iter().try_for_each(|payload| visit(&decoder, payload))?;
            }
        }
        Ok(())
    }

    /// The part of a frame's seconds that is in the range.
    fn within(&self, time: UnixSeconds, length: i64) -> Range<UnixSeconds> {
        let start = time.max(self.range.start);
        start..time.saturating_add(length).min(self.range.end).max(start)
    }

    fn step_of(&self, time: UnixSeconds) -> i64 {
        (time - self.range.start) / self.step
    }

    fn seconds_of(&self, step: i64) -> Range<UnixSeconds> {
        self.within(self.range.start + step * self.step, self.step)
    }
}

struct StepTotals<'a> {
    request: &'a HistoryRequest,
    rows: HashMap<(i64, u64), (RowName, Figures)>,
    /// Where the latest frame ends. After the clock has gone back, that is in the future.
    end: UnixSeconds,
}

impl StepTotals<'_> {
    fn add(&mut self, file: &Decoder, payload: &Payload, length: i64) -> Result<(), Unread> {
        let Range { mut start, end } = self.request.within(payload.time, length);
        while start < end {
            let step = self.request.step_of(start);
            let until = end.min(self.request.seconds_of(step).end);
            let part = (until - start) as f64 / length as f64;
            file.for_each_row(payload, |name, figures| {
                let new = || (name.clone(), Figures::default());
                let (known, total) = self.rows.entry((step, name.hash)).or_insert_with(new);
                known.update(name);
                total.add(figures, part);
            });
            (start, self.end) = (until, self.end.max(until));
        }
        if self.rows.len() > MOST_ROWS { Err(Unread::TooManyRows) } else { Ok(()) }
    }

    fn into_entries(self) -> Vec<StepTotal> {
        let recorded_until = self.request.recorded_until.max(self.end);
        // A query's text may be known in only some of its steps.
        let with_text = self.rows.values().filter(|(name, _)| name.label.query.is_some());
        let texts: HashMap<_, _> = with_text.map(|(name, _)| (name.hash, name.clone())).collect();
        let mut entries = Vec::with_capacity(self.rows.len());
        for ((step, hash), (name, figures)) in self.rows {
            let Range { start, end } = self.request.seconds_of(step);
            let millis = (end.min(recorded_until) - start) as f64 * 1e3;
            let better = texts.get(&hash).filter(|_| name.label.query.is_none());
            entries.push(StepTotal {
                step,
                name: better.cloned().unwrap_or(name),
                figures,
                millis,
            });
        }
        entries.sort_by_cached_key(|StepTotal { step, name, figures, .. }| {
            let failed = figures[Sum::Refused] + figures[Sum::Stopped];
            let weight = [figures.session_millis(), figures[Sum::CpuMicros], failed];
            (*step, name.label.is_the_rest(), weight.map(|it| !(it as u64)), name.hash)
        });
        entries
    }
}
