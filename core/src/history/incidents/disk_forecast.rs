//! Warns when a disk will be full within a day.
//!
//! Free space often falls fast for a moment. So the further off the end is, the longer the fall must
//! have lasted, and its slowest quarter gives the rate.

use super::IncidentText;
use crate::base::size::{self, Bytes};
use crate::base::time::{MINUTE, Nanos, SECOND, describe};
use std::collections::VecDeque;

const DAY: Nanos = 24 * 60 * MINUTE;
/// Each window is twice the last. The longest is 32 minutes.
const SHORTEST_WINDOW: Nanos = 30 * SECOND;
const WINDOWS: u32 = 7;
/// A fall is believed this many times as far ahead as it has lasted.
const REACH: Nanos = 50;
/// A warning outlasts a pause in the fall by this long, unless much space is freed.
const LINGER: Nanos = 10 * MINUTE;

#[derive(Clone, Copy, Debug)]
pub struct DiskWarning {
    free: Bytes,
    per_second: f64,
}

#[derive(Default)]
pub struct DiskForecast {
    readings: VecDeque<(Nanos, Bytes)>,
    last_warning: Option<(Nanos, DiskWarning)>,
}

impl DiskForecast {
    pub fn add(&mut self, free: Bytes, now: Nanos) -> Option<DiskWarning> {
        self.readings.retain(|it| now - it.0 <= (SHORTEST_WINDOW << (WINDOWS - 1)) + MINUTE);
        self.readings.push_back((now, free));
        let fresh = (0..WINDOWS).map(|it| SHORTEST_WINDOW << it).find_map(|window| {
            let warning = DiskWarning { free, per_second: self.steady_fall(window, now)? };
            (warning.time_left() < DAY.min(window * REACH)).then_some((now, warning))
        });
        let lingers =
            |(at, it): &(Nanos, DiskWarning)| now - at < LINGER && free <= it.free + it.free / 4;
        self.last_warning = fresh.or(self.last_warning.filter(lingers));
        self.last_warning.map(|(_, warning)| DiskWarning { free, ..warning })
    }

    /// In bytes a second. `None` unless space fell in each quarter of the window.
    fn steady_fall(&self, window: Nanos, now: Nanos) -> Option<f64> {
        let reading = |quarter: Nanos| {
            let after = self.readings.partition_point(|it| it.0 <= now - window * quarter / 4);
            self.readings.get(after.checked_sub(1)?)
        };
        (0..4).try_fold(f64::INFINITY, |slowest, quarter| {
            let ((since, before), (until, after)) = (reading(quarter + 1)?, reading(quarter)?);
            let rate = (before - after) as f64 * SECOND as f64 / (until - since) as f64;
            (after < before).then(|| slowest.min(rate))
        })
    }
}

impl DiskWarning {
    fn time_left(&self) -> Nanos {
        (self.free as f64 / self.per_second * SECOND as f64) as Nanos
    }

    /// `place` is the directory. `holders` are what takes space there and could give it back: each in
    /// words, with its size and its remedy.
    pub fn account(&self, place: &str, holders: &[(String, Bytes, &str)]) -> IncidentText {
        let (free, rate) = (size::describe(self.free), size::describe(self.per_second as Bytes));
        let mut summary = format!(
            "The disk of {place} will be full in {}: {free} is free, and that falls by {rate} a second.",
            describe(self.time_left())
        );
        let mut advice =
            "Enlarge the disk or free some space. history() shows who writes the most WAL.";
        // What is less than ten seconds of the fall is not its cause.
        let largest =
            holders.iter().max_by_key(|it| it.1).filter(|it| it.1 as f64 >= 10.0 * self.per_second);
        match largest {
            Some((holder, held, remedy)) => {
                summary += &format!(" {} is taken by {holder}.", size::describe(*held));
                advice = remedy;
            }
            None => summary += " Tables are growing, or another program is writing there.",
        }
        IncidentText {
            kind: "disk".to_owned(),
            summary,
            action: "This is only a warning. On a full disk writes fail, and if it has the WAL, Postgres stops."
                .to_owned(),
            advice: advice.to_owned(),
            ..IncidentText::default()
        }
    }
}
