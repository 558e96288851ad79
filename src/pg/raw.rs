//! Postgres functions declared without pgrx's wrapper.
//!
//! The wrapper turns an error into a panic and loses most of its fields, and costs a `sigsetjmp`.
//! These are the functions whose errors a client may see, those on the path of every statement, and
//! those that pgrx lacks. One that can raise an error is called only in `report::catch`, or from
//! frames that own nothing to drop.

use pgrx::pg_sys::{
    CommandTag, Datum, DestReceiver, HeapTuple, Latch, List, MemoryContext, MemoryContextCallback,
    Node, Oid, ParamListInfo, PlannedStmt, ProcessUtilityContext, Query, QueryCompletion,
    QueryDesc, QueryEnvironment, RawParseMode, RawStmt, SPIPlanPtr, TimestampTz, TransactionId,
    TupleDesc,
};
use std::ffi::{c_char, c_int, c_long, c_void};

unsafe extern "C-unwind" {
    pub fn errstart(level: c_int, domain: *const c_char) -> bool;
    pub fn errcode(sqlstate: c_int) -> c_int;
    pub fn errmsg_internal(format: *const c_char, ...) -> c_int;
    pub fn errdetail_log(format: *const c_char, ...) -> c_int;
    pub fn errdetail_internal(format: *const c_char, ...) -> c_int;
    pub fn errhint(format: *const c_char, ...) -> c_int;
    pub fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
    pub fn geterrposition() -> c_int;
    pub fn errposition(position: c_int) -> c_int;
    pub fn internalerrposition(position: c_int) -> c_int;
    pub fn internalerrquery(query: *const c_char) -> c_int;
    pub fn pg_re_throw() -> !;
    pub fn ProcessInterrupts();
    pub fn WaitLatch(latch: *mut Latch, events: c_int, timeout: c_long, wait_event: u32) -> c_int;
    pub fn ResetLatch(latch: *mut Latch);
    pub fn AllocSetContextCreateInternal(
        parent: MemoryContext,
        name: *const c_char,
        least: usize,
        first_block: usize,
        largest_block: usize,
    ) -> MemoryContext;
    pub fn get_partition_ancestors(relation: Oid) -> *mut List;
    pub fn ParamsErrorCallback(data: *mut c_void);

    pub fn standard_planner(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        params: ParamListInfo,
    ) -> *mut PlannedStmt;
    pub fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    pub fn standard_ExecutorFinish(query: *mut QueryDesc);
    pub fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        text: *const c_char,
        read_only_tree: bool,
        context: ProcessUtilityContext::Type,
        params: ParamListInfo,
        environment: *mut QueryEnvironment,
        destination: *mut DestReceiver,
        completion: *mut QueryCompletion,
    );

    pub fn raw_parser(text: *const c_char, mode: RawParseMode::Type) -> *mut List;
    pub fn pg_analyze_and_rewrite_varparams(
        statement: *mut RawStmt,
        text: *const c_char,
        types: *mut *mut Oid,
        count: *mut c_int,
        environment: *mut QueryEnvironment,
    ) -> *mut List;
    pub fn pg_plan_queries(
        queries: *mut List,
        text: *const c_char,
        options: c_int,
        params: ParamListInfo,
    ) -> *mut List;

    pub fn GetUserId() -> Oid;
    pub fn GetTopTransactionIdIfAny() -> TransactionId;
    pub fn GetCurrentStatementStartTimestamp() -> TimestampTz;
    pub fn GetCommandTagName(tag: CommandTag::Type) -> *const c_char;
    pub fn RecoveryInProgress() -> bool;
    pub fn MemoryContextResetOnly(memory: MemoryContext);
    pub fn MemoryContextRegisterResetCallback(
        memory: MemoryContext,
        callback: *mut MemoryContextCallback,
    );

    pub fn disable_timeout(id: c_int, keep_indicator: bool);
    pub fn get_timeout_indicator(id: c_int, reset: bool) -> bool;
    pub fn enable_timeout_at(id: c_int, at: TimestampTz);

    pub fn SignalHandlerForConfigReload(signal: c_int);
    pub fn SignalHandlerForShutdownRequest(signal: c_int);
    pub fn die(signal: c_int);
    pub fn proc_exit(code: c_int) -> !;
    pub fn BackgroundWorkerInitializeConnection(
        database: *const c_char,
        user: *const c_char,
        flags: u32,
    );
    pub fn CommitTransactionCommand();
    pub fn XLogRegisterData(data: *const u8, length: u32);
    pub fn get_role_oid(name: *const c_char, missing_ok: bool) -> Oid;
    pub fn extract_query_dependencies(
        query: *mut Node,
        relations: &mut *mut List,
        others: &mut *mut List,
        has_row_security: &mut bool,
    );
    pub fn SPI_prepare(text: *const c_char, count: c_int, types: *mut Oid) -> SPIPlanPtr;
    pub fn SPI_execute_plan(
        plan: SPIPlanPtr,
        values: *mut Datum,
        nulls: *const c_char,
        read_only: bool,
        rows: c_long,
    ) -> c_int;
    pub fn SPI_getvalue(row: HeapTuple, shape: TupleDesc, column: c_int) -> *mut c_char;
}

/// `STATEMENT_TIMEOUT` in `TimeoutId`.
pub const STATEMENT_TIMEOUT: c_int = 3;
