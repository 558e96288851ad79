//! Counts of matches, as backends keep them and a reader sums them.

mod server;

use server::Server;
use std::collections::BTreeMap;
use traffic_control_core::layout::Shared;
use traffic_control_core::policy::rules::{COUNTER_SLOTS, CounterId};

fn count(shared: &Shared, process: usize, id: CounterId) {
    shared.processes[process].rule_counts.count(id, shared.rule_counts.totals);
}

#[test]
fn counts_agree_with_a_plain_map() {
    let server = Server::with_budget(r#""max_concurrency": 1"#);
    let (shared, rng) = (&server.shared, &mut fastrand::Rng::with_seed(1));
    let mut expected = BTreeMap::new();
    for step in 1..=20_000 {
        let id = CounterId(rng.u32(1..100));
        let known = expected.entry(id).or_default();
        if rng.u16(..200) == 0 {
            shared.rule_counts.clear_matched([id]);
            *known = 0;
        } else {
            count(shared, rng.usize(..3), id);
            *known += 1;
        }
        if step % 500 == 0 {
            assert_eq!(
                shared.rule_counts.matched(expected.keys().copied()),
                expected,
                "step {step}"
            );
        }
    }
}

#[test]
fn a_removed_rule_gives_nothing_to_the_next_in_its_slot() {
    for old in [CounterId(7), CounterId(7_u32.wrapping_sub(COUNTER_SLOTS as u32))] {
        let server = Server::with_budget(r#""max_concurrency": 1"#);
        let new = CounterId(old.0.wrapping_add(COUNTER_SLOTS as u32));
        let other = CounterId(old.0 + 1024);
        for (process, id) in [(0, old), (0, new), (1, old), (0, other), (1, other), (2, new)] {
            count(server.shared, process, id);
        }
        assert_eq!(server.shared.rule_counts.matched([new])[&new], 2);
    }
}
