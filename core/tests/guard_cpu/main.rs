//! The `cpu` guard on connections, and its scheduler on simulated machines.

mod scheduler;
#[path = "../server/mod.rs"]
mod server;

use server::MS;
use server::client::{Client, Cpu, Machine, cpu_guard, told};
use traffic_control_core::decisions::Outcome;
use traffic_control_core::statement::{End, Next};

/// Each client starts a statement and runs it to its first checkpoint.
fn long_statements(protect: &str, count: usize) -> (&'static Machine<Cpu>, Vec<(Client, Next)>) {
    let machine = Machine::with_guards(protect, cpu_guard);
    machine.watch();
    let start = |_| {
        let mut client = machine.connect();
        assert_eq!(client.begin("SELECT 1"), Next::Run);
        client.compute(3 * MS);
        let next = client.0.checkpoint(true);
        (client, next)
    };
    (machine, (0..count).map(start).collect())
}

#[test]
fn long_statements_beyond_the_cpus_pause_and_go_on_when_one_ends() {
    let (machine, mut clients) = long_statements("cpu", 3);
    assert!(matches!(clients[..], [(_, Next::Run), (_, Next::Run), (_, Next::Sleep { .. })]));
    assert_eq!(Vec::from_iter(machine.events().iter().map(|it| it.outcome)), [Outcome::Paused]);
    clients[0].0.finish();
    assert_eq!(machine.server.take_woken(), [2]);
    assert_eq!(clients[2].0.0.checkpoint(true), Next::Run);
}

#[test]
fn warn_mode_pauses_nothing_and_warns_at_the_end() {
    let (_, mut clients) = long_statements("cpu=warn", 3);
    assert!(clients.iter().all(|(_, next)| *next == Next::Run));
    assert_eq!(
        told(clients[2].0.0.finish(End::Finished)),
        (Outcome::Warned, "statement".to_owned())
    );
}
