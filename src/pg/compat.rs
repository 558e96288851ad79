//! Everything that differs between Postgres 15, 16, 17 and 18.

use super::node::Node;
use super::report::{Fallible, catch};
use super::{NextHook, global, hook};
use pgrx::pg_sys::{self, PlannedStmt, Query, QueryDesc, ScanDirection};
use std::ffi::{CStr, c_void};

/// Before 18, the planner adds a huge cost to a node that an `enable_*` setting forbids.
pub const COSTS_MAY_HOLD_A_PENALTY: bool =
    cfg!(any(feature = "pg15", feature = "pg16", feature = "pg17"));

unsafe extern "C-unwind" {
    #[cfg(any(feature = "pg15", feature = "pg16", feature = "pg17"))]
    fn standard_ExecutorRun(
        query: *mut QueryDesc,
        direction: ScanDirection::Type,
        count: u64,
        once: bool,
    );
    #[cfg(not(any(feature = "pg15", feature = "pg16", feature = "pg17")))]
    fn standard_ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64);

    #[cfg(feature = "pg15")]
    fn ExecCheckRTPerms(tables: *mut pg_sys::List, raise: bool) -> bool;
    #[cfg(not(feature = "pg15"))]
    fn ExecCheckPermissions(
        tables: *mut pg_sys::List,
        permissions: *mut pg_sys::List,
        raise: bool,
    ) -> bool;
}

/// What an `ExecutorRun` hook does, without the parameters that come and go.
pub trait AroundRun {
    /// Whether to leave out [`Self::around`], and even the stack frame for it.
    fn stands_aside() -> bool;

    /// # Safety
    /// As for `ExecutorRun`; `next` runs the rest of the chain.
    unsafe fn around(query: *mut QueryDesc, count: u64, next: impl FnOnce());
}

macro_rules! executor_run_hook {
    ($($extra:ident: $type:ty)?) => {
        pub fn hook_executor_run<Hook: AroundRun>() {
            #[unsafe(link_section = ".data.every_statement")]
            static NEXT: NextHook<pg_sys::ExecutorRun_hook_type> = NextHook::none();

            #[unsafe(link_section = ".text.every_statement")]
            unsafe extern "C-unwind" fn run<Hook: AroundRun>(
                query: *mut QueryDesc,
                direction: ScanDirection::Type,
                count: u64,
                $($extra: $type)?
            ) {
                // SAFETY: passes on the arguments that Postgres gave.
                unsafe {
                    match Hook::stands_aside() {
                        true => NEXT.get().unwrap_or(standard_ExecutorRun)(query, direction, count, $($extra)?),
                        false => run_around::<Hook>(query, direction, count, $($extra)?),
                    }
                }
            }

            #[inline(never)]
            #[unsafe(link_section = ".text.every_statement")]
            unsafe fn run_around<Hook: AroundRun>(
                query: *mut QueryDesc,
                direction: ScanDirection::Type,
                count: u64,
                $($extra: $type)?
            ) {
                // SAFETY: passes on the arguments that Postgres gave.
                unsafe {
                    let next = NEXT.get().unwrap_or(standard_ExecutorRun);
                    Hook::around(query, count, move || next(query, direction, count, $($extra)?));
                }
            }

            hook!(ExecutorRun_hook, run::<Hook>, NEXT);
        }
    };
}
#[cfg(any(feature = "pg15", feature = "pg16", feature = "pg17"))]
executor_run_hook!(once: bool);
#[cfg(not(any(feature = "pg15", feature = "pg16", feature = "pg17")))]
executor_run_hook!();

/// As `pg_stat_statements` shows it. It is unsigned before 18.
#[allow(clippy::unnecessary_cast)]
#[inline]
pub fn query_id(statement: &PlannedStmt) -> i64 {
    statement.queryId as i64
}

#[allow(clippy::unnecessary_cast)]
#[inline]
pub fn id_of_query(query: &Query) -> i64 {
    query.queryId as i64
}

/// The id that parse analysis gives to a utility statement from `text`; zero if ids are off.
#[allow(clippy::unnecessary_cast)]
pub fn compute_utility_id(statement: Node<PlannedStmt>, text: *const std::ffi::c_char) -> i64 {
    if global!(compute_query_id) == pg_sys::ComputeQueryIdType::COMPUTE_QUERY_ID_OFF as i32 {
        return 0;
    }
    let mut query = Query {
        type_: pg_sys::NodeTag::T_Query,
        commandType: pg_sys::CmdType::CMD_UTILITY,
        utilityStmt: statement.utilityStmt,
        stmt_location: statement.stmt_location,
        stmt_len: statement.stmt_len,
        ..Query::default()
    };
    let _only_15_hashes_the_text = text;
    // SAFETY: it reads the statement and its text, and writes only to `query`.
    unsafe {
        #[cfg(feature = "pg15")]
        pg_sys::JumbleQuery(&raw mut query, text);
        #[cfg(not(feature = "pg15"))]
        pg_sys::JumbleQuery(&raw mut query);
    }
    query.queryId as i64
}

/// Raises the error that executing the plan would, if the user may not use its tables.
///
/// Other libraries are not asked: they take the question for the start of a query. pgaudit would log
/// it, and keep pointers into the plan.
pub fn check_permissions(plan: &PlannedStmt) -> Fallible<bool> {
    // SAFETY: the lists belong to a whole plan, the closure owns nothing, and the hook is put back.
    unsafe {
        let hook = (&raw mut pg_sys::ExecutorCheckPerms_hook).replace(None);
        #[cfg(feature = "pg15")]
        let allowed = catch(|| ExecCheckRTPerms(plan.rtable, true));
        #[cfg(not(feature = "pg15"))]
        let allowed = catch(|| ExecCheckPermissions(plan.rtable, plan.permInfos, true));
        pg_sys::ExecutorCheckPerms_hook = hook;
        allowed
    }
}

pub fn schema_allows(schema: pg_sys::Oid, privilege: u32) -> bool {
    let (user, privilege) = (super::owners::current_user(), pg_sys::AclMode::from(privilege));
    // SAFETY: a catalog lookup.
    let answer = unsafe {
        #[cfg(feature = "pg15")]
        let answer = pg_sys::pg_namespace_aclcheck(schema, user, privilege);
        #[cfg(not(feature = "pg15"))]
        let answer = pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, user, privilege);
        answer
    };
    answer == pg_sys::AclResult::ACLCHECK_OK
}

/// What `REFRESH`, `REINDEX` and `CLUSTER` take. Before 17 it is for the owner alone.
#[cfg(any(feature = "pg15", feature = "pg16"))]
pub const MAINTAIN_PRIVILEGE: Option<u32> = None;
#[cfg(not(any(feature = "pg15", feature = "pg16")))]
pub const MAINTAIN_PRIVILEGE: Option<u32> = Some(pg_sys::ACL_MAINTAIN);

/// A setting's record, or null.
pub fn find_setting(name: &CStr) -> *mut pg_sys::config_generic {
    // SAFETY: searches the table of settings, which has that many entries.
    #[cfg(feature = "pg15")]
    unsafe {
        let all = std::slice::from_raw_parts(
            pg_sys::get_guc_variables(),
            pg_sys::GetNumConfigOptions() as usize,
        );
        let found = all.iter().find(|&&setting| CStr::from_ptr((*setting).name) == name);
        found.copied().unwrap_or(std::ptr::null_mut())
    }
    // SAFETY: searches the table of settings.
    #[cfg(not(feature = "pg15"))]
    unsafe {
        pg_sys::find_option(name.as_ptr(), false, true, pg_sys::DEBUG5 as i32)
    }
}

/// Of type `Extension`. From 17 it has a name of its own.
pub fn wait_event() -> u32 {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    return pg_sys::PG_WAIT_EXTENSION;
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    {
        static EVENT: std::sync::OnceLock<u32> = std::sync::OnceLock::new();
        // SAFETY: only processes with shared memory sleep.
        *EVENT.get_or_init(|| unsafe { pg_sys::WaitEventExtensionNew(c"TrafficControl".as_ptr()) })
    }
}

/// What `pg_stat_activity` is made from. The entries last until the transaction ends, or
/// the snapshot is cleared.
pub fn backends<'a>() -> impl Iterator<Item = &'a pg_sys::PgBackendStatus> {
    #[cfg(feature = "pg15")]
    use pg_sys::pgstat_fetch_stat_local_beentry as entry;
    #[cfg(not(feature = "pg15"))]
    use pg_sys::pgstat_get_local_beentry_by_index as entry;
    // SAFETY: takes this transaction's copy of the statuses.
    let count = unsafe { pg_sys::pgstat_fetch_stat_numbackends() };
    // SAFETY: the entries count from one.
    (1..=count).filter_map(|number| Some(&unsafe { entry(number).as_ref() }?.backendStatus))
}

/// Installs a signal handler in the way that Postgres does.
pub fn on_signal(signal: i32, handler: unsafe extern "C-unwind" fn(i32)) {
    // SAFETY: the handlers are Postgres's own.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16", feature = "pg17"))]
        pg_sys::pqsignal(signal, Some(handler));
        #[cfg(not(any(feature = "pg15", feature = "pg16", feature = "pg17")))]
        pg_sys::pqsignal_be(signal, Some(handler));
    }
}

/// The part of `max_connections` that ordinary users cannot have.
pub fn reserved_connections() -> i32 {
    #[cfg(feature = "pg15")]
    return global!(ReservedBackends);
    #[cfg(not(feature = "pg15"))]
    return global!(SuperuserReservedConnections) + global!(ReservedConnections);
}

/// The slots that are not reserved, or `None` for a member of `pg_use_reserved_connections` who can
/// have more. Needs a transaction.
pub fn slots_open_to(_user: pg_sys::Oid) -> Option<u32> {
    #[cfg(not(feature = "pg15"))]
    {
        const MAY_USE_RESERVED: pg_sys::Oid = pg_sys::Oid::from_u32(4550);
        // SAFETY: a catalog lookup.
        let may_use = || unsafe { pg_sys::has_privs_of_role(_user, MAY_USE_RESERVED) };
        if global!(ReservedConnections) > 0 && may_use() {
            return None;
        }
    }
    u32::try_from(global!(MaxConnections) - reserved_connections()).ok()
}

/// Differs from one of a process's transactions to the next. Zero outside one.
///
/// # Safety
/// `process` is an entry of the process array.
pub unsafe fn local_transaction_of(process: *const pg_sys::PGPROC) -> u32 {
    // SAFETY: reads one word of an entry that is never freed.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return (&raw const (*process).lxid).read_volatile();
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        return (&raw const (*process).vxid.lxid).read_volatile();
    }
}

pub type Visitor = unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut c_void) -> bool;

// From 16 these are macros around functions of a longer name.
unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    pub fn query_tree_walker(
        query: *mut Query,
        visit: Visitor,
        state: *mut c_void,
        flags: i32,
    ) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    pub fn expression_tree_walker(
        node: *mut pg_sys::Node,
        visit: Visitor,
        state: *mut c_void,
    ) -> bool;
}

pub const PARALLEL_MESSAGE_CONTEXT: &[u8] =
    if cfg!(not(any(feature = "pg15", feature = "pg16", feature = "pg17"))) {
        b"ProcessParallelMessages"
    } else {
        b"HandleParallelMessages"
    };

/// Without parallel workers, it only creates or resets its memory context.
pub fn handle_parallel_messages() {
    // SAFETY: it needs nothing but the top memory context.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16", feature = "pg17"))]
        pg_sys::HandleParallelMessages();
        #[cfg(not(any(feature = "pg15", feature = "pg16", feature = "pg17")))]
        pg_sys::ProcessParallelMessages();
    }
}

pub fn is_waiting_for_a_lock() -> bool {
    // SAFETY: reads a variable.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16", feature = "pg17"))]
        return pg_sys::IsWaitingForLock();
        #[cfg(not(any(feature = "pg15", feature = "pg16", feature = "pg17")))]
        return !pg_sys::GetAwaitedLock().is_null();
    }
}

pub fn holds_lock(tag: &pg_sys::LOCKTAG, mode: i32) -> bool {
    // SAFETY: searches this backend's own table of locks.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return pg_sys::LockHeldByMe(tag, mode);
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        return pg_sys::LockHeldByMe(tag, mode, false);
    }
}

/// From 18, a scan may have prepared reads and not started them. Others who want those pages wait.
pub fn submit_staged_io() {
    #[cfg(not(any(feature = "pg15", feature = "pg16", feature = "pg17")))]
    {
        unsafe extern "C-unwind" {
            fn pgaio_submit_staged();
        }
        // SAFETY: Postgres asks for this call before any wait in the middle of a batch.
        unsafe { pgaio_submit_staged() };
    }
}

/// What Postgres has received from the client and not yet read. It may stop counting at 255.
pub fn unread_client_bytes() -> Option<usize> {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    {
        unsafe extern "C-unwind" {
            fn pq_buffer_has_data() -> bool;
            fn pq_startmsgread();
            fn pq_is_reading_msg() -> bool;
            fn pq_getbyte() -> i32;
        }
        // SAFETY: only reading the bytes counts them, so a child does that, in its copy of the buffer.
        // It never reaches the socket, and raises no error.
        unsafe {
            let count = || {
                if !pq_is_reading_msg() {
                    pq_startmsgread();
                }
                (0..u8::MAX).take_while(|_| pq_buffer_has_data() && pq_getbyte() >= 0).count() as u8
            };
            if pq_buffer_has_data() {
                super::child::run(count).ok().map(usize::from)
            } else {
                Some(0)
            }
        }
    }
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    {
        unsafe extern "C-unwind" {
            fn pq_buffer_remaining_data() -> isize;
        }
        // SAFETY: reads two variables.
        usize::try_from(unsafe { pq_buffer_remaining_data() }).ok()
    }
}
