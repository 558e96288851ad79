//! Foresees the table locks that a utility statement will take, in their order.
//!
//! The list may stop short, but must have nothing that Postgres would not take, and nothing for a user
//! who lacks the privilege. So each function here ends it with `None` at the first doubt, and leaves it
//! to Postgres to raise an error.

mod alter_table;
mod drop;
mod partitions;

use crate::guards::locks::table_catalog::{self, Name, Relation};
use crate::guards::locks::table_locks::{LockMode, TableLock};
use crate::pg::node::Node;
use crate::pg::{commands, compat, global, process};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::ObjectType::{self, *};
use pgrx::pg_sys::{
    self, AccessExclusiveLock, DefElem, DropBehavior, InvalidOid, RangeVar, ShareLock,
    ShareRowExclusiveLock,
};
use std::collections::HashSet;

/// Values of `relkind`.
const TABLES: &[u8] = b"rp";
const TABLES_AND_VIEWS: &[u8] = b"rpvmf";

type Foresight = fn(&mut Locks, Node) -> Option<()>;

/// A statement of a kind that can keep queries or DML waiting.
#[derive(Clone, Copy)]
pub struct DdlStatement<'a> {
    node: Node<'a>,
    foresight: Foresight,
    is_top_level: bool,
}

impl<'a> DdlStatement<'a> {
    pub fn new(node: Node<'a>, context: pg_sys::ProcessUtilityContext::Type) -> Option<Self> {
        let foresight: Foresight = match node.tag() {
            T_AlterTableStmt => alter_table::foresee,
            // Of the parts of a statement, only the foreign keys of CREATE TABLE lock anything new.
            _ if context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND => {
                return None;
            }
            T_DropStmt => drop::foresee,
            T_AlterSeqStmt => alter_sequence,
            T_LockStmt => lock,
            T_TruncateStmt => truncate,
            T_IndexStmt => create_index,
            T_CreateTrigStmt => create_trigger,
            T_CreateStmt => create_partition,
            T_ViewStmt => replace_view,
            T_RenameStmt => rename,
            T_AlterObjectSchemaStmt => set_schema,
            T_CreatePolicyStmt | T_AlterPolicyStmt | T_RuleStmt => policy_or_rule,
            T_RefreshMatViewStmt => refresh,
            T_ReindexStmt => reindex,
            T_ClusterStmt => cluster,
            _ => return None,
        };
        let is_top_level = context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
        Some(Self { node, foresight, is_top_level })
    }

    /// Whether Postgres goes straight to its locks. An event trigger may refuse it, or change anything.
    pub fn locks_first(self) -> bool {
        let is_allowed = match self.node.tag() {
            T_LockStmt => !self.is_top_level || process::is_in_transaction_block(),
            T_TruncateStmt => !global!(XactReadOnly),
            _ => !global!(XactReadOnly) && !commands::has_start_trigger(self.node),
        };
        is_allowed && !process::on_standby() && !process::is_in_parallel_mode()
    }

    /// Locks at the end of the list that block no writer are left to Postgres.
    pub fn locks(self) -> Locks {
        let mut locks = Locks::default();
        (self.foresight)(&mut locks, self.node);
        while locks.in_order.pop_if(|last| last.mode < ShareLock).is_some() {}
        locks
    }
}

#[derive(Default)]
pub struct Locks {
    pub in_order: Vec<TableLock>,
    /// Those of `in_order` that Postgres takes only after it has built an index. We wait until they
    /// are free and then give them back, so that their tables are not locked through the build.
    pub needed_later: Vec<TableLock>,
    known: HashSet<TableLock>,
}

impl Locks {
    fn add(&mut self, tables: impl IntoIterator<Item = Relation>, mode: LockMode) {
        let locks = tables.into_iter().map(|table| TableLock { table: table.oid, mode });
        self.in_order.extend(locks.filter(|&lock| self.known.insert(lock)));
    }

    fn add_after_index_build(
        &mut self,
        tables: impl IntoIterator<Item = Relation>,
        mode: LockMode,
    ) {
        let before = self.in_order.len();
        self.add(tables, mode);
        self.needed_later.extend(&self.in_order[before..]);
    }

    /// With its children, unless the statement says `ONLY`.
    fn add_tree(&mut self, table: Relation, name: Node<RangeVar>, mode: LockMode) {
        self.add([table], mode);
        if name.inh {
            self.add(table.descendants(), mode);
        }
    }
}

fn find(name: Node<RangeVar>, kinds: &[u8]) -> Option<Relation> {
    Name::of(name)?.find().filter(|table| kinds.contains(&table.kind))
}

fn find_mine(name: Node<RangeVar>, kinds: &[u8]) -> Option<Relation> {
    find(name, kinds).filter(|table| table.is_mine())
}

/// What `ALTER TABLE`, `ALTER VIEW` and so on accept.
fn kinds_altered_as(object: ObjectType::Type) -> Option<&'static [u8]> {
    Some(match object {
        OBJECT_TABLE => TABLES_AND_VIEWS,
        OBJECT_VIEW => b"v",
        OBJECT_MATVIEW => b"m",
        OBJECT_FOREIGN_TABLE => b"f",
        OBJECT_SEQUENCE => b"S",
        _ => return None,
    })
}

fn alter_sequence(locks: &mut Locks, statement: Node) -> Option<()> {
    let name = statement.cast::<pg_sys::AlterSeqStmt>()?.child(|it| it.sequence)?;
    locks.add([find_mine(name, b"S")?], ShareRowExclusiveLock);
    Some(())
}

fn lock(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::LockStmt>().filter(|it| !it.nowait)?;
    let privileges = pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE | pg_sys::ACL_TRUNCATE;
    for name in statement.children(|it| it.relations) {
        let table = find(name, b"rpv").filter(|it| it.allows(privileges))?;
        locks.add_tree(table, name, statement.mode as LockMode);
        // The tables under a view come next.
        TABLES.contains(&table.kind).then_some(())?;
    }
    Some(())
}

fn truncate(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::TruncateStmt>()?;
    for name in statement.children::<RangeVar, _>(|it| it.relations) {
        let table = find(name, TABLES).filter(|it| it.allows(pg_sys::ACL_TRUNCATE))?;
        locks.add_tree(table, name, AccessExclusiveLock);
        (name.inh || !table.is_partitioned()).then_some(())?;
    }
    (statement.behavior == DropBehavior::DROP_CASCADE).then_some(())?;
    loop {
        let so_far: Vec<_> =
            locks.in_order.iter().filter_map(|it| Relation::get(it.table)).collect();
        let more = Some(Relation::referring_to(&so_far)).filter(|more| !more.is_empty())?;
        let before = locks.in_order.len();
        for table in more {
            locks.add([table.allows(pg_sys::ACL_TRUNCATE).then_some(table)?], AccessExclusiveLock);
        }
        (locks.in_order.len() > before).then_some(())?;
    }
}

fn create_index(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::IndexStmt>().filter(|it| !it.concurrent)?;
    let name = statement.child(|it| it.relation)?;
    let table = find_mine(name, b"rpm")?;
    locks.add([table], ShareLock);
    name.inh.then(|| locks.add(table.partitions(), ShareLock))
}

fn create_trigger(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::CreateTrigStmt>()?;
    let table = find(statement.child(|it| it.relation)?, b"rpvf")?;
    table.allows(pg_sys::ACL_TRIGGER).then(|| locks.add([table], ShareRowExclusiveLock))?;
    statement.row.then(|| locks.add(table.partitions(), ShareRowExclusiveLock))
}

fn create_partition(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::CreateStmt>().filter(|it| !it.partbound.is_null())?;
    let name = Name::of(statement.child(|it| it.relation)?)?;
    (name.find_for_creation()? == InvalidOid).then_some(())?;
    let parent = find_mine(statement.children(|it| it.inhRelations).next()?, b"p")?;
    locks.add([parent].into_iter().chain(parent.default_partition()), AccessExclusiveLock);
    locks.add(partitions::linked_to(parent), ShareRowExclusiveLock);
    Some(())
}

fn replace_view(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::ViewStmt>().filter(|it| it.replace)?;
    // A view of a temporary table would be a new, temporary view.
    let name = Name::of(statement.child(|it| it.view)?)
        .filter(|_| !table_catalog::has_temporary_schema())?;
    let view = Relation::get(name.find_for_creation()?).filter(|it| it.kind == b'v')?;
    view.is_mine().then(|| locks.add([view], AccessExclusiveLock))
}

fn rename(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::RenameStmt>()?;
    let name = statement.child(|it| it.relation)?;
    let table = match statement.renameType {
        OBJECT_COLUMN => {
            locks.add_tree(find_mine(name, TABLES_AND_VIEWS)?, name, AccessExclusiveLock);
            return Some(());
        }
        OBJECT_TABCONSTRAINT | OBJECT_TRIGGER | OBJECT_RULE | OBJECT_POLICY => {
            find_mine(name, TABLES)?
        }
        object => find_mine(name, kinds_altered_as(object)?)
            .filter(|it| compat::schema_allows(it.schema, pg_sys::ACL_CREATE))?,
    };
    locks.add([table], AccessExclusiveLock);
    Some(())
}

fn set_schema(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::AlterObjectSchemaStmt>()?;
    let kinds = kinds_altered_as(statement.objectType)?;
    locks.add([find_mine(statement.child(|it| it.relation)?, kinds)?], AccessExclusiveLock);
    Some(())
}

fn policy_or_rule(locks: &mut Locks, statement: Node) -> Option<()> {
    let name = match statement.tag() {
        T_CreatePolicyStmt => statement.cast::<pg_sys::CreatePolicyStmt>()?.child(|it| it.table),
        T_AlterPolicyStmt => statement.cast::<pg_sys::AlterPolicyStmt>()?.child(|it| it.table),
        _ => statement.cast::<pg_sys::RuleStmt>()?.child(|it| it.relation),
    };
    locks.add([find_mine(name?, TABLES)?], AccessExclusiveLock);
    Some(())
}

fn refresh(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::RefreshMatViewStmt>().filter(|it| !it.concurrent)?;
    let view = find(statement.child(|it| it.relation)?, b"m")?;
    view.allows_maintenance().then(|| locks.add([view], AccessExclusiveLock))
}

/// Any other option may be `CONCURRENTLY`, or a mistake.
fn is_verbose(option: Node<DefElem>) -> bool {
    option.text(|it| it.defname) == b"verbose" && option.arg.is_null()
}

/// Partitioned tables are left out here and in `CLUSTER`: each partition gets a transaction of its own.
fn reindex(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::ReindexStmt>()?;
    let name = statement.child(|it| it.relation)?;
    statement.children(|it| it.params).all(is_verbose).then_some(())?;
    let (table, indexes) = match statement.kind {
        pg_sys::ReindexObjectType::REINDEX_OBJECT_INDEX => {
            find(name, b"i").and_then(|index| Some((index.indexed()?, vec![index])))?
        }
        _ => find(name, b"rm").map(|table| (table, table.indexes()))?,
    };
    table.allows_maintenance().then(|| locks.add([table], ShareLock))?;
    locks.add(indexes, AccessExclusiveLock);
    Some(())
}

fn cluster(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<pg_sys::ClusterStmt>()?;
    statement.children(|it| it.params).all(is_verbose).then_some(())?;
    let table = find(statement.child(|it| it.relation)?, b"rm")?;
    table.allows_maintenance().then(|| locks.add([table], AccessExclusiveLock))
}
