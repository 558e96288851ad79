//! What depends on an object of the database: what is dropped with it, and a table's foreign keys.

use super::table_catalog::{Relation, scan, valid};
use crate::pg::encoding;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{self, Oid, RelationRelationId, TriggerRelationId};
use std::collections::{BTreeSet, HashSet};
use std::ffi::{CStr, c_char};

unsafe extern "C-unwind" {
    fn get_relation_constraint_oid(table: Oid, name: *const c_char, missing_ok: bool) -> Oid;
    fn get_rewrite_oid(table: Oid, name: *const c_char, missing_ok: bool) -> Oid;
    fn get_relation_policy_oid(table: Oid, name: *const c_char, missing_ok: bool) -> Oid;
}

const BY_DEPENDENT: (Oid, Oid) = (Oid::from_u32(2608), Oid::from_u32(2673));
const BY_REFERENCED: (Oid, Oid) = (Oid::from_u32(2608), Oid::from_u32(2674));
const CONSTRAINTS: Oid = Oid::from_u32(2606);
const RULES: Oid = Oid::from_u32(2618);
const POLICIES: Oid = Oid::from_u32(3256);

const NORMAL: u8 = b'n';
const INTERNAL: u8 = b'i';

#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct DbObject {
    catalog: Oid,
    oid: Oid,
    /// Zero for the whole object.
    column: i32,
}

/// A row of pg_depend.
#[repr(C, packed)]
#[derive(Clone, Copy)]
struct Dependency {
    dependent: DbObject,
    referenced: DbObject,
    kind: u8,
}

/// What belongs to a table, under a name of its own.
#[derive(Clone, Copy)]
pub enum Part {
    Constraint,
    Trigger,
    Rule,
    Policy,
}

impl DbObject {
    pub fn table(table: Relation) -> Self {
        Self::column(table, 0)
    }

    pub fn column(table: Relation, column: i32) -> Self {
        Self { catalog: RelationRelationId, oid: table.oid, column }
    }

    pub fn part(table: Relation, part: Part, name: &CStr) -> Option<Self> {
        let (table, name) = (table.oid, name.as_ptr());
        // SAFETY: catalog lookups by a C string.
        let (catalog, oid) = unsafe {
            match part {
                Part::Constraint => {
                    (CONSTRAINTS, guarded(|| get_relation_constraint_oid(table, name, true)))
                }
                Part::Trigger => (TriggerRelationId, pg_sys::get_trigger_oid(table, name, true)),
                Part::Rule => (RULES, guarded(|| get_rewrite_oid(table, name, true))),
                Part::Policy => (POLICIES, guarded(|| get_relation_policy_oid(table, name, true))),
            }
        };
        Some(Self { catalog, oid: valid(oid)?, column: 0 })
    }

    /// The constraints on a column, unless a view, trigger or policy keeps its type from changing.
    pub fn constraints(self) -> Option<Vec<Self>> {
        let mut users: Vec<_> = self.dependents().map(|it| it.dependent).collect();
        let is_fixed =
            users.iter().any(|it| [RULES, TriggerRelationId, POLICIES].contains(&it.catalog));
        users.retain(|it| it.catalog == CONSTRAINTS);
        (!is_fixed).then_some(users)
    }

    fn dependents(self) -> impl Iterator<Item = Dependency> {
        // SAFETY: the columns are those of the index.
        let rows =
            unsafe { scan::<Dependency>(BY_REFERENCED, &[(4, self.catalog), (5, self.oid)]) };
        rows.into_iter().filter(move |it| self.column == 0 || { it.referenced } == self)
    }

    fn dependencies(self) -> impl Iterator<Item = Dependency> {
        // SAFETY: the columns are those of the index.
        let rows = unsafe { scan::<Dependency>(BY_DEPENDENT, &[(1, self.catalog), (2, self.oid)]) };
        rows.into_iter().filter(move |it| { it.dependent } == self)
    }

    /// The object of which it is an internal part, as a rule is of its view.
    fn whole(self) -> Self {
        self.dependencies().find(|it| it.kind == INTERNAL).map_or(self, |it| it.referenced)
    }

    /// The table that dropping it locks. A foreign key has triggers on both of its tables.
    fn locks(self) -> Option<Relation> {
        let triggers = (TriggerRelationId, pg_sys::TriggerOidIndexId.into());
        Relation::get(match self.catalog {
            pg_sys::RelationRelationId => self.oid,
            pg_sys::TriggerRelationId => {
                // SAFETY: a row of pg_trigger starts with the trigger and its table.
                unsafe { scan::<[Oid; 2]>(triggers, &[(1, self.oid)]) }.first()?[1]
            }
            _ => return None,
        })
    }
}

/// The tables and views that dropping these locks, in `ACCESS EXCLUSIVE` mode. `None` if Postgres will
/// refuse, because one is part of something else, or something else needs it.
pub fn locked_by_dropping(named: &[DbObject], cascades: bool) -> Option<Vec<Relation>> {
    let (mut going, mut needing, mut locked) = (HashSet::new(), Vec::new(), Vec::new());
    let mut pending: Vec<_> = named.iter().rev().copied().collect();
    while let Some(object) = pending.pop() {
        if !going.insert(object) {
            continue;
        }
        locked.extend(object.locks());
        for Dependency { dependent, kind, .. } in object.dependents() {
            match kind {
                NORMAL if cascades => pending.push(dependent.whole()),
                NORMAL => needing.push(dependent),
                _ => pending.push(dependent),
            }
        }
    }
    let owners =
        named.iter().flat_map(|it| it.dependencies()).filter(|it| b"ieP".contains(&it.kind));
    needing.extend(owners.map(|it| it.referenced));
    // Whoever uses the others has locked their table.
    locked.retain(|it| b"rpvmf".contains(&it.kind));
    let is_going =
        |it: &DbObject| going.contains(it) || going.contains(&DbObject { column: 0, ..*it });
    needing.iter().all(is_going).then_some(locked)
}

pub struct ForeignKey {
    oid: Oid,
    pub from: Relation,
    pub to: Relation,
    /// Postgres made it for a partition, from a key of the partitioned table.
    pub is_inherited: bool,
    parent: Oid,
    is_valid: bool,
}

impl ForeignKey {
    /// The keys by which `table` refers to others.
    pub fn outgoing(table: Relation) -> Vec<Self> {
        Self::matching(table, |key| key.from)
    }

    /// The keys by which others refer to `table`.
    pub fn incoming(table: Relation) -> Vec<Self> {
        Self::matching(table, |key| key.to)
    }

    /// Leaves out the copies that a key has for the partitions of its other table.
    fn matching(table: Relation, end: fn(&Self) -> Relation) -> Vec<Self> {
        let dependents = DbObject::table(table).dependents().map(|it| it.dependent);
        let oids: BTreeSet<_> =
            dependents.filter(|it| it.catalog == CONSTRAINTS).map(|it| it.oid.to_u32()).collect();
        let keys = oids.iter().filter_map(|&oid| Self::get(oid.into()));
        keys.filter(|key| end(key).oid == table.oid && !oids.contains(&key.parent.to_u32()))
            .collect()
    }

    /// `None` for any other kind of constraint.
    fn get(oid: Oid) -> Option<Self> {
        let cache = pg_sys::SysCacheIdentifier::CONSTROID as i32;
        // SAFETY: these columns of pg_constraint are never null and are passed by value. The tuple is
        // held while it is read.
        let [from, to, parent, is_valid] = unsafe {
            let tuple = pg_sys::SearchSysCache1(cache, oid.into()).as_mut()?;
            let values = [c"conrelid", c"confrelid", c"conparentid", c"convalidated"].map(|name| {
                let column = pg_sys::get_attnum(CONSTRAINTS, name.as_ptr());
                pg_sys::SysCacheGetAttr(cache, tuple, column, &mut false).value() as u32
            });
            pg_sys::ReleaseSysCache(tuple);
            values
        };
        let (from, to) = (Relation::get(from.into())?, Relation::get(to.into())?);
        let (is_inherited, is_valid) = (parent != 0, is_valid != 0);
        Some(Self { oid, from, to, is_inherited, parent: parent.into(), is_valid })
    }

    /// Whether both are validated, and join the same columns to the same table.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let both_valid = self.is_valid && other.is_valid;
        both_valid && self.to.oid == other.to.oid && self.columns() == other.columns()
    }

    fn columns(&self) -> BTreeSet<String> {
        let key = DbObject { catalog: CONSTRAINTS, oid: self.oid, column: 0 };
        let columns = key.dependencies().map(|it| it.referenced).filter(|it| it.column > 0);
        // SAFETY: a catalog lookup, which gives a C string or null.
        let name = |it: DbObject| unsafe {
            encoding::from_database(pg_sys::get_attname(it.oid, it.column as i16, true))
        };
        columns.map(name).collect()
    }
}
