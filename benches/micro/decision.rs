//! Decision and eviction: `cargo bench -p traffic_control_core --bench decision`.

#[path = "../../core/tests/server/mod.rs"]
mod server;

use divan::{Bencher, black_box};
use server::{MS, START, Server, Statement, budget};
use traffic_control_core::base::time::{MICROSECOND, Nanos};
use traffic_control_core::measure::model::PatternKey;

const LIMITS: &str = r#""server_share": 100, "max_concurrency": 64, "per_query_limit": "1s""#;
const TABLE_SIZES: [usize; 3] = [1_638, 16_384, 163_840];

fn main() {
    divan::main();
}

#[divan::bench(args = [1, 3], sample_count = 300, sample_size = 1000)]
fn admit_and_settle(bencher: Bencher, budgets: usize) {
    let list = |entry: &dyn Fn(usize) -> String| {
        format!("[{}]", (0..budgets).map(entry).collect::<Vec<_>>().join(","))
    };
    let server = Server::new(
        16_384,
        &list(&|n| budget(LIMITS).replace(r#""b""#, &format!(r#""b{n}""#))),
        &list(&|n| format!(r#"{{"budget": "b{n}"}}"#)),
    );
    let mut statement = Statement::new(1, "", 5 * MICROSECOND, START).admitted(&server);
    let mut now: Nanos = START;
    bencher.bench_local(|| {
        now += 10 * MICROSECOND;
        statement.finish(&server, 5 * MICROSECOND);
        statement.ask_once(&server, black_box(now))
    });
}

/// The worst case: every bucket has debt, so that all the candidates must be looked at.
#[divan::bench(args = TABLE_SIZES, sample_count = 100, sample_size = 1000)]
fn insert_into_full_bucket_table(bencher: Bencher, size: usize) {
    let server = Server::new(size, &budget(LIMITS), "");
    let (table, budget) = (&server.shared.budgets.buckets, server.budget("b"));
    let insert = |key: &str| {
        let found = table.insert(budget.id, Some(key), &server.policy, START)?;
        table.get(found).add_debt(MS, &budget.drain, START, i64::MAX).ok()
    };
    let keys = std::cell::RefCell::new((0_u64..).map(|key| key.to_string()));
    for key in keys.borrow_mut().by_ref().take(4 * size) {
        insert(&key);
    }
    bencher
        .with_inputs(|| keys.borrow_mut().next().unwrap_or_default())
        .bench_local_refs(|key| insert(key));
}

#[divan::bench(args = TABLE_SIZES, sample_count = 100, sample_size = 1000)]
fn insert_into_full_pattern_table(bencher: Bencher, size: usize) {
    let server = Server::new(size, "", "");
    let (table, mut key) = (&server.shared.budgets.model.patterns, PatternKey::default());
    let mut insert = || {
        key.query_id += 1;
        table.get(table.insert(&key, START)).refuse_or_probe(START, MS)
    };
    for _ in 0..4 * size {
        insert();
    }
    bencher.bench_local(insert);
}
