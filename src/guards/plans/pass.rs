//! One pass of the planner over a query, during which our hooks follow it or hold it to an outline.
//!
//! The hooks are in Postgres's chains only during a pass. So other queries do not pay for them, and they
//! come first: another extension gets our paths as it would have got the planner's, and has the last word.

use super::record::{Recorded, item_of};
use super::session::Methods;
use super::state::shielded;
use super::{force_joins, force_scans, indexes, raw};
use crate::pg::report::{Fallible, catch};
use crate::pg::{Local, global, items};
use pgrx::pg_sys::{
    self, Alias, IndexOptInfo, JoinPathExtraData, JoinType, List, PlannedStmt, PlannerInfo,
    RTEKind, RangeTblEntry, RelOptInfo,
};
use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::ptr::{fn_addr_eq, null};
use traffic_control_core::guards::plans::outline::{FromItem, IndexId, Outline, Scan};

#[unsafe(link_section = ".data.every_statement")]
static PASS: Local<Cell<*const Pass>> = Local(Cell::new(null()));

#[derive(Default)]
pub struct Pass {
    /// `None` leaves the planner free.
    pub outline: Option<Outline>,
    /// The items in the order in which the planner comes to them, which is the same in every pass.
    items: RefCell<Vec<(*mut Alias, FromItem)>>,
    /// In the same order, each item's position in the outline if the free pass could tell it.
    positions: Vec<Option<usize>>,
    /// The indexes that each table turned out to have. A free pass collects them only if asked.
    pub indexes: RefCell<Vec<(u32, IndexId)>>,
    pub collects_indexes: bool,
    /// The tables for which `indexes` is complete.
    pub tables_forced: RefCell<Vec<u32>>,
    pub joins: force_joins::Joins,
    /// The session's settings, while ours are in their place.
    own_methods: Cell<Option<Methods>>,
}

impl Pass {
    pub fn free(collects_indexes: bool) -> Self {
        Self { collects_indexes, ..Self::default() }
    }

    /// The pass that follows this free one, whose result is `free`.
    pub fn then_by(&self, outline: Outline, free: &Recorded) -> Self {
        // Of two scans of one item, the first in the free plan is taken to be the first in the outline.
        let position = |&(alias, item): &(*mut Alias, FromItem)| {
            let (own, theirs) = (free.outline.positions_of(item), outline.positions_of(item));
            let at = free.aliases.iter().position(|it| std::ptr::eq(*it, alias))?;
            (own.len() == theirs.len() && own.contains(&at)).then(|| theirs.start + at - own.start)
        };
        let positions = self.items.borrow().iter().map(position).collect();
        Self { outline: Some(outline), positions, ..Self::default() }
    }

    /// # Safety
    /// `plan` calls the planner, and owns nothing.
    pub unsafe fn run(
        &self,
        plan: impl FnOnce() -> *mut PlannedStmt,
    ) -> Fallible<*mut PlannedStmt> {
        let forces = self.outline.is_some();
        let entered = (SCANS.enter(), forces && SEARCH.enter(), forces && JOINS.enter());
        let outer = PASS.replace(self);
        // SAFETY: the caller's promise.
        let planned = unsafe { catch(plan) };
        PASS.set(outer);
        entered.0.then(|| SCANS.leave());
        entered.1.then(|| SEARCH.leave());
        entered.2.then(|| JOINS.leave());
        planned
    }

    /// Calls Postgres with other `enable_*` settings.
    ///
    /// # Safety
    /// `call` owns nothing.
    pub unsafe fn with_methods<R>(
        &self,
        methods: Methods,
        call: impl FnOnce() -> R,
    ) -> Fallible<R> {
        let own = Methods::current();
        self.own_methods.set(Some(own));
        methods.apply();
        // SAFETY: the caller's promise.
        let result = unsafe { catch(call) };
        own.apply();
        self.own_methods.set(None);
        result
    }

    /// The position of an item's scan in the outline.
    pub fn position_of(&self, alias: *mut Alias) -> Option<usize> {
        let (outline, items) = (self.outline.as_ref()?, self.items.borrow());
        let order = items.iter().position(|it| it.0 == alias)?;
        let all = outline.positions_of(items[order].1);
        let known = self.positions.get(order).copied().flatten().filter(|it| all.contains(it));
        known.or((all.len() == 1).then_some(all.start))
    }

    /// If it is not known which of an item's scans this is, any of their accesses will do.
    fn scan_of(&self, alias: *mut Alias, item: FromItem) -> Option<Scan> {
        let outline = self.outline.as_ref()?;
        let positions = self.position_of(alias).map_or(outline.positions_of(item), |it| it..it + 1);
        let scans = &outline.scans[positions];
        let accesses: Vec<_> = scans.iter().flat_map(|it| it.accesses.iter().copied()).collect();
        (!accesses.is_empty()).then(|| Scan {
            item,
            accesses,
            is_lookup: scans.iter().all(|it| it.is_lookup),
        })
    }

    /// Whether the outline names an index that its table no longer has.
    pub fn has_lost_an_index(&self) -> bool {
        let (indexes, tables) = (self.indexes.borrow(), self.tables_forced.borrow());
        let scans = self.outline.iter().flat_map(|it| &it.scans);
        scans.filter(|scan| tables.contains(&scan.item.table)).any(|scan| {
            let mut named = scan.accesses.iter().filter_map(|it| it.index());
            named.any(|index| !indexes.contains(&(scan.item.table, index)))
        })
    }

    /// Returns each of the table's indexes with its identity.
    ///
    /// # Safety
    /// `rel` is a table that the planner is working on.
    pub unsafe fn note_indexes(
        &self,
        rel: *mut RelOptInfo,
        table: u32,
        is_partition: bool,
    ) -> Vec<(*mut IndexOptInfo, IndexId)> {
        // SAFETY: the caller's promise.
        let all = unsafe {
            let identify = |it: *mut IndexOptInfo| {
                Some((it, indexes::look_up((*it).indexoid, is_partition)?.id))
            };
            items((*rel).indexlist).filter_map(identify).collect::<Vec<_>>()
        };
        let mut known = self.indexes.borrow_mut();
        for &(_, index) in &all {
            if !known.contains(&(table, index)) {
                known.push((table, index));
            }
        }
        all
    }

    /// # Safety
    /// The arguments are those of `set_rel_pathlist_hook`.
    unsafe fn visit(
        &self,
        root: *mut PlannerInfo,
        rel: *mut RelOptInfo,
        own: *mut RangeTblEntry,
    ) -> Fallible<()> {
        // SAFETY: the caller's promise. The planner's arrays have a place for each entry.
        unsafe {
            let mut place = (*rel).relid as usize;
            while !(*root).append_rel_array.is_null()
                && let Some(link) = (*(*root).append_rel_array.add(place)).as_ref()
                && link.parent_reloid != pg_sys::Oid::INVALID
            {
                place = link.parent_relid as usize;
            }
            let named = &**(*root).simple_rte_array.add(place);
            let (item, is_partition) = (item_of(named), place != (*rel).relid as usize);
            if self.items.borrow().iter().all(|it| it.0 != named.eref) {
                self.items.borrow_mut().push((named.eref, item));
            }
            if (*own).rtekind != RTEKind::RTE_RELATION || (*own).inh {
                return Ok(());
            }
            if self.collects_indexes {
                self.note_indexes(rel, item.table, is_partition);
            }
            let scan = self.scan_of(named.eref, item);
            scan.map_or(Ok(()), |scan| force_scans::force(self, root, rel, is_partition, &scan))
        }
    }
}

#[inline(always)]
pub fn is_under_way() -> bool {
    !PASS.get().is_null()
}

/// Plans a query of a function that the planner has called, as if no pass were under way.
///
/// # Safety
/// `plan` calls the planner, and owns nothing.
pub unsafe fn suspended<R>(plan: impl FnOnce() -> R) -> Fallible<R> {
    let (pass, methods) = (PASS.replace(null()), Methods::current());
    // SAFETY: a pass outlives its place in `PASS`. The rest is the caller's promise.
    let result = unsafe {
        if let Some(own) = pass.as_ref().and_then(|it| it.own_methods.get()) {
            own.apply();
        }
        catch(plan)
    };
    methods.apply();
    PASS.set(pass);
    result
}

fn current<'a>() -> Option<&'a Pass> {
    // SAFETY: a pass outlives its place in `PASS`, and so every hook that it causes.
    unsafe { PASS.get().as_ref() }
}

/// Our place in one of Postgres's chains of hooks.
struct HookLayer<Function: 'static> {
    chain: *mut Option<Function>,
    ours: Function,
    is_ours: fn(Function) -> bool,
    /// `Some` while we are in the chain.
    next: Cell<Option<Option<Function>>>,
}

impl<Function: Copy> HookLayer<Function> {
    /// Returns whether `leave` must follow.
    fn enter(&self) -> bool {
        let is_out = self.next.get().is_none();
        if is_out {
            // SAFETY: this thread is the only one, and our hook goes on to the next.
            self.next.set(Some(unsafe { self.chain.replace(Some(self.ours)) }));
        }
        is_out
    }

    /// If a library has been loaded meanwhile and has hooked on top of us, we stay for good.
    fn leave(&self) {
        // SAFETY: this thread is the only one.
        unsafe {
            if (*self.chain).is_some_and(self.is_ours) {
                *self.chain = self.next.take().flatten();
            }
        }
    }

    fn next(&self) -> Option<Function> {
        self.next.get().flatten()
    }
}

macro_rules! layer {
    ($name:ident: $chain:ident = $ours:ident($($argument:ty),*) $(-> $result:ty)?) => {
        static $name: Local<HookLayer<unsafe extern "C-unwind" fn($($argument),*) $(-> $result)?>> = Local(HookLayer {
            chain: &raw mut pg_sys::$chain,
            ours: $ours,
            is_ours: |it| fn_addr_eq(it, $name.ours),
            next: Cell::new(None),
        });
    };
}

layer!(SCANS: set_rel_pathlist_hook = scan_paths(*mut PlannerInfo, *mut RelOptInfo, pg_sys::Index, *mut RangeTblEntry));
layer!(SEARCH: join_search_hook = join_search(*mut PlannerInfo, c_int, *mut List) -> *mut RelOptInfo);
layer!(JOINS: set_join_pathlist_hook = join_paths(
    *mut PlannerInfo, *mut RelOptInfo, *mut RelOptInfo, *mut RelOptInfo, JoinType::Type, *mut JoinPathExtraData
));

unsafe extern "C-unwind" fn scan_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    place: pg_sys::Index,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        if let Some(pass) = current() {
            shielded(|| pass.visit(root, rel, entry));
        }
        if let Some(next) = SCANS.next() {
            next(root, rel, place, entry);
        }
    }
}

unsafe extern "C-unwind" fn join_search(
    root: *mut PlannerInfo,
    levels: c_int,
    inputs: *mut List,
) -> *mut RelOptInfo {
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        if let Some(joined) = current().and_then(|pass| force_joins::force(pass, root, inputs)) {
            return joined;
        }
        let is_genetic = global!(enable_geqo) && levels >= global!(geqo_threshold);
        SEARCH.next().unwrap_or(if is_genetic { raw::geqo } else { raw::standard_join_search })(
            root, levels, inputs,
        )
    }
}

unsafe extern "C-unwind" fn join_paths(
    root: *mut PlannerInfo,
    join: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    kind: JoinType::Type,
    extra: *mut JoinPathExtraData,
) {
    // SAFETY: passes on the arguments that Postgres gave, from a frame that owns nothing.
    unsafe {
        if let Some(pass) = current() {
            pass.joins.note(outer, inner, kind, &*extra);
        }
        if let Some(next) = JOINS.next() {
            next(root, join, outer, inner, kind, extra);
        }
    }
}
