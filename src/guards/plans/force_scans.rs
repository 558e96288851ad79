//! Has the planner make a table's paths again, with only the accesses of an outline.

use super::pass::Pass;
use super::raw;
use super::record::TRIVIAL_COST;
use super::session::Methods;
use crate::pg::report::{Fallible, catch};
use crate::pg::{global, items};
use pgrx::pg_sys::NodeTag::{T_BitmapHeapScan, T_IndexOnlyScan, T_IndexScan, T_SeqScan};
use pgrx::pg_sys::{self, List, Path, PlannerInfo, RelOptInfo};
use std::ptr::null_mut;
use traffic_control_core::guards::plans::outline::{IndexId, Scan, ScanAccess};

/// # Safety
/// `rel` is a table for which the planner has just made its paths.
pub unsafe fn force(
    pass: &Pass,
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    is_partition: bool,
    scan: &Scan,
) -> Fallible<()> {
    let (table, accesses) = (scan.item.table, &scan.accesses);
    // SAFETY: the caller's promise. These are the calls of `set_plain_rel_pathlist`, and the closures
    // own nothing.
    unsafe {
        if !has_only_plain_paths(rel) {
            return Ok(());
        }
        let indexes = pass.note_indexes(rel, table, is_partition);
        if !pass.tables_forced.borrow().contains(&table) {
            pass.tables_forced.borrow_mut().push(table);
        }
        let indexes_for = |access: fn(IndexId) -> ScanAccess| {
            let allowed = indexes.iter().filter(|it| accesses.contains(&access(it.1)));
            allowed.fold(null_mut(), |list, it| pg_sys::lappend(list, it.0.cast()))
        };
        let (for_index_scans, for_bitmaps) =
            (indexes_for(ScanAccess::Index), indexes_for(ScanAccess::Bitmap));
        let sequential = move || raw::create_seqscan_path(root, rel, (*rel).lateral_relids, 0);
        let may_be_sequential = accesses.contains(&ScanAccess::Sequential)
            || (is_partition && catch(|| (*sequential()).total_cost)? <= TRIVIAL_COST);
        let own = Methods::current();
        let may_be_parallel = !(*rel).partial_pathlist.is_null();

        ((*rel).pathlist, (*rel).partial_pathlist) = (null_mut(), null_mut());
        // The planner needs one path without parameters, so a disabled sequential scan stays.
        let sequential_scan = own.sequential_scan && may_be_sequential;
        pass.with_methods(Methods { sequential_scan, ..own }, || {
            raw::add_path(rel, sequential());
            if may_be_sequential && may_be_parallel && (*rel).lateral_relids.is_null() {
                add_parallel_sequential_scan(root, rel);
            }
        })?;
        add_index_paths(pass, root, rel, [for_index_scans, for_bitmaps], scan.is_lookup)?;
        // The planner makes no bitmap for a condition that it takes to match every row.
        let has_bitmap =
            items::<Path>((*rel).pathlist).any(|it| (*it).pathtype == T_BitmapHeapScan);
        if !has_bitmap && for_index_scans.is_null() {
            add_index_paths(pass, root, rel, [for_bitmaps, null_mut()], scan.is_lookup)?;
        }
        if !may_be_parallel {
            (*rel).partial_pathlist = null_mut();
        }
        Ok(())
    }
}

/// `indexes` are those for index scans, and those for bitmaps.
///
/// # Safety
/// As for `force`.
unsafe fn add_index_paths(
    pass: &Pass,
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    indexes: [*mut List; 2],
    is_lookup: bool,
) -> Fallible<()> {
    let own = Methods::current();
    let methods = [Methods { bitmap_scan: false, ..own }, Methods { index_scan: false, ..own }];
    // SAFETY: the caller's promise. The table's indexes and rows are put back, also after an error.
    unsafe {
        let add = move |rows: f64| {
            indexes.into_iter().zip(methods).try_for_each(|(indexes, methods)| {
                let real = ((*rel).indexlist, (*rel).rows);
                ((*rel).indexlist, (*rel).rows) = (indexes, rows);
                let made = pass.with_methods(methods, || raw::create_index_paths(root, rel));
                ((*rel).indexlist, (*rel).rows) = real;
                made
            })
        };
        let mut lookups = Vec::new();
        if is_lookup {
            // The planner drops a lookup that seems to give as many rows as a scan without parameters.
            // So such scans are made to seem larger, and are then dropped themselves.
            let others = ((*rel).pathlist, (*rel).partial_pathlist);
            ((*rel).pathlist, (*rel).partial_pathlist) = (null_mut(), null_mut());
            add(2.0 * (*rel).rows)?;
            lookups
                .extend(items::<Path>((*rel).pathlist).filter(|it| !(**it).param_info.is_null()));
            ((*rel).pathlist, (*rel).partial_pathlist) = others;
        }
        match lookups.is_empty() {
            true => add((*rel).rows),
            false => catch(|| lookups.iter().for_each(|&it| raw::add_path(rel, it))),
        }
    }
}

/// Any other path may be the only right one: for `WHERE CURRENT OF`, a sample, a foreign table, another
/// extension's storage, or a table that is known to give no rows.
///
/// # Safety
/// As for `force`.
unsafe fn has_only_plain_paths(rel: *mut RelOptInfo) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let is_plain = |path: *mut Path| {
            matches!((*path).pathtype, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan)
        };
        !(*rel).pathlist.is_null() && items((*rel).pathlist).all(is_plain)
    }
}

/// # Safety
/// As for `force`. It may raise an error.
unsafe fn add_parallel_sequential_scan(root: *mut PlannerInfo, rel: *mut RelOptInfo) {
    // SAFETY: the caller's promise.
    unsafe {
        let most = global!(max_parallel_workers_per_gather);
        if let workers @ 1.. = raw::compute_parallel_worker(rel, (*rel).pages.into(), -1.0, most) {
            raw::add_partial_path(rel, raw::create_seqscan_path(root, rel, null_mut(), workers));
        }
    }
}
