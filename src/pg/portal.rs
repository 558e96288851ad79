//! Tells a client's own statement from those nested in something else, by the portal that runs it.
//!
//! Counting levels of hooks would not do: functions also run queries during parsing, planning, the
//! binding of parameters and the commit.

use super::node::Node;
use super::{bytes, global, raw};
use pgrx::pg_sys::{self, CommandDest, FetchStmt, PlannedStmt, PortalStatus, QueryDesc};
use std::ffi::c_void;
use std::ptr::fn_addr_eq;

/// Neither may be kept past the hook that got it.
pub type Portal<'a> = Node<'a, pg_sys::PortalData>;
pub type RunningPlan<'a> = Node<'a, QueryDesc>;

impl<'a> Portal<'a> {
    #[inline]
    pub fn active() -> Option<Self> {
        // SAFETY: the active portal outlives any hook that runs in it.
        unsafe { Self::new(global!(ActivePortal)) }
    }

    pub fn fetched_by(fetch: Node<'a, FetchStmt>) -> Option<Self> {
        // SAFETY: searches the table of portals, which no hook of ours changes.
        unsafe { Self::new(pg_sys::GetPortalByName(fetch.portalname)) }
    }

    #[inline]
    pub fn id(self) -> usize {
        self.as_ptr().expose_provenance()
    }

    /// A statement has several if rewrite rules add some, and none once they are released.
    #[inline]
    pub fn plans(self) -> impl DoubleEndedIterator<Item = Node<'a, PlannedStmt>> {
        self.children(|it| it.stmts)
    }

    #[inline]
    pub fn only_plan(self) -> Option<Node<'a, PlannedStmt>> {
        self.child(|it| it.stmts).filter(|list| list.length == 1).and_then(|_| self.plans().next())
    }

    /// Whether it keeps this query started between runs, as it does a plain `SELECT`.
    #[inline]
    pub fn reads_in_pieces(self, query: RunningPlan) -> bool {
        self.queryDesc == query.as_ptr()
    }

    /// Whether a Query or Execute message runs it, rather than a function or a commit.
    #[inline]
    pub fn is_run_by_client(self, query: RunningPlan) -> bool {
        let destination = query.child(|it| it.dest).map(|it| it.mydest);
        matches!(destination, Some(CommandDest::DestRemote | CommandDest::DestRemoteExecute))
            || self.sourceText == global!(debug_query_string)
            || self.is_named_in_error_context()
    }

    /// An Execute message names its portal in an error context, to show the parameters.
    #[inline(never)]
    fn is_named_in_error_context(self) -> bool {
        let of_parameters: unsafe extern "C-unwind" fn(_) = raw::ParamsErrorCallback;
        // SAFETY: the contexts belong to frames that are still running.
        let innermost = unsafe { Node::new(global!(error_context_stack)) };
        std::iter::successors(innermost, |context| context.child(|it| it.previous))
            .find(|it| it.callback.is_some_and(|callback| fn_addr_eq(callback, of_parameters)))
            .and_then(|context| context.child(|it| it.arg.cast::<pg_sys::ParamsErrorCbData>()))
            .is_some_and(|data| data.portalName == self.name)
    }

    pub fn ends_with(self, query: RunningPlan) -> bool {
        let last = self.plans().rfind(|plan| plan.utilityStmt.is_null());
        last.is_some_and(|plan| plan.as_ptr() == query.plannedstmt)
    }

    pub fn is_opening_for_client(self) -> bool {
        self.status == PortalStatus::PORTAL_DEFINED && self.visible
    }

    pub fn awaits_first_run(self) -> bool {
        self.status == PortalStatus::PORTAL_READY
            && self.holdStore.is_null()
            && !self.stmts.is_null()
            && self.child(|it| it.queryDesc).is_none_or(|query| !query.already_executed)
    }

    /// A function of the user's might be about to write, unless the transaction forbids that. So might
    /// a later statement of the same message.
    pub fn only_reads(self) -> bool {
        let reads = |plan: Node<PlannedStmt>| {
            plan.commandType == pg_sys::CmdType::CMD_SELECT
                && !plan.hasModifyingCTE
                && (plan.invalItems.is_null() || global!(XactReadOnly))
                && self.has_nothing_after(plan)
        };
        !self.stmts.is_null() && self.plans().all(reads)
    }

    fn has_nothing_after(self, plan: Node<PlannedStmt>) -> bool {
        // SAFETY: the text lasts as long as the portal.
        let text = unsafe { bytes(self.sourceText) };
        let end = usize::try_from(plan.stmt_location + plan.stmt_len).unwrap_or(0);
        let mut rest = text.iter().skip(end);
        plan.stmt_len == 0 || rest.all(|&byte| byte == b';' || byte.is_ascii_whitespace())
    }

    pub fn expected_rows(self) -> f64 {
        let tree = self.plans().next().and_then(|plan| plan.child(|it| it.planTree));
        tree.map_or(0.0, |tree| tree.plan_rows)
    }

    /// `closed` gets the portal when it goes, however that happens, just before it is freed.
    pub fn on_close(self, closed: unsafe extern "C-unwind" fn(*mut c_void)) {
        use pg_sys::MemoryContextCallback as Callback;
        // SAFETY: the callback lives in the memory whose end calls it.
        unsafe {
            let callback: *mut Callback =
                pg_sys::MemoryContextAllocZero(self.portalContext, size_of::<Callback>()).cast();
            ((*callback).func, (*callback).arg) = (Some(closed), self.as_ptr().cast());
            raw::MemoryContextRegisterResetCallback(self.portalContext, callback);
        }
    }
}

impl<'a> RunningPlan<'a> {
    #[inline]
    pub fn plan(self) -> Option<Node<'a, PlannedStmt>> {
        self.child(|it| it.plannedstmt)
    }

    /// The active portal, if this query is one of its own plans.
    #[inline]
    pub fn portal(self) -> Option<Portal<'a>> {
        Portal::active().filter(|portal| {
            portal.reads_in_pieces(self) || portal.plans().any(|it| it.as_ptr() == self.plannedstmt)
        })
    }

    /// Whether its last run gave all the rows that were asked for, so that there may be more.
    #[inline]
    pub fn gave(self, count: u64) -> bool {
        count > 0 && self.child(|it| it.estate).is_some_and(|state| state.es_processed == count)
    }
}
