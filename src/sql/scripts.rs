//! Guards `CREATE EXTENSION` and its updates, and lets `DROP EXTENSION` remove what is published.
//!
//! Postgres runs our scripts as a superuser, with the schema `traffic_control` on the search path,
//! whoever made that schema. Released scripts cannot change, so the library guards them. Each script
//! loads the library with its first function, which makes this work without the preload too.

use crate::pg::report::{Fallible, Report, boundary};
use crate::pg::table::with_catalog_path;
use crate::pg::{Local, bytes, global, raw, tag};
use crate::workers::publishing;
use pgrx::pg_sys::{self, NodeTag, Oid};
use pgrx::{PgSqlErrorCode, Spi};
use std::cell::Cell;
use std::ffi::{CStr, c_char};

const EXTENSION: &CStr = c"traffic_control";

static mut NEXT: pg_sys::ProcessUtility_hook_type = None;
static IS_SCHEMA_CHECKED: Local<Cell<bool>> = Local(Cell::new(false));

pub fn install() {
    // SAFETY: the hook is set once, as the library loads.
    unsafe { NEXT = (&raw mut pg_sys::ProcessUtility_hook).replace(Some(process_utility)) }
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn process_utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    params: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    output: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: passes on the arguments that Postgres gave, and the tag tells the node's type. The
    // statement's errors jump through this frame, which owns nothing.
    unsafe {
        let (next, node) = (NEXT.unwrap_or(raw::standard_ProcessUtility), (*statement).utilityStmt);
        let run =
            || next(statement, text, read_only, context, params, environment, output, completion);
        if !global!(creating_extension) {
            IS_SCHEMA_CHECKED.set(false);
            if tag(node) == NodeTag::T_DropStmt && drops_only_the_extension(&*node.cast()) {
                boundary(|| {
                    publishing::table::drop_with(extension());
                    Ok(())
                });
            }
        } else if boundary(check_schema_if_ours) && tag(node) == NodeTag::T_DoStmt {
            // The check trusts what a superuser owns, which `REASSIGN OWNED` may have handed over.
            return with_catalog_path(run);
        }
        run();
    }
}

/// Invalid if this database lacks it.
fn extension() -> Oid {
    // SAFETY: a catalog lookup, in a transaction.
    unsafe { pg_sys::get_extension_oid(EXTENSION.as_ptr(), true) }
}

/// Whether this is `DROP EXTENSION traffic_control`, without `CASCADE`.
fn drops_only_the_extension(drop: &pg_sys::DropStmt) -> bool {
    drop.removeType == pg_sys::ObjectType::OBJECT_EXTENSION
        && drop.behavior == pg_sys::DropBehavior::DROP_RESTRICT
        // SAFETY: the parser gives extensions as a list of one or more strings.
        && unsafe {
            let names = std::slice::from_raw_parts((*drop.objects).elements, (*drop.objects).length as usize);
            names.iter().any(|name| bytes((*name.ptr_value.cast::<pg_sys::String>()).sval) == EXTENSION.to_bytes())
        }
}

/// Returns whether the running script is ours. Fails if an ordinary role can put code in its schema.
fn check_schema_if_ours() -> Fallible<bool> {
    let is_ours = global!(CurrentExtensionObject) == extension();
    if !is_ours || IS_SCHEMA_CHECKED.get() {
        return Ok(is_ours);
    }
    // As bytes, since pgrx takes every database for UTF-8.
    let problems =
        with_catalog_path(|| Spi::get_one::<Vec<u8>>(include_str!("schema_problems.sql")));
    let problems = problems.unwrap_or_else(|error| Some(error.to_string().into()));
    if let Some(problems) = problems {
        let text = "Traffic Control: only superusers may control the schema traffic_control";
        return Err(Report::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, text)
            .detail(String::from_utf8_lossy(&problems))
            .hint("Drop the schema if the extension is not in it. Otherwise give it to a superuser, revoke CREATE on it, and drop the objects named.")
            .error());
    }
    IS_SCHEMA_CHECKED.set(true);
    Ok(true)
}
