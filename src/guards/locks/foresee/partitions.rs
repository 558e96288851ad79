//! The locks that adding or removing a partition takes on the other tables of its foreign keys.

use super::Locks;
use crate::guards::locks::dependencies::ForeignKey;
use crate::guards::locks::table_catalog::Relation;
use pgrx::pg_sys::{AccessExclusiveLock, ShareLock, ShareRowExclusiveLock};

/// The tables on which a new partition of `parent` gets triggers for foreign keys.
pub fn linked_to(parent: Relation) -> Vec<Relation> {
    let referenced =
        ForeignKey::outgoing(parent).into_iter().flat_map(|key| with_partitions(key.to));
    referenced.chain(ForeignKey::incoming(parent).iter().map(|key| key.from)).collect()
}

fn with_partitions(table: Relation) -> impl Iterator<Item = Relation> {
    [table].into_iter().chain(table.partitions())
}

pub fn attach(locks: &mut Locks, parent: Relation, partition: Relation) {
    if partition.indexes().len() < parent.indexes().len() {
        return locks.add_after_index_build(linked_to(parent), ShareRowExclusiveLock);
    }
    locks.add(linked_to(parent), ShareRowExclusiveLock);
    // A key that the partition already has is merged with the parent's, which drops its triggers.
    let inherited = ForeignKey::outgoing(parent);
    let own = with_partitions(partition).flat_map(ForeignKey::outgoing);
    let merged = own.filter(|key| inherited.iter().any(|it| it.is_same_as(key)));
    locks.add(merged.flat_map(|key| with_partitions(key.to)), AccessExclusiveLock);
}

pub fn detach(locks: &mut Locks, partition: Relation) {
    let inherited = |key: &ForeignKey| key.is_inherited;
    let referring: Vec<_> =
        ForeignKey::incoming(partition).into_iter().filter(inherited).map(|key| key.from).collect();
    let referenced = ForeignKey::outgoing(partition).into_iter().filter(inherited);
    locks.add(referring.clone(), ShareLock);
    locks.add(referenced.flat_map(|key| with_partitions(key.to)), ShareRowExclusiveLock);
    locks.add(referring, AccessExclusiveLock);
}
