//! The facts about a statement, taken from Postgres's structures before it runs.

use super::{plan, portal};
use crate::pg::{Local, bytes, compat, global, items, raw, tag};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, CommandTag, ComputeQueryIdType, Node, PlannedStmt, Portal, QueryDesc};
use std::cell::Cell;
use std::ffi::c_char;
use std::ptr::null;
use traffic_control_core::connection::classifier::{Kind, LONGEST_MEMO, Text};
use traffic_control_core::model::{PatternKey, Subject};
use traffic_control_core::tags::{self, Syntax};

#[derive(Clone, Copy)]
pub struct Description {
    pub portal: Portal,
    /// The client's text. It lasts as long as the portal, which outlives the statement's abort.
    pub sql: *const c_char,
    /// The text of the `PREPARE`, or null. It lasts only until the statement starts to run.
    pub prepared: *const c_char,
    /// The statement's own start and length in the last of those; a length of zero is all the rest.
    pub span: (i32, i32),
    pub kind: Kind,
    /// Zero without a plan.
    pub plan_cost: f64,
    pub may_probe: bool,
}

impl Description {
    pub const NOTHING: Self = Self {
        portal: std::ptr::null_mut(),
        sql: null(),
        prepared: null(),
        span: (0, 0),
        kind: Kind { query_id: None, command: "", via_execute: false },
        plan_cost: 0.0,
        may_probe: false,
    };

    #[inline]
    pub fn text(&self) -> Text<'_> {
        /// The last message of many statements, and its length.
        static SCRIPT: Local<Cell<((usize, i64), usize)>> = Local(Cell::new(((0, 0), 0)));
        if self.sql.is_null() {
            return Text::default();
        }
        let mut message = None;
        // SAFETY: see the fields. A message is known by its address and the time it came.
        unsafe {
            let mut length = libc::strnlen(self.sql, LONGEST_MEMO + 1);
            if length > LONGEST_MEMO {
                message = (self.sql == global!(debug_query_string))
                    .then(|| (self.sql.addr(), raw::GetCurrentStatementStartTimestamp()));
                let (known, known_length) = SCRIPT.get();
                length = if message == Some(known) { known_length } else { libc::strlen(self.sql) };
                SCRIPT.set((message.unwrap_or_default(), length));
            }
            let sql = std::slice::from_raw_parts(self.sql.cast(), length);
            Text { sql, prepared: bytes(self.prepared), message }
        }
    }

    #[inline]
    pub fn subject(&self, user: pg_sys::Oid, syntax: Syntax) -> Subject {
        let key = PatternKey {
            user: user.to_u32(),
            database: global!(MyDatabaseId).to_u32(),
            query_id: self.kind.query_id.unwrap_or_else(|| self.fingerprint(syntax)),
            by_text: self.kind.query_id.is_none(),
        };
        Subject { key, plan_cost: self.plan_cost }
    }

    #[cold]
    fn fingerprint(&self, syntax: Syntax) -> i64 {
        let Text { sql, prepared, .. } = self.text();
        let whole = if prepared.is_empty() { sql } else { prepared };
        let [start, length] =
            [self.span.0, self.span.1].map(|number| usize::try_from(number).unwrap_or(0));
        let rest = whole.get(start..).unwrap_or(whole);
        let own = rest.get(..length).filter(|own| !own.is_empty()).unwrap_or(rest);
        tags::fingerprint(own, syntax) as i64
    }
}

#[inline]
pub fn command_name(command: CommandTag::Type) -> &'static str {
    if command == CommandTag::CMDTAG_SELECT {
        return "SELECT";
    }
    // SAFETY: the names are constants.
    std::str::from_utf8(unsafe { bytes(raw::GetCommandTagName(command)) }).unwrap_or_default()
}

/// The statement of a portal that has its plans.
#[inline]
pub fn portal(portal: Portal) -> Description {
    // SAFETY: the portal is running or ready to, and so are its plans.
    unsafe {
        let (sql, command, plans) = ((*portal).sourceText, (*portal).commandTag, (*portal).stmts);
        let cost = plan::cost(items(plans));
        let main = plan::main(plans)
            .map_or(Description::NOTHING, |main| planned(main, sql, command, cost));
        Description { portal, ..main }
    }
}

#[inline]
pub fn planned(
    plan: &PlannedStmt,
    sql: *const c_char,
    command: CommandTag::Type,
    plan_cost: f64,
) -> Description {
    let (query_id, command) = (compat::query_id(plan), command_name(command));
    Description {
        sql,
        span: (plan.stmt_location, plan.stmt_len),
        kind: Kind { query_id, command, via_execute: false },
        plan_cost,
        may_probe: plan.utilityStmt.is_null(),
        ..Description::NOTHING
    }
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

/// # Safety
/// `statement` is a utility statement, before or after parse analysis.
pub unsafe fn treatment(statement: *mut Node) -> Treatment {
    // SAFETY: the tag says what the node is.
    unsafe {
        match tag(statement) {
            T_TransactionStmt | T_VariableSetStmt | T_VariableShowStmt | T_DeallocateStmt
            | T_ClosePortalStmt | T_ListenStmt | T_UnlistenStmt => Treatment::Free,
            T_DiscardStmt | T_PrepareStmt | T_AlterSystemStmt => Treatment::FreeAndCostly,
            T_ConstraintsSetStmt => Treatment::LikeCommit,
            T_ExplainStmt if has_option(&*statement.cast(), b"analyze") => Treatment::ByPlan,
            T_ExplainStmt => Treatment::FreeAndCostly,
            T_CopyStmt if !(*statement.cast::<pg_sys::CopyStmt>()).query.is_null() => {
                Treatment::ByPlan
            }
            T_CreateTableAsStmt
                if !(*(*statement.cast::<pg_sys::CreateTableAsStmt>()).into).skipData =>
            {
                Treatment::ByPlan
            }
            T_ExecuteStmt => Treatment::Execute,
            T_DeclareCursorStmt => Treatment::Declare,
            T_FetchStmt => Treatment::Fetch,
            _ => Treatment::ByAverage,
        }
    }
}

/// Reads an option as `defGetBoolean` does, but leaves it to `EXPLAIN` to reject a bad value.
pub fn has_option(explain: &pg_sys::ExplainStmt, name: &[u8]) -> bool {
    // SAFETY: the options are `DefElem`s, and the tag says what a value is.
    unsafe {
        let option = items::<pg_sys::DefElem>(explain.options)
            .rfind(|option| bytes((**option).defname) == name);
        option.map(|option| (*option).arg).is_some_and(|value| match tag(value) {
            T_Integer => (*value.cast::<pg_sys::Integer>()).ival != 0,
            T_Boolean => (*value.cast::<pg_sys::Boolean>()).boolval,
            T_String => {
                let word = bytes((*value.cast::<pg_sys::String>()).sval);
                !word.eq_ignore_ascii_case(b"false") && !word.eq_ignore_ascii_case(b"off")
            }
            _ => true,
        })
    }
}

#[derive(Clone, Copy)]
pub struct Utility {
    pub description: Description,
    pub treatment: Treatment,
}

impl Utility {
    /// # Safety
    /// `statement` is a utility statement from `sql`, and has not begun to run.
    pub unsafe fn new(
        portal: Portal,
        statement: &PlannedStmt,
        sql: *const c_char,
        command: CommandTag::Type,
        treatment: Treatment,
    ) -> Self {
        let mut description = Description { portal, ..planned(statement, sql, command, 0.0) };
        // pg_stat_statements wipes the id.
        if description.kind.query_id.is_none()
            && treatment != Treatment::Execute
            && query_ids_are_on()
        {
            // SAFETY: the caller's promise.
            description.kind.query_id = Some(unsafe { compat::compute_utility_id(statement, sql) });
        }
        Self { description, treatment }
    }

    /// The statement, now that its plan is known.
    pub fn with_plan(&self, query: &QueryDesc) -> Description {
        let inner = portal::running(query).map(self::portal);
        // SAFETY: a query that is starting has a valid plan.
        let plan_cost = inner.map_or_else(
            || unsafe { plan::cost([query.plannedstmt].into_iter()) },
            |inner| inner.plan_cost,
        );
        let has_own_text =
            query.sourceText != self.description.sql && self.treatment != Treatment::Declare;
        let prepared = if has_own_text { query.sourceText } else { null() };
        self.around(inner, plan_cost, prepared)
    }

    /// The statement, given the query in it and the text of that query's `PREPARE`, if any.
    pub fn around(
        &self,
        inner: Option<Description>,
        plan_cost: f64,
        prepared: *const c_char,
    ) -> Description {
        let outer = Description { prepared, plan_cost, ..self.description };
        match inner.filter(|_| self.treatment == Treatment::Execute) {
            Some(Description { span, kind, may_probe, .. }) => {
                let kind = Kind { via_execute: true, ..kind };
                Description { span, kind, may_probe, ..outer }
            }
            None => outer,
        }
    }
}

fn query_ids_are_on() -> bool {
    global!(compute_query_id) != ComputeQueryIdType::COMPUTE_QUERY_ID_OFF as i32
}
