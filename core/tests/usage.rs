//! The usage table.

mod server;

use bytemuck::zeroed_box;
use serde_json::json;
use server::{MS, facts};
use traffic_control_core::base::text::Query;
use traffic_control_core::base::time::{MINUTE, Nanos, SECOND};
use traffic_control_core::measure::model::Cost;
use traffic_control_core::measure::usage::{
    Load, Usage, UsageEntry, UsageKind, UsageReport, UsageRow,
};
use traffic_control_core::policy::rules::Facts;

const START: Nanos = 60 * MINUTE;
const CPUS: f64 = 2.0;

struct Table(Box<Usage>);

impl Table {
    fn new() -> Self {
        Self(zeroed_box())
    }

    fn enter(&mut self, facts: &Facts, cpu: Nanos, wall: Nanos, now: Nanos) -> bool {
        let load = Load { statements: 1, cost: Cost { cpu, wall }, ..Load::default() };
        self.0.add(&UsageEntry::new(facts, load, now - wall, now))
    }

    fn add(&mut self, tags: &str, cpu: Nanos, now: Nanos) {
        self.enter(&facts(tags), cpu, cpu, now);
    }

    fn report(&self, now: Nanos) -> UsageReport {
        UsageReport::read(|read| read(&self.0), CPUS, 0, now)
    }

    fn read<T>(&self, value: &str, now: Nanos, get: fn(&UsageReport, &UsageRow) -> T) -> Option<T> {
        let report = self.report(now);
        report.rows.iter().find(|row| row.value() == value).map(|row| get(&report, row))
    }

    fn used_ms(&self, value: &str, now: Nanos) -> Option<Nanos> {
        self.read(value, now, |_, row| row.load().cost.cpu / MS)
    }
}

#[test]
fn endless_values_and_keys_crowd_out_nothing_that_matters() {
    let mut table = Table::new();
    for run in 0..5000 {
        table.add(&format!("job=report,id={run},traceparent={run},key{run}=x"), 10 * MS, START);
        // It starts late, when the lightest value of its key is already heavier than one of its runs.
        if run >= 2500 {
            table.add("id=steady", 2 * MS, START);
        }
    }
    let rows = table.report(START).rows;
    assert_eq!(table.used_ms("report", START), Some(50_000));
    assert!(table.used_ms("steady", START).unwrap() > 4500);
    assert!(rows.iter().all(|row| row.key() != "traceparent"));
    let heaviest_tag = rows.iter().find(|row| row.kind == UsageKind::Tag).unwrap();
    assert_eq!(heaviest_tag.rule(), Some(json!({"tags": {"job": "report"}})));
}

#[test]
fn load_is_forgotten_after_five_minutes() {
    let mut table = Table::new();
    table.add("job=x", MS, 60 * MINUTE);
    table.add("job=x", 10 * MS, 62 * MINUTE);
    let seen = [64, 65, 66, 67].map(|minute| table.used_ms("x", minute * MINUTE));
    assert_eq!(seen, [Some(11), Some(10), Some(10), None]);
}

#[test]
fn forgotten_values_keep_no_place() {
    let mut table = Table::new();
    for old in 0..32 {
        table.add(&format!("job=old{old}"), SECOND << (old / 4), START);
    }
    let later = START + 5 * MINUTE;
    for new in 0..32 {
        table.add(&format!("job=new{new}"), MS, later);
    }
    assert_eq!(table.report(later).rows.iter().filter(|row| row.key() == "job").count(), 32);
}

#[test]
fn a_value_that_was_cut_offers_no_rule() {
    let mut table = Table::new();
    table.add(&format!("job={}", "x".repeat(500)), MS, START);
    assert_eq!(
        table.report(START).rows.iter().find(|row| row.key() == "job").unwrap().rule(),
        None
    );
}

#[test]
fn the_share_now_follows_a_culprit_up_and_down_while_its_peak_stays() {
    let (mut table, hog) = (Table::new(), facts("job=hog"));
    let mut now = START + 300 * MS;
    let mut run = |seconds: i64, cpu_of_each: Nanos| {
        for _ in 0..10 * seconds {
            now += 100 * MS;
            for _ in 0..8 {
                table.enter(&hog, cpu_of_each, 100 * MS, now);
            }
        }
        let shares = |report: &UsageReport, row: &UsageRow| {
            [report.server_share_now(row), report.peak_server_share(row)].map(f64::round)
        };
        table.read("hog", now, shares).unwrap()
    };
    assert_eq!(run(8, 25 * MS), [100.0, 100.0]);
    assert_eq!(run(2, 5 * MS), [68.0, 100.0]);
    assert_eq!(run(4, 5 * MS), [20.0, 100.0]);
    assert_eq!(run(300, 5 * MS), [20.0, 20.0]);
}

#[test]
fn a_long_statement_that_is_entered_at_once_is_no_spike() {
    let mut table = Table::new();
    table.enter(&facts("job=x"), 30 * SECOND, MINUTE, START);
    assert_eq!(table.read("x", START, UsageReport::server_share_now).map(f64::round), Some(25.0));
    assert_eq!(table.read("x", START, UsageReport::peak_server_share).map(f64::round), Some(25.0));
}

#[test]
fn peak_concurrency_is_that_of_any_set_of_statements() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut runs: Vec<(Nanos, Nanos)> = (0..random.usize(1..=32))
            .map(|_| (START + random.i64(0..200) * MS, random.i64(1..60) * MS))
            .map(|(start, length)| (start + length, start))
            .collect();
        runs.sort_unstable();
        let mut table = Table::new();
        for &(end, start) in &runs {
            table.enter(&facts("job=x"), MS, end - start, end);
        }
        let running = |at| runs.iter().filter(|&&(end, start)| (start..end).contains(&at)).count();
        let expected = runs.iter().map(|&(_, start)| running(start) as u32).max();
        let found = table.read("x", START + SECOND, |_, row| row.peak_concurrency());
        assert_eq!(found, expected, "seed {seed}");
    }
}

#[test]
fn a_crowd_is_counted_too() {
    let mut table = Table::new();
    for _ in 0..500 {
        table.enter(&facts("job=x"), MS, 2 * SECOND, START + 400 * MS);
    }
    assert_eq!(table.read("x", START + SECOND, |_, row| row.peak_concurrency()), Some(500));
}

#[test]
fn a_query_id_asks_for_its_text_until_it_has_it_and_inherits_none() {
    let mut table = Table::new();
    for query_id in (i64::MIN..).take(100) {
        let facts = Facts { query_id: Some(query_id), ..Facts::default() };
        assert!(table.enter(&facts, MS, MS, START));
        assert!(table.enter(&facts, MS, MS, START));
        table.0.set_query(query_id, &Query::new(&query_id.to_string(), 10));
        assert!(!table.enter(&facts, MS, MS, START));
    }
    let rows = table.report(START).rows;
    let queries: Vec<_> = rows.iter().filter(|row| row.kind == UsageKind::QueryId).collect();
    assert_eq!(queries.len(), 32);
    for row in queries {
        assert_eq!(row.query.unwrap().as_str(), row.value());
        assert_eq!(row.rule(), Some(json!({"query_id": row.value()})));
    }
}
