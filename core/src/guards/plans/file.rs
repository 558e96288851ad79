//! The file that keeps outlines across a restart: a line that names the format and its version, an XXH3
//! checksum of the rest, and the queries in postcard's encoding.

use super::costs::{RecentCosts, RunningMean};
use super::entry::{QueryEntry, QueryKey, UsualPlan};
use super::outline::{MOST_SCANS, PlanId};
use super::rival::{Plan, PlanVerdict};
use super::table::PlanTable;
use crate::base::text::Text;
use crate::base::time::{MICROSECOND, Nanos, UnixMicros};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

const FORMAT: &[u8] = b"traffic_control plans ";
const VERSION: &[u8] = b"1\n";

#[derive(Serialize, Deserialize)]
struct SavedQuery {
    key: QueryKey,
    usual: UsualPlan,
    cost: Nanos,
    is_pinned: bool,
    since: UnixMicros,
    /// Each rival that the usual plan replaces, and its cost.
    replaced: Vec<(PlanId, Nanos)>,
    regressed: PlanId,
    regressed_text: String,
}

/// One moment on both clocks.
#[derive(Clone, Copy)]
pub struct BothClocks {
    pub now: Nanos,
    pub date: UnixMicros,
}

impl PlanTable {
    /// `None` if the table is busy and `may_wait` is false.
    pub fn to_file(&self, may_wait: bool, at: BothClocks) -> Option<Vec<u8>> {
        let saved: Vec<_> = self.learned(may_wait)?.iter().map(|it| save(it, at)).collect();
        let body = postcard::to_stdvec(&saved).ok()?;
        Some([FORMAT, VERSION, &xxh3_64(&body).to_le_bytes(), &body].concat())
    }

    /// Loads all of the file or nothing. The error says what is wrong with it.
    pub fn load_file(&self, file: &[u8], at: BothClocks) -> Result<(), &'static str> {
        const DAMAGED: &str = "it is truncated or damaged";
        let rest = file.strip_prefix(FORMAT).ok_or(DAMAGED)?;
        let rest = rest.strip_prefix(VERSION).ok_or("its format is of another version")?;
        let (checksum, body) = rest.split_first_chunk().ok_or(DAMAGED)?;
        if u64::from_le_bytes(*checksum) != xxh3_64(body) {
            return Err(DAMAGED);
        }
        let mut saved: Vec<SavedQuery> = postcard::from_bytes(body).map_err(|_| DAMAGED)?;
        saved.sort_by_key(|it| !it.is_pinned);
        self.entries.with_rows(|index, entries| {
            for mut entry in saved.iter().filter_map(|it| restore(it, at)) {
                if let Some((slot, _)) = index.slots.find_or_insert(entry.key.identity(), |_| None)
                {
                    let since = entry.since;
                    self.after_change(index, &mut entry, None, at.now);
                    entry.since = since;
                    entries[slot] = entry;
                }
            }
        });
        Ok(())
    }
}

fn save(entry: &QueryEntry, at: BothClocks) -> SavedQuery {
    let controller = &entry.controller;
    let replaced = controller.rivals.iter().filter(|it| it.verdict == PlanVerdict::Replaced);
    let current = replaced.filter(|it| it.passed_over < 3);
    SavedQuery {
        key: entry.key,
        usual: entry.usual(),
        cost: controller.usual_cost(),
        is_pinned: controller.is_pinned,
        since: at.date + (entry.since - at.now) / MICROSECOND,
        replaced: current.map(|it| (it.id, it.cpu.mean())).collect(),
        regressed: entry.regressed,
        regressed_text: entry.regressed_text.as_str().to_owned(),
    }
}

fn restore(saved: &SavedQuery, at: BothClocks) -> Option<QueryEntry> {
    let mut entry = QueryEntry::new(saved.key);
    let since = at.now.saturating_add((saved.since - at.date).min(0).saturating_mul(MICROSECOND));
    if saved.usual.outline.scans.len() > MOST_SCANS || !entry.remember(&saved.usual, since) {
        return None;
    }
    (entry.regressed, entry.regressed_text) = (saved.regressed, Text::new(&saved.regressed_text));
    let controller = &mut entry.controller;
    (controller.is_pinned, controller.last_run) = (saved.is_pinned, at.now);
    controller.usual = Plan::new(saved.usual.outline.id());
    controller.usual.recent = RecentCosts::of(saved.cost);
    for (rival, &(id, cost)) in controller.rivals.iter_mut().zip(&saved.replaced) {
        *rival = Plan::new(id);
        rival.cpu = RunningMean::of(cost);
        rival.judge(PlanVerdict::Replaced, at.now);
    }
    Some(entry)
}
