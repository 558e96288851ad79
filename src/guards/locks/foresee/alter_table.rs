//! The locks of `ALTER TABLE`: the table's, then those of each action in turn.
#![expect(non_upper_case_globals, reason = "Postgres's names")]

use super::drop::add_dependents;
use super::{Locks, TABLES, find, find_mine, kinds_altered_as, partitions};
use crate::guards::locks::dependencies::{DbObject, Part};
use crate::guards::locks::table_catalog::Relation;
use crate::guards::locks::table_locks::LockMode;
use crate::pg::commands;
use crate::pg::node::Node;
use pgrx::pg_sys::AlterTableType::*;
use pgrx::pg_sys::ConstrType::*;
use pgrx::pg_sys::{
    self, AccessExclusiveLock, AlterTableCmd, AlterTableStmt, ColumnDef, Constraint, DropBehavior,
    PartitionCmd, ShareLock, ShareRowExclusiveLock,
};

struct Alter {
    table: Relation,
    mode: LockMode,
    /// There is no `ONLY`.
    recurses: bool,
    builds_an_index: bool,
}

pub fn foresee(locks: &mut Locks, statement: Node) -> Option<()> {
    let statement = statement.cast::<AlterTableStmt>()?;
    let actions = || statement.children::<AlterTableCmd, _>(|it| it.cmds);
    let name = statement.child(|it| it.relation)?;
    let table = find_mine(name, kinds_altered_as(statement.objtype)?)?;
    (!actions().filter_map(partition_of).any(|it| it.concurrent)).then_some(())?;
    let alter = Alter {
        table,
        mode: commands::lock_mode_of(statement),
        recurses: name.inh,
        builds_an_index: actions().flat_map(constraints_of).any(needs_a_new_index),
    };
    locks.add([table], alter.mode);
    TABLES.contains(&table.kind).then_some(())?;
    actions().try_for_each(|action| alter.foresee(locks, action))
}

fn partition_of(action: Node<'_, AlterTableCmd>) -> Option<Node<'_, PartitionCmd>> {
    action.child(|it| it.def)?.cast()
}

/// The constraints that an action adds, alone or with a column.
fn constraints_of(action: Node<'_, AlterTableCmd>) -> impl Iterator<Item = Node<'_, Constraint>> {
    let definition = action.child(|it| it.def);
    let column = definition.and_then(Node::cast::<ColumnDef>);
    let of_column = column.into_iter().flat_map(|it| it.children(|it| it.constraints));
    definition.and_then(Node::cast).into_iter().chain(of_column)
}

fn needs_a_new_index(constraint: Node<Constraint>) -> bool {
    matches!(constraint.contype, CONSTR_PRIMARY | CONSTR_UNIQUE | CONSTR_EXCLUSION)
        && constraint.indexname.is_null()
}

/// The table that a new foreign key refers to, and its partitions.
fn referenced_by(key: Node<Constraint>) -> Option<impl Iterator<Item = Relation>> {
    let table = find(key.child(|it| it.pktable)?, TABLES).filter(|it| {
        it.allows(pg_sys::ACL_REFERENCES) || it.allows_on_a_column(pg_sys::ACL_REFERENCES)
    })?;
    Some([table].into_iter().chain(table.partitions()))
}

impl Alter {
    fn foresee(&self, locks: &mut Locks, action: Node<AlterTableCmd>) -> Option<()> {
        let Self { table, mode, .. } = *self;
        let name = action.c_str(|it| it.name);
        let column = || table.column(name?);
        // With IF EXISTS or IF NOT EXISTS, Postgres goes on to the next action.
        let if_skipped = action.missing_ok.then_some(());
        match action.subtype {
            AT_AddColumn => {
                let new = action.child(|it| it.def)?.cast::<ColumnDef>()?.c_str(|it| it.colname)?;
                if table.column(new).is_some() {
                    return if_skipped;
                }
                self.add_children(locks);
                constraints_of(action).try_for_each(|it| self.add_constraint(locks, it))?;
                if self.builds_an_index {
                    for key in constraints_of(action).filter(|it| it.contype == CONSTR_FOREIGN) {
                        locks.add_after_index_build(referenced_by(key)?, ShareRowExclusiveLock);
                    }
                }
            }
            AT_AddConstraint => self.add_constraint(locks, constraints_of(action).next()?)?,
            AT_ColumnDefault | AT_SetStorage => column().map(|_| self.add_children(locks))?,
            AT_SetNotNull if !column()?.is_not_null => self.add_children(locks),
            AT_DropNotNull if column()?.is_not_null => self.add_children(locks),
            AT_DropColumn => {
                let Some(column) = column() else { return if_skipped };
                self.add_children(locks);
                add_dependents(locks, &[DbObject::column(table, column.number)], action.behavior)?;
            }
            AT_AlterColumnType => {
                let constraints = DbObject::column(table, column()?.number).constraints()?;
                self.add_children(locks);
                add_dependents(locks, &constraints, DropBehavior::DROP_RESTRICT)?;
            }
            AT_DropConstraint => {
                locks.add(table.partitions(), mode);
                let Some(constraint) = DbObject::part(table, Part::Constraint, name?) else {
                    return if_skipped;
                };
                add_dependents(locks, &[constraint], action.behavior)?;
            }
            AT_AttachPartition | AT_DetachPartition => {
                table
                    .is_partitioned()
                    .then(|| locks.add(table.default_partition(), AccessExclusiveLock))?;
                let partition = find_mine(partition_of(action)?.child(|it| it.name)?, b"rpf")?;
                let expected = (action.subtype == AT_DetachPartition).then_some(table.oid);
                (partition.parent().map(|it| it.oid) == expected).then_some(())?;
                locks.add(
                    [partition].into_iter().chain(partition.partitions()),
                    AccessExclusiveLock,
                );
                match action.subtype {
                    AT_AttachPartition => partitions::attach(locks, table, partition),
                    _ => partitions::detach(locks, partition),
                }
            }
            _ => {}
        }
        Some(())
    }

    /// With plain inheritance, not every action goes further down than one level.
    fn add_children(&self, locks: &mut Locks) {
        match (self.recurses, self.table.is_partitioned()) {
            (true, true) => locks.add(self.table.partitions(), self.mode),
            (true, false) => locks.add(self.table.children(), self.mode),
            (false, _) => {}
        }
    }

    fn add_constraint(&self, locks: &mut Locks, constraint: Node<Constraint>) -> Option<()> {
        let partitions = || if self.recurses { self.table.partitions() } else { Vec::new() };
        match constraint.contype {
            CONSTR_CHECK if !constraint.is_no_inherit => self.add_children(locks),
            // Postgres builds indexes first, and the other table must not wait through that.
            CONSTR_FOREIGN if !self.builds_an_index => {
                locks.add(referenced_by(constraint)?, ShareRowExclusiveLock);
                locks.add(partitions(), self.mode);
            }
            _ if needs_a_new_index(constraint) => locks.add(partitions(), ShareLock),
            _ => {}
        }
        Some(())
    }
}
