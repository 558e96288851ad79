//! The names and options of commands.

use super::node::Node;
use super::{Local, bytes, raw};
use pgrx::pg_sys::{self, CommandTag};
use std::cell::Cell;

#[inline]
pub fn name(command: CommandTag::Type) -> &'static str {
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
