//! The locks of `DROP`, for tables, views, indexes and what belongs to a table.

use super::{Locks, TABLES_AND_VIEWS};
use crate::guards::locks::dependencies::{DbObject, Part, locked_by_dropping};
use crate::guards::locks::table_catalog::Name;
use crate::pg::node::Node;
use pgrx::pg_sys::ObjectType::*;
use pgrx::pg_sys::{self, AccessExclusiveLock, DropBehavior, DropStmt, List};
use std::ffi::CStr;

pub fn foresee(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<DropStmt>().filter(|it| !it.concurrent)?;
    let named = match statement.removeType {
        OBJECT_TABLE => relations(locks, statement, b"rp"),
        OBJECT_INDEX => relations(locks, statement, b"iI"),
        OBJECT_VIEW => relations(locks, statement, b"v"),
        OBJECT_MATVIEW => relations(locks, statement, b"m"),
        OBJECT_FOREIGN_TABLE => relations(locks, statement, b"f"),
        OBJECT_SEQUENCE => relations(locks, statement, b"S"),
        OBJECT_TRIGGER => return part(locks, statement, Part::Trigger),
        OBJECT_RULE => return part(locks, statement, Part::Rule),
        OBJECT_POLICY => return part(locks, statement, Part::Policy),
        _ => None,
    };
    add_dependents(locks, &named?, statement.behavior)
}

pub fn add_dependents(
    locks: &mut Locks,
    named: &[DbObject],
    behavior: DropBehavior::Type,
) -> Option<()> {
    locks.add(
        locked_by_dropping(named, behavior == DropBehavior::DROP_CASCADE)?,
        AccessExclusiveLock,
    );
    Some(())
}

fn names(statement: Node<'_, DropStmt>) -> impl Iterator<Item = Vec<&CStr>> {
    statement.children::<List, _>(|it| it.objects).map(|name| {
        let parts = name.children::<pg_sys::String, _>(|_| name.as_ptr());
        parts.filter_map(|part| part.c_str(|it| it.sval)).collect()
    })
}

fn relations(locks: &mut Locks, statement: Node<DropStmt>, kinds: &[u8]) -> Option<Vec<DbObject>> {
    let mut named = Vec::new();
    for parts in names(statement) {
        let name = Name::from_parts(&parts)?;
        if statement.missing_ok && name.is_missing() {
            continue;
        }
        let it = name.find().filter(|it| kinds.contains(&it.kind))?;
        (it.is_mine() || it.is_in_my_schema()).then_some(())?;
        let (indexed, parent) = (it.indexed(), it.parent());
        locks.add(indexed.into_iter().chain(parent).chain([it]), AccessExclusiveLock);
        locks.add(indexed.iter().flat_map(|table| table.partitions()), AccessExclusiveLock);
        named.push((it, parent));
    }
    let objects: Vec<_> = named.iter().map(|&(it, _)| DbObject::table(it)).collect();
    let defaults: Vec<_> =
        named.iter().filter_map(|(_, parent)| (*parent)?.default_partition()).collect();
    if !defaults.is_empty() {
        add_dependents(locks, &objects, statement.behavior)?;
        locks.add(defaults, AccessExclusiveLock);
    }
    Some(objects)
}

/// The grammar allows one name, whose last part is the object's own.
fn part(locks: &mut Locks, statement: Node<DropStmt>, part: Part) -> Option<()> {
    let parts = names(statement).next()?;
    let (name, table) = parts.split_last()?;
    let table = Name::from_parts(table)?.find()?;
    (table.is_mine() && TABLES_AND_VIEWS.contains(&table.kind)).then_some(())?;
    let cascades = statement.behavior == DropBehavior::DROP_CASCADE;
    let others = locked_by_dropping(&[DbObject::part(table, part, name)?], cascades)?;
    locks.add([table].into_iter().chain(others), AccessExclusiveLock);
    Some(())
}
