//! Has the planner make the joins of an outline, and no others.
//!
//! The planner checks each join, as it does for the orders that its genetic search tries. If it refuses
//! one, all are forgotten and it searches by itself.

use super::pass::Pass;
use super::raw;
use super::session::Methods;
use super::state::shielded;
use crate::pg::items;
use crate::pg::report::{Fallible, catch};
use pgrx::pg_sys::{
    self, AppendRelInfo, JoinPathExtraData, JoinType, List, PlannerInfo, RTEKind, RelOptInfo,
    RelOptKind, SpecialJoinInfo,
};
use std::cell::{Cell, RefCell};
use std::ptr::null_mut;
use traffic_control_core::guards::plans::outline::{JoinMethod, ScanSet};

/// The planner tries both sides of a join as the outer one, and keeps what looks cheaper. This notes its
/// calls for the wanted side, so that those alone can be made again.
#[derive(Default)]
pub struct Joins {
    wanted: Cell<Option<(*mut RelOptInfo, *mut RelOptInfo)>>,
    calls: RefCell<Vec<(JoinType::Type, SpecialJoinInfo, *mut List)>>,
}

impl Joins {
    /// # Safety
    /// The arguments are those of `set_join_pathlist_hook`.
    pub unsafe fn note(
        &self,
        outer: *mut RelOptInfo,
        inner: *mut RelOptInfo,
        kind: JoinType::Type,
        extra: &JoinPathExtraData,
    ) {
        if self.wanted.get() == Some((outer, inner))
            // SAFETY: the caller's promise. It is copied, since that of an inner join is on the stack.
            && let Some(special) = unsafe { extra.sjinfo.as_ref() }
        {
            self.calls.borrow_mut().push((kind, *special, extra.restrictlist));
        }
    }
}

/// `None` leaves the search to the planner.
///
/// # Safety
/// The arguments are those of `join_search_hook`. No frame up to Postgres owns anything to drop.
pub unsafe fn force(
    pass: &Pass,
    root: *mut PlannerInfo,
    inputs: *mut List,
) -> Option<*mut RelOptInfo> {
    // SAFETY: the caller's promise. Joins are forgotten as in `geqo_eval`; the hash is rebuilt on demand.
    unsafe {
        let known_before = items::<RelOptInfo>((*root).join_rel_list).len() as i32;
        let joined = shielded(|| join_all(pass, root, inputs));
        if joined.is_none()
            && items::<RelOptInfo>((*root).join_rel_list).len() as i32 > known_before
        {
            (*root).join_rel_list = pg_sys::list_truncate((*root).join_rel_list, known_before);
            (*root).join_rel_hash = null_mut();
        }
        joined
    }
}

/// # Safety
/// As for `force`.
unsafe fn join_all(
    pass: &Pass,
    root: *mut PlannerInfo,
    inputs: *mut List,
) -> Fallible<Option<*mut RelOptInfo>> {
    // SAFETY: the caller's promise.
    unsafe {
        let mut made: Vec<_> = items(inputs).map(|rel| (scans_in(pass, root, rel), rel)).collect();
        let sets: Vec<_> = made.iter().map(|it| it.0).collect();
        let Some(steps) = pass.outline.as_ref().and_then(|it| it.joins_of(&sets)) else {
            return Ok(None);
        };
        for step in steps {
            let find = |scans| made.iter().find(|it| it.0 == scans).map(|it| it.1);
            let Some((outer, inner)) = find(step.outer).zip(find(step.inner)) else {
                return Ok(None);
            };
            let Some(joined) = join(pass, root, outer, inner, step.method)? else {
                return Ok(None);
            };
            made.push((step.scans(), joined));
        }
        Ok(made.last().map(|it| it.1))
    }
}

/// # Safety
/// `outer` and `inner` have their paths, and no table in common.
unsafe fn join(
    pass: &Pass,
    root: *mut PlannerInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    method: JoinMethod,
) -> Fallible<Option<*mut RelOptInfo>> {
    let own = Methods::current();
    let methods = Methods {
        nested_loop: own.nested_loop && method == JoinMethod::NestedLoop,
        hash_join: own.hash_join && method == JoinMethod::Hash,
        merge_join: own.merge_join && method == JoinMethod::Merge,
        ..own
    };
    // SAFETY: the caller's promise. The last calls are those of `standard_join_search`, and the closures
    // own nothing. No path keeps a pointer to a `SpecialJoinInfo`.
    unsafe {
        pass.joins.wanted.set(Some((outer, inner)));
        let joined = pass.with_methods(methods, || raw::make_join_rel(root, outer, inner));
        pass.joins.wanted.set(None);
        let (calls, joined) = (pass.joins.calls.take(), joined?);
        if joined.is_null() || (*joined).pathlist.is_null() {
            return Ok(None);
        }
        if !calls.is_empty() && !pg_sys::is_dummy_rel(joined) {
            let either_way = ((*joined).pathlist, (*joined).partial_pathlist);
            ((*joined).pathlist, (*joined).partial_pathlist) = (null_mut(), null_mut());
            for (kind, mut special, conditions) in calls {
                let special = &raw mut special;
                pass.with_methods(methods, || {
                    raw::add_paths_to_joinrel(root, joined, outer, inner, kind, special, conditions)
                })?;
            }
            if !has_a_plain_path(joined) {
                ((*joined).pathlist, (*joined).partial_pathlist) = either_way;
            }
        }
        let is_last = pg_sys::bms_is_subset((*root).all_baserels, (*joined).relids);
        catch(|| {
            raw::generate_partitionwise_join_paths(root, joined);
            if !is_last {
                raw::generate_useful_gather_paths(root, joined, false);
            }
            raw::set_cheapest(joined);
        })?;
        Ok(Some(joined))
    }
}

/// Whether some path needs no parameters but those that `LATERAL` makes unavoidable.
///
/// # Safety
/// `rel` is one that the planner has made.
unsafe fn has_a_plain_path(rel: *mut RelOptInfo) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        items::<pg_sys::Path>((*rel).pathlist).any(|path| {
            (*path)
                .param_info
                .as_ref()
                .is_none_or(|it| pg_sys::bms_is_subset(it.ppi_req_outer, (*rel).lateral_relids))
        })
    }
}

/// The outline's scans that lie in an input of a join, also within its subqueries.
///
/// # Safety
/// `rel` is null or belongs to `root`, and has its paths.
unsafe fn scans_in(pass: &Pass, root: *mut PlannerInfo, rel: *mut RelOptInfo) -> ScanSet {
    let (mut scans, mut pending) = (0, vec![(root, rel)]);
    while let Some((root, rel)) = pending.pop() {
        // SAFETY: the caller's promise. The planner's arrays have that size, and null for what is no table.
        unsafe {
            let Some(rel) = rel.as_ref() else { continue };
            let at =
                |root: *mut PlannerInfo, place: usize| (root, *(*root).simple_rel_array.add(place));
            let places = |root: *mut PlannerInfo| 1..(*root).simple_rel_array_size.max(0) as usize;
            if rel.reloptkind == RelOptKind::RELOPT_JOINREL {
                let members =
                    places(root).filter(|&it| pg_sys::bms_is_member(it as i32, rel.relids));
                pending.extend(members.map(|it| at(root, it)));
                continue;
            }
            let entry = &**(*root).simple_rte_array.add(rel.relid as usize);
            if entry.rtekind != RTEKind::RTE_SUBQUERY {
                scans |= pass.position_of(entry.eref).map_or(0, |position| 1 << position);
            } else if entry.inh {
                let arms = items::<AppendRelInfo>((*root).append_rel_list)
                    .filter(|it| (**it).parent_relid == rel.relid);
                pending.extend(arms.map(|it| at(root, (*it).child_relid as usize)));
            } else if !rel.subroot.is_null() {
                let is_named = |it: &(_, *mut RelOptInfo)| {
                    it.1.as_ref().is_some_and(|it| it.reloptkind == RelOptKind::RELOPT_BASEREL)
                };
                pending.extend(places(rel.subroot).map(|it| at(rel.subroot, it)).filter(is_named));
            }
        }
    }
    scans
}
