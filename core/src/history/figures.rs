//! The numbers of one row, and the rows of one second or minute.

use super::name::RowName;
use ahash::HashMap;
use std::ops::{Index, IndexMut};

/// Dimensions beyond these are dropped, the lightest first. Only tags can be so many.
const MOST_DIMENSIONS: usize = 48;

/// The figures that add up. Their numbers are stored.
#[derive(Clone, Copy, Debug)]
pub enum Sum {
    Statements = 0,
    CpuMicros = 1,
    WalBytes = 2,
    ReadBytes = 3,
    Refused = 4,
    Stopped = 5,
    PausedMillis = 6,
}

pub(super) const SUMS: usize = 7;

#[derive(Clone, Debug, Default)]
pub struct Figures {
    pub(super) sums: [f64; SUMS],
    pub peak_sessions: u32,
    /// The milliseconds that sessions spent in each wait.
    pub waits: Vec<(RowName, f64)>,
}

impl Index<Sum> for Figures {
    type Output = f64;

    fn index(&self, sum: Sum) -> &f64 {
        &self.sums[sum as usize]
    }
}

impl IndexMut<Sum> for Figures {
    fn index_mut(&mut self, sum: Sum) -> &mut f64 {
        &mut self.sums[sum as usize]
    }
}

impl Figures {
    pub fn session_millis(&self) -> f64 {
        self.waits.iter().fold(0.0, |sum, (_, millis)| sum + millis)
    }

    pub fn add_wait(&mut self, wait: &RowName, millis: f64) {
        match self.waits.iter_mut().find(|(known, _)| known.hash == wait.hash) {
            Some((_, total)) => *total += millis,
            None => self.waits.push((wait.clone(), millis)),
        }
    }

    /// Adds `part` of `other`, where 1 is all of it.
    pub fn add(&mut self, other: &Self, part: f64) {
        self.sums.iter_mut().zip(other.sums).for_each(|(sum, more)| *sum += more * part);
        self.peak_sessions = self.peak_sessions.max(other.peak_sessions);
        other.waits.iter().for_each(|(wait, millis)| self.add_wait(wait, millis * part));
    }

    /// How much it deserves a row of its own, in milliseconds or their like.
    fn weight(&self) -> f64 {
        let bytes = self[Sum::WalBytes] + self[Sum::ReadBytes];
        let failed = self[Sum::Refused] + self[Sum::Stopped];
        self.session_millis() + self[Sum::CpuMicros] / 1e3 + bytes / 1e5 + failed * 100.0
    }
}

#[derive(Clone, Debug)]
pub struct PeriodRow {
    pub name: RowName,
    pub figures: Figures,
    /// The last sample that had a session of this name, and how many it had.
    seen: (u64, u32),
}

/// The rows of one second or minute.
#[derive(Clone, Debug, Default)]
pub struct Period {
    rows: HashMap<u64, PeriodRow>,
}

impl Period {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = &PeriodRow> {
        self.rows.values()
    }

    fn row(&mut self, name: &RowName) -> &mut PeriodRow {
        let new = || PeriodRow { name: name.clone(), figures: Figures::default(), seen: (0, 0) };
        let row = self.rows.entry(name.hash).or_insert_with(new);
        row.name.update(name);
        row
    }

    pub fn figures(&mut self, name: &RowName) -> &mut Figures {
        &mut self.row(name).figures
    }

    /// Counts one session of the sample with this number towards the name's peak.
    pub(super) fn count_session(&mut self, name: &RowName, sample: u64) -> &mut Figures {
        let row = self.row(name);
        row.seen = (sample, if row.seen.0 == sample { row.seen.1 + 1 } else { 1 });
        row.figures.peak_sessions = row.figures.peak_sessions.max(row.seen.1);
        &mut row.figures
    }

    pub(super) fn add(&mut self, other: &Self) {
        other.rows().for_each(|row| self.figures(&row.name).add(&row.figures, 1.0));
    }

    /// Keeps the heaviest `values` of each dimension, and adds up its other rows as the rest.
    pub(super) fn keep_heaviest(&mut self, values: usize) {
        let mut by_dimension = HashMap::<&str, Vec<(f64, u64)>>::default();
        for PeriodRow { name, figures, .. } in self.rows.values() {
            let weights = by_dimension.entry(&name.label.dimension).or_default();
            weights.extend((!name.label.is_the_rest()).then(|| (figures.weight(), name.hash)));
        }
        let total = |weights: &[(f64, u64)]| weights.iter().map(|it| it.0).sum::<f64>();
        let mut dimensions: Vec<_> = by_dimension.into_iter().collect();
        dimensions.sort_by(|(one, its), (other, others)| {
            let is_tag = |dimension: &str| dimension.starts_with(super::name::TAGS);
            (is_tag(one).cmp(&is_tag(other))).then(total(others).total_cmp(&total(its)))
        });

        let (mut folded, mut dropped) = (Vec::new(), Vec::new());
        for (rank, (dimension, mut weights)) in dimensions.into_iter().enumerate() {
            if rank >= MOST_DIMENSIONS {
                dropped.extend(weights.iter().map(|it| it.1));
                dropped.push(RowName::of_the_rest(dimension).hash);
            } else if weights.len() > values {
                weights.sort_by(|one, other| other.0.total_cmp(&one.0));
                folded.push((RowName::of_the_rest(dimension), weights.split_off(values)));
            }
        }
        dropped.iter().for_each(|hash| _ = self.rows.remove(hash));
        for (rest, light) in folded {
            for (_, hash) in light {
                if let Some(row) = self.rows.remove(&hash) {
                    self.figures(&rest).add(&row.figures, 1.0);
                }
            }
        }
    }
}
