//! What the catalogs say of tables, read without locking them. So any of them may have gone.

use crate::pg::node::Node;
use crate::pg::owners;
use crate::pg::{bytes, compat, global};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{self, AclMode, AclResult, InvalidOid, List, Oid, RangeVar, SysCacheIdentifier};
use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn find_all_inheritors(parent: Oid, mode: c_int, parents: *mut *mut List) -> *mut List;
    fn find_inheritance_children(parent: Oid, mode: c_int) -> *mut List;
    fn get_default_partition_oid(parent: Oid) -> Oid;
}

const INHERITS: (Oid, Oid) = (Oid::from_u32(2611), Oid::from_u32(2680));

/// A table, view or index that other sessions can use, and that is not one of Postgres's own.
#[derive(Clone, Copy)]
pub struct Relation {
    pub oid: Oid,
    pub kind: u8,
    pub schema: Oid,
    owner: Oid,
    is_partition: bool,
    may_have_children: bool,
}

pub struct Column {
    pub number: i32,
    pub is_not_null: bool,
}

/// A name as a statement gives it.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    database: Option<&'a CStr>,
    schema: Option<&'a CStr>,
    table: &'a CStr,
}

impl<'a> Name<'a> {
    pub fn of(name: Node<'a, RangeVar>) -> Option<Self> {
        (name.relpersistence as u8 != pg_sys::RELPERSISTENCE_TEMP).then_some(Self {
            database: name.c_str(|it| it.catalogname),
            schema: name.c_str(|it| it.schemaname),
            table: name.c_str(|it| it.relname)?,
        })
    }

    pub fn from_parts(parts: &[&'a CStr]) -> Option<Self> {
        let (database, schema, table) = match *parts {
            [table] => (None, None, table),
            [schema, table] => (None, Some(schema), table),
            [database, schema, table] => (Some(database), Some(schema), table),
            _ => return None,
        };
        Some(Self { database, schema, table })
    }

    fn is_in_this_database(self) -> bool {
        // SAFETY: a catalog lookup, which gives a C string.
        let ours = || unsafe { bytes(pg_sys::get_database_name(global!(MyDatabaseId))) };
        self.database.is_none_or(|name| name.to_bytes() == ours())
    }

    /// `None` too where Postgres would raise an error.
    pub fn find(self) -> Option<Relation> {
        let table = match self.schema {
            Some(schema) => self.look_in(schema_allowing(schema, pg_sys::ACL_USAGE)?),
            // SAFETY: takes a C string.
            None => unsafe { pg_sys::RelnameGetRelid(self.table.as_ptr()) },
        };
        Relation::get(table).filter(|_| self.is_in_this_database())
    }

    /// Whether `IF EXISTS` would pass over it.
    pub fn is_missing(self) -> bool {
        // SAFETY: each takes a C string.
        let is_missing = unsafe {
            match self.schema {
                Some(name) if valid(pg_sys::LookupNamespaceNoError(name.as_ptr())).is_none() => {
                    true
                }
                Some(name) => schema_allowing(name, pg_sys::ACL_USAGE)
                    .is_some_and(|schema| self.look_in(schema) == InvalidOid),
                None => pg_sys::RelnameGetRelid(self.table.as_ptr()) == InvalidOid,
            }
        };
        is_missing && self.is_in_this_database()
    }

    /// What has this name where `CREATE` would put it, if the user may create it there.
    pub fn find_for_creation(self) -> Option<Oid> {
        let schema = match self.schema {
            Some(schema) => schema_allowing(schema, pg_sys::ACL_CREATE)?,
            // SAFETY: gives a list of oids.
            None => *unsafe { oids(pg_sys::fetch_search_path(false)) }.first()?,
        };
        (self.is_in_this_database() && compat::schema_allows(schema, pg_sys::ACL_CREATE))
            .then(|| self.look_in(schema))
    }

    fn look_in(self, schema: Oid) -> Oid {
        // SAFETY: takes a C string.
        unsafe { pg_sys::get_relname_relid(self.table.as_ptr(), schema) }
    }
}

fn schema_allowing(name: &CStr, privilege: u32) -> Option<Oid> {
    // SAFETY: takes a C string.
    let schema = valid(unsafe { pg_sys::get_namespace_oid(name.as_ptr(), true) });
    schema.filter(|&schema| compat::schema_allows(schema, privilege))
}

pub fn has_temporary_schema() -> bool {
    // SAFETY: takes a C string.
    valid(unsafe { pg_sys::LookupNamespaceNoError(c"pg_temp".as_ptr()) }).is_some()
}

pub fn valid(oid: Oid) -> Option<Oid> {
    (oid != InvalidOid).then_some(oid)
}

impl Relation {
    pub fn get(oid: Oid) -> Option<Self> {
        // SAFETY: the tuple is a row of pg_class, and is held while it is read.
        unsafe {
            let tuple = pg_sys::SearchSysCache1(SysCacheIdentifier::RELOID as c_int, oid.into());
            let row = pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(tuple.as_mut()?);
            let is_shared = (*row).relpersistence as u8 != pg_sys::RELPERSISTENCE_TEMP
                && !pg_sys::IsSystemClass(oid, row);
            let found = is_shared.then_some(Self {
                oid,
                kind: (*row).relkind as u8,
                schema: (*row).relnamespace,
                owner: (*row).relowner,
                is_partition: (*row).relispartition,
                may_have_children: (*row).relhassubclass,
            });
            pg_sys::ReleaseSysCache(tuple);
            found
        }
    }

    pub fn is_partitioned(self) -> bool {
        matches!(self.kind, pg_sys::RELKIND_PARTITIONED_TABLE | pg_sys::RELKIND_PARTITIONED_INDEX)
    }

    /// Whether the current user may act as its owner.
    pub fn is_mine(self) -> bool {
        owners::has_privileges_of(owners::current_user(), self.owner)
    }

    pub fn is_in_my_schema(self) -> bool {
        owners::schema(self.schema)
            .is_some_and(|schema| owners::has_privileges_of(owners::current_user(), schema.owner))
    }

    /// Whether the current user has any of these privileges.
    pub fn allows(self, privileges: u32) -> bool {
        let (user, privileges) = (owners::current_user(), AclMode::from(privileges));
        // SAFETY: a catalog lookup, which tells of a missing table through the flag.
        let answer =
            unsafe { pg_sys::pg_class_aclcheck_ext(self.oid, user, privileges, &mut false) };
        answer == AclResult::ACLCHECK_OK
    }

    pub fn allows_maintenance(self) -> bool {
        compat::MAINTAIN_PRIVILEGE
            .map_or_else(|| self.is_mine(), |privilege| self.allows(privilege))
    }

    pub fn allows_on_a_column(self, privileges: u32) -> bool {
        let (user, any) = (owners::current_user(), pg_sys::AclMaskHow::ACLMASK_ANY);
        // SAFETY: a catalog lookup, which denies for a missing table.
        let answer = unsafe {
            pg_sys::pg_attribute_aclcheck_all(self.oid, user, AclMode::from(privileges), any)
        };
        answer == AclResult::ACLCHECK_OK
    }

    pub fn column(self, name: &CStr) -> Option<Column> {
        // SAFETY: the tuple is a row of pg_attribute, and is held while it is read.
        unsafe {
            let tuple = pg_sys::SearchSysCacheAttName(self.oid, name.as_ptr());
            (!tuple.is_null()).then(|| {
                let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_attribute>(tuple);
                let column = Column { number: row.attnum.into(), is_not_null: row.attnotnull };
                pg_sys::ReleaseSysCache(tuple);
                column
            })
        }
    }

    /// At every level, in the order in which Postgres locks them.
    pub fn descendants(self) -> Vec<Self> {
        if !self.may_have_children {
            return Vec::new();
        }
        // SAFETY: gives a list of oids, of which the first is the table's own.
        all(&unsafe { oids(guarded(|| find_all_inheritors(self.oid, 0, null_mut()))) }[1..])
    }

    pub fn children(self) -> Vec<Self> {
        // SAFETY: gives a list of oids.
        all(&unsafe { oids(guarded(|| find_inheritance_children(self.oid, 0))) })
    }

    pub fn partitions(self) -> Vec<Self> {
        if self.is_partitioned() { self.descendants() } else { Vec::new() }
    }

    pub fn default_partition(self) -> Option<Self> {
        // SAFETY: a catalog lookup.
        Self::get(unsafe { guarded(|| get_default_partition_oid(self.oid)) })
    }

    /// The table of which it is a partition.
    pub fn parent(self) -> Option<Self> {
        // SAFETY: a row of pg_inherits starts with the child and its parent.
        let rows =
            self.is_partition.then(|| unsafe { scan::<[Oid; 2]>(INHERITS, &[(1, self.oid)]) })?;
        Self::get(rows.first()?[1])
    }

    /// The table of this index.
    pub fn indexed(self) -> Option<Self> {
        matches!(self.kind, pg_sys::RELKIND_INDEX | pg_sys::RELKIND_PARTITIONED_INDEX)
            .then_some(())?;
        // SAFETY: a catalog lookup.
        Self::get(unsafe { pg_sys::IndexGetRelation(self.oid, true) })
    }

    pub fn indexes(self) -> Vec<Self> {
        let catalog = (pg_sys::IndexRelationId, pg_sys::IndexIndrelidIndexId.into());
        // SAFETY: a row of pg_index starts with the index and its table.
        let mut indexes = unsafe { scan::<Oid>(catalog, &[(2, self.oid)]) };
        indexes.sort_by_key(|oid| oid.to_u32());
        all(&indexes)
    }

    /// The other tables that have a foreign key to one of these.
    pub fn referring_to(tables: &[Self]) -> Vec<Self> {
        // SAFETY: takes and gives a list of oids.
        unsafe {
            let list = tables.iter().fold(null_mut(), |list, it| pg_sys::lappend_oid(list, it.oid));
            all(&oids(pg_sys::heap_truncate_find_FKs(list)))
        }
    }
}

fn all(oids: &[Oid]) -> Vec<Relation> {
    oids.iter().copied().filter_map(Relation::get).collect()
}

/// # Safety
/// `list` is null or a list of oids, which is ours to free.
unsafe fn oids(list: *mut List) -> Vec<Oid> {
    // SAFETY: the caller's promise; a list has `length` cells.
    unsafe {
        let length = list.as_ref().map_or(0, |list| list.length as usize);
        let found = (0..length).map(|at| (*(*list).elements.add(at)).oid_value).collect();
        pg_sys::list_free(list);
        found
    }
}

/// The rows of a catalog that have these oids in these columns, by one of its indexes.
///
/// # Safety
/// The rows start with a `Row`, and the index with those columns.
pub(super) unsafe fn scan<Row: Copy>(
    (catalog, index): (Oid, Oid),
    equal: &[(i16, Oid)],
) -> Vec<Row> {
    let (mode, mut rows) = (pg_sys::AccessShareLock as c_int, Vec::new());
    let mut keys = vec![pg_sys::ScanKeyData::default(); equal.len()];
    // SAFETY: the caller's promise. The keys outlive the scan, and each row is copied while it is current.
    unsafe {
        for (key, &(column, oid)) in keys.iter_mut().zip(equal) {
            let strategy = pg_sys::BTEqualStrategyNumber as u16;
            pg_sys::ScanKeyInit(key, column, strategy, pg_sys::F_OIDEQ.into(), oid.into());
        }
        let (table, count) = (pg_sys::table_open(catalog, mode), keys.len() as c_int);
        let scan =
            pg_sys::systable_beginscan(table, index, true, null_mut(), count, keys.as_mut_ptr());
        while let tuple = pg_sys::systable_getnext(scan)
            && !tuple.is_null()
        {
            rows.push(pg_sys::heap_tuple_get_struct::<Row>(tuple).read());
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, mode);
    }
    rows
}
