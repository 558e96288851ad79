//! What the `memory` and `disk` guards share: state that their own hooks can reach at any moment, and
//! a call when Postgres has freed what a statement held.

use crate::call::Row;
use crate::pg::{Local, clock, global, process, raw};
use crate::{policy, shmem};
use pgrx::pg_sys::{self, MemoryContext, MemoryContextCallback};
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::size::Bytes;
use traffic_control_core::guards::holdings::{Holdable, Ledger, LimitCheck, Releases};
use traffic_control_core::guards::{Client, Guard, Pausing, Question, Tick, Worker};

type ResetCallback = Cell<MemoryContextCallback>;
const UNREGISTERED: MemoryContextCallback =
    MemoryContextCallback { func: None, arg: null_mut(), next: null_mut() };

/// A guard in a static. The connection has only a reference to it.
pub struct StaticGuard<G> {
    guard: RefCell<Option<G>>,
    /// Each has a function just while it is registered.
    after_message: ResetCallback,
    after_transaction: ResetCallback,
}

impl<G: Releases + 'static> StaticGuard<G> {
    pub const fn new() -> Local<Self> {
        Local(Self {
            guard: RefCell::new(None),
            after_message: Cell::new(UNREGISTERED),
            after_transaction: Cell::new(UNREGISTERED),
        })
    }

    pub fn set(&'static self, guard: G) -> &'static Self {
        self.guard.replace(Some(guard));
        self
    }

    /// `None` while the guard is in use.
    pub fn with<R>(&'static self, visit: impl FnOnce(&mut G) -> R) -> Option<R> {
        self.guard.try_borrow_mut().ok()?.as_mut().map(visit)
    }

    /// Like `with`, for a call after which the guard may have something to release.
    pub fn update<R>(&'static self, visit: impl FnOnce(&mut G) -> R) -> Option<R> {
        let (result, needs_release) = self.with(|it| (visit(it), it.needs_release()))?;
        if needs_release {
            self.register(&self.after_message, global!(MessageContext), Self::message_ended);
        }
        Some(result)
    }

    pub fn awaits_release(&self) -> bool {
        self.after_message.get().func.is_some()
    }

    fn register(
        &'static self,
        callback: &ResetCallback,
        on: MemoryContext,
        function: unsafe extern "C-unwind" fn(*mut c_void),
    ) {
        if !on.is_null() && callback.get().func.is_none() {
            callback.set(MemoryContextCallback {
                func: Some(function),
                arg: std::ptr::from_ref(self).cast_mut().cast(),
                ..UNREGISTERED
            });
            // SAFETY: the callback is static, and in no list: Postgres unlinks one before it calls it.
            unsafe { raw::MemoryContextRegisterResetCallback(on, callback.as_ptr()) };
        }
    }

    /// Comes when the client's message has been dealt with, an abort included, and before the client
    /// is told that it may send the next.
    unsafe extern "C-unwind" fn message_ended(this: *mut c_void) {
        // SAFETY: `this` is the static. Postgres is about to do the same reset, which frees a planner's memory.
        let this: &'static Self = unsafe {
            raw::MemoryContextResetOnly(pg_sys::MessageContext);
            &*this.cast()
        };
        this.after_message.set(UNREGISTERED);
        let release = || this.with(|guard| with_check(|by| guard.release(by))).flatten();
        let has_more = matches!(catch_unwind(AssertUnwindSafe(release)), Ok(Some(true)));
        if has_more && (process::is_in_transaction() || process::is_in_transaction_block()) {
            this.register(
                &this.after_transaction,
                global!(TopTransactionContext),
                Self::transaction_ended,
            );
        }
    }

    unsafe extern "C-unwind" fn transaction_ended(this: *mut c_void) {
        // SAFETY: `this` is the static.
        let this: &'static Self = unsafe { &*this.cast() };
        this.after_transaction.set(UNREGISTERED);
        this.register(&this.after_message, global!(MessageContext), Self::message_ended);
    }
}

impl<G: Guard + Releases + 'static> Guard for &'static StaticGuard<G> {
    fn at_checkpoint(&mut self, client: &mut Client, pausing: &mut Pausing) {
        self.update(|it| it.at_checkpoint(client, pausing));
    }

    fn when_asked(&mut self, client: &mut Client, question: &Question) {
        self.with(|it| it.when_asked(client, question));
    }

    fn at_exit(&mut self, process: ProcessId) {
        self.with(|it| it.at_exit(process));
    }

    fn in_worker(&mut self, worker: &Worker, pausing: &mut Pausing) {
        self.with(|it| it.in_worker(worker, pausing));
    }

    fn on_tick(&mut self, tick: &mut Tick) {
        self.with(|it| it.on_tick(tick));
    }
}

/// A check by this process, now.
pub fn with_check<R>(check: impl FnOnce(LimitCheck) -> R) -> Option<R> {
    let (segment, process) = (shmem::segment()?, process::me());
    let (policy, leader) = (&policy::current(segment), process::leader().unwrap_or(process));
    Some(check(LimitCheck { shared: &segment.shared, policy, process, leader, now: clock::now() }))
}

/// Measures the open statements, and adds a column with that to their rows.
pub fn add_sizes<R: Holdable>(
    ledger: &Ledger<R>,
    rows: &mut [(ProcessId, Row)],
    column: fn(Bytes) -> Row,
) {
    let all = with_check(|by| ledger.statements(by.shared, by.now)).unwrap_or_default();
    let open = Vec::from_iter(all.iter().filter(|it| it.is_open));
    ledger.resource.measure(&open);
    for (process, row) in rows {
        let statement = open.iter().find(|it| it.leader == *process);
        row.extend(column(statement.map_or(0, |it| ledger.resource.size_of(it))));
    }
}
