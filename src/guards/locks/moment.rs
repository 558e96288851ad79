/// For a checkpoint. `keep` gets a C string or null; that of an idle session is never freed.
pub fn my_moment<T>(keep: impl FnOnce(*const c_char) -> T) -> Moment<T> {
    let (me, text) = (global!(MyProc), global!(debug_query_string));
    let timeout = compat::find_setting(c"idle_in_transaction_session_timeout");
    // SAFETY: only this process writes its status, its text and its settings. Another may end its wait, but
    // a lock's entry is never freed.
    unsafe {
        let (status, awaited) =
            (global!(MyBEEntry).as_ref(), (&raw const (*me).waitLock).read_volatile());
        let is_idle = pq_is_reading_msg()
            && text.is_null()
            && global!(ActivePortal).is_null()
            && pg_sys::IsTransactionOrTransactionBlock();
        let since =
            status.map_or(0, |it| it.st_state_start_timestamp).max(clock::message_timestamp());
        Moment {
            session: session_of(me),
            doing: match () {
                () if is_idle => Doing::IdleInTransaction {
                    lasted: (clock::timestamp_in(0) - since).saturating_mul(MICROSECOND),
                },
                () if cancel::is_committing() => Doing::Committing,
                () if !awaited.is_null() && kind_of(awaited) == Kind::Table => {
                    Doing::WaitingForTable { is_foreseen: false }
                }
                () if !global!(MyReplicationSlot).is_null() => Doing::MakingReplicationSlot,
                () => Doing::Other,
            },
            text: keep(status.filter(|_| is_idle).map_or(text, |it| it.st_activity_raw)),
            has_turned_idle_timeout_off: global!(IdleInTransactionSessionTimeout) == 0
                && timeout.as_ref().is_some_and(|it| it.source >= GucSource::PGC_S_USER),
            locking: LockingStatements::NONE,
        }
    }
}

/// Under `log_lock_waits`, Postgres reports a wait again whenever the waiter is woken, as a prod does.
pub fn is_repeated_report(format: &[u8]) -> bool {
    static REPORTED: Local<Cell<Option<u64>>> = Local(Cell::new(None));
    format.starts_with(b"process %d still waiting for ") && {
        let began = Some(wait_start(global!(MyProc)));
        REPORTED.replace(began) == began
    }
}
