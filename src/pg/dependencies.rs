//! What else goes when an object of the database is dropped.

use super::table_catalog::{Table, scan, valid};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{self, Oid, RelationRelationId, TriggerRelationId};
use std::collections::HashSet;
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
pub struct Object {
    catalog: Oid,
    oid: Oid,
    /// Zero for the whole object.
    column: i32,
}

/// A row of pg_depend.
#[repr(C, packed)]
#[derive(Clone, Copy)]
struct Dependency {
    dependent: Object,
    referenced: Object,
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

impl Object {
    pub fn table(table: Table) -> Self {
        Self::column(table, 0)
    }

    pub fn column(table: Table, column: i32) -> Self {
        Self { catalog: RelationRelationId, oid: table.oid, column }
    }

    pub fn part(table: Table, part: Part, name: &CStr) -> Option<Self> {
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
    fn locks(self) -> Option<Table> {
        let triggers = (TriggerRelationId, pg_sys::TriggerOidIndexId.into());
        Table::get(match self.catalog {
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
pub fn locked_by_dropping(named: &[Object], cascades: bool) -> Option<Vec<Table>> {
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
    let is_going = |it: &Object| going.contains(it) || going.contains(&Object { column: 0, ..*it });
    needing.iter().all(is_going).then_some(locked)
}
