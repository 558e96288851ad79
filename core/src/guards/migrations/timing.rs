//! The watch times each stall, and tells its culprit. Only the culprit knows its own timeout.

use super::stalls;
use crate::base::time::{MILLISECOND, Nanos};
use crate::guards::Tick;
use crate::measure::lock_waits::{LockSession, LockSource, TimeInTransaction};
use crate::policy::GuardName;
use crate::policy::config::Mode;
use ahash::HashMap;
use bytemuck::Zeroable;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub const LOOK_EVERY: Nanos = 50 * MILLISECOND;
/// One query is enough to prove a stall, so a long queue is not asked all at once.
const MOST_ASKED: usize = 8;

/// What one backend and the watch tell each other.
#[derive(Zeroable)]
pub struct StallExchange {
    /// From the watch: how long the stall that this backend causes has lasted.
    pub lasted: TimeInTransaction,
    /// From a culprit: at what length of the stall it wants to be asked again.
    pub ask_at: TimeInTransaction,
    /// From a culprit: its next statement must be stopped at admission.
    pub needs_admission: AtomicBool,
    /// From a waiter: the stamp of its wait, with the lowest bit set if it runs a query.
    waiter: AtomicU64,
}

impl StallExchange {
    pub fn answer_as_waiter(&self, session: &LockSession, runs_a_query: bool) {
        self.waiter.store(session.stamp(0) & !1 | u64::from(runs_a_query), Relaxed);
    }
}

/// `None` until a client has answered for its present wait. A backup or other DDL is no query.
pub fn runs_a_query(exchanges: &[StallExchange], session: &LockSession) -> Option<bool> {
    let answer = exchanges.get(session.process as usize)?.waiter.load(Relaxed);
    (answer | 1 == session.stamp(0) | 1).then_some(answer & 1 == 1)
}

#[derive(Clone, Default)]
pub struct StallTimer {
    next_look: Nanos,
    /// Since when the DDL of this pid and transaction has kept a query waiting at every look.
    since: HashMap<(i32, u32), Nanos>,
}

impl StallTimer {
    pub fn on_tick(
        &mut self,
        tick: &mut Tick,
        source: &dyn LockSource,
        exchanges: &[StallExchange],
    ) {
        let (settings, header) = (&tick.policy.settings, tick.shared.header);
        if !settings.enabled || settings.protect.mode(GuardName::Migrations) == Mode::Off {
            self.since.clear();
            return header.set_alert(GuardName::Migrations, false);
        }
        if tick.now >= self.next_look {
            header.set_alert(GuardName::Migrations, self.look(tick, source, exchanges));
            self.next_look = tick.now + LOOK_EVERY;
        }
        // While nothing is stalled, the watch's own pace is enough.
        if !self.since.is_empty() {
            tick.again_by(self.next_look);
        }
    }

    /// Returns whether a culprit needs its next statement to be seen at admission.
    fn look(&mut self, tick: &Tick, source: &dyn LockSource, exchanges: &[StallExchange]) -> bool {
        // With a `lock_timeout`, waiters come and go while the stall lasts.
        let waits = source.waits(if self.since.is_empty() { LOOK_EVERY } else { 0 });
        let answer = |session: &LockSession| runs_a_query(exchanges, session);
        let is_standby = !waits.0.is_empty() && tick.shared.host.is_standby();
        let (earlier, mut needs_admission) = (std::mem::take(&mut self.since), false);
        for stall in stalls::find(&waits, is_standby, |_, it| answer(it) != Some(false)) {
            let key = (stall.ddl.pid, stall.ddl.transaction);
            let since = earlier.get(&key).copied().unwrap_or(tick.now);
            self.since.insert(key, since);
            if stall.queries.iter().all(|it| answer(it).is_none()) {
                stall.queries.iter().take(MOST_ASKED).for_each(|it| tick.ask(it.process));
            }
            let (LockSession { process, transaction, .. }, lasted) =
                (stall.culprit, tick.now - since);
            let exchange = &exchanges[process as usize];
            // What the culprit asked for in an earlier stall of its transaction is out of date.
            if lasted == 0 {
                exchange.ask_at.take(transaction);
            }
            // The first look only asks the waiters, which may all turn out to be no queries.
            if lasted >= exchange.ask_at.get(transaction).unwrap_or(LOOK_EVERY) {
                exchange.lasted.set(transaction, lasted);
                tick.ask(process);
            }
            needs_admission |= exchange.needs_admission.load(Relaxed);
        }
        needs_admission
    }
}
