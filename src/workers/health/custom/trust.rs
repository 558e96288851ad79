//! Keeps a custom query from running other people's code with its role's privileges.
//!
//! Whoever owns a table can put a view in its place, or hang functions on its indexes, constraints and
//! column types. All of these run as the reader, and neither a read-only transaction nor a restricted
//! operation keeps them from reading secrets or signalling processes. So a function, operator,
//! domain, view or foreign table is used only if its owner has the role's privileges anyway. These
//! hooks exist only in the workers for custom metrics.

use crate::pg::owners::{self, Owned};
use crate::pg::report::{Fallible, Report, Thrown, boundary, catch};
use crate::pg::{Local, compat, raw, tag};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, FmgrHookEventType, NodeTag, ObjectAccessType, Oid};
use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

static ROLE: Local<Cell<Oid>> = Local(Cell::new(pg_sys::InvalidOid));
static IS_PARSING: Local<Cell<bool>> = Local(Cell::new(false));

static mut NEXT_PLANNER: pg_sys::planner_hook_type = None;
static mut NEXT_ACCESS: pg_sys::object_access_hook_type = None;
static mut NEXT_NEEDS_CALL: pg_sys::needs_fmgr_hook_type = None;
static mut NEXT_CALL: pg_sys::fmgr_hook_type = None;

pub fn install() {
    // SAFETY: hooks are set once, before this process runs a query.
    unsafe {
        NEXT_PLANNER = (&raw mut pg_sys::planner_hook).replace(Some(plan));
        NEXT_ACCESS = (&raw mut pg_sys::object_access_hook).replace(Some(access));
        NEXT_NEEDS_CALL = (&raw mut pg_sys::needs_fmgr_hook).replace(Some(needs_call));
        NEXT_CALL = (&raw mut pg_sys::fmgr_hook).replace(Some(call));
    }
}

pub fn begin_parsing(role: Oid) {
    ROLE.set(role);
    IS_PARSING.set(true);
}

pub fn end_parsing() {
    IS_PARSING.set(false);
}

/// Views are checked before planning, which may evaluate parts of them. Partitions show only after it.
unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    params: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: passes on the arguments that Postgres gave; both lists hold oids.
    boundary(|| unsafe {
        let mut named = null_mut();
        catch(|| {
            raw::extract_query_dependencies(query.cast(), &mut named, &mut null_mut(), &mut false)
        })?;
        check_relations(named)?;
        check_expressions(query)?;
        let next = NEXT_PLANNER.unwrap_or(raw::standard_planner);
        let planned = catch(|| next(query, text, options, params))?;
        check_relations((*planned).relationOids).map(|()| planned)
    })
}

/// Sees the functions and aggregates of every expression, built-in ones too.
unsafe extern "C-unwind" fn access(
    kind: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    if kind == ObjectAccessType::OAT_FUNCTION_EXECUTE {
        boundary(|| check_function(object).and_then(|()| check_domain_constraint(object)));
    }
    // SAFETY: passes on the arguments that Postgres gave.
    unsafe { NEXT_ACCESS.map(|next| next(kind, class, object, part, argument)) };
}

/// Returning true also stops the planner from inlining the function, which would hide it from our hooks.
unsafe extern "C-unwind" fn needs_call(function: Oid) -> bool {
    // SAFETY: passes on the argument that Postgres gave.
    function.to_u32() >= pg_sys::FirstNormalObjectId
        || unsafe { NEXT_NEEDS_CALL.is_some_and(|next| next(function)) }
}

/// Sees the calls that are in no expression, such as those of an operator class.
unsafe extern "C-unwind" fn call(
    event: FmgrHookEventType::Type,
    function: *mut pg_sys::FmgrInfo,
    private: *mut pg_sys::Datum,
) {
    // SAFETY: Postgres passes the function that it calls, and we pass that on.
    unsafe {
        let oid = (*function).fn_oid;
        if event == FmgrHookEventType::FHET_START {
            boundary(|| check_function(oid));
        }
        if let Some(next) = NEXT_CALL.filter(|_| NEXT_NEEDS_CALL.is_some_and(|needs| needs(oid))) {
            next(event, function, private);
        }
    }
}

/// # Safety
/// `relations` is null or a list of oids.
unsafe fn check_relations(relations: *mut pg_sys::List) -> Fallible<()> {
    // SAFETY: the caller's promise.
    let length = unsafe { relations.as_ref() }.map_or(0, |list| list.length as usize);
    for at in 0..length {
        // SAFETY: the list has `length` cells.
        match owners::relation(unsafe { (*(*relations).elements.add(at)).oid_value }) {
            Some((view, pg_sys::RELKIND_VIEW)) => check_owner("view", &view)?,
            Some((table, pg_sys::RELKIND_FOREIGN_TABLE)) => check_owner("foreign table", &table)?,
            _ => {}
        }
    }
    Ok(())
}

/// An operator or a domain can call a built-in function, such as `pg_terminate_backend`, with no function of its own.
#[derive(Default)]
struct Wrappers {
    operators: Vec<Oid>,
    domains: Vec<Oid>,
}

unsafe extern "C-unwind" fn find_wrappers(node: *mut pg_sys::Node, state: *mut c_void) -> bool {
    // SAFETY: the tag tells the node's type, and `state` is the one that `check_expressions` gave.
    unsafe {
        let found = &mut *state.cast::<Wrappers>();
        match tag(node) {
            NodeTag::T_Invalid => return false,
            NodeTag::T_Query => {
                return compat::query_tree_walker(node.cast(), find_wrappers, state, 0);
            }
            NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                found.operators.push((*node.cast::<pg_sys::OpExpr>()).opno);
            }
            NodeTag::T_ScalarArrayOpExpr => {
                (found.operators).push((*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno);
            }
            NodeTag::T_CoerceToDomain => {
                (found.domains).push((*node.cast::<pg_sys::CoerceToDomain>()).resulttype);
            }
            _ => {}
        }
        compat::expression_tree_walker(node, find_wrappers, state)
    }
}

/// # Safety
/// `query` is a whole query.
unsafe fn check_expressions(query: *mut pg_sys::Query) -> Fallible<()> {
    let mut found = Wrappers::default();
    // SAFETY: the caller's promise; the walk owns nothing.
    unsafe { catch(|| find_wrappers(query.cast(), (&raw mut found).cast())) }?;
    let mut operators = found.operators.into_iter().filter_map(owners::operator);
    operators.try_for_each(|operator| check_owner("operator", &operator))?;
    let mut domains = found.domains.into_iter().filter_map(owners::data_type);
    domains.try_for_each(|domain| check_owner("domain", &domain))
}

fn check_function(function: Oid) -> Fallible<()> {
    owners::function(function).map_or(Ok(()), |(function, _)| check_owner("function", &function))
}

/// The only expressions that run during parsing are the checks of domains, in the types of literals.
/// A column's owner chooses those types.
fn check_domain_constraint(function: Oid) -> Fallible<()> {
    match owners::function(function).filter(|_| IS_PARSING.get()) {
        Some((function, false)) => Err(deny(format!(
            "a domain's check calls \"{}\", which is not immutable",
            function.name()
        ))),
        _ => Ok(()),
    }
}

/// In a SECURITY DEFINER function, the object's owner must also have the definer's privileges.
fn check_owner(kind: &str, object: &Owned) -> Fallible<()> {
    let mut at_stake = [ROLE.get(), owners::current_user()].into_iter();
    let Some(role) = at_stake.find(|&role| !owners::has_privileges_of(object.owner, role)) else {
        return Ok(());
    };
    let (name, [owner, role]) = (object.name(), [object.owner, role].map(owners::role_name));
    Err(deny(format!(
        "{kind} \"{name}\" belongs to \"{owner}\", who lacks the privileges of \"{role}\"; \
         change its owner, or the metric's role"
    )))
}

fn deny(text: String) -> Thrown {
    Report::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, text).error()
}
