//! Remembered matches and repeated admissions give the answers of the ordinary way.

mod server;

use fastrand::Rng;
use server::{MS, START, Server, Statement, budget};
use traffic_control_core::config::BuiltinMetric;
use traffic_control_core::connection::classifier::{Classifier, Kind, Text};
use traffic_control_core::gate::{Precedent, Step};
use traffic_control_core::health::board::Metric;
use traffic_control_core::rules::Matches;
use traffic_control_core::time::Nanos;

const LOAD: Metric = Metric::Builtin(BuiltinMetric::LoadAverage);

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

#[test]
fn a_remembered_match_is_the_one_that_the_text_has() {
    let rules = r#"[{"budget": "a", "tags": {"j": "x"}}, {"budget": "b", "each": "tags.j"}]"#;
    let server = Server::new(64, r#"[{"name": "a"}, {"name": "b"}]"#, rules);
    // Of one length, so that texts meet in one memo.
    let parts =
        ["/*j=x*/", "/*j=y*/", "/*j= */", "/*  x*/", "--j=x\n ", "'     '", "'      ", "7      "];
    let (mut random, mut classifier, mut remembered) =
        (Rng::with_seed(1), Classifier::default(), 0);
    let mut expected = Matches::default();
    for _ in 0..20_000 {
        let sql = [(); 3].map(|()| pick(&mut random, &parts)).concat();
        let (text, kind) = (Text { sql: sql.as_bytes(), ..Text::default() }, Kind::default());
        classifier.classify(&server.policy.rules, text, kind, || 0);
        remembered += usize::from(!classifier.is_described());
        server.policy.rules.find(&classifier.facts_of(text, kind), 0, &mut expected);
        assert!(classifier.matches().iter().eq(expected.iter()), "{sql}");
    }
    assert!(remembered > 800, "{remembered}");
}

#[test]
fn comments_are_remembered_with_their_bounds() {
    let server = Server::new(64, r#"{"name": "a"}"#, r#"{"budget": "a", "tags": {"j": "xy"}}"#);
    let mut classifier = Classifier::default();
    let mut classify = |sql: &str| {
        let text = Text { sql: sql.as_bytes(), ..Text::default() };
        classifier.classify(&server.policy.rules, text, Kind::default(), || 0);
        (classifier.matches().len(), classifier.is_described())
    };
    assert_eq!(classify("/*j=xy*/ 1234"), (1, true));
    assert_eq!(classify("5678 /*j=xy*/"), (1, false));
    assert_eq!(classify("/*j=x*/ /*y*/"), (0, true));
}

fn precedents(server: &Server, statement: &Statement) -> Option<Vec<Precedent>> {
    server.gate(1).precedents(&statement.grant).collect()
}

#[test]
fn a_budget_with_work_to_do_for_each_statement_allows_no_repeat() {
    for keys in [
        r#""cancel_after": "1s""#,
        r#""reject_percent": 0.0001"#,
        r#""session_throttle": {"max_qps": 10}"#,
    ] {
        let server = Server::with_budget(keys);
        let statement = Statement::new(1, "", MS, START).admitted(&server);
        assert!(precedents(&server, &statement).is_none(), "{keys}");
    }
}

fn random_budget(random: &mut Rng, name: &str) -> String {
    let keys = [
        &[r#""max_concurrency": 2"#, r#""max_concurrency": 4"#][..],
        &[r#""server_share": 50, "burst_limit": "20ms""#],
        &[r#""per_query_limit": "4ms""#],
        &[r#""warning_threshold": 50"#, r#""warning_threshold": 90"#],
        &[r#""thresholds": {"load_average": 10}"#],
        &[r#""on_stale": "refuse""#],
    ];
    let chosen = keys.map(|ways| random.bool().then(|| pick(random, ways)));
    let keys: Vec<_> = chosen.into_iter().flatten().chain([r#""measure": "cpu""#]).collect();
    let mode = pick(random, &["enforce", "enforce", "warn"]);
    budget(&keys.join(",")).replace(r#""b""#, &format!("{name:?}")).replace("enforce", mode)
}

#[test]
fn a_repeat_succeeds_just_when_an_admission_would_be_silent() {
    const ESTIMATE: Nanos = 3 * MS;
    let mut outcomes = [0; 2];
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        let names = &["a", "b"][..random.usize(1..=2)];
        let budgets: Vec<_> = names.iter().map(|name| random_budget(&mut random, name)).collect();
        let rules = r#"[{"budget": "a"}, {"budget": "b"}]"#;
        let server = Server::new(64, &format!("[{}]", budgets.join(",")), rules);
        let (gate, health) = (server.gate(1), &server.shared.fixed.health);
        health.post(LOAD, Ok(0.0.into()), START);
        let mut first = Statement::new(1, "", ESTIMATE, START).admitted(&server);
        let precedents = precedents(&server, &first).unwrap();
        first.finish(&server, 0);

        let (mut now, mut running) = (START, 0);
        let state = |now| names.iter().map(|it| server.bucket(it, None, now)).collect::<Vec<_>>();
        for _ in 0..200 {
            now += if random.u8(..100) == 0 { 2000 * MS } else { random.i64(0..4) * MS };
            if random.u8(..10) == 0 {
                health.post(LOAD, Ok([1.0, 1.0, 6.0, 11.0][random.usize(..4)].into()), now);
            }
            if running > 0 && random.bool() {
                gate.release_repeat(&precedents);
                running -= 1;
            }
            let before = state(now);
            let mut ordinary = Statement::new(2, "", ESTIMATE, now);
            let is_silent =
                ordinary.ask(&server, now) == Step::Admitted && ordinary.grant.warnings.is_empty();
            let expected = if is_silent { state(now) } else { before };
            gate.revoke(&mut ordinary.grant);

            assert_eq!(gate.repeat(&precedents, now), is_silent, "seed {seed}: {budgets:?}");
            assert_eq!(state(now), expected, "seed {seed}");
            running += usize::from(is_silent);
            outcomes[usize::from(is_silent)] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > 3000), "{outcomes:?}");
}
