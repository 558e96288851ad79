//! The names of users and databases. Their catalogs are shared, so a worker in no database can read them.

use crate::pg::encoding::from_database;
use crate::pg::{clock, session, worker};
use pgrx::pg_sys;
use std::collections::HashMap;
use traffic_control_core::base::time::{MINUTE, Nanos};

/// So that a rename is noticed.
const FORGET_AFTER: Nanos = MINUTE;

#[derive(Default)]
pub struct CatalogNames {
    users: HashMap<u32, String>,
    databases: HashMap<u32, String>,
    forget_at: Nanos,
}

impl CatalogNames {
    /// Empty if there is none.
    pub fn user(&mut self, oid: u32) -> String {
        self.forget_old();
        look_up(&mut self.users, oid, session::name_of)
    }

    pub fn database(&mut self, oid: u32) -> String {
        self.forget_old();
        // SAFETY: a catalog lookup in a transaction, which gives null or a C string.
        look_up(&mut self.databases, oid, |oid| unsafe {
            from_database(pg_sys::get_database_name(oid))
        })
    }

    fn forget_old(&mut self) {
        if clock::now() >= self.forget_at {
            *self = Self { forget_at: clock::now() + FORGET_AFTER, ..Self::default() };
        }
    }
}

fn look_up(known: &mut HashMap<u32, String>, oid: u32, read: fn(pg_sys::Oid) -> String) -> String {
    let read =
        || if oid == 0 { String::new() } else { worker::in_transaction(|| read(oid.into())) };
    known.entry(oid).or_insert_with(read).clone()
}
