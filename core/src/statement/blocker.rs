//! A connection's part in `max_blocking` and the `locks` guard.

use super::{Backend, Connection, Next, Severity, Verdict};
use crate::blockers::Membership;
use crate::limits::{Cause, Objection};
use crate::time::Nanos;

#[derive(Default)]
pub(super) struct Blocker {
    /// The `each` value of each of the transaction's buckets, by position.
    keys: Vec<String>,
}

impl Blocker {
    fn keep_key(&mut self, position: usize, key: Option<&str>) {
        self.keys.resize(self.keys.len().max(position + 1), String::new());
        key.unwrap_or_default().clone_into(&mut self.keys[position]);
    }
}

impl<B: Backend> Connection<B> {
    /// Makes the transaction a member of the current statement's buckets that have `max_blocking`.
    #[inline(never)]
    pub(super) fn join_buckets(&mut self) {
        let matches = self.classifier.claims().matches();
        for (bucket, key) in Membership::all_in(matches, &self.server.policy) {
            if let Some(position) = self.server.me.transaction.join(bucket) {
                self.blocker.keep_key(position, key);
            }
        }
    }

    /// Like `tell`, for one of the transaction's buckets, which kept `waiter` waiting for this long.
    pub fn tell_of_blocking(
        &mut self,
        bucket: Membership,
        waiter: i32,
        lasted: Nanos,
        severity: Severity,
    ) -> Next {
        let budgets = &self.server.policy.budgets;
        let Some(budget) = budgets.iter().position(|it| it.id == bucket.budget) else {
            return Next::Run;
        };
        let position = self.server.me.transaction.buckets().position(|own| own == bucket);
        let key = position.and_then(|position| self.blocker.keys.get(position));
        let key = key.filter(|_| budgets[budget].each.is_some()).cloned();
        let objection = Objection::new(budget, Cause::Blocking { waiter, lasted });
        self.announce(Verdict::OfBudget { objection, key, severity })
    }
}
