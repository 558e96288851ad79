//! The facts that come from the catalogs, and are looked up only while a rule asks for them: a
//! statement's tables, and the roles of the login user.

use super::state;
use crate::pg::node::Node;
use crate::pg::{Local, catalog, relations, session};
use pgrx::pg_sys::{Oid, PlannedStmt};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use traffic_control_core::policy::rules::{RuleSet, TouchedTable};

/// Once the known sets have more tables than this, all are forgotten.
const MAX_KNOWN_TABLES: usize = 2048;

static NEEDS_ROLES: Local<Cell<bool>> = Local(Cell::new(false));
#[unsafe(link_section = ".data.every_statement")]
static NEEDS_TABLES: Local<Cell<bool>> = Local(Cell::new(false));
/// The core has the tables of some statement, which the next must replace.
#[unsafe(link_section = ".data.every_statement")]
static HAS_GIVEN_TABLES: Local<Cell<bool>> = Local(Cell::new(false));
static KNOWN: Local<RefCell<Known>> =
    Local(RefCell::new(Known { sets: BTreeMap::new(), tables: 0 }));

struct Known {
    /// The tables for each key that `tables_key` has given.
    sets: BTreeMap<u64, Rc<[TouchedTable]>>,
    tables: usize,
}

pub fn follow(rules: &RuleSet) {
    NEEDS_TABLES.set(rules.uses_tables());
    if NEEDS_ROLES.replace(rules.uses_memberships()) != rules.uses_memberships() {
        session::note_change();
    }
}

pub fn roles_of(login: Oid) -> Vec<String> {
    let roles = if NEEDS_ROLES.get() { catalog::roles_of(login) } else { Vec::new() };
    roles.into_iter().map(session::name_of).filter(|name| !name.is_empty()).collect()
}

/// A key for the tables of these plans, which is good until the next call. Zero stands for none.
#[inline(always)]
pub fn tables_key<'a, Plans: IntoIterator<Item = Node<'a, PlannedStmt>>>(
    plans: impl Fn() -> Plans,
) -> u64 {
    match NEEDS_TABLES.get() {
        false => 0,
        true => find_key(move |visit| {
            plans().into_iter().for_each(|plan| relations::for_each(plan, &mut *visit));
        }),
    }
}

#[inline(never)]
fn find_key(for_each_relation: impl Fn(&mut dyn FnMut(Oid))) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mix = |key: u64, word: u64| (key ^ word).wrapping_mul(ODD).rotate_left(32);
    let mut key = mix(0, catalog::table_changes());
    for_each_relation(&mut |relation| key = mix(key, relation.to_u32().into()));
    if !KNOWN.borrow().sets.contains_key(&key) {
        let mut relations = BTreeSet::new();
        for_each_relation(&mut |relation| relations.extend([relation.to_u32()]));
        let tables = look_up(relations);
        let mut known = KNOWN.borrow_mut();
        if known.tables > MAX_KNOWN_TABLES {
            *known = Known { sets: BTreeMap::new(), tables: 0 };
        }
        known.tables += tables.len().max(1);
        known.sets.insert(key, tables);
    }
    key
}

#[cold]
fn look_up(mut relations: BTreeSet<u32>) -> Rc<[TouchedTable]> {
    let parents = relations.iter().flat_map(|&it| catalog::parents_of(Oid::from_u32(it)));
    relations.extend(parents.map(Oid::to_u32).collect::<Vec<_>>());
    let names = relations.into_iter().filter_map(|it| catalog::relation_name(Oid::from_u32(it)));
    names.map(|(schema, name)| TouchedTable { schema, name }).collect()
}

pub fn tables(key: u64) -> Rc<[TouchedTable]> {
    KNOWN.borrow().sets.get(&key).cloned().unwrap_or_default()
}

/// Tells the core the tables of the statement that is about to begin.
#[inline(always)]
pub fn give_tables(key: u64) {
    if key != 0 || HAS_GIVEN_TABLES.get() {
        std::hint::cold_path();
        HAS_GIVEN_TABLES.set(key != 0);
        state::with(|it| it.classifier().set_tables(tables(key)));
    }
}
