//! The facts about a statement, taken from Postgres's structures before it runs.

use super::rule_facts::tables_key;
use super::source::SourceText;
use crate::pg::node::Node;
use crate::pg::portal::{Portal, RunningPlan};
use crate::pg::{commands, compat, plan_cost};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CmdType, CommandTag, PlannedStmt};
use std::ffi::c_char;
use std::ptr::null;
use traffic_control_core::measure::description::Identity;

pub type Description = traffic_control_core::measure::description::Description<SourceText>;

/// The statement of a portal that has its plans.
#[cold]
pub fn portal(portal: Portal) -> Description {
    let description = plans(|| portal.plans(), portal.sourceText, portal.commandTag);
    Description { portal: portal.id(), ..description }
}

/// The same, for nearly every portal, without the loops.
#[inline(always)]
pub fn only_plan_of(portal: Portal, plan: Node<PlannedStmt>) -> Description {
    let description = plans(move || std::iter::once(plan), portal.sourceText, portal.commandTag);
    Description { portal: portal.id(), ..description }
}

/// Goes by the plan that the client wrote, rather than one that a rewrite rule added.
#[inline(always)]
pub fn plans<'a, Plans: Iterator<Item = Node<'a, PlannedStmt>>>(
    plans: impl Fn() -> Plans + Copy,
    sql: *const c_char,
    command: CommandTag::Type,
) -> Description {
    let Some(main) = plans().find(|plan| plan.canSetTag).or_else(|| plans().next()) else {
        return Description::default();
    };
    let (query_id, command) = (compat::query_id(&main), commands::name(command));
    Description {
        portal: 0,
        source: SourceText { sql, prepared: null(), span: (main.stmt_location, main.stmt_len) },
        identity: Identity { query_id, command, via_execute: false, tables: tables_key(plans) },
        plan_cost: plan_cost::of(plans()),
        may_probe: main.utilityStmt.is_null(),
    }
}

/// A query that is about to be planned.
#[inline(always)]
pub fn unplanned(query: Node<pg_sys::Query>, sql: *const c_char) -> (SourceText, Identity) {
    let command = match query.commandType {
        CmdType::CMD_INSERT => "INSERT",
        CmdType::CMD_UPDATE => "UPDATE",
        CmdType::CMD_DELETE => "DELETE",
        CmdType::CMD_MERGE => "MERGE",
        _ => "SELECT",
    };
    let source = SourceText { sql, prepared: null(), span: (query.stmt_location, query.stmt_len) };
    (source, Identity { query_id: compat::id_of_query(&query), command, ..Identity::default() })
}

/// How a utility statement is governed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Treatment {
    /// Never refused or delayed.
    Free,
    /// The same, and its CPU must not be put down to the statements around it.
    FreeAndCostly,
    /// The same, and it runs deferred triggers as a commit does.
    LikeCommit,
    /// Estimated by its pattern's average.
    ByAverage,
    /// Admitted when its plan starts, which is before it changes or sends anything.
    ByPlan,
    /// Like `ByPlan`, but it is the prepared statement that rules see.
    Execute,
    /// Like `ByPlan`, and later pieces follow.
    Declare,
    Fetch,
}

impl Treatment {
    pub fn of(statement: Node) -> Self {
        let makes_rows = |it: Node<pg_sys::CreateTableAsStmt>| {
            it.child(|it| it.into).is_some_and(|into| !into.skipData)
        };
        match statement.tag() {
            T_TransactionStmt | T_VariableSetStmt | T_VariableShowStmt | T_DeallocateStmt
            | T_ClosePortalStmt | T_ListenStmt | T_UnlistenStmt => Self::Free,
            T_DiscardStmt | T_PrepareStmt | T_AlterSystemStmt => Self::FreeAndCostly,
            T_ConstraintsSetStmt => Self::LikeCommit,
            T_ExplainStmt if commands::is_explain_with(statement, b"analyze") => Self::ByPlan,
            T_ExplainStmt => Self::FreeAndCostly,
            T_ExecuteStmt => Self::Execute,
            T_DeclareCursorStmt => Self::Declare,
            T_FetchStmt => Self::Fetch,
            _ if statement.cast::<pg_sys::CopyStmt>().is_some_and(|it| !it.query.is_null())
                || statement.cast().is_some_and(makes_rows) =>
            {
                Self::ByPlan
            }
            _ => Self::ByAverage,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Utility {
    pub description: Description,
    pub treatment: Treatment,
}

impl Utility {
    /// For a utility statement from `sql` that has not begun to run.
    pub fn new(
        planned: Node<PlannedStmt>,
        sql: *const c_char,
        command: CommandTag::Type,
        treatment: Treatment,
    ) -> Self {
        let mut description =
            Description { plan_cost: 0.0, ..plans(|| [planned].into_iter(), sql, command) };
        // pg_stat_statements wipes the id.
        if description.identity.query_id == 0 && treatment != Treatment::Execute {
            description.identity.query_id = compat::compute_utility_id(planned, sql);
        }
        Self { description, treatment }
    }

    /// The statement, while the query in it is planned from `text`.
    #[cold]
    pub fn while_planning(
        &self,
        query: Node<pg_sys::Query>,
        text: *const c_char,
    ) -> (SourceText, Identity) {
        let (source, identity) = unplanned(query, text);
        let inner = Description { source, identity, ..self.description };
        let prepared = if text == self.description.source.sql { null() } else { text };
        let whole = self.around(Some(inner), 0.0, prepared);
        (whole.source, whole.identity)
    }

    /// The statement, now that its plan is known.
    pub fn with_plan(&self, query: RunningPlan) -> Description {
        let inner = query.portal().map(portal);
        let plan_cost = inner.map_or_else(|| plan_cost::of(query.plan()), |inner| inner.plan_cost);
        let has_own_text =
            query.sourceText != self.description.source.sql && self.treatment != Treatment::Declare;
        let mut whole =
            self.around(inner, plan_cost, if has_own_text { query.sourceText } else { null() });
        if inner.is_none() {
            whole.identity.tables = tables_key(|| query.plan());
        }
        whole
    }

    /// The statement, given the query in it and the text of that query's `PREPARE`, if any.
    pub fn around(
        &self,
        inner: Option<Description>,
        plan_cost: f64,
        prepared: *const c_char,
    ) -> Description {
        let mut whole = Description { plan_cost, ..self.description };
        whole.source.prepared = prepared;
        whole.identity.tables = inner.map_or(0, |inner| inner.identity.tables);
        if let Some(inner) = inner.filter(|_| self.treatment == Treatment::Execute) {
            whole.identity = Identity { via_execute: true, ..inner.identity };
            (whole.source.span, whole.may_probe) = (inner.source.span, inner.may_probe);
        }
        whole
    }
}
