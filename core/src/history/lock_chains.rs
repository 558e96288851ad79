//! Follows each wait for a lock to the head of its chain: a process that waits for no lock itself.

use crate::base::time::UnixMicros;
use ahash::HashMap;
use std::cmp::Reverse;

/// Asking Postgres who blocks a process takes every lock of its lock table, so one sample asks only
/// this often. The longest queues come first.
const MOST_QUESTIONS: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct QueuedProcess {
    pub pid: i32,
    /// Equal for those that want the same lock in the same mode, and so have the same head.
    pub queue: u64,
    pub since: UnixMicros,
}

/// The head's pid for each waiter's. `blockers_of` is `pg_blocking_pids`. A deadlock has no head.
pub fn heads(
    waiters: &[QueuedProcess],
    mut blockers_of: impl FnMut(i32) -> Vec<i32>,
) -> HashMap<i32, i32> {
    let queue_of: HashMap<_, _> = waiters.iter().map(|it| (it.pid, it.queue)).collect();
    // The first in each queue, and its length.
    let mut queues = HashMap::<u64, (QueuedProcess, usize)>::default();
    for &waiter in waiters {
        let (first, length) = queues.entry(waiter.queue).or_insert((waiter, 0));
        *length += 1;
        if waiter.since < first.since {
            *first = waiter;
        }
    }
    let mut longest_first = Vec::from_iter(queues.values());
    longest_first.sort_by_key(|(first, length)| (Reverse(*length), first.since));

    let mut head_of = HashMap::<u64, Option<i32>>::default();
    for (first, _) in longest_first {
        let (mut queue, mut chain) = (first.queue, Vec::new());
        let head = loop {
            if let Some(&known) = head_of.get(&queue) {
                break known;
            }
            if head_of.len() >= MOST_QUESTIONS {
                break None;
            }
            head_of.insert(queue, None);
            chain.push(queue);
            let blockers = blockers_of(queues[&queue].0.pid);
            if let Some(&head) = blockers.iter().find(|it| !queue_of.contains_key(it)) {
                break Some(head);
            }
            match blockers.iter().map(|it| queue_of[it]).find(|&it| it != queue) {
                Some(next) => queue = next,
                None => break None,
            }
        };
        head_of.extend(chain.into_iter().map(|it| (it, head)));
    }
    waiters.iter().filter_map(|it| Some((it.pid, (*head_of.get(&it.queue)?)?))).collect()
}
