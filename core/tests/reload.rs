//! The policy from one reload to the next.

mod server;

use server::{MS, START, Server, offer};
use traffic_control_core::policy::{Setting, validate};

fn names(server: &Server) -> Vec<&str> {
    server.policy.budgets.iter().map(|budget| budget.spec.name.as_str()).collect()
}

fn error(server: &Server) -> &str {
    server.policy.config_error.as_deref().unwrap_or("")
}

#[test]
fn a_bad_value_leaves_its_last_good_one_and_the_others_change() {
    let mut server = Server::new(64, r#"{"name": "a"}"#, "");
    server.load(offer(["[{", "", r#"{"budgets": {"name": "f"}}"#, "", ""]), START);
    assert_eq!(names(&server), ["a", "f"]);
    assert!(error(&server).starts_with("traffic_control.budgets: invalid JSON"));

    let mut missing_file = offer([r#"{"name": "c"}"#, "", "", "", ""]);
    missing_file[Setting::PolicyFile as usize] = Err("no such file".to_owned());
    server.load(missing_file, START);
    assert_eq!(names(&server), ["c", "f"]);
    assert_eq!(error(&server), "traffic_control.policy_file: no such file");

    let good = || offer([r#"{"name": "c"}"#, "", r#"{"budgets": {"name": "f"}}"#, "", ""]);
    assert!(server.load(good(), START));
    assert_eq!(error(&server), "");
    assert!(!server.load(good(), START), "nothing has changed");
}

#[test]
fn of_two_settings_with_one_name_the_changed_one_is_rejected() {
    let (a, f) = (r#"{"name": "a"}"#, r#"{"name": "f"}"#);
    let file = |budget: &str| format!(r#"{{"budgets": {budget}}}"#);
    for (budgets, in_file, rejected) in [(f, f, "budgets"), (a, a, "policy_file")] {
        let mut server = Server::new(64, "", "");
        server.load(offer([a, "", &file(f), "", ""]), START);
        server.load(offer([budgets, "", &file(in_file), "", ""]), START);
        assert_eq!(names(&server), ["a", "f"]);
        assert!(error(&server).starts_with(&format!("traffic_control.{rejected}: budget name")));
    }
}

#[test]
fn a_throttle_gives_way_to_the_configuration() {
    let mut server = Server::new(64, "", "");
    let throttles = r#"{"budgets": [{"name": "a"}, {"name": "t"}]}"#;
    server.load(offer([r#"{"name": "a"}"#, "", "", throttles, ""]), START);
    assert_eq!(names(&server), ["a", "t"]);
    assert_eq!(server.budget("a").source, Setting::Budgets);
    assert!(error(&server).contains(r#"budget "a" is left out"#));
}

#[test]
fn debt_and_counters_last_as_long_as_the_name() {
    let (b, rule) = (r#"{"name": "b", "server_share": 10}"#, r#"{"budget": "b"}"#);
    let mut server = Server::new(64, b, rule);
    let state = |server: &Server| {
        let admitted = server.shared.budgets.counters.admitted(server.budget("b").id);
        (server.bucket("b", None, START).2, admitted)
    };
    server.run("", 300 * MS, START).unwrap();
    let moved = format!(r#"{{"budgets": {}}}"#, b.replace("10", "90"));
    server.load(offer([r#"{"name": "first"}"#, rule, &moved, "", ""]), START);
    assert_eq!(state(&server), (300, 1));
    server.reload("", "", START);
    server.reload(b, rule, START);
    assert_eq!(state(&server), (0, 0));
}

#[test]
fn the_hash_ignores_spelling_and_order_but_not_meaning() {
    let hash = |budgets, rules| Server::new(64, budgets, rules).policy.hash.at(0);
    let budgets = r#"[{"name": "a", "max_wait": "1s"}, {"name": "b"}]"#;
    let rules = r#"{"budget": "a", "tags": {"x": 1, "y": 2}}"#;
    let respelt = r#"[{"NAME": "b", "mode": "warn"}, {"max_wait": "1000 ms", "name": "a"}]"#;
    assert_eq!(
        hash(budgets, rules),
        hash(respelt, r#"[{"tags": {"y": "2", "x": "1"}, "budget": "a"}]"#)
    );
    assert_ne!(hash(budgets, rules), hash(budgets, r#"{"budget": "a", "tags": {"x": 2, "y": 1}}"#));
    assert_ne!(hash(budgets, rules), hash(r#"[{"name": "a"}, {"name": "b"}]"#, rules));
}

#[test]
fn validate_knows_the_other_settings_in_force() {
    let mut server = Server::new(64, "", "");
    let metrics = r#"{"name": "backlog", "query": "SELECT 1"}"#;
    server.load(
        offer([r#"{"name": "old"}"#, "", r#"{"budgets": {"name": "f"}}"#, "", metrics]),
        START,
    );
    let problems = |budgets, rules| {
        let found = validate(budgets, rules, &server.policy).into_iter();
        found.map(|(setting, problem)| format!("{}: {problem}", setting.name())).collect::<Vec<_>>()
    };
    let good = r#"{"name": "n", "thresholds": {"backlog": 5}}"#;
    assert!(problems(Some(good), r#"[{"budget": "n"}, {"budget": "f"}]"#).is_empty());
    assert!(problems(None, r#"{"budget": "old"}"#).is_empty());
    assert!(problems(Some(good), r#"{"budget": "old"}"#)[0].starts_with("rules: rule 1: "));
    assert!(problems(Some(r#"{"name": "f"}"#), "")[0].contains("policy_file has it too"));
    assert_eq!(
        problems(Some(r#"{"name": "n", "thresholds": {"replicaton_lag": "5s"}}"#), ""),
        [
            r#"budgets: budget "n": unknown metric "replicaton_lag" is ignored (did you mean "replication_lag"?)"#
        ]
    );
}

#[test]
fn a_value_is_checked_against_the_others_before_it_is_stored() {
    let others = offer(["[{", "", r#"{"budgets": {"name": "f"}}"#, "", ""]);
    let repeated = Setting::Budgets.check_beside(br#"{"name": "f"}"#, &others);
    assert!(repeated.unwrap_err().contains("is repeated"));
    assert_eq!(Setting::Budgets.check_beside(br#"{"name": "g"}"#, &others), Ok(()));
    assert_eq!(Setting::Rules.check_beside(b"[]", &others), Ok(()));
}
