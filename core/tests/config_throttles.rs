//! The edits behind `throttle()` and `unthrottle()`.

use traffic_control_core::policy::config::{
    ConfigError, Document, MAX_SETTING_BYTES, Mode, parse_throttles, throttles,
};

const NOW: i64 = 1_800_000_000_000_000;
const LATER: i64 = NOW + 3_600_000_001;

fn try_add(
    current: &str,
    rule: &str,
    budget: &str,
    until: Option<i64>,
) -> Result<(String, String), ConfigError> {
    let taken = |name: &str| ["reports", "throttle_2"].contains(&name);
    throttles::add(current, rule, budget, until, NOW, &taken)
}

fn add(current: &str, rule: &str, budget: &str, until: Option<i64>) -> String {
    try_add(current, rule, budget, until).unwrap().0
}

fn read(setting: &str) -> Document {
    parse_throttles(setting.as_bytes()).unwrap()
}

fn names(setting: &str) -> Vec<String> {
    read(setting).budgets.into_iter().map(|budget| budget.name).collect()
}

#[test]
fn a_throttle_enforces_and_expires_unless_told_otherwise() {
    let (setting, name) =
        try_add("", r#"{"role": "x"}"#, r#"{"mode": null}"#, Some(LATER)).unwrap();
    let Document { budgets, rules } = read(&setting);
    assert_eq!((&budgets[0].name, budgets[0].mode), (&name, Mode::Enforce));
    assert_eq!(rules[0].budget, Some(name));
    assert_eq!(rules[0].role, Some("x".into()));
    assert_eq!(rules[0].expires_at, Some(LATER));

    let Document { budgets, rules } = read(&add("", "{}", r#"{"MODE": "warn"}"#, None));
    assert_eq!((budgets[0].mode, rules[0].expires_at), (Mode::Warn, None));
}

#[test]
fn names_are_given_or_made_up() {
    let mut setting = String::new();
    for (rule, budget) in
        [("{}", "{}"), ("{}", "{}"), (r#"{"Budget": "a"}"#, "{}"), ("{}", r#"{"Name": " b "}"#)]
    {
        setting = add(&setting, rule, budget, None);
    }
    assert_eq!(names(&setting), ["throttle_1", "throttle_3", "a", "b"]);
}

#[test]
fn the_same_name_replaces_the_budget_and_an_equal_rule() {
    let named = r#"{"name": "a"}"#;
    let setting = add("", r#"{"tags": {"x": 1, "y": 2}}"#, named, None);
    let setting = add(&setting, r#"{"role": "r"}"#, named, None);
    let again = r#"{"TAGS": {"y": "2", "x": 1}}"#;
    let setting = add(&setting, again, r#"{"name": "a", "max_concurrency": 3}"#, Some(LATER));
    let Document { budgets, rules } = read(&setting);
    let limits: Vec<_> = budgets.iter().map(|budget| budget.max_concurrency).collect();
    assert_eq!(limits, [Some(3)]);
    let rules: Vec<_> = rules.iter().map(|rule| (rule.tags.len(), rule.expires_at)).collect();
    assert_eq!(rules, [(0, None), (2, Some(LATER))]);
}

#[test]
fn a_name_alone_adds_a_rule_and_keeps_the_limits() {
    let first = add("", "{}", r#"{"name": "a", "max_concurrency": 3}"#, None);
    for (rule, budget) in [
        (r#"{"role": "r", "exempt": true}"#, r#"{"Name": "a"}"#),
        (r#"{"role": "r", "budget": "a"}"#, "{}"),
    ] {
        let Document { budgets, rules } = read(&add(&first, rule, budget, None));
        assert_eq!((budgets[0].max_concurrency, rules.len()), (Some(3), 2));
    }
}

#[test]
fn the_earlier_of_two_expiries_holds() {
    let own = 1_893_456_000_000_000;
    for (until, expected) in [(None, own), (Some(own + 1), own), (Some(LATER), LATER)] {
        let setting = add("", r#"{"expires_at": "2030-01-01 00:00+00"}"#, "{}", until);
        assert_eq!(read(&setting).rules[0].expires_at, Some(expected));
    }
}

#[test]
fn edits_drop_what_has_expired() {
    let setting = add("", "{}", r#"{"name": "brief"}"#, Some(LATER));
    let setting = add(&setting, "{}", r#"{"name": "lasting"}"#, None);
    let remove = |name, now| throttles::remove(&setting, name, now).unwrap();
    assert_eq!(names(&remove("lasting", LATER - 1).unwrap()), ["brief"]);
    assert_eq!(remove("lasting", LATER).as_deref(), Some(""));
    assert_eq!(remove("Lasting", NOW), None);

    let (later, _) = throttles::add(&setting, "{}", "{}", None, LATER, &|_| false).unwrap();
    assert_eq!(names(&later), ["lasting", "throttle_1"]);
    assert_eq!(read(&later).rules.len(), 2);
}

#[test]
fn the_setting_is_one_line_of_ascii_and_loses_nothing() {
    let rule = r#"{
        "tags": {"é 😀": "it's \"a\" \\", "n": 1.50},
        "query_id": 9223372036854775807
    }"#;
    let setting = add("", rule, r#"{"name": "ü\"b"}"#, None);
    let setting = add(&setting, "{}", "{}", None);
    assert!(setting.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    assert_eq!(names(&setting), ["ü\"b", "throttle_1"]);
    let rule = read(&setting).rules.remove(0);
    assert_eq!(rule.tags[0], ("é 😀".into(), r#"it's "a" \"#.into()));
    assert_eq!(rule.tags[1].1, "1.50".into());
    assert_eq!(rule.query_id, Some(i64::MAX.into()));
}

#[test]
fn bad_calls_name_the_cause() {
    let current = add("", r#"{"each": "role"}"#, r#"{"name": "a"}"#, None);
    let huge = format!(r#"{{"role": "{}"}}"#, "x".repeat(MAX_SETTING_BYTES));
    for (rule, budget, until, cause) in [
        ("[]", "{}", None, "rule: expected an object"),
        ("{}", "null", None, "budget: expected an object"),
        (r#"{"application_name": null}"#, "{}", None, "rule: application_name: must not be null"),
        (r#"{"rol": 1}"#, "{}", None, "rule: unknown key"),
        ("{}", r#"{"max_wait": 5}"#, None, "budget: max_wait:"),
        ("{}", r#"{"name": "reports"}"#, None, "another setting"),
        (r#"{"budget": "x"}"#, r#"{"name": "y"}"#, None, "differs"),
        (r#"{"exempt": true}"#, "{}", None, "exempt: needs the name"),
        (r#"{"budget": "a", "role": "r", "each": "command"}"#, "{}", None, "only one"),
        ("{}", "{}", Some(NOW), "already have expired"),
        ("{}", "{}", Some(i64::MAX), "too far"),
        (&huge, "{}", None, "256 kB"),
    ] {
        let message = try_add(&current, rule, budget, until).unwrap_err().to_string();
        assert!(message.contains(cause), "{message:?} lacks {cause:?}");
    }
    assert!(throttles::remove("{", "a", NOW).is_err());
}
