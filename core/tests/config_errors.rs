//! Bad input is refused with its place and its cause, and never with a panic.

use std::fmt::Debug;
use traffic_control_core::policy::config::*;

const POLICY: &[u8] = include_bytes!("config_policy.json");

#[track_caller]
fn assert_refused<T: Debug>(outcome: Result<T, ConfigError>, cause: &str) {
    let message = outcome.expect_err(cause).to_string();
    assert!(message.contains(cause), "{message:?} lacks {cause:?}");
}

/// The rows of a table of `input => cause`.
fn rows(table: &str) -> impl Iterator<Item = (&str, &str)> {
    table.trim().lines().map(|row| row.trim().split_once(" => ").unwrap())
}

fn list(count: usize, entry: impl Fn(usize) -> String) -> String {
    format!("[{}]", (0..count).map(entry).collect::<Vec<_>>().join(","))
}

#[test]
fn bad_budgets() {
    let table = r#"
        "max_concurency": 1 => unknown key "max_concurency"; did you mean "max_concurrency"?
        "colour": null => unknown key "colour"; use one of name, mode,
        "mode": "off", "MODE": null => key "mode" is repeated
        "mode": "enforced" => mode: unknown value "enforced"; did you mean "enforce"?
        "max_wait": 500 => max_wait: "500" needs a unit
        "max_wait": "5m" => max_wait: "5m" has an unknown unit
        "max_wait": "1,5 s" => max_wait: expected a duration
        "max_wait": "inf s" => max_wait: expected a duration
        "max_wait": "-1s" => max_wait: "-1s" is out of range
        "max_wait": "3700d" => max_wait: "3700d" is out of range
        "max_wait": "1e300d" => max_wait: "1e300d" is out of range
        "max_concurrency": 1.5 => max_concurrency: expected a whole number, found 1.5
        "max_concurrency": "1,000" => max_concurrency: expected a number, found "1,000"
        "max_concurrency": [1] => max_concurrency: expected a number, found an array
        "server_share": 101 => server_share: "101" is out of range; it must be from 0 to 100
        "server_share": "NaN" => server_share: expected a percentage
        "burst_limit": "1s" => burst_limit: needs server_share
        "session_throttle": {} => session_throttle: "max_qps" is required
        "session_throttle": {"max_qps": 0} => session_throttle: max_qps: "0" is out of range
        "thresholds": {"commit_delay": 5} => thresholds: commit_delay: "5" needs a unit
        "thresholds": {"x": 1, "X": 2} => thresholds: key "x" is repeated
        "thresholds": {"x": "many"} => thresholds: x: expected a number
    "#;
    for (members, cause) in rows(table) {
        let text = format!(r#"[{{"name": "a"}}, {{"name": "b", {members}}}]"#);
        assert_refused(parse_budgets(text.as_bytes()), &format!("budget 2 (\"b\"): {cause}"));
    }
}

#[test]
fn bad_rules() {
    let table = r#"
        "user": "x" => unknown key "user"; did you mean "username"?
        "command": "select for update" => command: "select for update" is not a command tag; "SELECT" matches
        "command": "COPY FROM" => command: "COPY FROM" is not a command tag; "COPY" matches
        "command": "SELECT INTO" => command: "SELECT INTO" is not a command tag; "SELECT" matches
        "role": " " => role: must not be empty
        "role": "a\u0000" => role: "a\0" contains a NUL
        "role": "\ud800" => role: a \u escape is half of a surrogate pair
        "tags": {"job": null} => tags: job: a tag's value must not be null
        "tags": "job=x" => tags: expected an object, found "job=x"
        "tags": {"a\u0000": 1} => tags: "a\0" contains a NUL
        "tags": {"a": 1, " a": 2} => tags: key "a" is repeated
        "tags": {"a": [[1]]} => tags: a: expected a string, found an array
        "tags": {"a": [1, null]} => tags: a: expected a string, found null
        "username": [] => username: an empty list would match nothing
        "member_of": ["a", ""] => member_of: must not be empty
        "comment": {"prefx": "a"} => comment: unknown key "prefx"; did you mean "prefix"?
        "database": {"prefix": null} => database: "prefix" is required
        "database": {"prefix": " "} => database: prefix: must not be only spaces
        "command": {"prefix": "SELL"} => command: no command tag starts with "SELL"
        "query_id": {"prefix": "12"} => query_id: a query id is a hash
        "remote_address": {"prefix": "10.1"} => remote_address: the prefix "10.1" is not of the form
        "remote_address": {"prefix": "1.2.3.4."} => remote_address: the prefix "1.2.3.4." is not
        "table": "db.sales.orders" => table: "db.sales.orders" is not of the form
        "table": "sales." => table: "sales." is not of the form
        "table": ".orders" => table: ".orders" is not of the form
        "table": "\"open" => table: "\"open" is not of the form
        "description": ["a"] => description: expected a string
        "tags": {"a": 1e999999} => tags: a: the number 1e999999 is out of range
        "query_id": 9223372036854775808 => query_id: expected a whole number
        "query_id": 1.2e18 => query_id: expected a whole number
        "remote_address": "010.0.0.1" => remote_address: expected an IP address
        "remote_address": "10.0.0.0/33" => remote_address: the prefix length of "10.0.0.0/33"
        "command": "selcet" => command: unknown command "selcet"; did you mean "SELECT"?
        "each": "tenant" => each: unknown key "tenant" (write a tag as "tags.NAME")
        "each": "tags. " => each: unknown key
        "each": "role", "exempt": true => each: cannot be used in an exempt rule
        "exempt": "maybe" => exempt: expected true or false
        "expires_at": "2030-01-02 03:04" => expires_at: "2030-01-02 03:04" needs a time zone
        "expires_at": "2030-01-02" => expires_at: "2030-01-02" needs a time zone
        "expires_at": "2030-02-30T00:00Z" => expires_at: expected a timestamp
        "expires_at": "2030-01-02 03:04 IST" => expires_at: expected a timestamp
        "expires_at": "01/02/2030 03:04Z" => expires_at: expected a timestamp
    "#;
    for (members, cause) in rows(table) {
        let text = format!(r#"{{"budget": "b", {members}}}"#);
        assert_refused(parse_rules(text.as_bytes()), &format!("rule 1: {cause}"));
    }
}

#[test]
fn bad_documents() {
    let table = r#"
        [] => expected an object with "budgets" and "rules", found an array
        {"budget": []} => did you mean "budgets"?
        {"rules": [], "Rules": []} => key "rules" is repeated
        {"rules": 5} => the list of rules: expected an array of objects, found 5
        {"rules": [null]} => rule 1: expected an object, found null
        {"rules": {"role": "x"}} => rule 1: "budget" is required
        {"budgets": {}} => budget 1: "name" is required
        {"budgets": {"name": " "}} => budget 1: name: a name must not be empty
        {"budgets": {"name": "a\nb"}} => name: "a\nb" contains a control character
        {"budgets": [{"name": "a"}, {"name": " a"}]} => budget 2 ("a"): name: repeated; budget 1
        {"rules": [{"budget": "a", "each": "role"}, {"budget": "a", "each": "command"}]} => rule 2: each: rule 1
        {"é": 1 "b": 2} => invalid JSON at line 1, column 9: expected `,` or `}`
        {'rules': []} => column 2: strings take straight double quotes
        {“rules”: []} => column 2: strings take straight double quotes
        {"rules": [ => column 12: the text ends before
        ```json {} ``` => column 1: expected value near "```json"
        {"rules": NaN } => column 11: expected value near "NaN"
        {} {} => column 4: trailing characters
    "#;
    for (text, cause) in rows(table) {
        assert_refused(parse_policy_file(text.as_bytes()), cause);
        assert_refused(parse_throttles(text.as_bytes()), cause);
    }
    assert_refused(parse_throttles(br#"{"rules": [{},]}"#), "column 15: trailing comma");
    assert_refused(parse_throttles(br#"{"rules": [] // none"#), "column 14: JSON has no comments");
}

#[test]
fn bad_custom_metrics() {
    let table = r#"
        {"name": "a"} => metric 1 ("a"): "query" is required
        {"name": "XMIN_AGE", "query": "q"} => "xmin_age" is a built-in metric
        {"name": "a", "query": "q", "timeout": 0} => timeout: 0 is out of range
        [{"name": "a", "query": "q"}, {"name": "A", "query": "q"}] => name: repeated
    "#;
    for (text, cause) in rows(table) {
        assert_refused(parse_custom_metrics(text.as_bytes()), cause);
    }
}

#[test]
fn bad_bytes() {
    for (file, cause) in [
        (&b"{\r\n \"caf\xE9\": 1}"[..], "invalid UTF-8 at line 2, column 6"),
        (b"\xFF\xFE{\0\0\xD8}\0", "invalid UTF-16 at line 1, column 2"),
        (b"{\0}", "invalid UTF-16"),
        (b"\xFF\xFE\0\0{\0\0\0", "UTF-32"),
        (b"{}\n\0", "line 2, column 1: unexpected character U+0000"),
        (b"{\xC2\xA0}", "column 2: unexpected character U+00A0"),
        (b"{\"a\0\": 1}", "control character"),
    ] {
        assert_refused(parse_policy_file(file), cause);
    }
}

#[test]
fn sizes_are_capped() {
    let blank = vec![b' '; MAX_FILE_BYTES + 1];
    assert_eq!(parse_rules(&blank[..MAX_SETTING_BYTES]), Ok(vec![]));
    let long = &blank[..=MAX_SETTING_BYTES];
    assert_refused(parse_budgets(long), "policy_file");
    assert_refused(parse_rules(long), "policy_file");
    assert_refused(parse_custom_metrics(long), "policy_file");
    assert_refused(parse_throttles(long), "policy_file");
    assert_refused(parse_policy_file(&blank), "32 MB");
    assert_refused(parse_policy_file(&vec![b'['; MAX_FILE_BYTES]), "nested too deeply");

    let named = |name: String| parse_budgets(format!(r#"{{"name": "{name}"}}"#).as_bytes());
    assert!(named("é".repeat(64)).is_ok());
    assert_refused(named("é".repeat(65)), "longer than 128 bytes");
    let wide = format!("{{{}\"a\":1}}", "\"a\":1,".repeat(1000));
    assert_refused(parse_rules(wide.as_bytes()), "more than 1000 keys");
}

#[test]
fn counts_are_capped() {
    for (section, key, max) in [("budgets", "name", MAX_BUDGETS), ("rules", "budget", MAX_RULES)] {
        let parse = |count| {
            let entries = list(count, |n| format!(r#"{{"{key}":"{n}"}}"#));
            parse_policy_file(format!(r#"{{"{section}": {entries}}}"#).as_bytes())
        };
        let full = parse(max).unwrap();
        assert_eq!(full.budgets.len() + full.rules.len(), max);
        assert_refused(parse(max + 1), &format!("more than {max} {section}"));
    }
    let metrics = list(MAX_CUSTOM_METRICS + 1, |n| format!(r#"{{"name":"{n}","query":"q"}}"#));
    assert_refused(parse_custom_metrics(metrics.as_bytes()), "more than 64 metrics");
}

#[test]
fn each_bad_entry_has_a_problem_up_to_a_cap() {
    let error =
        parse_policy_file(br#"{"budgets": [{}], "rules": [{}, {"budget": "a"}, 1]}"#).unwrap_err();
    let entries: Vec<_> =
        error.problems.iter().map(|problem| problem.split(':').next().unwrap()).collect();
    assert_eq!(entries, ["budget 1", "rule 1", "rule 3"]);
    assert_eq!(error.to_string(), r#"budget 1: "name" is required (and 2 more)"#);

    let error = parse_rules(list(500, |_| "{}".into()).as_bytes()).unwrap_err();
    assert_eq!(error.problems.len(), MAX_PROBLEMS);
}

#[test]
fn quoted_text_is_short_and_on_one_line() {
    let text = format!(r#"{{"budget": "b", "command": "a\n\u001b{}"}}"#, "é".repeat(9999));
    let message = parse_rules(text.as_bytes()).unwrap_err().to_string();
    assert!(message.contains(r#""a\n\u{1b}éé"#) && message.ends_with("é...\""), "{message}");
    assert!(message.len() < 300);
}

#[test]
fn mutated_policies_never_panic() {
    let splices: Vec<_> =
        r#"" \ { } [ ] , : null - e999 \u0000 \ud800 \n é 😀 % / . T 99999999999999999999"#
            .split(' ')
            .collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..10_000 {
        let mut file = POLICY.to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..file.len());
            let end = file.len().min(at + random.usize(..4));
            match random.u8(..3) {
                0 => file[at] = random.u8(..),
                1 => drop(file.drain(at..end)),
                _ => drop(file.splice(at..end, random.choice(&splices).unwrap().bytes())),
            }
        }
        let Err(error) = parse_policy_file(&file) else {
            accepted += 1;
            continue;
        };
        let is_printable = |problem: &String| !problem.contains(char::is_control);
        assert!(!error.problems.is_empty() && error.problems.iter().all(is_printable), "{error:?}");
    }
    assert!((100..5000).contains(&accepted), "{accepted} accepted");
}
