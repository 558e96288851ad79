//! Lists, prefixes, roles, tables and comments, from a rule's JSON to its match.

use std::collections::HashMap;
use traffic_control_core::policy::config::{Budget, Rule, parse_rule};
use traffic_control_core::policy::rules::{
    COUNTER_SLOTS, Facts, Matches, RuleId, RuleSet, TouchedTable,
};
use traffic_control_core::policy::tags::Syntax;

fn rule(conditions: &str) -> Rule {
    parse_rule(&format!(r#"{{"budget": "b", {conditions}}}"#)).unwrap()
}

fn compile(rules: &[Rule]) -> RuleSet {
    RuleSet::compile(rules, &[Budget::named("b")]).0
}

fn facts() -> Facts {
    let table =
        |schema: &str, name: &str| TouchedTable { schema: schema.into(), name: name.into() };
    let mut facts = Facts {
        username: "ann".into(),
        member_of: vec!["ann".into(), "analysts".into()],
        application_name: "Metabase v0.50".into(),
        address: "10.1.2.3".parse().ok(),
        query_id: Some(7),
        command: "CREATE INDEX",
        tables: [table("sales", "orders"), table("Odd.\"one", "User")].into(),
        ..Facts::default()
    };
    facts.tags.scan(b"-- MonthlyTotals\n/*job='nightly+export',lang='C++'*/", Syntax::default());
    facts
}

fn is_match(set: &RuleSet, facts: &Facts) -> bool {
    let mut matches = Matches::default();
    set.find(facts, 0, &mut matches);
    !matches.is_empty()
}

/// Each row says whom a condition binds: `all`, `users` but not superusers, or `none`.
#[test]
fn conditions_by_example() {
    let table = r#"
        all "username": ["bob", "ann"]
        none "username": ["bob", "an"]
        all "application_name": {"prefix": "Metabase"}
        all "application_name": ["psql", {"PREFIX": " Metabase "}]
        none "application_name": {"prefix": "Meta "}
        none "application_name": "Metabase*"
        users "application_name": {"prefix": ""}
        users "username": ["ann", {"prefix": ""}]
        users "database": {"prefix": ""}
        all "tags": {"job": {"prefix": "nightly+"}, "lang": [{"prefix": "C "}, 1]}
        all "tags": {"lang": {"prefix": "C++"}}
        none "tags": {"job": {"prefix": "night "}}
        users "tags": {"job": {"prefix": ""}}
        none "tags": {"tenant": {"prefix": ""}}
        all "query_id": [6, "7"]
        users "query_id": {"prefix": ""}
        users "command": ["copy", {"prefix": "create"}]
        users "remote_address": ["local", "10.0.0.0/8"]
        users "remote_address": {"prefix": "10.1.2."}
        none "remote_address": {"prefix": "10.2."}
        users "remote_address": ["local", {"prefix": ""}]
        users "member_of": "analysts"
        users "member_of": {"prefix": "analy"}
        none "member_of": "admins"
        all "member_of": "analysts", "username": "ann"
        users "table": "orders"
        users "table": "SALES.Orders"
        users "table": "User"
        users "table": "\"Odd.\"\"one\".\"User\""
        users "table": {"prefix": "sales."}
        users "table": {"prefix": "ord"}
        none "table": ["public.orders", "\"Orders\"", "user", "sales", {"prefix": "sal"}]
        all "comment": "MonthlyTotals"
        all "comment": {"prefix": "job="}
        users "comment": {"prefix": ""}
        none "comment": "Monthly"
    "#;
    for (bound, conditions) in table.trim().lines().map(|row| row.trim().split_once(' ').unwrap()) {
        let set = compile(&[rule(conditions)]);
        let found = [false, true].map(|superuser| is_match(&set, &Facts { superuser, ..facts() }));
        assert_eq!(found, [bound != "none", bound == "all"], "{conditions}");
    }
}

#[test]
fn a_set_says_what_its_matches_depend_on() {
    let needs = |conditions| {
        let set = compile(&[rule(conditions)]);
        [
            set.uses_statement_identity(),
            set.uses_tables(),
            set.uses_memberships(),
            set.needs_tag("x"),
        ]
    };
    assert_eq!(needs(r#""role": "a""#), [false; 4]);
    assert_eq!(needs(r#""table": {"prefix": "a"}"#), [true, true, false, false]);
    assert_eq!(needs(r#""member_of": "a""#), [false, false, true, false]);
    assert_eq!(needs(r#""comment": "a""#), [false, false, false, true]);
    assert_eq!(needs(r#""tags": {"x": {"prefix": "a"}}"#), [false, false, false, true]);
}

/// Written out, they would be 10^12 rules.
#[test]
fn long_lists_do_not_multiply() {
    let list = Vec::from_iter(0..1000);
    let tags = format!(r#""tags": {{"a": {list:?}, "b": {list:?}, "c": {list:?}, "d": {list:?}}}"#);
    let (rules, mut set) = ([rule(&tags)], RuleSet::default());
    let used = allocation_counter::measure(|| set = compile(&rules));
    assert!(used.bytes_max < 2_000_000, "{used:?}");
    for values in
        [[0, 999, 5, 70], [1000, 1, 1, 1], [1, 1000, 1, 1], [1, 1, 1000, 1], [1, 1, 1, 1000]]
    {
        let ([a, b, c, d], mut facts) = (values, Facts::default());
        facts.tags.scan(format!("--a={a},b={b},c={c},d={d}").as_bytes(), Syntax::default());
        assert_eq!(is_match(&set, &facts), !values.contains(&1000), "{values:?}");
    }
}

#[test]
fn a_rule_keeps_its_counter_while_it_stays() {
    let counter = |set: &RuleSet, conditions| {
        HashMap::<_, _>::from_iter(set.counters())[&RuleId::of(&rule(conditions))]
    };
    let (a, b, c) = (r#""role": ["a", "z"]"#, r#""role": "b""#, r#""role": "c""#);
    let respelt = r#""description": "new", "ROLE": ["z", "a"], "expires_at": "2040-01-01T00:00Z""#;
    let first = compile(&[a, b].map(rule));
    let second = compile(&[c, respelt].map(rule)).following(&first);
    let third = compile(&[a, b, c].map(rule)).following(&second);
    assert_eq!([counter(&second, a), counter(&third, a)], [counter(&first, a); 2]);
    assert_ne!(counter(&second, c), counter(&first, b));
    assert_ne!(counter(&third, b), counter(&first, b));
}

#[test]
fn no_two_rules_share_a_slot_when_the_slots_wrap_around() {
    let mut set = RuleSet::default();
    for round in 0..3 {
        let passing = (1..COUNTER_SLOTS as i64 / 2).map(|number| number + (round << 32));
        let rules = passing.chain([0]).map(|id| Rule {
            budget: Some("b".into()),
            query_id: Some(id.into()),
            ..Rule::default()
        });
        set = compile(&Vec::from_iter(rules)).following(&set);
        let mut slots = Vec::from_iter(set.counters().map(|(_, counter)| counter.slot()));
        slots.sort_unstable();
        slots.dedup();
        assert_eq!(slots.len(), COUNTER_SLOTS / 2);
    }
}
