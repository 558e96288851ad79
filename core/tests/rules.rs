//! What rules mean, by example.

use traffic_control_core::base::charset::Charset;
use traffic_control_core::policy::config::{AddressBlock, Budget, EachKey, Mode, Rule};
use traffic_control_core::policy::rules::{Facts, Matches, RuleSet};

const BUDGETS: [(&str, Mode); 4] = [
    ("reports", Mode::Enforce),
    ("batch", Mode::Enforce),
    ("trial", Mode::Warn),
    ("retired", Mode::Off),
];

fn budgets() -> [Budget; 4] {
    BUDGETS.map(|(name, mode)| Budget { mode, ..Budget::named(name) })
}

fn rule(budget: &str, change: impl FnOnce(&mut Rule)) -> Rule {
    let mut rule = Rule { budget: Some(budget.into()), ..Rule::default() };
    change(&mut rule);
    rule
}

fn from_block(budget: &str, block: &str) -> Rule {
    let block = AddressBlock::Net(block.parse().unwrap());
    rule(budget, |r| r.remote_address = Some(block.into()))
}

fn facts(tags: &str) -> Facts {
    let mut facts = Facts {
        username: "ann".into(),
        database: "shop".into(),
        address: "10.1.2.3".parse().ok(),
        command: "SELECT",
        ..Facts::default()
    };
    facts.tags.add_setting(tags.as_bytes(), Charset::default());
    facts
}

fn compile(rules: &[Rule]) -> RuleSet {
    let (set, problems) = RuleSet::compile(rules, &budgets());
    assert_eq!(problems, []);
    set
}

fn found(rules: &[Rule], facts: &Facts) -> String {
    let mut matches = Matches::default();
    compile(rules).find(facts, 0, &mut matches);
    let shown = matches.iter().map(|found| match found.key {
        Some(key) => format!("{}[{key}]", BUDGETS[found.budget].0),
        None => BUDGETS[found.budget].0.to_owned(),
    });
    shown.collect::<Vec<_>>().join(" ")
}

#[test]
fn each_budget_applies_once_and_in_order() {
    let rules = ["trial", "retired", "reports", "trial"].map(|name| rule(name, |_| {}));
    assert_eq!(found(&rules, &facts("")), "reports trial");
    assert!(compile(&rules[1..2]).is_empty() && RuleSet::default().is_empty());
}

#[test]
fn tags_match_exactly_but_for_plus_and_space() {
    let rules = [
        rule("reports", |r| r.tags = vec![("job".into(), "a+b".into())]),
        rule("batch", |r| r.tags = vec![("retry".into(), "true".into())]),
        rule("trial", |r| r.username = Some("bob".into())),
    ];
    assert_eq!(found(&rules, &facts("job=a b,retry=true")), "reports batch");
    assert_eq!(found(&rules, &facts("Job=a b,retry=True,username=bob")), "");
}

#[test]
fn a_keyed_rule_wins_if_the_statement_has_the_key() {
    let rules = [
        rule("reports", |_| {}),
        rule("reports", |r| r.each = Some(EachKey::Tag("tenant".into()))),
        rule("batch", |r| r.each = Some(EachKey::ApplicationName)),
        rule("trial", |r| r.each = Some(EachKey::RemoteAddress)),
    ];
    let mut facts = facts("tenant=7");
    assert_eq!(found(&rules, &facts), "reports[7] trial[10.1.2.3]");
    facts.tags.clear();
    (facts.address, facts.application_name) = (None, "psql".into());
    assert_eq!(found(&rules, &facts), "reports batch[psql] trial[local]");
}

#[test]
fn the_longest_prefix_wins_among_equals() {
    let mut rules = [
        from_block("reports", "10.0.0.0/8"),
        from_block("batch", "10.1.0.0/16"),
        from_block("trial", "10.1.2.0/24"),
    ];
    assert_eq!(found(&rules, &facts("")), "batch trial");
    rules[1].database = Some("shop".into());
    assert_eq!(found(&rules, &facts("")), "reports batch trial");
}

#[test]
fn broad_rules_spare_superusers_but_exemptions_reach_them() {
    let mut rules = vec![
        rule("reports", |r| r.each = Some(EachKey::Username)),
        rule("batch", |r| r.each = Some(EachKey::Tag("job".into()))),
        rule("trial", |r| r.username = Some("ann".into())),
    ];
    let mut facts = facts("job=x");
    facts.superuser = true;
    assert_eq!(found(&rules, &facts), "batch[x] trial");
    rules.push(rule("trial", |r| r.exempt = true));
    assert_eq!(found(&rules, &facts), "batch[x]");
    rules[3].budget = None;
    assert_eq!(found(&rules, &facts), "");
}

#[test]
fn matches_last_until_a_rule_that_held_expires() {
    let set = compile(&[
        rule("reports", |r| r.expires_at = Some(20)),
        rule("batch", |r| r.expires_at = Some(30)),
        rule("trial", |r| (r.expires_at, r.role) = (Some(10), Some("other".into()))),
    ]);
    let mut matches = Matches::default();
    for (now, count, until) in [(0, 2, Some(20)), (20, 1, Some(30)), (30, 0, None)] {
        set.find(&facts(""), now, &mut matches);
        assert_eq!((matches.len(), matches.valid_until()), (count, until));
    }
}

#[test]
fn a_set_knows_which_facts_it_needs() {
    let needs = |change: fn(&mut Rule)| {
        let set = compile(&[rule("batch", change)]);
        set.uses_statement_identity()
    };
    assert!(!needs(|r| r.role = Some("x".into())));
    assert!(needs(|r| r.query_id = Some(1.into())));
    assert!(needs(|r| r.command = Some("COPY".into())));
    assert!(needs(|r| r.each = Some(EachKey::QueryId)));
    assert!(needs(|r| r.each = Some(EachKey::Command)));
    assert!(!needs(|r| r.application_name = Some("x".into())));
    assert!(!needs(|r| r.each = Some(EachKey::ApplicationName)));
}

#[test]
fn inert_rules_say_why() {
    let rules = [
        rule("reprots", |_| {}),
        rule("batch", |r| r.each = Some(EachKey::Role)),
        rule("batch", |r| r.each = Some(EachKey::Tag("job".into()))),
        rule("unheard of", |r| r.exempt = true),
    ];
    let (_, problems) = RuleSet::compile(&rules, &budgets());
    let problems = problems.iter().map(|p| format!("{} {}", p.index, p.problem));
    assert_eq!(
        problems.collect::<Vec<_>>(),
        [
            r#"0 budget "reprots" does not exist; did you mean "reports"?"#,
            r#"2 budget "batch" already has the each key "role", and cannot also have "tags.job""#,
            r#"3 budget "unheard of" does not exist"#,
        ]
    );
}

#[test]
fn only_the_first_unknown_names_get_a_suggestion() {
    let budgets = (0..1_000).map(|n| Budget::named(&format!("tenant_{n}")));
    let rules = (0..1_000).map(|n| rule(&format!("tenant-{n}"), |_| {}));
    let (_, problems) = RuleSet::compile(&Vec::from_iter(rules), &Vec::from_iter(budgets));
    assert_eq!(problems.len(), 1_000);
    for (n, found) in problems.iter().enumerate() {
        let suggestion = format!("did you mean \"tenant_{n}\"?");
        assert_eq!(found.problem.ends_with(&suggestion), n < 100, "{found:?}");
    }
}

#[test]
fn a_long_list_takes_little_room_in_the_compiled_rules() {
    let tenants = Vec::from_iter(0..20_000);
    let rule =
        serde_json::json!({"budget": "b", "username": ["ann", "bob"], "tags": {"t": tenants}});
    let rule = traffic_control_core::policy::config::parse_rule(&rule.to_string()).unwrap();
    let budget = traffic_control_core::policy::config::Budget::named("b");
    let (rules, _) = traffic_control_core::policy::rules::RuleSet::compile(&[rule], &[budget]);
    // Each backend reads this. A path in the trie for each value would take over 100 bytes.
    let size = postcard::to_stdvec(&rules).unwrap().len();
    assert!(size < 30 * tenants.len(), "{size}");
}
