//! Identifies an index in a way that outlasts `REINDEX CONCURRENTLY`, and is the same in all partitions.

use crate::pg::{bytes, items, tag};
use pgrx::PgTupleDesc;
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, NameData, Oid, PlanState, QueryDesc, Relation};
use std::ptr::null_mut;
use traffic_control_core::base::hash::stable_hash;
use traffic_control_core::guards::plans::outline::IndexId;

#[derive(Clone, Copy)]
pub struct IndexName {
    pub id: IndexId,
    pub name: NameData,
}

/// Reads no catalog.
///
/// # Safety
/// `index` is an open index.
unsafe fn identify(index: Relation, is_of_partition: bool) -> IndexName {
    // SAFETY: the caller's promise. The descriptor is only borrowed.
    unsafe {
        let class = &*(*index).rd_rel;
        let hash = if is_of_partition {
            let columns = PgTupleDesc::from_pg_unchecked((*index).rd_att);
            let names: Vec<_> = columns.iter().map(|it| bytes(it.attname.data.as_ptr())).collect();
            let predicate = pg_sys::Anum_pg_index_indpred as i32;
            let is_whole = pg_sys::heap_attisnull((*index).rd_indextuple, predicate, null_mut());
            stable_hash(&(class.relam.to_u32(), names, is_whole))
        } else {
            stable_hash(&bytes(class.relname.data.as_ptr()))
        };
        IndexName { id: hash as IndexId, name: class.relname }
    }
}

/// For an index that the planner has locked.
pub fn look_up(index: Oid, is_of_partition: bool) -> Option<IndexName> {
    // SAFETY: in a transaction. The index is closed again, or else by the abort.
    unsafe {
        let relation = pg_sys::RelationIdGetRelation(index);
        relation.as_ref()?;
        let name = identify(relation, is_of_partition);
        pg_sys::RelationClose(relation);
        Some(name)
    }
}

/// The indexes that a running plan has open. A checkpoint may use these, though it may not read a catalog.
pub struct OpenIndexes(Vec<(u32, Relation)>);

impl OpenIndexes {
    /// # Safety
    /// The query has started, and does not end while the result is used.
    pub unsafe fn of(query: *mut QueryDesc) -> Self {
        let mut open = Vec::new();
        // SAFETY: the caller's promise. Each tag says what its node is, and each array has its length.
        unsafe {
            let mut pending: Vec<*mut PlanState> =
                items((*(*query).estate).es_subplanstates).collect();
            pending.push((*query).planstate);
            while let Some(node) = pending.pop() {
                let Some(state) = node.as_ref() else { continue };
                pending.extend([state.lefttree, state.righttree]);
                macro_rules! field {
                    ($type:ident.$field:ident) => {
                        (*node.cast::<pg_sys::$type>()).$field
                    };
                }
                let mut add_all = |inputs: *mut *mut PlanState, count: i32| {
                    pending.extend((0..count.max(0) as usize).map(|at| *inputs.add(at)));
                };
                match tag(node) {
                    T_IndexScanState => open.push(field!(IndexScanState.iss_RelationDesc)),
                    T_IndexOnlyScanState => open.push(field!(IndexOnlyScanState.ioss_RelationDesc)),
                    T_BitmapIndexScanState => {
                        open.push(field!(BitmapIndexScanState.biss_RelationDesc))
                    }
                    T_AppendState => {
                        add_all(field!(AppendState.appendplans), field!(AppendState.as_nplans))
                    }
                    T_MergeAppendState => add_all(
                        field!(MergeAppendState.mergeplans),
                        field!(MergeAppendState.ms_nplans),
                    ),
                    T_BitmapAndState => {
                        add_all(field!(BitmapAndState.bitmapplans), field!(BitmapAndState.nplans))
                    }
                    T_BitmapOrState => {
                        add_all(field!(BitmapOrState.bitmapplans), field!(BitmapOrState.nplans))
                    }
                    T_SubqueryScanState => pending.push(field!(SubqueryScanState.subplan)),
                    _ => {}
                }
            }
            let with_oid = |index: Relation| Some((index.as_ref()?.rd_id.to_u32(), index));
            let mut open: Vec<_> = open.into_iter().filter_map(with_oid).collect();
            open.sort_unstable();
            Self(open)
        }
    }

    /// `None` for an index of a partition that was pruned when the query started.
    pub fn find(&self, index: Oid, is_of_partition: bool) -> Option<IndexName> {
        let position = self.0.binary_search_by_key(&index.to_u32(), |it| it.0).ok()?;
        // SAFETY: see `of`.
        Some(unsafe { identify(self.0[position].1, is_of_partition) })
    }
}
