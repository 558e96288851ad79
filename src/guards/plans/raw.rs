//! Functions of the planner whose errors a client may see. `crate::pg::raw` says how to call them.

use pgrx::pg_sys::{
    JoinType, List, Path, PlannerInfo, QueryDesc, RelOptInfo, Relids, ScanDirection,
    SpecialJoinInfo,
};
use std::ffi::{c_int, c_void};

unsafe extern "C-unwind" {
    pub fn bms_is_member(member: c_int, set: Relids) -> bool;
    pub fn geterrcode() -> c_int;
    pub fn copyObjectImpl(node: *const c_void) -> *mut c_void;
    pub fn create_seqscan_path(
        root: *mut PlannerInfo,
        rel: *mut RelOptInfo,
        outer: Relids,
        workers: c_int,
    ) -> *mut Path;
    pub fn create_index_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo);
    pub fn compute_parallel_worker(
        rel: *mut RelOptInfo,
        heap_pages: f64,
        index_pages: f64,
        most: c_int,
    ) -> c_int;
    pub fn add_path(rel: *mut RelOptInfo, path: *mut Path);
    pub fn add_partial_path(rel: *mut RelOptInfo, path: *mut Path);
    pub fn set_cheapest(rel: *mut RelOptInfo);
    pub fn make_join_rel(
        root: *mut PlannerInfo,
        first: *mut RelOptInfo,
        second: *mut RelOptInfo,
    ) -> *mut RelOptInfo;
    pub fn add_paths_to_joinrel(
        root: *mut PlannerInfo,
        join: *mut RelOptInfo,
        outer: *mut RelOptInfo,
        inner: *mut RelOptInfo,
        kind: JoinType::Type,
        special: *mut SpecialJoinInfo,
        conditions: *mut List,
    );
    pub fn generate_partitionwise_join_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo);
    pub fn generate_useful_gather_paths(
        root: *mut PlannerInfo,
        rel: *mut RelOptInfo,
        override_rows: bool,
    );
    pub fn standard_join_search(
        root: *mut PlannerInfo,
        levels: c_int,
        inputs: *mut List,
    ) -> *mut RelOptInfo;
    pub fn geqo(root: *mut PlannerInfo, levels: c_int, inputs: *mut List) -> *mut RelOptInfo;

    #[cfg(any(feature = "pg15", feature = "pg16", feature = "pg17"))]
    pub fn standard_ExecutorRun(
        query: *mut QueryDesc,
        direction: ScanDirection::Type,
        count: u64,
        once: bool,
    );
    #[cfg(not(any(feature = "pg15", feature = "pg16", feature = "pg17")))]
    pub fn standard_ExecutorRun(query: *mut QueryDesc, direction: ScanDirection::Type, count: u64);
}
