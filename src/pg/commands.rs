//! The names and options of commands.

use super::node::Node;
use super::{Local, bytes, global, items, raw};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{self, CommandTag};
use std::cell::Cell;

#[inline(always)]
pub fn name(command: CommandTag::Type) -> &'static str {
    match command {
        CommandTag::CMDTAG_SELECT => "SELECT",
        CommandTag::CMDTAG_INSERT => "INSERT",
        CommandTag::CMDTAG_UPDATE => "UPDATE",
        _ => look_up_name(command),
    }
}

#[cold]
fn look_up_name(command: CommandTag::Type) -> &'static str {
    static NAMES: Local<[Cell<Option<&str>>; 256]> = Local([const { Cell::new(None) }; 256]);
    let known = NAMES.get(command as usize);
    known.and_then(Cell::get).unwrap_or_else(|| {
        std::hint::cold_path();
        // SAFETY: the names are constants.
        let name = str::from_utf8(unsafe { bytes(raw::GetCommandTagName(command)) }).ok();
        known.inspect(|known| known.set(name));
        name.unwrap_or_default()
    })
}

/// Reads an option as `defGetBoolean` does, but leaves it to `EXPLAIN` to reject a bad value.
pub fn is_explain_with(statement: Node, option: &[u8]) -> bool {
    let found = statement.cast::<pg_sys::ExplainStmt>().and_then(|explain| {
        let mut options = explain.children::<pg_sys::DefElem, _>(|it| it.options);
        options.rfind(|it| it.text(|it| it.defname) == option)
    });
    found.is_some_and(|option| !option.child(|it| it.arg).is_some_and(is_false))
}

fn is_false(value: Node) -> bool {
    let word = value.cast::<pg_sys::String>().map_or(&[][..], |it| it.text(|it| it.sval));
    value.cast::<pg_sys::Integer>().is_some_and(|it| it.ival == 0)
        || value.cast::<pg_sys::Boolean>().is_some_and(|it| !it.boolval)
        || word.eq_ignore_ascii_case(b"false")
        || word.eq_ignore_ascii_case(b"off")
}

/// The lock that `ALTER TABLE` takes on its table.
pub fn lock_mode_of(statement: Node<pg_sys::AlterTableStmt>) -> u32 {
    // SAFETY: only reads the actions.
    unsafe { pg_sys::AlterTableGetLockLevel(statement.cmds) as u32 }
}

/// Whether a `ddl_command_start` event trigger is enabled for this command.
pub fn has_start_trigger(statement: Node) -> bool {
    /// `EventTriggerCacheItem`.
    #[repr(C)]
    struct Trigger {
        function: pg_sys::Oid,
        enabled: u8,
        commands: *mut pg_sys::Bitmapset,
    }
    unsafe extern "C-unwind" {
        fn EventCacheLookup(event: i32) -> *mut pg_sys::List;
    }
    const DDL_COMMAND_START: i32 = 0;
    let silent = match global!(SessionReplicationRole) as u32 {
        pg_sys::SESSION_REPLICATION_ROLE_REPLICA => pg_sys::TRIGGER_FIRES_ON_ORIGIN,
        _ => pg_sys::TRIGGER_FIRES_ON_REPLICA,
    };
    // SAFETY: the list is the cache's, which lasts until the next catalog is read.
    unsafe {
        let command = pg_sys::CreateCommandTag(statement.as_ptr()) as i32;
        items::<Trigger>(guarded(|| EventCacheLookup(DDL_COMMAND_START))).any(|it| {
            (*it).enabled != silent
                && ((*it).commands.is_null() || pg_sys::bms_is_member(command, (*it).commands))
        })
    }
}
