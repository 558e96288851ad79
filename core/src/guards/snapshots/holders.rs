//! Who holds vacuum back, since when, and whose end would let the dead rows go.

use crate::base::ids::ProcessId;
use crate::base::time::Nanos;
use std::collections::HashMap;

/// The history of transaction ids is thinned out at this length.
const MOST_MARKS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HolderKind {
    /// `transaction` is the local id.
    Process {
        process: ProcessId,
        transaction: u32,
        has_written: bool,
    },
    /// Through `hot_standby_feedback`, without a slot.
    Standby,
    Slot(String),
    Prepared,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct XminHolder {
    pub kind: HolderKind,
    /// Zero if it has no process.
    pub pid: i32,
    /// `None` if it holds back every database.
    pub database: Option<u32>,
    /// Rows that this or a later transaction has deleted must stay.
    pub xmin: u64,
}

#[derive(Clone, Default)]
pub(super) struct HolderAges {
    /// The next transaction id at times in the past, oldest first.
    marks: Vec<(u64, Nanos)>,
    /// When each process was first seen with its snapshot.
    first_seen: HashMap<XminHolder, Nanos>,
}

impl HolderAges {
    /// Gives each holder the time for which it has held vacuum back. The oldest `xmin` comes first.
    pub fn date(
        &mut self,
        next_xid: u64,
        mut holders: Vec<XminHolder>,
        now: Nanos,
    ) -> Vec<(XminHolder, Nanos)> {
        holders.sort_by_key(|it| it.xmin);
        let oldest = holders.first().map_or(next_xid, |it| it.xmin);
        self.marks.retain(|&(xid, _)| xid > oldest);
        if self.marks.len() >= MOST_MARKS {
            self.marks = self.marks.iter().copied().step_by(2).collect();
        }
        if self.marks.last().is_none_or(|&(xid, _)| xid < next_xid) {
            self.marks.push((next_xid, now));
        }
        let seen = std::mem::take(&mut self.first_seen);
        let with_age = |holder: XminHolder| {
            let passed = self.marks.get(self.marks.partition_point(|&(xid, _)| xid <= holder.xmin));
            let mut since = passed.map_or(now, |&(_, at)| at);
            // A new snapshot takes the id of an old writer as its xmin, but has not held it as long.
            if let HolderKind::Process { has_written: false, .. } = holder.kind {
                let first_seen = seen.get(&holder).copied().unwrap_or(now);
                self.first_seen.insert(holder.clone(), first_seen);
                since = since.max(first_seen);
            }
            (holder, now - since)
        };
        holders.into_iter().map(with_age).collect()
    }
}

/// Whether ending all that is older than `kept` would let most of the dead rows go.
pub(super) fn frees_most(oldest: u64, kept: u64, next_xid: u64) -> bool {
    2 * (kept - oldest) >= next_xid.saturating_sub(oldest)
}
