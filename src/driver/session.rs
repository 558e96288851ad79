//! Keeps the core's view of the session current. It is looked up again only when something has changed.

use super::state;
use crate::pg::encoding::database_charset;
use crate::pg::{Local, global, session};
use crate::settings;
use pgrx::pg_sys::{InvalidOid, Oid};
use std::cell::Cell;
use traffic_control_core::statement::classifier::Session;

/// The role and `standard_conforming_strings`, which have no hook to tell of a change.
#[unsafe(link_section = ".data.every_statement")]
static KNOWN: Local<Cell<(Oid, bool)>> = Local(Cell::new((InvalidOid, true)));

/// Needs a transaction.
#[inline(always)]
pub fn refresh() {
    let current = (session::role(), global!(standard_conforming_strings));
    if current != KNOWN.get() || session::has_changed() || settings::tags_changed() {
        look_up(current);
    }
}

#[cold]
fn look_up((role, standard_strings): (Oid, bool)) {
    let connection = (KNOWN.replace((InvalidOid, true)).0 == InvalidOid)
        .then(|| (session::database_name(), session::client_address(), database_charset()));
    // A change that comes during the lookups must count.
    session::forget_changes();
    let login = session::login();
    let (username, role_name) = (session::name_of(login), session::name_of(role));
    let superuser = session::is_superuser(login);
    let member_of = super::rule_facts::roles_of(login);
    state::with(|it| {
        it.change_session(|known| {
            let (facts, syntax) = (&mut known.facts, &mut known.syntax);
            if let Some(connection) = connection {
                (facts.database, facts.address, syntax.charset) = connection;
            }
            if !username.is_empty() {
                facts.username = username;
            }
            (facts.role, facts.superuser, facts.member_of) = (role_name, superuser, member_of);
            syntax.standard_conforming_strings = standard_strings;
            read_settings(known);
            (known.role, known.database) = (role.to_u32(), global!(MyDatabaseId).to_u32());
        })
    });
    KNOWN.set((role, standard_strings));
}

/// Reads only the settings. Use it during a wait, where the catalogs must not be read.
pub fn refresh_without_catalogs() {
    if session::has_changed() || settings::tags_changed() {
        state::with(|it| it.change_session(read_settings));
    }
}

fn read_settings(known: &mut Session) {
    let charset = known.syntax.charset;
    known.facts.application_name = charset.decode(&session::application_name()).into_owned();
    known.tags.clear();
    known.tags.add_setting(&settings::take_tags(), charset);
}
