//! What the session says about how its queries are planned.

use crate::pg::portal::Portal;
use crate::pg::{global, guc};
use pgrx::pg_sys::{self, CommandTag};
use std::ffi::c_char;
use traffic_control_core::guards::plans::QueryKey;
use traffic_control_core::guards::plans::outline::Outline;

/// pg_hint_plan reads hints only near the start of a text.
const SEARCHED_FOR_HINTS: usize = 1024;

/// Sessions whose `enable_*` settings differ share no plans, so a session's own settings always win.
pub fn key_of(role: pg_sys::Oid, query_id: i64, outline: &Outline) -> QueryKey {
    macro_rules! bits {
        ($($setting:ident)*) => {
            [$(global!($setting)),*].into_iter().fold(0, |bits, is_on| bits << 1 | u32::from(is_on))
        };
    }
    let settings = bits!(
        enable_seqscan enable_indexscan enable_indexonlyscan enable_bitmapscan enable_tidscan
        enable_sort enable_incremental_sort enable_hashagg enable_nestloop enable_material
        enable_memoize enable_mergejoin enable_hashjoin enable_gathermerge enable_partitionwise_join
        enable_partitionwise_aggregate enable_parallel_append enable_parallel_hash
        enable_partition_pruning enable_async_append
    );
    QueryKey::new(global!(MyDatabaseId).to_u32(), role.to_u32(), query_id, settings, outline)
}

/// The first bytes of a text, without measuring all of it.
///
/// # Safety
/// `text` is null, or a C string that lasts for `'a`.
pub unsafe fn start_of<'a>(text: *const c_char, most: usize) -> &'a [u8] {
    if text.is_null() {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(text.cast(), libc::strnlen(text, most)) }
}

/// Whether the query's text, or the client's, has a comment of hints.
///
/// # Safety
/// `text` is null or a C string.
pub unsafe fn has_hints(text: *const c_char) -> bool {
    // SAFETY: the caller's promise, and Postgres's for its own variable.
    let starts =
        [text, global!(debug_query_string)].map(|it| unsafe { start_of(it, SEARCHED_FOR_HINTS) });
    starts.iter().any(|start| start.windows(3).any(|it| it == b"/*+"))
}

/// With pg_hint_plan's table in use, any query may have hints.
pub fn may_have_stored_hints() -> bool {
    guc::value_of(c"pg_hint_plan.enable_hint_table").is_some_and(|it| it == b"on")
}

pub fn is_explaining() -> bool {
    Portal::active().is_some_and(|it| it.commandTag == CommandTag::CMDTAG_EXPLAIN)
}

/// The `enable_*` settings that forcing turns off for a moment.
#[derive(Clone, Copy)]
pub struct Methods {
    pub sequential_scan: bool,
    pub index_scan: bool,
    pub bitmap_scan: bool,
    pub nested_loop: bool,
    pub hash_join: bool,
    pub merge_join: bool,
}

impl Methods {
    pub fn current() -> Self {
        Self {
            sequential_scan: global!(enable_seqscan),
            index_scan: global!(enable_indexscan),
            bitmap_scan: global!(enable_bitmapscan),
            nested_loop: global!(enable_nestloop),
            hash_join: global!(enable_hashjoin),
            merge_join: global!(enable_mergejoin),
        }
    }

    /// The caller puts the former values back, also after an error.
    pub fn apply(self) {
        // SAFETY: this thread is the only one.
        unsafe {
            pg_sys::enable_seqscan = self.sequential_scan;
            pg_sys::enable_indexscan = self.index_scan;
            pg_sys::enable_bitmapscan = self.bitmap_scan;
            pg_sys::enable_nestloop = self.nested_loop;
            pg_sys::enable_hashjoin = self.hash_join;
            pg_sys::enable_mergejoin = self.merge_join;
        }
    }
}
