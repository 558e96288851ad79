//! The relations that a statement reads or writes.

use super::catalog::find_table;
use super::node::Node;
use pgrx::pg_sys::{self, InvalidOid, ObjectType, Oid, PlannedStmt, RangeTblEntry, RangeVar};

/// Those in its plan, views among them, or those that a utility statement names. Some may repeat.
pub fn for_each(plan: Node<PlannedStmt>, mut visit: impl FnMut(Oid)) {
    for entry in plan.children::<RangeTblEntry, _>(|it| it.rtable) {
        if entry.relid != InvalidOid {
            visit(entry.relid);
        }
    }
    if let Some(statement) = plan.child(|it| it.utilityStmt) {
        named_by(statement).into_iter().for_each(visit);
    }
}

fn named_by(statement: Node) -> Vec<Oid> {
    let mut names: Vec<Node<RangeVar>> = Vec::new();
    macro_rules! with_one_relation {
        ($($type:ident),*) => {$(
            names.extend(statement.cast::<pg_sys::$type>().and_then(|it| it.child(|it| it.relation)));
        )*};
    }
    with_one_relation!(CopyStmt, IndexStmt, ReindexStmt, ClusterStmt, RefreshMatViewStmt);
    with_one_relation!(AlterTableStmt, RenameStmt, AlterObjectSchemaStmt, CreateTrigStmt);
    if let Some(truncate) = statement.cast::<pg_sys::TruncateStmt>() {
        names.extend(truncate.children::<RangeVar, _>(|it| it.relations));
    } else if let Some(lock) = statement.cast::<pg_sys::LockStmt>() {
        names.extend(lock.children::<RangeVar, _>(|it| it.relations));
    } else if let Some(vacuum) = statement.cast::<pg_sys::VacuumStmt>() {
        let targets = vacuum.children::<pg_sys::VacuumRelation, _>(|it| it.rels);
        names.extend(targets.filter_map(|it| it.child(|it| it.relation)));
    } else if let Some(drop) = statement.cast() {
        return dropped_by(drop);
    }
    let find = |name: Node<RangeVar>| {
        find_table(name.text(|it| it.schemaname), name.text(|it| it.relname))
    };
    names.into_iter().filter_map(find).collect()
}

fn dropped_by(drop: Node<pg_sys::DropStmt>) -> Vec<Oid> {
    use ObjectType::*;
    let kinds = [OBJECT_TABLE, OBJECT_INDEX, OBJECT_VIEW, OBJECT_MATVIEW, OBJECT_FOREIGN_TABLE];
    if !kinds.contains(&drop.removeType) {
        return Vec::new();
    }
    // Each of these kinds is named by a list of strings.
    let find = |name: Node<pg_sys::List>| {
        let parts = name.children::<pg_sys::String, _>(|_| name.as_ptr());
        let mut parts = parts.rev().map(|part| part.text(|it| it.sval));
        let table = parts.next()?;
        find_table(parts.next().unwrap_or_default(), table)
    };
    drop.children(|it| it.objects).filter_map(find).collect()
}
