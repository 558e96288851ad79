//! A connection that has been idle finds nothing in the CPU's caches, and waits for memory once for
//! each page that admission touches. So it asks for them all at once, while Postgres is still at work.

use super::{Backend, Connection};
use std::cell::Cell;
use std::mem::offset_of;

pub(super) const CACHE_LINE: usize = 64;

#[derive(Default)]
pub(super) struct Prefetch {
    /// It has not been done since the last transaction ended.
    pub is_due: Cell<bool>,
    /// What a recent statement touched. A stale one does no harm.
    addresses: [usize; 19],
}

pub(super) fn address_of<T: ?Sized>(value: &T) -> usize {
    std::ptr::from_ref(value).addr()
}

/// Where the first item is, or would be. It may lie across two lines.
pub(super) fn ends_of_first<T>(items: &[T]) -> [usize; 2] {
    [address_of(items), address_of(items) + size_of::<T>() - 1]
}

impl<B: Backend> Connection<B> {
    /// For a statement that is about to be planned or started.
    #[inline(always)]
    pub fn prefetch(&self, query_id: impl FnOnce() -> i64) {
        if !self.prefetch.is_due.take() {
            return;
        }
        let all_of = |start: usize, length: usize| {
            (0..length / CACHE_LINE).for_each(|line| B::prefetch(start + line * CACHE_LINE));
        };
        all_of(address_of(self), offset_of!(Self, classifier) + 2 * CACHE_LINE);
        let (memo, length) = self.classifier.place_of_memo(query_id());
        all_of(memo, length);
        self.prefetch.addresses.into_iter().for_each(B::prefetch);
        std::hint::black_box(self.server.backend.policy_version());
    }

    pub(super) fn note_what_to_prefetch(&mut self) {
        let (me, shared, gate) = (self.server.me, self.server.shared, self.server.gate());
        let own = [
            address_of(me),
            address_of(&me.rule_counts),
            address_of(shared),
            address_of(&self.progress.has_begun),
            address_of(&self.progress.warning),
        ];
        let touched = (own.into_iter().chain(ends_of_first(&self.grant.holds)))
            .chain(self.meter.addresses())
            .chain(self.classifier.addresses())
            .chain(gate.addresses(self.classifier.claims()));
        self.prefetch.addresses = [own[0]; _];
        self.prefetch.addresses.iter_mut().zip(touched).for_each(|(place, it)| *place = it);
    }
}
