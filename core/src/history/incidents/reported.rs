//! The episodes of the guards that report their harm themselves.

use super::decided::PIECED_TOGETHER;
use super::{HarmSighting, IncidentText, NamedCulprit};
use crate::base::time::UnixMicros;
use crate::decisions::harm::{Harm, HarmTable};
use crate::history::QueryText;
use crate::policy::GuardName;

/// Longer than the recorder usually goes between two samples, in microseconds.
const RECENT: i64 = 4_000_000;

/// The reports that have been read already.
#[derive(Default)]
pub struct Reported(Vec<(GuardName, u64, UnixMicros)>);

impl Reported {
    /// The part of the work that needs the table's lock.
    pub fn recent(table: &HarmTable, date: UnixMicros) -> Vec<Harm> {
        table.seen_after((date - RECENT).max(0))
    }

    /// A sighting for each report that is new.
    pub fn add(&mut self, recent: &[Harm]) -> Vec<HarmSighting> {
        let stamp = |it: &Harm| (it.guard, it.key, it.at);
        let known = std::mem::replace(&mut self.0, recent.iter().map(stamp).collect());
        let is_new =
            |it: &&Harm| !known.contains(&stamp(it)) && !PIECED_TOGETHER.contains(&it.guard);
        recent.iter().filter(is_new).map(sighting).collect()
    }
}

fn sighting(harm: &Harm) -> HarmSighting {
    let Harm { guard, key, summary, action, advice, culprit, since, at } = *harm;
    let unless_empty = |name: &str| (!name.is_empty()).then(|| name.to_owned());
    let culprit = NamedCulprit {
        rule: serde_json::from_str(culprit.rule.as_str()).ok(),
        query: QueryText::of(&culprit.query),
        pid: Some(culprit.pid).filter(|&it| it != 0),
        username: unless_empty(culprit.username.as_str()),
        application_name: unless_empty(culprit.application_name.as_str()),
    };
    let [summary, action, advice] = [summary, action, advice].map(|it| it.as_str().to_owned());
    let account = IncidentText { kind: guard.to_string(), summary, action, advice, culprit };
    HarmSighting { key, since: if since == 0 { at } else { since }, at, account }
}
