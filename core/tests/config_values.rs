//! What the parser makes of good input, however it is typed or saved.

use traffic_control_core::base::time::{MILLISECOND, MINUTE, SECOND};
use traffic_control_core::policy::config::*;

const POLICY: &str = include_str!("config_policy.json");
/// 2030-01-02T03:04:05Z
const EXPIRY: i64 = 1_893_553_445_000_000;

fn budget(members: &str) -> Budget {
    let text = format!(r#"{{"name": "b", {members}}}"#);
    parse_budgets(text.as_bytes()).expect(&text).remove(0)
}

fn rule(key: &str, json: &str) -> Rule {
    let text = format!(r#"{{"budget": "b", "{key}": {json}}}"#);
    parse_rules(text.as_bytes()).expect(&text).remove(0)
}

fn pairs(tags: &[(&str, &str)]) -> Vec<(String, AnyOf<TextPattern>)> {
    tags.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

fn block(cidr: &str) -> Option<AnyOf<AddressBlock>> {
    Some(AddressBlock::Net(cidr.parse().unwrap()).into())
}

fn threshold(metric: &str, limit: f64) -> Threshold {
    Threshold { metric: metric.into(), limit, is_for_custom_metric: false }
}

/// The policy in a file, without the rules' source text.
fn meaning(file: &[u8]) -> Document {
    let mut document = parse_policy_file(file).unwrap();
    document.rules.iter_mut().for_each(|rule| rule.json.clear());
    document
}

#[test]
fn every_key_reaches_its_field() {
    let reports = Budget {
        name: "reports".into(),
        mode: Mode::Enforce,
        max_concurrency: Some(2),
        per_query_limit: Some(1500 * MILLISECOND),
        server_share: Some(12.5),
        burst_limit: Some(2 * SECOND),
        measure: Measure::Wall,
        warning_threshold: Some(80.0),
        max_wait: MINUTE,
        max_waiting: Some(1000),
        refusal_delay: 0,
        cancel_after: 60 * MINUTE,
        reject_percent: 5.0,
        session_throttle: Some(SessionThrottle {
            max_qps: 400.0,
            throttling_duration: Some(10 * SECOND),
            sampling_duration: SECOND,
            continuous_duration: 3 * SECOND,
        }),
        thresholds: vec![
            threshold("replication_lag", 5000.0),
            threshold("disk_usage", 90.0),
            threshold("backlog", 25000.0),
        ],
        on_stale: OnStale::Refuse,
        ..Budget::named("")
    };
    let narrow = Rule {
        budget: Some("reports".into()),
        tags: pairs(&[("job", "Zürich report"), ("tenant", "7")]),
        username: Some("alice".into()),
        role: Some("analyst".into()),
        database: Some("shop".into()),
        application_name: Some("psql".into()),
        remote_address: block("10.1.0.0/16"),
        query_id: Some((-9_007_199_254_740_993).into()),
        command: Some("CREATE INDEX".into()),
        each: Some(EachKey::Tag("Region".into())),
        expires_at: Some(EXPIRY),
        ..Rule::default()
    };
    let exempt =
        Rule { exempt: true, remote_address: Some(AddressBlock::Local.into()), ..Rule::default() };
    let document = meaning(POLICY.as_bytes());
    assert_eq!(document.budgets, [reports, Budget::named("café")]);
    assert_eq!(document.rules, [narrow, exempt]);
}

#[test]
fn a_file_means_the_same_however_it_is_saved() {
    let expected = meaning(POLICY.as_bytes());
    let layouts = [
        POLICY.to_owned(),
        POLICY.replace('\n', "\r\n"),
        POLICY.replace('\n', "\r"),
        POLICY.replace('\n', ""),
        POLICY.replace("  ", "\t"),
        POLICY.replace('é', "\\u00e9").replace('/', "\\/"),
        POLICY.replace(": \"", ": \" \u{A0}").replace("\",\n", " \",\n"),
        format!("\n\n{POLICY}\n \n"),
    ];
    for layout in layouts {
        for text in [format!("\u{FEFF}{layout}"), layout] {
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for file in
                [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), text.clone().into_bytes()]
            {
                assert_eq!(meaning(&file), expected, "{text}");
            }
        }
    }
}

#[test]
fn nothing_is_an_empty_policy() {
    for text in ["", " \r\n\t", "\u{FEFF}", "null", "[]", r#""""#] {
        assert_eq!(parse_budgets(text.as_bytes()), Ok(vec![]), "{text}");
        assert_eq!(parse_rules(text.as_bytes()), Ok(vec![]), "{text}");
        assert_eq!(parse_custom_metrics(text.as_bytes()), Ok(vec![]), "{text}");
    }
    for text in ["", "\n", "{}", r#"{"Budgets": "", "RULES": null}"#] {
        assert_eq!(parse_policy_file(text.as_bytes()), Ok(Document::default()));
        assert_eq!(parse_throttles(text.as_bytes()), Ok(Document::default()));
    }
    assert_eq!(parse_policy_file(b"\xFF\xFE"), Ok(Document::default()));
}

#[test]
fn loose_spellings_equal_canonical_ones() {
    for (loose, canonical) in [
        (r#"" MODE ": " Enforce ""#, r#""mode": "enforce""#),
        (r#""max_concurrency": " 2 ""#, r#""max_concurrency": 2"#),
        (r#""max_concurrency": 1e3"#, r#""max_concurrency": 1000"#),
        (r#""server_share": "20 %""#, r#""server_share": 20"#),
        (r#""server_share": 200, "measure": "wall""#, r#""measure": "wall", "server_share": 200"#),
        (r#""server_share": "20""#, r#""server_share": 20"#),
        (r#""server_share": null, "mode": null"#, r#""mode": "warn""#),
        (r#""thresholds": {"XMIN_Age": "5", "x": null}"#, r#""thresholds": {"xmin_age": 5}"#),
    ] {
        assert_eq!(budget(loose), budget(canonical), "{loose}");
    }
    assert!(rule("Exempt", r#"" TRUE ""#).exempt);
}

#[test]
fn durations() {
    for (json, nanos) in [
        ("0", 0),
        (r#""0""#, 0),
        (r#""0 s""#, 0),
        (r#""7us""#, 7_000),
        (r#""0.00001us""#, 1),
        (r#"" 250 MS ""#, 250 * MILLISECOND),
        (r#"".5s""#, 500 * MILLISECOND),
        (r#""1.1 s""#, 1100 * MILLISECOND),
        (r#""2Min""#, 2 * MINUTE),
        (r#""3650d""#, 3650 * 24 * 60 * MINUTE),
    ] {
        assert_eq!(budget(&format!(r#""max_wait": {json}"#)).max_wait, nanos, "{json}");
    }
}

#[test]
fn defaults_of_session_throttles_and_custom_metrics() {
    let throttle = budget(r#""session_throttle": {"max_qps": 0.5}"#).session_throttle.unwrap();
    assert_eq!(throttle.throttling_duration, None);
    assert_eq!(throttle.sampling_duration, 250 * MILLISECOND);
    assert_eq!(throttle.continuous_duration, 2 * SECOND);

    let metric = |name: &str, role: &str, timeout| CustomMetric {
        name: name.into(),
        query: "SELECT 1".into(),
        role: role.into(),
        timeout,
    };
    let text = br#"[{"name": "Backlog", "query": "SELECT 1"},
        {"name": "b", "query": "SELECT 1", "role": "App", "timeout": "2s"}]"#;
    let expected =
        [metric("backlog", "pg_monitor", 500 * MILLISECOND), metric("b", "App", 2 * SECOND)];
    assert_eq!(parse_custom_metrics(text).unwrap(), expected);
}

#[test]
fn an_unknown_metric_takes_any_unit() {
    let found = budget(r#""thresholds": {"Lag": "5s", "disk": "9%", "debt": -1}"#).thresholds;
    assert_eq!(found, [threshold("lag", 5000.0), threshold("disk", 9.0), threshold("debt", -1.0)]);
}

#[test]
fn tags_and_names_keep_their_case_and_spelling() {
    let tags = rule("tags", r#"{"a": 1.50, "A": true, " b ": " X+y ", "c": ""}"#).tags;
    assert_eq!(tags, pairs(&[("a", "1.50"), ("A", "true"), ("b", "X+y"), ("c", "")]));
    assert_eq!(parse_budgets(br#"[{"name": "a"}, {"name": "A"}]"#).unwrap().len(), 2);
    assert_eq!(rule("ROLE", r#""x""#).json, r#"{"budget": "b", "ROLE": "x"}"#);
    // Postgres compares names by their bytes, so accents must not be normalised.
    let decomposed = rule("role", r#""cafe\u0301""#).role;
    assert_eq!(decomposed, Some("cafe\u{301}".into()));
    let brackets = "[{".repeat(50);
    assert_eq!(
        rule("role", &format!(r#""\"{brackets}""#)).role,
        Some(format!("\"{brackets}").into())
    );
}

#[test]
fn query_ids_are_exact() {
    for id in [i64::MIN, i64::MIN + 1, -1, (1 << 53) + 1, i64::MAX] {
        assert_eq!(rule("query_id", &id.to_string()).query_id, Some(id.into()));
        assert_eq!(rule("query_id", &format!("\" {id}\"")).query_id, Some(id.into()));
    }
}

#[test]
fn addresses() {
    for (typed, expected) in [
        ("10.1.2.3", block("10.1.2.3/32")),
        ("10.1.2.3/8", block("10.0.0.0/8")),
        ("10.1.2.3/0", block("0.0.0.0/0")),
        ("2001:DB8::1/32", block("2001:db8::/32")),
        ("::1", block("::1/128")),
        ("::ffff:10.1.2.3", block("10.1.2.3/32")),
        ("::ffff:10.1.2.3/112", block("10.1.0.0/16")),
        ("::ffff:10.1.2.3/64", block("::/64")),
        (" Local", Some(AddressBlock::Local.into())),
    ] {
        assert_eq!(
            rule("remote_address", &format!("{typed:?}")).remote_address,
            expected,
            "{typed}"
        );
    }
}

#[test]
fn commands() {
    for (typed, tag) in [
        (" create \t index", "CREATE INDEX"),
        ("truncate", "TRUNCATE TABLE"),
        ("Declare", "DECLARE CURSOR"),
        ("refresh", "REFRESH MATERIALIZED VIEW"),
        ("lock", "LOCK TABLE"),
        ("create user", "CREATE ROLE"),
    ] {
        assert_eq!(rule("command", &format!("{typed:?}")).command.unwrap(), tag.into());
    }
}

#[test]
fn each_keys() {
    for (typed, key) in [
        ("TAGS.Tenant.Id", EachKey::Tag("Tenant.Id".into())),
        ("UserName", EachKey::Username),
        ("role", EachKey::Role),
        ("database", EachKey::Database),
        ("application_name", EachKey::ApplicationName),
        ("remote_address", EachKey::RemoteAddress),
        ("query_id", EachKey::QueryId),
        ("command", EachKey::Command),
    ] {
        assert_eq!(rule("each", &format!("{typed:?}")).each, Some(key));
    }
}

#[test]
fn timestamps() {
    for (typed, micros_later) in [
        ("2030-01-02t03:04:05z", 0),
        ("2030-01-02 03:04:05.678+00", 678_000),
        ("2030-01-02 08:34:05+05:30", 0),
        ("2030-01-02 08:34:05 +0530", 0),
        ("2030-01-01T19:04:05-08", 0),
        ("2030-01-02 03:04:05 UTC", 0),
        ("2030-01-02 03:04Z", -5_000_000),
    ] {
        assert_eq!(
            rule("expires_at", &format!("{typed:?}")).expires_at,
            Some(EXPIRY + micros_later),
            "{typed}"
        );
    }
}

#[test]
fn the_end_of_the_year_9999_is_an_expiry() {
    let expiry = |typed: &str| rule("expires_at", &format!("{typed:?}")).expires_at.unwrap();
    for last in ["9999-12-31T23:59:59Z", "9999-12-31 23:59:59.999999-08"] {
        assert!(expiry(last) > expiry("9999-12-30T00:00:00Z"));
    }
}

#[test]
fn the_nearest_word_must_be_close() {
    let known = ["max_wait", "max_waiting", "max_concurrency", "mode"];
    assert_eq!(nearest("MaxWaiting", known), Some("max_waiting"));
    assert_eq!(nearest("mdoe", known), Some("mode"));
    assert_eq!(nearest("concurrency", known), Some("max_concurrency"));
    assert_eq!(nearest("colour", known), None);
    assert_eq!(nearest("mode", []), None);
}
