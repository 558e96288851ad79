//! The `connections` guard and `max_connections`, on connections.

#[path = "../server/mod.rs"]
mod server;

use server::Heap;
use server::client::{Client, Machine, Sql};
use traffic_control_core::base::time::SECOND;
use traffic_control_core::decisions::Level;
use traffic_control_core::guards::connections::{Arrival, ConnectionsGuard, Login};
use traffic_control_core::policy::rules::Facts;

const SLOTS: u32 = 10;

fn machine(protect: &str) -> &'static Machine<ConnectionsGuard> {
    Machine::with_guards(protect, |_| ConnectionsGuard::with_memory(&mut Heap))
}

/// The level of what the client is told, if anything.
fn admit(client: &mut Client<ConnectionsGuard>, user: u32, name: &str) -> Option<Level> {
    let facts =
        Facts { username: format!("u{user}"), application_name: name.into(), ..Facts::default() };
    let login = Login::new(&facts, user, true);
    let arrival = Arrival { login, unreserved: Some(SLOTS), roles: Default::default() };
    let notices = client.0.with_guards(Sql(""), |guard, it| guard.admit(it, &arrival).unwrap());
    notices.first().map(|notice| notice.level)
}

fn log_in(
    machine: &Machine<ConnectionsGuard>,
    user: u32,
    names: &str,
) -> Vec<Client<ConnectionsGuard>> {
    let admitted = |name| {
        let mut client = machine.connect();
        (admit(&mut client, user, name) != Some(Level::Fatal)).then_some(client)
    };
    names.split(',').filter_map(admitted).collect()
}

#[test]
fn a_leak_loses_the_last_slot_until_a_connection_closes() {
    for names in ["a,a,a,a,a,a,a,a,a,a,a", "a,b,a,b,a,b,a,b,a,b,c"] {
        let machine = machine("connections");
        let mut leaked = log_in(machine, 1, names);
        assert_eq!(leaked.len(), 9);
        let harms = machine.server.shared.decisions.harm.with(|it| it.seen_after(-1));
        let [harm] = Vec::from_iter(harms.iter().filter(|it| !it.action.as_str().is_empty()))[..]
        else {
            panic!()
        };
        assert_eq!(harm.action.as_str(), "Refused 2 of its logins.");
        log_in(machine, 2, "a")[0].0.exit();
        leaked[0].0.exit();
        assert_eq!(log_in(machine, 1, "a,a").len(), 1);
    }
}

#[test]
fn warn_mode_only_warns() {
    let machine = machine("connections=warn");
    log_in(machine, 1, "a,a,a,a,a,a,a,a,a");
    assert_eq!(admit(&mut machine.connect(), 1, "a"), Some(Level::Warning));
}

#[test]
fn a_first_name_is_checked_against_its_own_limit() {
    let machine = machine("off");
    machine.reload(
        &server::budget(r#""max_connections": 1"#),
        r#"{"budget": "b", "application_name": "a"}"#,
    );
    let levels = log_in(machine, 1, ",").into_iter().map(|mut it| admit(&mut it, 1, "a"));
    assert_eq!(Vec::from_iter(levels), [None, Some(Level::Fatal)]);
}

#[test]
fn only_so_many_refusals_of_the_leaking_user_are_delayed() {
    let machine = machine("connections");
    log_in(machine, 1, "a,a,a,a,a,a");
    let delayed = |user| {
        (0..20).filter_map(|_| machine.guards.delay_refusal(user, SLOTS, machine.now.get())).count()
    };
    assert_eq!((delayed(2), delayed(1), delayed(1)), (0, 5, 0));
    machine.pass(SECOND);
    assert_eq!(delayed(1), 5);
}
