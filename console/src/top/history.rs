//! The last few minutes of each row's share of the server, which the server does not keep.

use super::snapshot::Snapshot;
use crate::server::Row;
use std::collections::{HashMap, VecDeque};

const KEPT_SECONDS: f64 = 240.0;
/// As `usage.server_share_now` has it.
const NOW_SECONDS: f64 = 5.0;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// A smaller percentage draws nothing.
const LEAST_DRAWN: f64 = 0.05;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Series {
    Server,
    Usage(String),
    Budget(String),
}

impl Series {
    pub fn of_usage(row: &Row) -> Self {
        Self::Usage(["kind", "key", "value"].map(|column| row.text(column)).join("\0"))
    }
}

#[derive(Default)]
struct Samples {
    used_ms: f64,
    /// Seconds since the console started, and the percentage of the server since the last.
    shares: VecDeque<(f64, f64)>,
}

#[derive(Default)]
pub struct History {
    series: HashMap<Series, Samples>,
    latest: Option<f64>,
}

impl History {
    pub fn add(&mut self, snapshot: &Snapshot, at: f64) {
        let used = |row: &Row| row.number("used_ms").unwrap_or_default();
        let usage = snapshot.rows("usage").iter().map(|row| (Series::of_usage(row), used(row)));
        let budgets = snapshot.rows("budgets").iter();
        let budgets = budgets.map(|row| (Series::Budget(row.text("name")), used(row)));
        let server = (Series::Server, snapshot.usage_of("username").map(used).sum());
        let cpus = snapshot.status().number("cpus").unwrap_or(1.0);
        self.add_totals(usage.chain(budgets).chain([server]), cpus, at);
    }

    fn add_totals(&mut self, totals: impl Iterator<Item = (Series, f64)>, cpus: f64, at: f64) {
        let mut before = std::mem::take(&mut self.series);
        for (series, used_ms) in totals {
            let mut samples = before.remove(&series).unwrap_or_default();
            if let Some(latest) = self.latest {
                let share = match used_ms - samples.used_ms {
                    // The oldest minute has left the total, which hides this second's use.
                    ..0.0 => samples.shares.back().map_or(0.0, |last| last.1),
                    more => (more / (10.0 * cpus * (at - latest))).min(100.0),
                };
                samples.shares.push_back((at, share));
            }
            samples.shares.retain(|sample| sample.0 > at - KEPT_SECONDS);
            samples.used_ms = used_ms;
            self.series.insert(series, samples);
        }
        self.latest = Some(at);
    }

    fn mean(&self, series: &Series, after: f64, until: f64) -> Option<f64> {
        let all = self.series.get(series)?.shares.iter().rev();
        let within =
            all.skip_while(|sample| sample.0 > until).take_while(|sample| sample.0 > after);
        let (sum, count) =
            within.fold((0.0, 0), |(sum, count), sample| (sum + sample.1, count + 1));
        (count > 0).then(|| sum / f64::from(count))
    }

    /// `None` until there have been two readings.
    pub fn share_now(&self, series: &Series) -> Option<f64> {
        self.mean(series, self.latest? - NOW_SECONDS, self.latest?)
    }

    /// The seconds that a sparkline of this width covers. It grows, so that one fills up early.
    pub fn span(&self, width: usize) -> f64 {
        let width = width as f64;
        let step = (self.latest.unwrap_or_default() / width).ceil();
        width * step.min((KEPT_SECONDS / width).floor()).max(2.0)
    }

    /// A full bar is the whole server.
    pub fn sparkline(&self, series: &Series, width: usize) -> String {
        let step = self.span(width) / width as f64;
        let end = (self.latest.unwrap_or_default() / step).ceil() * step;
        let bar = |back: usize| {
            let until = end - back as f64 * step;
            match self.mean(series, until - step, until) {
                Some(share @ LEAST_DRAWN..) => BARS[((share * 0.08) as usize).min(BARS.len() - 1)],
                _ => ' ',
            }
        };
        (0..width).rev().map(bar).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn history_of(totals: &[f64]) -> History {
        let mut history = History::default();
        for (second, &used_ms) in totals.iter().enumerate() {
            history.add_totals([(Series::Server, used_ms)].into_iter(), 2.0, second as f64);
        }
        history
    }

    #[test]
    fn a_sparkline_rises_with_the_share_of_all_cpus() {
        let history = history_of(&[50.0, 70.0, 90.0, 1090.0, 2090.0, 4090.0, 6090.0]);
        assert_eq!(history.sparkline(&Series::Server, 5), "  ▁▅█");
    }

    #[test]
    fn a_minute_that_leaves_the_total_is_not_a_dip() {
        let history = history_of(&[9000.0, 10_000.0, 3000.0, 4000.0]);
        assert_eq!(history.share_now(&Series::Server), Some(50.0));
    }
}
