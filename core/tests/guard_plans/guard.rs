//! The guard in a connection and in the watch.

use crate::backend::{BAD, Call, Server as Backend, USUAL};
use crate::server::client::Machine;
use crate::server::{Heap, MS};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use traffic_control_core::base::text::Query;
use traffic_control_core::base::time::SECOND;
use traffic_control_core::decisions::Message;
use traffic_control_core::guards::plans::{PlansGuard, PlansHost, StalePlans};
use traffic_control_core::statement::Next;

#[derive(Default)]
struct Asked {
    reports: Cell<u32>,
    saves: Cell<u32>,
    analyzing: Cell<Option<u32>>,
    log: RefCell<Vec<String>>,
}

#[derive(Clone, Default)]
struct Host(Rc<Asked>);

impl PlansHost for Host {
    fn report_runs(&self) {
        self.0.reports.update(|it| it + 1);
    }

    fn drop_cached_plans(&self, _: &StalePlans) {}

    fn log(&self, message: Message) {
        self.0.log.borrow_mut().push(message.text);
    }

    fn start_saving(&self) {
        self.0.saves.update(|it| it + 1);
    }

    fn start_analyzing(&self, database: u32) -> bool {
        self.0.analyzing.set(Some(database));
        true
    }

    fn is_analyzing(&self) -> bool {
        self.0.analyzing.get().is_some()
    }
}

fn machine(protect: &str) -> (&'static Machine<PlansGuard<Host>>, PlansGuard<Host>, Rc<Asked>) {
    let host = Host::default();
    let guard = PlansGuard::new(&mut Heap, host.clone());
    (Machine::with_guards(protect, |_| guard.clone()), guard, host.0)
}

#[test]
fn checkpoints_report_runs_unless_the_guard_is_off() {
    for (protect, is_on) in [("all", true), ("on", true), ("all, plans=off", false)] {
        let (machine, _, asked) = machine(protect);
        let mut client = machine.connect();
        assert_eq!(client.begin("SELECT 1"), Next::Run);
        client.compute(5 * MS);
        assert_eq!(client.0.checkpoint(true), Next::Run);
        assert_eq!(asked.reports.get() > 0, is_on, "{protect}");
    }
}

#[test]
fn a_restored_plan_is_logged_once_and_is_an_incident_while_it_lasts() {
    let (machine, guard, asked) = machine("all");
    let mut backend = Backend::new();
    (backend.table, backend.ticks) = (guard.plans, false);
    backend.serve(5 * SECOND, |_| Call::of(USUAL, MS / 10));
    for _ in 0..3 {
        backend.serve(SECOND, |_| Call { plan: BAD, cost: 100 * MS, by_usual: MS / 10 });
        machine.now.update(|_| backend.now);
        machine.watch();
    }
    assert_eq!(
        *asked.log.borrow(),
        ["Traffic Control: the plans guard brought back the usual plan of query -7"]
    );
    let [event] = machine.events()[..] else { panic!("one event") };
    assert_eq!((event.query_id, event.value, event.threshold), (-7, 100.0, 0.1));
    let [harm] = machine.server.shared.decisions.harm.with(|it| it.seen_after(0))[..] else {
        panic!("one harm")
    };
    assert_eq!(harm.culprit.rule.as_str(), r#"{"query_id": -7}"#);
    assert!(harm.at - harm.since > 2_000_000);
    assert!(asked.saves.get() > 0);
}

#[test]
fn a_table_is_analyzed_once_and_a_worker_that_cannot_connect_is_not_started_again() {
    let (machine, guard, asked) = machine("all");
    let next_worker = || {
        asked.analyzing.set(None);
        machine.pass(SECOND);
        machine.watch();
        asked.analyzing.get()
    };
    let offer = |database| guard.statistics.offer(database, &[16384], -7, &Query::new("", 0));
    offer(5);
    assert_eq!(next_worker(), Some(5));
    assert_eq!(guard.statistics.take(5), Some(16384));
    guard.statistics.found(16384, "public.t", true);
    assert_eq!(next_worker(), None);
    assert_eq!(*asked.log.borrow(), ["Traffic Control: the plans guard analyzed table public.t"]);

    offer(5);
    offer(6);
    assert_eq!([next_worker(), next_worker()], [Some(6), None]);
}
