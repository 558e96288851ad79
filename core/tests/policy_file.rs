//! Policy files: comments, trailing commas, and the place of each mistake.

use traffic_control_core::policy::config::{Document, parse_policy_file};
use traffic_control_core::policy::{Severity, check_policy_file};

fn meaning(text: &str) -> Document {
    let mut document = parse_policy_file(text.as_bytes()).unwrap();
    for rule in &mut document.rules {
        serde_json::from_str::<serde_json::Value>(&std::mem::take(&mut rule.json)).unwrap();
    }
    document
}

/// Each `^` in `marked` is taken out, and stands before the place of one of `messages`.
#[track_caller]
fn assert_findings(marked: &str, severity: Severity, messages: &[&str]) {
    let text = marked.replace('^', "");
    let places = (1..).zip(marked.lines()).flat_map(|(line, text)| {
        let marks = (1..).zip(text.chars()).filter(|&(_, c)| c == '^');
        marks.enumerate().map(move |(earlier, (column, _))| (line, column - earlier))
    });
    let findings = check_policy_file(text.as_bytes());
    let found = findings.iter().map(|finding| finding.at.map(|at| (at.line, at.column)).unwrap());
    assert_eq!(Vec::from_iter(found), Vec::from_iter(places), "{findings:#?}");
    assert_eq!(findings.len(), messages.len());
    for (finding, message) in findings.iter().zip(messages) {
        assert!(finding.message.contains(message), "{finding:?} lacks {message:?}");
        assert_eq!(finding.severity, severity);
    }
}

#[test]
fn comments_and_trailing_commas_change_nothing() {
    let plain = r##"{"budgets": [{"name": "a//b", "max_concurrency": 1}],
        "rules": [{"budget": "a//b", "tags": {"x": "/* #,] \" */", "y": ",}"}}]}"##;
    let commented = r##"# Owner: "data's" team
        /* budgets: none // yet
         */ {"budgets": [{"name": "a//b", /**/ "max_concurrency": 1,},], // é "
        "rules": [ #]
            {"budget": "a//b", "tags": {"x": "/* #,] \" */", "y": ",}", /*/ } */}, // last
        },],} // end"##;
    assert_eq!(meaning(commented), meaning(plain));
    assert_eq!(meaning(&commented.replace('\n', "\r\n")), meaning(plain));
    assert_eq!(check_policy_file(commented.as_bytes()), []);
}

#[test]
fn a_mistake_of_syntax_has_its_place() {
    for (marked, message) in [
        ("/* é€ */ {\"rules\": [] ^\"budgets\": []}", "line 1, column 23"),
        ("{\n  ^/* open\n}", "comment is never closed"),
        ("{\"rules\": [^,]}", "expected value"),
        ("{\"rules\": [{},^,]}", "expected value"),
        ("{\"rules\": [^ // ]}", "ends before"),
        ("^", "empty"),
        ("^// to do\n", "empty"),
        ("^null", "is null"),
        ("// generated\n ^null\n", "is null"),
        ("\n ^[]", "expected an object"),
        ("{\"rules\": [],\n ^\"budget\": []}", "did you mean \"budgets\""),
    ] {
        assert_findings(marked, Severity::Error, &[message]);
    }
    assert!(parse_policy_file(b"# to do").is_err());
    assert!(parse_policy_file(b"null\n").is_err());
}

#[test]
fn yaml_is_called_by_its_name() {
    for marked in [
        "^budgets:\n  - name: a\n",
        "# ours\n\n^rules: []",
        "^---\nbudgets: []",
        "^%YAML 1.2\n---",
        "^- name: a # /*",
    ] {
        assert_findings(marked, Severity::Error, &["is YAML"]);
        let error = parse_policy_file(marked.replace('^', "").as_bytes()).unwrap_err();
        assert!(error.to_string().contains("is YAML"));
    }
}

#[test]
fn every_mistake_of_meaning_has_its_place() {
    let marked = r#"{
        "rules": [
            {"budget": "wait", "each": "role"}, // Its budget has a mistake, but exists.
            {"budget": "good", "Query_ID": ^"x"},
            /* é */ {"budget": ^"godo"},
            ^{"role": "r"},
            {"budget": "good", "tags": {"a": 1, ^"a": 2}},
        ],
        "budgets": [
            {"name": "good", "max_concurrency": 1},
            {"name": "wait", "max_wait": ^5},
            {"name": "typo", ^"server_shar": 5},
            {"name": "deep", "thresholds": {"load_average": 1, "commit_delay": ^5}},
            {"name": ^"good"},
        ],
    }"#;
    let messages = [
        "rule 2: query_id",
        "rule 3: budget \"godo\" does not exist; did you mean \"good\"?",
        "rule 4: \"budget\" is required",
        "rule 5: tags: key \"a\" is repeated",
        "budget 2 (\"wait\"): max_wait",
        "did you mean \"server_share\"?",
        "needs a unit",
        "repeated",
    ];
    assert_findings(marked, Severity::Error, &messages);
}

#[test]
fn without_a_server_an_unknown_metric_may_be_a_custom_one() {
    let marked = r#"{"budgets": {"name": "a", "thresholds": ^{"queue_depth": 5}}}"#;
    assert_findings(marked, Severity::Warning, &["unknown metric"]);
}

#[test]
fn what_is_probably_a_mistake_is_a_warning() {
    let marked = r#"{
        "budgets": [{"name": "idle", "max_wait": "1s"}, {"name": "b", "reject_percent": 1}],
        "rules": [
            {"budget": "b", "application_name": ^["psql", "Metabase*"], "Username": ^null},
            {"budget": "b", "tags": {"job": ^"report%"}, "table": ^"Sales.*", "each": null},
            {"budget": ^"idle", "comment": ^{"prefix": "Get*"}},
            {"budget": "idle", "exempt": true, "tags": {"sale": "50% off"}},
        ],
    }"#;
    let messages = [
        r#"rule 1: application_name: the * in "Metabase*" is no wildcard; write {"prefix": "Metabase"}"#,
        "rule 1: username: null is no condition",
        "rule 2: tags: job: the % in",
        r#"write {"prefix": "Sales."}"#,
        r#"rule 3: budget: "idle" has no limit"#,
        "rule 3: comment: the * in",
    ];
    assert_findings(marked, Severity::Warning, &messages);
}

#[test]
fn what_can_never_match_or_apply_is_a_warning() {
    let marked = r#"{
        "budgets": [{"name": "b", "max_concurrency": 1, "max_connections": 1},
            {"name": "c", "max_concurrency": 1}],
        "rules": [
            {"budget": "c", "application_name": ^"café"},
            {"budget": "c", "application_name": ^{"prefix": "a\tb"}},
            {"budget": "c", "tags": {"job": ^"<4097>", "fits": "<4096>"}},
            {"budget": "c", "tags": ^{"<257>": 1}},
            {"budget": "c", "each": ^"tags.<257>"},
            {"budget": "c", "comment": ^{"prefix": "<4097>"}},
            {"budget": "c", "table": ^"s.<257>"},
            {"budget": ^"b", "tags": {"job": "x"}},
            {"budget": "b", "username": "ann"},
        ],
    }"#;
    let expand = |text: String, n: usize| text.replace(&format!("<{n}>"), &"x".repeat(n));
    let marked = [257, 4096, 4097].into_iter().fold(marked.to_owned(), expand);
    let (ascii, key, value) = ("only printable ASCII", "256 bytes", "4096 bytes");
    let messages = [ascii, ascii, value, key, key, value, "63 bytes", "max_connections of"];
    assert_findings(&marked, Severity::Warning, &messages);
}

#[test]
fn a_fraction_for_a_percentage_is_a_warning() {
    let marked = r#"{
        "budgets": [{"name": "a", "server_share": 0.2}, {"name": "b", "server_share": "0.2%"},
            {"name": "c", "server_share": 1, "thresholds": {"disk_usage": 0.9, "load_average": 0.5}}],
        "rules": [{"budget": ^"a"}, {"budget": "b"}, {"budget": ^"c"}],
    }"#;
    let messages = ["server_share of \"a\" is 0.2 percent; write 20 for 20%", "disk_usage of"];
    assert_findings(marked, Severity::Warning, &messages);
}
