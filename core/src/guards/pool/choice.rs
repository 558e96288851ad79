//! Which of a pool's slow statements to shed, and whom to name as the culprit.

use crate::base::hash::stable_hash;
use crate::base::ids::ProcessId;
use crate::base::text::Text;
use crate::base::time::Nanos;
use crate::decisions::harm::Culprit;
use crate::layout::Shared;
use serde_json::{Map, Value, json};
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Debug, Default)]
pub(super) struct SlowStatement {
    pub process: ProcessId,
    pub since: Nanos,
    pub query_id: i64,
    pub tags: Map<String, Value>,
    /// Hashes of what it may have in common with others: its query, each tag, each bucket, and all those.
    pub labels: Vec<u64>,
    /// It has been told to go, or may not be shed.
    pub is_chosen: bool,
    pub is_spared: bool,
}

impl SlowStatement {
    /// The process's statement, if that began before `slow_since` and has described itself.
    pub fn of(shared: &Shared, process: ProcessId, slow_since: Nanos) -> Option<Self> {
        let other = &shared.processes[process as usize];
        let since = Some(other.since.load(Relaxed)).filter(|&it| it <= slow_since)?;
        let activity = other.open_activity()?;
        let (query_id, tags) = (activity.query_id.load(Relaxed), activity.tags.load());
        let tags: Map<_, _> = serde_json::from_str(&tags).unwrap_or_default();
        // Without query ids, the text tells queries apart.
        let query =
            if query_id == 0 { stable_hash(&activity.query().as_str()) } else { query_id as u64 };
        let mut labels = vec![query];
        labels.extend(tags.iter().map(|(key, value)| stable_hash(&(key, value.as_str()))));
        labels.extend(activity.budgets().map(|it| stable_hash(&it)));
        labels.push(stable_hash(&labels));
        Some(Self { process, since, query_id, tags, labels, ..Self::default() })
    }
}

/// How many of the statements have each label.
fn count_labels<'a>(
    statements: impl Iterator<Item = &'a SlowStatement>,
) -> ahash::HashMap<u64, usize> {
    let mut counts = ahash::HashMap::default();
    statements.flat_map(|it| &it.labels).for_each(|&label| *counts.entry(label).or_default() += 1);
    counts
}

/// The position of the next statement to shed, if those that are alike in query, tags and buckets have
/// more than `places`, or all together more than twice that.
///
/// It is the newest of those that have the most in common with the others. So the query or tenant with
/// the most connections goes first, and an ordinary query that is a little slow stays.
pub(super) fn next_to_shed(statements: &[SlowStatement], places: usize) -> Option<usize> {
    let staying = || statements.iter().enumerate().filter(|(_, it)| !it.is_chosen);
    let counts = count_labels(staying().map(|(_, it)| it));
    let is_overfull = staying().count() > 2 * places;
    let oldest = staying().map(|(_, it)| it.since).min();
    let candidates = staying().filter(|(_, it)| {
        !it.is_spared
            && Some(it.since) > oldest
            && (is_overfull || it.labels.last().is_some_and(|all| counts[all] > places))
    });
    let weight =
        |it: &SlowStatement| it.labels.iter().map(|label| counts[label] - 1).sum::<usize>();
    candidates.max_by_key(|(_, it)| (weight(it), it.since)).map(|(position, _)| position)
}

#[derive(Clone)]
pub(super) struct Blame {
    pub culprit: Culprit,
    /// Such as "this query (route=search)".
    pub in_words: String,
    pub connections: usize,
}

/// The query that holds the most connections. If none has over half, the tags that do, if any.
pub(super) fn culprit(statements: &[SlowStatement], shared: &Shared) -> Option<Blame> {
    let counts = count_labels(statements.iter());
    let is_common = |label: &u64| counts[label] * 2 > statements.len();
    let typical = statements.iter().max_by_key(|it| {
        (is_common(&it.labels[0]), it.labels.iter().map(|label| counts[label]).sum::<usize>())
    })?;
    let common: Map<_, _> = (typical.tags.clone().into_iter().zip(&typical.labels[1..]))
        .filter_map(|(tag, label)| is_common(label).then_some(tag))
        .collect();
    let pairs =
        common.iter().map(|(key, value)| format!("{key}={}", value.as_str().unwrap_or_default()));
    let tags = Vec::from_iter(pairs).join(", ");
    let activity = &shared.processes[typical.process as usize].activity;
    let mut culprit = activity.as_culprit(0);
    if is_common(&typical.labels[0]) || common.is_empty() {
        let in_words =
            if tags.is_empty() { "this query".to_owned() } else { format!("this query ({tags})") };
        return Some(Blame { culprit, in_words, connections: counts[&typical.labels[0]] });
    }
    let has_all =
        |it: &&SlowStatement| common.iter().all(|(key, value)| it.tags.get(key) == Some(value));
    let rule = json!({ "tags": common }).to_string();
    // A rule that was cut short would not be JSON.
    culprit.rule = Some(Text::new(&rule)).filter(|it| it.as_str() == rule).unwrap_or(culprit.rule);
    Some(Blame {
        culprit,
        in_words: format!("the statements with {tags}"),
        connections: statements.iter().filter(has_all).count(),
    })
}
