//! Each guard's side in Postgres: what its core asks of the host, its hooks, settings and views.

pub mod connections;
pub mod cpu;
pub mod disk;
mod holdings;
pub mod locks;
pub mod memory;
pub mod migrations;
pub mod plans;
pub mod pool;
pub mod snapshots;
pub mod wal;

use crate::call::Row;
use crate::pg::Local;
use crate::pg::node::Node;
use crate::pg::report::Fallible;
use crate::shmem::Allocator;
use pgrx::pg_sys::{self, ProcessUtilityContext, QueryDesc};
use std::cell::{Cell, RefCell};
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::guards::{Client, Guard, GuardSet};

/// Where Postgres calls a guard outside the core's `Guard` interface. Each function does nothing by
/// default. The connection's state is not borrowed, so these may call [`with_client`], and raise errors.
#[allow(unused_variables)]
pub trait InPostgres {
    /// For the postmaster, whenever it lays out shared memory.
    fn new(memory: &mut Allocator) -> Self;

    /// For the postmaster, while it loads the library: the guard's own settings and hooks.
    fn install() {}

    /// The end of a client's login, inside its transaction.
    fn at_login() -> Fallible<()> {
        Ok(())
    }

    /// For every plan, nested ones too, so it must cost next to nothing.
    fn at_executor_start(query: &QueryDesc) {}

    /// For every utility statement, nested ones too, once it has been admitted.
    fn before_utility(
        statement: Node<pg_sys::Node>,
        context: ProcessUtilityContext::Type,
    ) -> Fallible<()> {
        Ok(())
    }

    /// For every transaction but a login's, so it must cost next to nothing.
    fn before_commit() -> Fallible<()> {
        Ok(())
    }

    /// After each checkpoint of any process, with a statement or without.
    fn after_checkpoint() -> Fallible<()> {
        Ok(())
    }

    fn at_cursor(event: CursorEvent) {}

    /// Adds or replaces columns in the `activity` rows of these processes.
    fn add_to_activity(&self, rows: &mut [(ProcessId, Row)]) {}

    /// For `status.unavailable`: what the guard must do without.
    fn unavailable() -> Option<String> {
        None
    }
}

#[derive(Clone, Copy)]
pub enum CursorEvent {
    /// A later piece of a cursor is about to run.
    Runs,
    Closed,
}

/// Each module has a type `Guard`, which implements the core's `Guard` and [`InPostgres`].
macro_rules! guards {
    ($($name:ident),*) => {
        #[derive(Clone)]
        pub struct Guards { $(pub $name: $name::Guard),* }

        impl GuardSet for Guards {
            #[inline(always)]
            fn each(&mut self, mut visit: impl FnMut(&mut dyn Guard)) {
                $(visit(&mut self.$name);)*
            }
        }

        pub fn allocate(memory: &mut Allocator) {
            let guards = Guards { $($name: <$name::Guard as InPostgres>::new(memory)),* };
            FRESH.replace(memory.is_real().then_some(guards));
        }

        pub fn install(access: Access) {
            ACCESS.set(access);
            $($name::Guard::install();)*
        }

        pub fn at_login() -> Fallible<()> {
            Ok(())$(.and_then(|()| $name::Guard::at_login()))*
        }

        #[inline(always)]
        pub fn at_executor_start(query: &QueryDesc) {
            $($name::Guard::at_executor_start(query);)*
        }

        pub fn before_utility(statement: Node<pg_sys::Node>, context: ProcessUtilityContext::Type) -> Fallible<()> {
            Ok(())$(.and_then(|()| $name::Guard::before_utility(statement, context)))*
        }

        #[inline(always)]
        pub fn before_commit() -> Fallible<()> {
            Ok(())$(.and_then(|()| $name::Guard::before_commit()))*
        }

        pub fn after_checkpoint() -> Fallible<()> {
            Ok(())$(.and_then(|()| $name::Guard::after_checkpoint()))*
        }

        pub fn at_cursor(event: CursorEvent) {
            $($name::Guard::at_cursor(event);)*
        }

        pub fn add_to_activity(rows: &mut [(ProcessId, Row)]) {
            fresh().inspect(|guards| { $(guards.$name.add_to_activity(rows);)* });
        }

        pub fn unavailable() -> impl Iterator<Item = String> {
            [$($name::Guard::unavailable()),*].into_iter().flatten()
        }
    };
}

// `cpu` is last: a statement that pauses for another guard must not hold a turn.
guards!(connections, locks, migrations, snapshots, wal, plans, pool, memory, disk, cpu);

type Access = fn(&mut dyn FnMut(&mut Guards, &mut Client)) -> Fallible<()>;

static FRESH: Local<RefCell<Option<Guards>>> = Local(RefCell::new(None));
/// The driver is a layer above, and gives us this way to the connection.
static ACCESS: Local<Cell<Access>> = Local(Cell::new(|_| Ok(())));

/// The guards as the postmaster made them: with their shared memory, and nothing of this process's.
pub fn fresh() -> Option<Guards> {
    FRESH.borrow().clone()
}

/// Gives a guard's own hook this connection's guards, and then carries out what `visit` has decided.
/// `None` in a process that serves no client, and inside a call of `Guard`. It is too slow for every statement.
pub fn with_client<R>(visit: impl FnOnce(&mut Guards, &mut Client) -> R) -> Fallible<Option<R>> {
    let (mut visit, mut result) = (Some(visit), None);
    ACCESS.get()(&mut |guards, client| result = visit.take().map(|it| it(guards, client)))?;
    Ok(result)
}
