//! Reads the outline of a finished plan. It reads no catalog and raises no error.

use super::indexes::IndexName;
use crate::pg::encoding::from_database;
use crate::pg::{bytes, items, tag};
use pgrx::pg_sys::NodeTag::*;
use pgrx::pg_sys::{self, Alias, AppendRelInfo, Oid, Plan, PlannedStmt, RTEKind, RangeTblEntry};
use traffic_control_core::base::hash::stable_hash;
use traffic_control_core::guards::plans::OutlineNames;
use traffic_control_core::guards::plans::outline::{
    FromItem, IndexId, JoinMethod, Outline, OutlineBuilder, ScanAccess, ScanSet, TooLarge,
};

const MOST_NODES: usize = 2048;
const DEEPEST: usize = 100;
/// A sequential scan of a partition that costs no more is left out, so that an empty one changes nothing.
pub const TRIVIAL_COST: f64 = 100.0;

pub struct Recorded<'plan> {
    pub outline: Outline,
    /// For each of the outline's scans.
    pub aliases: Vec<&'plan Alias>,
    /// The tables and partitions that it reads.
    pub leaves: Vec<u32>,
    indexes: Vec<IndexName>,
}

impl Recorded<'_> {
    pub fn describe(&self) -> String {
        self.outline.describe(self)
    }
}

impl OutlineNames for Recorded<'_> {
    fn alias(&self, position: usize) -> String {
        // SAFETY: a C string of the plan.
        unsafe { from_database(self.aliases[position].aliasname) }
    }

    fn index(&self, index: IndexId) -> String {
        let found = self.indexes.iter().find(|it| it.id == index);
        // SAFETY: a name ends with a zero.
        found.map(|it| unsafe { from_database(it.name.data.as_ptr()) }).unwrap_or_default()
    }
}

/// # Safety
/// `entry` is in a valid range table.
pub unsafe fn item_of(entry: &RangeTblEntry) -> FromItem {
    // SAFETY: the caller's promise.
    let alias = unsafe { entry.eref.as_ref().map_or(&[][..], |it| bytes(it.aliasname)) };
    let table = if entry.rtekind == RTEKind::RTE_RELATION { entry.relid.to_u32() } else { 0 };
    FromItem { table, alias: stable_hash(&alias) as u32 }
}

/// `find_index` is told whether the index is a partition's.
///
/// # Safety
/// `planned` is a whole plan, which stays as it is for `'plan`.
pub unsafe fn record<'plan>(
    planned: &'plan PlannedStmt,
    find_index: &dyn Fn(Oid, bool) -> Option<IndexName>,
) -> Result<Recorded<'plan>, TooLarge> {
    // SAFETY: the caller's promise.
    unsafe {
        if items::<RangeTblEntry>(planned.rtable).len() > MOST_NODES {
            return Err(TooLarge);
        }
        let entries: Vec<_> = items::<RangeTblEntry>(planned.rtable).collect();
        let mut parents =
            vec![0; if planned.appendRelations.is_null() { 0 } else { entries.len() + 1 }];
        // The arms of a UNION ALL have no parent table, and go by their own names.
        for link in items::<AppendRelInfo>(planned.appendRelations).map(|it| &*it) {
            if link.parent_reloid != Oid::INVALID
                && let Some(parent) = parents.get_mut(link.child_relid as usize)
            {
                *parent = link.parent_relid as usize;
            }
        }
        let (builder, leaves, indexes) = Default::default();
        let mut walk =
            PlanWalk { entries, parents, find_index, builder, leaves, indexes, nodes: 0 };
        walk.builder.uses_jit = planned.jitFlags != 0;
        for tree in items::<Plan>(planned.subplans).chain([planned.planTree]) {
            walk.visit(tree, 0, &[])?;
        }
        let PlanWalk { entries, builder, leaves, indexes, .. } = walk;
        let (outline, places) = builder.finish()?;
        let aliases =
            places.iter().map(|place| (*entries[place - 1]).eref.as_ref().ok_or(TooLarge));
        Ok(Recorded { outline, aliases: aliases.collect::<Result<_, _>>()?, leaves, indexes })
    }
}

struct PlanWalk<'a> {
    entries: Vec<*mut RangeTblEntry>,
    /// By place in the range table, which counts from one. Zero unless the table is a partition or inherits.
    parents: Vec<usize>,
    find_index: &'a dyn Fn(Oid, bool) -> Option<IndexName>,
    builder: OutlineBuilder,
    leaves: Vec<u32>,
    indexes: Vec<IndexName>,
    nodes: usize,
}

impl PlanWalk<'_> {
    /// Returns the scans under `node`. `given` are the parameters that nested loops around it set.
    ///
    /// # Safety
    /// `node` is null or a node of the plan.
    unsafe fn visit(
        &mut self,
        node: *mut Plan,
        depth: usize,
        given: &[i32],
    ) -> Result<ScanSet, TooLarge> {
        // SAFETY: the caller's promise. The tag says what the node is.
        unsafe {
            let Some(plan) = node.as_ref() else { return Ok(0) };
            self.nodes += 1;
            if self.nodes > MOST_NODES || depth > DEEPEST {
                return Err(TooLarge);
            }
            let mut visit_all = |list| {
                items(list).try_fold(0, |all, it| Ok(all | self.visit(it, depth + 1, given)?))
            };
            let method = match tag(node) {
                T_Append => return visit_all((*node.cast::<pg_sys::Append>()).appendplans),
                T_MergeAppend => {
                    return visit_all((*node.cast::<pg_sys::MergeAppend>()).mergeplans);
                }
                T_SubqueryScan => {
                    return self.visit(
                        (*node.cast::<pg_sys::SubqueryScan>()).subplan,
                        depth + 1,
                        &[],
                    );
                }
                T_SeqScan
                | T_IndexScan
                | T_IndexOnlyScan
                | T_BitmapHeapScan
                | T_SampleScan
                | T_TidScan
                | T_TidRangeScan
                | T_FunctionScan
                | T_TableFuncScan
                | T_ValuesScan
                | T_CteScan
                | T_NamedTuplestoreScan
                | T_WorkTableScan
                | T_ForeignScan
                | T_CustomScan => {
                    return self.scan(node, given);
                }
                T_NestLoop => Some(JoinMethod::NestedLoop),
                T_HashJoin => Some(JoinMethod::Hash),
                T_MergeJoin => Some(JoinMethod::Merge),
                other => {
                    self.builder.is_parallel |= matches!(other, T_Gather | T_GatherMerge);
                    None
                }
            };
            // Any other node is the top of a subquery, to which the parameters are like constants.
            let is_part_of_join =
                method.is_some() || matches!(tag(node), T_Memoize | T_Material | T_Hash | T_Result);
            let mut given = if is_part_of_join { given.to_vec() } else { Vec::new() };
            let outer = self.visit(plan.lefttree, depth + 1, &given)?;
            if tag(node) == T_NestLoop {
                let set =
                    items::<pg_sys::NestLoopParam>((*node.cast::<pg_sys::NestLoop>()).nestParams);
                given.extend(set.map(|it| (*it).paramno));
            }
            let inner = self.visit(plan.righttree, depth + 1, &given)?;
            Ok(method.map_or(outer | inner, |method| self.builder.join(outer, inner, method)))
        }
    }

    /// # Safety
    /// `node` is a scan of the plan.
    unsafe fn scan(&mut self, node: *mut Plan, given: &[i32]) -> Result<ScanSet, TooLarge> {
        // SAFETY: the caller's promise. The tag says what the node is.
        unsafe {
            let own_place = (*node.cast::<pg_sys::Scan>()).scanrelid as usize;
            let parent_of = |place: &usize| self.parents.get(*place).copied().filter(|it| *it != 0);
            let place =
                std::iter::successors(Some(own_place), parent_of).take(DEEPEST).last().unwrap_or(0);
            let entry_at = |place: usize| self.entries.get(place.wrapping_sub(1)).map(|it| &**it);
            // A join that a foreign server makes has no entry.
            let (Some(own), Some(named)) = (entry_at(own_place), entry_at(place)) else {
                return Ok(0);
            };
            let (item, is_partition) = (item_of(named), place != own_place);
            if item.table != 0 {
                self.leaves.push(own.relid.to_u32());
            }
            let mut accesses = Vec::new();
            let mut add = |access: fn(IndexId) -> ScanAccess, index: Oid| {
                if let Some(index) = (self.find_index)(index, is_partition) {
                    accesses.push(access(index.id));
                    if self.indexes.iter().all(|it| it.id != index.id) {
                        self.indexes.push(index);
                    }
                }
            };
            match tag(node) {
                T_IndexScan => add(ScanAccess::Index, (*node.cast::<pg_sys::IndexScan>()).indexid),
                T_IndexOnlyScan => {
                    add(ScanAccess::Index, (*node.cast::<pg_sys::IndexOnlyScan>()).indexid)
                }
                T_BitmapHeapScan => bitmap_indexes((*node).lefttree)
                    .into_iter()
                    .for_each(|it| add(ScanAccess::Bitmap, it)),
                T_SeqScan if !is_partition || (*node).total_cost > TRIVIAL_COST => {
                    accesses.push(ScanAccess::Sequential)
                }
                _ => {}
            }
            let uses_given =
                given.iter().any(|&it| it >= 0 && super::raw::bms_is_member(it, (*node).extParam));
            for access in accesses {
                let scan = self.builder.scan(item, place, Some(access))?;
                if uses_given && access != ScanAccess::Sequential {
                    self.builder.mark_as_lookup(scan);
                }
            }
            self.builder.scan(item, place, None)
        }
    }
}

/// # Safety
/// `node` is the input of a bitmap heap scan.
unsafe fn bitmap_indexes(node: *mut Plan) -> Vec<Oid> {
    let (mut pending, mut indexes) = (vec![node], Vec::new());
    while let Some(node) = pending.pop() {
        // SAFETY: the caller's promise. The tag says what the node is.
        unsafe {
            match tag(node) {
                T_BitmapIndexScan => {
                    indexes.push((*node.cast::<pg_sys::BitmapIndexScan>()).indexid)
                }
                T_BitmapAnd => {
                    pending.extend(items::<Plan>((*node.cast::<pg_sys::BitmapAnd>()).bitmapplans))
                }
                T_BitmapOr => {
                    pending.extend(items::<Plan>((*node.cast::<pg_sys::BitmapOr>()).bitmapplans))
                }
                _ => {}
            }
        }
    }
    indexes
}
