//! A second or a minute as the payload of a frame.
//!
//! Rows refer to their labels by numbers that hold within one file. A label is written with its first
//! row, and again at growing intervals, so that one damaged frame does not take it from all the others.

use super::figures::{Figures, Period, SUMS};
use super::frames;
use super::name::{RowLabel, RowName};
use super::store::UnixSeconds;
use ahash::HashMap;
use serde::{Deserialize, Serialize};

/// A label is written again with its 2nd row, its 10th, its 74th, and so on.
const REPEAT_FACTOR: u32 = 8;
/// In a row's first byte. Each lower bit says that one of the sums is there, and so not zero.
const HAS_SESSIONS: u8 = 1 << SUMS;

/// In postcard's format.
#[derive(Serialize, Deserialize)]
pub(super) struct Payload<'a> {
    pub time: UnixSeconds,
    /// Pairs of a number and a label.
    labels: &'a [u8],
    /// For each row: its label's number, a byte of flags, the sums, and then perhaps the peak of
    /// sessions, the count of waits, and each wait's number and milliseconds.
    rows: &'a [u8],
}

struct Numbered {
    number: u64,
    label: RowName,
    uses_until_repeat: u32,
    interval: u32,
}

/// The labels of the file that is being written.
#[derive(Default)]
pub(super) struct Encoder {
    known: HashMap<u64, Numbered>,
}

impl Encoder {
    pub fn frame(&mut self, time: UnixSeconds, period: &Period) -> Vec<u8> {
        let (mut labels, mut rows) = (Vec::new(), Vec::new());
        for row in period.rows() {
            let Figures { sums, peak_sessions, waits } = &row.figures;
            let sums = sums.map(|sum| sum.round() as u64);
            let flags = (0..SUMS).map(|at| u8::from(sums[at] != 0) << at).sum::<u8>();
            put(&mut rows, &self.number(&row.name, true, &mut labels));
            rows.push(if waits.is_empty() { flags } else { flags | HAS_SESSIONS });
            sums.iter().filter(|&&sum| sum != 0).for_each(|sum| put(&mut rows, sum));
            if !waits.is_empty() {
                put(&mut rows, &(peak_sessions, waits.len()));
            }
            for (wait, millis) in waits {
                put(&mut rows, &(self.number(wait, false, &mut labels), millis.round() as u64));
            }
        }
        let mut payload = Vec::new();
        put(&mut payload, &Payload { time, labels: &labels, rows: &rows });
        frames::frame(&payload)
    }

    /// For when the file may have lost what was written.
    pub fn repeat_labels(&mut self) {
        self.known.values_mut().for_each(|it| it.interval = 0);
    }

    fn number(&mut self, name: &RowName, is_row: bool, labels: &mut Vec<u8>) -> u64 {
        let number = self.known.len() as u64;
        let new = || Numbered { number, label: name.clone(), uses_until_repeat: 0, interval: 0 };
        let known = self.known.entry(name.hash).or_insert_with(new);
        // Texts of one query id can take turns, so only the first and the repeats are written.
        let gains_text = known.label.label.query.is_none() && name.label.query.is_some();
        known.label.update(name);
        known.uses_until_repeat = known.uses_until_repeat.saturating_sub(is_row.into());
        if known.interval == 0 || known.uses_until_repeat == 0 || gains_text {
            put(labels, &(known.number, &*known.label.label));
            known.interval = known.interval.saturating_mul(REPEAT_FACTOR).max(1);
            known.uses_until_repeat = known.interval;
        }
        known.number
    }
}

fn put(bytes: &mut Vec<u8>, value: &impl Serialize) {
    // Writing to memory cannot fail.
    let _ = postcard::to_io(value, bytes);
}

fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Option<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(value)
}

/// The intact frames of one file.
pub(super) struct Decoder<'a> {
    pub payloads: Vec<Payload<'a>>,
    /// By number: the name, and whether its rows are wanted.
    names: Vec<Option<(RowName, bool)>>,
}

impl<'a> Decoder<'a> {
    pub fn new(file: &'a [u8], is_wanted: impl Fn(&RowLabel) -> bool) -> Self {
        let payloads: Vec<Payload> =
            frames::payloads(file).filter_map(|it| postcard::from_bytes(it).ok()).collect();
        let mut names = Vec::new();
        for mut labels in payloads.iter().map(|it| it.labels) {
            // Numbers count up from zero. The bound leaves room for a file that has lost its start.
            while let Some((number, label)) = take::<(usize, RowLabel)>(&mut labels)
                && number < file.len() + (1 << 16)
            {
                names.resize(names.len().max(number + 1), None);
                let is_wanted = is_wanted(&label);
                names[number] = Some((RowName::new(label), is_wanted));
            }
        }
        Self { payloads, names }
    }

    pub fn for_each_row(&self, payload: &Payload, mut each: impl FnMut(&RowName, &Figures)) {
        let (mut rows, mut figures) = (payload.rows, Figures::default());
        while let Some(name) = self.next_row(&mut rows, &mut figures) {
            name.inspect(|name| each(name, &figures));
        }
    }

    /// The inner `None` is a row that is not wanted, or whose label is lost.
    fn next_row(&self, rows: &mut &[u8], figures: &mut Figures) -> Option<Option<&RowName>> {
        let (number, flags): (usize, u8) = take(rows)?;
        let name = self.names.get(number).and_then(Option::as_ref).filter(|it| it.1);
        for (at, sum) in figures.sums.iter_mut().enumerate() {
            *sum = if flags & 1 << at == 0 { 0.0 } else { take::<u64>(rows)? as f64 };
        }
        let (peak, waits): (u32, usize) =
            if flags & HAS_SESSIONS == 0 { (0, 0) } else { take(rows)? };
        figures.peak_sessions = peak;
        figures.waits.clear();
        for _ in 0..waits {
            let (number, millis): (usize, u64) = take(rows)?;
            if let (Some(_), Some(Some((wait, _)))) = (name, self.names.get(number)) {
                figures.waits.push((wait.clone(), millis as f64));
            }
        }
        Some(name.map(|it| &it.0))
    }
}
