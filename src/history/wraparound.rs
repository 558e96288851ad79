//! Reads how many transaction ids, multixact ids and multixact members are left, and what holds them.

use super::sessions::Sessions;
use crate::pg::{bytes, clock, global, process};
use pgrx::pg_sys;
use std::ffi::c_int;
use traffic_control_core::base::ids::ProcessId;
use traffic_control_core::base::time::{MINUTE, Nanos};
use traffic_control_core::history::QueryNames;
use traffic_control_core::history::incidents::{
    IdForecast, IdKind, IdSupply, IncidentText, VacuumObstacle,
};

/// Postgres refuses new multixacts at this age.
const OLDEST_MULTIXACT: u64 = (1 << 31) - 3_000_000;
const ALL_MEMBERS: u64 = 1 << 32;
/// A file has 32 pages, and a page has groups of four members in 20 bytes.
const MEMBERS_IN_A_FILE: u64 = 32 * (pg_sys::BLCKSZ as u64 / 20 * 4);
const MEMBERS_DIRECTORY: &str = "pg_multixact/members";
/// That directory can have 80,000 files.
const BETWEEN_LISTINGS: Nanos = MINUTE;

unsafe extern "C" {
    static autovacuum_multixact_freeze_max_age: c_int;
    static max_prepared_xacts: c_int;
}

/// Reads a field in shared memory. Its lock would only keep several fields consistent.
macro_rules! peek {
    ($entry:expr, $($field:ident).+) => {
        // SAFETY: the entry is never freed, and any bytes are valid for the field.
        unsafe { (&raw const (*$entry).$($field).+).read_volatile() }
    };
}

pub struct Wraparound {
    forecasts: [IdForecast; 3],
    /// When the members' files were counted, how many members they held, and the next member then.
    members: Option<(Nanos, u64, u32)>,
}

impl Wraparound {
    pub fn new() -> Self {
        let counters = [IdKind::Transactions, IdKind::Multixacts, IdKind::Members];
        Self { forecasts: counters.map(IdForecast::new), members: None }
    }

    /// An account for each counter that will run out, with the counter's position as its key.
    pub fn check(
        &mut self,
        sessions: &mut Sessions,
        queries: &mut QueryNames,
    ) -> Vec<(u64, IncidentText)> {
        // The counters are the primary's, and only it can free any.
        if process::on_standby() {
            return Vec::new();
        }
        let (transactions, age, database) = transactions();
        let (multixacts, members, multixact_database) = self.multixacts();
        let readings = [
            (transactions, database),
            (multixacts, multixact_database),
            (members, multixact_database),
        ];
        let mut accounts = Vec::new();
        for ((key, forecast), (position, database)) in (0..).zip(&mut self.forecasts).zip(readings)
        {
            if let Some(warning) = forecast.add(position, clock::now()) {
                // A slot keeps transaction ids, but no multixacts.
                let holder =
                    oldest_holder(transactions.next, key == 0).filter(|it| it.0 >= age / 2);
                let obstacle = match holder.map(|it| it.1) {
                    Some(XidHolder::Slot(name)) => VacuumObstacle::Slot(name),
                    Some(XidHolder::Process(id)) => match process::pid_of(id) {
                        0 => VacuumObstacle::PreparedTransaction,
                        pid => VacuumObstacle::Session {
                            pid,
                            subject: (*sessions.subject_of(id, queries)).clone(),
                        },
                    },
                    None => VacuumObstacle::Database(sessions.names.database(database)),
                };
                accounts.push((key, warning.account(&obstacle)));
            }
        }
        accounts
    }

    /// The positions of ids and of members, and the database with the oldest.
    fn multixacts(&mut self) -> (IdSupply, IdSupply, u32) {
        let (mut next, mut oldest) = Default::default();
        let (mut next_member, mut database) = (0, pg_sys::InvalidOid);
        // SAFETY: copies four numbers from shared memory, and reads a setting.
        let vacuum_age = unsafe {
            pg_sys::MultiXactGetCheckptMulti(
                false,
                &mut next,
                &mut next_member,
                &mut oldest,
                &mut database,
            );
            autovacuum_multixact_freeze_max_age as u64
        };
        let [next, oldest] = [next, oldest].map(pg_sys::MultiXactId::into_inner);
        let age = u64::from(next.wrapping_sub(oldest));
        let ids = IdSupply {
            next,
            left: OLDEST_MULTIXACT.saturating_sub(age),
            is_vacuum_due: age > vacuum_age,
        };

        // Postgres keeps the oldest member to itself, but its files show how many there are.
        let now = clock::now();
        self.members.take_if(|it| now - it.0 >= BETWEEN_LISTINGS);
        let &mut (_, listed, next_then) = self.members.get_or_insert_with(|| {
            let files = std::fs::read_dir(MEMBERS_DIRECTORY).map_or(0, Iterator::count);
            (now, files as u64 * MEMBERS_IN_A_FILE, next_member)
        });
        let used = listed + u64::from(next_member.wrapping_sub(next_then));
        let (left, is_vacuum_due) = (ALL_MEMBERS.saturating_sub(used), used > ALL_MEMBERS / 2);
        (ids, IdSupply { next: next_member, left, is_vacuum_due }, database.to_u32())
    }
}

/// With the age of the oldest id, and the database that has it.
fn transactions() -> (IdSupply, u32, u32) {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    let shared = global!(ShmemVariableCache);
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    let shared = global!(TransamVariables);
    let next = peek!(shared, nextXid).value as u32;
    let ahead = |id: pg_sys::TransactionId| id.into_inner().wrapping_sub(next).cast_signed();
    let left = ahead(peek!(shared, xidStopLimit)).max(0) as u64;
    let position = IdSupply { next, left, is_vacuum_due: ahead(peek!(shared, xidVacLimit)) < 0 };
    (position, ahead(peek!(shared, oldestXid)).unsigned_abs(), peek!(shared, oldestXidDB).to_u32())
}

enum XidHolder {
    Process(ProcessId),
    Slot(String),
}

/// What holds the oldest transaction id or snapshot, and its age.
fn oldest_holder(next: u32, with_slots: bool) -> Option<(u32, XidHolder)> {
    let age = |id: pg_sys::TransactionId| match id.into_inner() {
        0 => 0,
        id => next.wrapping_sub(id).cast_signed().max(0).cast_unsigned(),
    };
    // The stand-ins for prepared transactions follow all other entries.
    // SAFETY: a setting that is fixed at the start.
    let count = process::count_with_auxiliary() + unsafe { max_prepared_xacts }.cast_unsigned();
    let processes = (0..count).filter_map(|id| {
        let entry = process::entry(id);
        let is_vacuum = u32::from(peek!(entry, statusFlags)) & pg_sys::PROC_IN_VACUUM != 0;
        // Every snapshot is as old as the oldest writer, so of equals the writer is to blame.
        let (written, read) = (age(peek!(entry, xid)), age(peek!(entry, xmin)));
        let is_there = process::pid_of(id) != 0 || is_prepared(id);
        (is_there && !is_vacuum)
            .then(|| (written.max(read.saturating_sub(1)), XidHolder::Process(id)))
    });
    let first = global!(ReplicationSlotCtl).cast::<pg_sys::ReplicationSlot>();
    let slots = (0..global!(max_replication_slots) as usize).map(|at| first.wrapping_add(at));
    let slots = slots.filter(|&slot| with_slots && peek!(slot, in_use)).map(|slot| {
        let name = peek!(slot, data.name);
        // SAFETY: the last byte of a name is always zero.
        let name = String::from_utf8_lossy(unsafe { bytes(name.data.as_ptr()) }).into_owned();
        (
            age(peek!(slot, effective_xmin)).max(age(peek!(slot, effective_catalog_xmin))),
            XidHolder::Slot(name),
        )
    });
    processes.chain(slots).max_by_key(|it| it.0)
}

/// A stand-in keeps its id after its transaction has ended, but leaves the array of running ids.
fn is_prepared(id: ProcessId) -> bool {
    let entry = process::entry(id);
    let running = peek!(global!(ProcGlobal), xids).wrapping_add(peek!(entry, pgxactoff) as usize);
    // SAFETY: that array has a place for every offset that an entry has ever had.
    id >= process::count_with_auxiliary() && unsafe { running.read_volatile() } == peek!(entry, xid)
}
