//! The JSON Schemas in `schemas/` agree with the parser.

use serde_json::{Value, json};
use std::collections::BTreeSet;
use traffic_control_core::policy::config::{BuiltinMetric, parse_policy_file};

const SCHEMAS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../schemas");

fn schema(name: &str, pointer: &str) -> Value {
    let text = std::fs::read(format!("{SCHEMAS}/{name}.schema.json")).unwrap();
    let whole: Value = serde_json::from_slice(&text).unwrap();
    whole.pointer(pointer).unwrap().clone()
}

fn described_keys(name: &str, pointer: &str) -> BTreeSet<String> {
    let properties = schema(name, &format!("{pointer}/properties"));
    let properties = properties.as_object().unwrap();
    assert!(properties.values().all(|property| property["description"].is_string()));
    properties.keys().cloned().collect()
}

#[test]
fn schemas_describe_the_keys_that_the_parser_knows() {
    let unknown = json!({"zzz": 1});
    for (name, pointer, policy) in [
        ("policy", "", unknown.clone()),
        ("rules", "/$defs/rule", json!({"rules": unknown})),
        ("budgets", "/$defs/budget", json!({"budgets": unknown})),
        (
            "budgets",
            "/$defs/budget/properties/session_throttle",
            json!({"budgets": {"name": "b", "session_throttle": unknown}}),
        ),
    ] {
        let message = parse_policy_file(policy.to_string().as_bytes()).unwrap_err().to_string();
        let (_, known) = message.split_once("use one of ").unwrap();
        assert_eq!(described_keys(name, pointer), known.split(", ").map(String::from).collect());
    }
    let metrics = BuiltinMetric::ALL.map(|metric| metric.name().to_owned());
    assert_eq!(described_keys("budgets", "/$defs/budget/properties/thresholds"), metrics.into());
    let tags: Vec<_> = include_str!("../src/policy/config/command_tags.txt").lines().collect();
    assert_eq!(schema("rules", "/$defs/command/enum"), json!(tags));
}

/// Rows of `section | key | good values | bad values`.
const SAMPLES: &str = r#"
    budgets | name | "a b", "é" | "", "a\nb", []
    budgets | mode | "warn", "enforce", "off" | "on", 1
    budgets | measure | "cpu", "wall" | "io"
    budgets | on_stale | "allow", "refuse" | "deny"
    budgets | max_concurrency | 0, 1000000 | -1, 1.5, 1000001, "x"
    budgets | max_waiting | 0, 5 | -1, true
    budgets | per_query_limit | 0, "0", "1us", "1.5 s", "2min", "1h", "1d" | 5, "5", "5m", "-1s"
    budgets | max_wait | "5ms" | 5
    budgets | refusal_delay | "5ms" | 5
    budgets | cancel_after | "5ms" | 5
    budgets | server_share | 0, 100, "12.5%", "100%" | -1, 100.5, "101%", "%"
    budgets | warning_threshold | 80, "80%" | 101
    budgets | reject_percent | 0.5 | "100.1%"
    budgets | burst_limit |  | "1s"
    budgets | session_throttle | {"max_qps": 0.5} | {}, {"max_qps": 0}, {"max_qps": 1, "x": 1}
    budgets | session_throttle |  | {"max_qps": 1, "sampling_duration": "0s"}
    budgets | thresholds | {}, {"mine": -1}, {"load_average": 1.5} | [], {"mine": "x"}
    budgets | thresholds |  | {"commit_delay": 5}, {"disk_usage": 101}, {"xmin_age": -1}
    budgets | description | "for reports" | []
    budgets | priority | "high", "normal", "low" | "lowest", 1
    budgets | overrun | "slow", "allow" | "stop"
    budgets | wal_rate | "10MB/s", "1.5 GB/s", "100kB/s" | 5, "10MB", "10MB/min", "0MB/s", "-1MB/s"
    budgets | read_rate | "1B/s" | "10/s"
    budgets | thresholds | {"archive_backlog": "1GB", "slot_backlog": 5, "standbys_missing": 0} | {"slot_backlog": "5 bits"}
    budgets | max_blocking | 0, "200ms" | 5, "-1s"
    budgets | max_transaction_age | 0, "5min" | 5, "-1s"
    budgets | max_connections | 0, 20 | -1, 1.5
    budgets | max_memory | 0, "512MB", "1.5 GB" | 5, "5", "-1MB", "1MB/s", "1 gig"
    budgets | max_temp | "10GB" | "50%"
    budgets | colour |  | 1
    rules | tags | {}, {"a": "", "b": 1, "c": true} | "a=b", {"a": {}}, {"": 1}
    rules | username | "u" | "", []
    rules | role | "r" | ""
    rules | database | "d" | ""
    rules | application_name | "", "psql" | {}
    rules | remote_address | "local", "10.0.0.1/8", "::1", "fe80::/10" | "host", "10.0.0.0/33", "::/129"
    rules | query_id | -9223372036854775808, "9223372036854775807" | 1.5, "x"
    rules | command | "SELECT", "CREATE INDEX" | "SELCT", ""
    rules | each | "role", "tags.x" | "tags", "tags.", "tenant"
    rules | tags | {"a": [1, "b", {"prefix": ""}]}, {"a": {"prefix": "x"}} | {"a": []}, {"a": [[1]]}
    rules | username | ["a", {"prefix": "b"}], {"prefix": ""} | [""], [null], {"prefix": "a", "x": 1}
    rules | username | {"exact": " a "}, [{"exact": "b "}] | {"exact": ""}, {"exact": "a", "prefix": "a"}
    rules | tags | {"a": {"exact": "b "}} | {"a": {"exact": []}}
    rules | application_name | {"exact": " "} | {"exact": ""}
    rules | member_of | "r", ["r", "s"] | "", []
    rules | application_name | ["", {"prefix": "Metabase"}] | []
    rules | remote_address | ["local", "::1"], {"prefix": "10.1."} | ["host"], {"prefix": "10.1"}
    rules | query_id | [1, "2"], {"prefix": ""} | [1.5], {"prefix": "1"}
    rules | command | ["COPY", {"prefix": "CREATE"}] | ["SELCT"]
    rules | table | "t", ["s.t", {"prefix": "s."}] | "", []
    rules | comment | "Totals", {"prefix": "Metabase"} | ""
    rules | description | "", "Why" | []
    rules | exempt | true, false | 2, "maybe"
    rules | expires_at | "2030-01-02T03:04:05Z", "2030-01-02 03:04:05.6+00" | "2030-01-02 03:04:05", 5
    rules | colour |  | 1
"#;

fn samples() -> Vec<(Value, bool)> {
    let mut samples = vec![
        (serde_json::from_str(include_str!("config_policy.json")).unwrap(), true),
        (json!({}), true),
        (json!({"budget": []}), false),
        (json!({"budgets": [{}]}), false),
        (json!({"budgets": [{"name": "b", "measure": "wall", "server_share": 100_000}]}), true),
        (json!({"budgets": [{"name": "b", "measure": "wall", "server_share": 100_001}]}), false),
        (json!({"rules": [{"exempt": false}]}), false),
        (json!({"rules": [{"exempt": true, "each": "role"}]}), false),
    ];
    for row in SAMPLES.trim().lines() {
        let cells: Vec<_> = row.trim().split(" | ").collect();
        let [section, key, good, bad] = cells.try_into().unwrap();
        for (values, is_valid) in [(good, true), (bad, false)] {
            for value in serde_json::from_str::<Vec<Value>>(&format!("[{values}]")).unwrap() {
                let mut entry = match section {
                    "budgets" => json!({"name": "b"}),
                    _ => json!({"budget": "b"}),
                };
                entry[key] = value;
                samples.push((json!({section: [entry]}), is_valid));
            }
        }
    }
    samples
}

#[test]
fn schemas_and_parser_judge_canonical_samples_alike() {
    let mut schemas = boon::Schemas::new();
    let path = format!("{SCHEMAS}/policy.schema.json");
    let policy = boon::Compiler::new().compile(&path, &mut schemas).unwrap();
    for (sample, is_valid) in samples() {
        assert_eq!(schemas.validate(&sample, policy).is_ok(), is_valid, "schema on {sample}");
        let parsed = parse_policy_file(sample.to_string().as_bytes());
        assert_eq!(parsed.is_ok(), is_valid, "parser on {sample}");
    }
}
