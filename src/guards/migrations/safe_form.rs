//! How to make the same change as a statement, without keeping queries waiting while it works.
#![expect(non_upper_case_globals, reason = "Postgres's names")]

use crate::pg::node::Node;
use pgrx::pg_sys::AlterTableType::*;
use pgrx::pg_sys::ConstrType::*;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{AlterTableCmd, AlterTableStmt, Constraint};

const REWRITE_ONLINE: &str = "Use a tool that rewrites a table online, such as pg_repack.";

pub fn of(statement: Node) -> Option<&'static str> {
    match statement.tag() {
        T_IndexStmt => Some("Use CREATE INDEX CONCURRENTLY, outside a transaction."),
        T_ReindexStmt => Some("Use REINDEX CONCURRENTLY, outside a transaction."),
        T_RefreshMatViewStmt => Some("Use REFRESH MATERIALIZED VIEW CONCURRENTLY."),
        T_VacuumStmt | T_ClusterStmt => Some(REWRITE_ONLINE),
        _ => statement.cast::<AlterTableStmt>()?.children(|it| it.cmds).find_map(of_action),
    }
}

fn of_action(action: Node<AlterTableCmd>) -> Option<&'static str> {
    Some(match action.subtype {
        AT_AddConstraint => match action.child(|it| it.def)?.cast::<Constraint>()?.contype {
            CONSTR_CHECK | CONSTR_FOREIGN => {
                "Add the constraint as NOT VALID, and run VALIDATE CONSTRAINT in a later transaction."
            }
            CONSTR_PRIMARY | CONSTR_UNIQUE => {
                "Use CREATE UNIQUE INDEX CONCURRENTLY, and then ADD CONSTRAINT ... USING INDEX."
            }
            _ => return None,
        },
        AT_SetNotNull => {
            "First add CHECK (... IS NOT NULL) as NOT VALID and validate it, so that SET NOT NULL needs no scan."
        }
        AT_AlterColumnType => {
            "Add a column of the new type, fill it in batches, and then swap the two."
        }
        AT_AddColumn => {
            "Add the column without a volatile default or a constraint, fill it in batches, and add those later."
        }
        AT_AttachPartition => {
            "First give the table the parent's indexes and a valid CHECK constraint for its bounds."
        }
        AT_DetachPartition => "Use DETACH PARTITION ... CONCURRENTLY, outside a transaction.",
        AT_SetTableSpace | AT_SetLogged | AT_SetUnLogged | AT_SetAccessMethod => REWRITE_ONLINE,
        _ => return None,
    })
}
