//! Shared memory, from which each feature takes its own state when the server starts.
//!
//! State is either atomics, which need no lock, or plain data behind a [`Locked`]. No process holds
//! two locks at once, or calls Postgres under one.

use bytemuck::Zeroable;

/// Hands out zeroed memory that every process sees.
pub trait SharedMemory {
    /// How many processes the server can have: the length of a table by `ProcessId`.
    fn processes(&self) -> usize;

    fn slice<T: Zeroable + Sync>(&mut self, length: usize) -> &'static [T];

    /// One `T` and this many rows, behind a lock of their own.
    fn locked<T: Zeroable + Send, Row: Zeroable + Send>(&mut self, rows: usize) -> Locked<T, Row>;

    fn one<T: Zeroable + Sync>(&mut self) -> &'static T {
        &self.slice(1)[0]
    }

    fn for_each_process<T: Zeroable + Sync>(&mut self) -> &'static [T] {
        self.slice(self.processes())
    }
}

pub trait Lock<T, Row>: Sync {
    /// Calls `change` with the lock held. If the lock is busy and `may_wait` is false, does nothing.
    fn hold(&self, may_wait: bool, change: &mut dyn FnMut(&mut T, &mut [Row]));
}

pub struct Locked<T: 'static, Row: 'static = ()>(pub &'static dyn Lock<T, Row>);

impl<T, Row> Clone for Locked<T, Row> {
    fn clone(&self) -> Self {
        Self(self.0)
    }
}

impl<T, Row> Locked<T, Row> {
    pub fn with<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        self.with_rows(|data, _| change(data))
    }

    pub fn with_rows<R>(&self, change: impl FnOnce(&mut T, &mut [Row]) -> R) -> R {
        self.try_with(true, change).expect("a lock that is waited for is granted")
    }

    /// `None` if the lock is busy and `may_wait` is false.
    pub fn try_with<R>(
        &self,
        may_wait: bool,
        change: impl FnOnce(&mut T, &mut [Row]) -> R,
    ) -> Option<R> {
        let (mut change, mut result) = (Some(change), None);
        self.0.hold(may_wait, &mut |data, rows| result = change.take().map(|it| it(data, rows)));
        result
    }
}
