//! An outline: the choices in a plan that decide what it costs. It has no expression and no literal.

use crate::base::hash::stable_hash;
use bytemuck::Zeroable;
use serde::{Deserialize, Serialize};

/// A plan with more of any of these is too large to remember. They keep an outline within [`Packed`].
pub const MOST_SCANS: usize = 24;
const MOST_ACCESSES: usize = 40;
const MOST_JOINS: usize = 32;
const PACKED_BYTES: usize = 896;

/// The hash of an outline. Never zero.
pub type PlanId = u32;
/// The hash of an index's name or, in a partition, of its columns.
pub type IndexId = u32;
/// A bit for each position in [`Outline::scans`].
pub type ScanSet = u32;

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ScanAccess {
    Sequential,
    /// Also an index-only scan, which the planner prefers whenever it is possible.
    Index(IndexId),
    Bitmap(IndexId),
}

impl ScanAccess {
    pub fn index(self) -> Option<IndexId> {
        match self {
            Self::Sequential => None,
            Self::Index(index) | Self::Bitmap(index) => Some(index),
        }
    }
}

/// An item of a `FROM` clause. A partition goes by the table that the query names.
#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FromItem {
    /// Zero for what is not a table, such as a CTE or a function.
    pub table: u32,
    /// The hash of the alias.
    pub alias: u32,
}

#[derive(Clone, Debug, Hash, PartialEq, Serialize, Deserialize)]
pub struct Scan {
    pub item: FromItem,
    /// Sorted. There are several for a `BitmapOr`, or if partitions differ. None leaves it to the planner.
    pub accesses: Vec<ScanAccess>,
    /// It looks up in an index each row that a nested loop gives it.
    pub is_lookup: bool,
}

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum JoinMethod {
    NestedLoop,
    Hash,
    Merge,
}

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Join {
    pub outer: ScanSet,
    pub inner: ScanSet,
    pub method: JoinMethod,
}

impl Join {
    pub fn scans(&self) -> ScanSet {
        self.outer | self.inner
    }
}

#[derive(Clone, Debug, Default, Hash, PartialEq, Serialize, Deserialize)]
pub struct Outline {
    /// Sorted by item. An item that the query uses twice has two scans, in the order of the range table.
    pub scans: Vec<Scan>,
    pub joins: Vec<Join>,
    pub is_parallel: bool,
    pub uses_jit: bool,
}

impl Outline {
    pub fn id(&self) -> PlanId {
        (stable_hash(self) as PlanId).max(1)
    }

    /// Each table once.
    pub fn tables(&self) -> Vec<u32> {
        let mut tables: Vec<_> =
            self.scans.iter().map(|it| it.item.table).filter(|&it| it != 0).collect();
        tables.dedup();
        tables
    }

    /// The positions of an item's scans.
    pub fn positions_of(&self, item: FromItem) -> std::ops::Range<usize> {
        self.scans.partition_point(|it| it.item < item)
            ..self.scans.partition_point(|it| it.item <= item)
    }

    /// Whether `plan` keeps to this outline. It may use less, as when other partitions are pruned,
    /// and it may scan an index in place of making a bitmap of it.
    pub fn admits(&self, plan: &Self) -> bool {
        let admits_scan = |(ours, theirs): (&Scan, &Scan)| {
            let is_ours = |access: &ScanAccess| {
                let as_bitmap = access.index().map(ScanAccess::Bitmap);
                ours.accesses.iter().any(|it| it == access || Some(*it) == as_bitmap)
            };
            ours.item == theirs.item
                && (ours.accesses.is_empty() || theirs.accesses.iter().all(is_ours))
                && (!ours.is_lookup || theirs.is_lookup || theirs.accesses.is_empty())
        };
        self.scans.len() == plan.scans.len()
            && self.scans.iter().zip(&plan.scans).all(admits_scan)
            && self.joins == plan.joins
            && (self.is_parallel || !plan.is_parallel)
            && (self.uses_jit || !plan.uses_jit)
    }

    /// The joins that combine exactly these inputs, each after the joins that it uses.
    pub fn joins_of(&self, inputs: &[ScanSet]) -> Option<Vec<Join>> {
        let all = inputs
            .iter()
            .try_fold(0, |all, &input| (input != 0 && all & input == 0).then_some(all | input))?;
        let (mut steps, mut unjoined) = (Vec::new(), vec![all]);
        while let Some(scans) = unjoined.pop() {
            if !inputs.contains(&scans) {
                let join = self.join_of(scans)?;
                unjoined.extend([join.outer, join.inner]);
                steps.push(join);
            }
        }
        steps.reverse();
        Some(steps)
    }

    /// Its two sides are smaller than `scans`, so following them ends, whatever the outline holds.
    pub(super) fn join_of(&self, scans: ScanSet) -> Option<Join> {
        let is_sound = |it: &Join| it.outer != 0 && it.inner != 0 && it.outer & it.inner == 0;
        self.joins.iter().copied().find(|it| it.scans() == scans && is_sound(it))
    }
}

#[derive(Debug, PartialEq)]
pub struct TooLarge;

/// Makes an outline from the nodes of a plan. The result does not depend on their order.
#[derive(Default)]
pub struct OutlineBuilder {
    /// Each with its place in the range table.
    scans: Vec<(Scan, usize)>,
    joins: Vec<Join>,
    pub is_parallel: bool,
    pub uses_jit: bool,
}

impl OutlineBuilder {
    /// `place` is the item's place in the plan's range table.
    pub fn scan(
        &mut self,
        item: FromItem,
        place: usize,
        access: Option<ScanAccess>,
    ) -> Result<ScanSet, TooLarge> {
        let position = self.scans.iter().position(|it| it.1 == place).unwrap_or(self.scans.len());
        if position == MOST_SCANS {
            return Err(TooLarge);
        }
        if position == self.scans.len() {
            self.scans.push((Scan { item, accesses: Vec::new(), is_lookup: false }, place));
        }
        let accesses = &mut self.scans[position].0.accesses;
        accesses.extend(access.filter(|it| !accesses.contains(it)));
        Ok(1 << position)
    }

    /// Takes what `scan` returned.
    pub fn mark_as_lookup(&mut self, scan: ScanSet) {
        self.scans[scan.trailing_zeros() as usize].0.is_lookup = true;
    }

    /// Takes what `scan` and `join` returned for the two sides.
    pub fn join(&mut self, outer: ScanSet, inner: ScanSet, method: JoinMethod) -> ScanSet {
        let join = Join { outer, inner, method };
        if outer != 0 && inner != 0 && !self.joins.contains(&join) {
            self.joins.push(join);
        }
        join.scans()
    }

    /// Also returns each scan's place in the range table.
    pub fn finish(self) -> Result<(Outline, Vec<usize>), TooLarge> {
        let Self { scans, mut joins, is_parallel, uses_jit } = self;
        let accesses: usize = scans.iter().map(|it| it.0.accesses.len()).sum();
        if accesses > MOST_ACCESSES || joins.len() > MOST_JOINS {
            return Err(TooLarge);
        }
        let mut sorted: Vec<_> = scans.into_iter().enumerate().collect();
        sorted.sort_unstable_by_key(|(_, (scan, place))| (scan.item, *place));
        let renumber = |set: ScanSet| {
            let members = sorted.iter().enumerate().filter(|(_, (old, _))| set >> old & 1 == 1);
            members.map(|(new, _)| 1 << new).sum()
        };
        for join in &mut joins {
            (join.outer, join.inner) = (renumber(join.outer), renumber(join.inner));
        }
        joins.sort_unstable();
        let (mut scans, places): (Vec<Scan>, _) = sorted.into_iter().map(|(_, it)| it).unzip();
        scans.iter_mut().for_each(|it| it.accesses.sort_unstable());
        Ok((Outline { scans, joins, is_parallel, uses_jit }, places))
    }
}

/// An outline in shared memory.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct Packed([u8; PACKED_BYTES]);

impl Packed {
    pub fn new(outline: &Outline) -> Option<Self> {
        let mut bytes = [0; PACKED_BYTES];
        postcard::to_slice(outline, &mut bytes).ok()?;
        Some(Self(bytes))
    }

    pub fn unpack(&self) -> Outline {
        postcard::from_bytes(&self.0).unwrap_or_default()
    }
}
