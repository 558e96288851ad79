//! What a connection remembers of a text gives the answer that the text itself would.

mod server;

use fastrand::Rng;
use server::Server;
use traffic_control_core::measure::description::{Identity, SqlText};
use traffic_control_core::policy::rules::Matches;
use traffic_control_core::statement::classifier::Classifier;

const SELECT: Identity = Identity { query_id: 1, command: "SELECT", via_execute: false, tables: 0 };

struct Fixture(Server, Classifier);

impl Fixture {
    fn new(rules: &str) -> Self {
        let server = Server::new(64, r#"[{"name": "a"}, {"name": "b"}]"#, rules);
        let mut classifier = Classifier::default();
        classifier.follow(&server.policy);
        Self(server, classifier)
    }

    /// The number of its budgets, and whether they were remembered. Either way, they must be right.
    fn classify_at(&mut self, sql: &str, identity: Identity, date: i64) -> (usize, bool) {
        let (Self(server, classifier), mut expected) = (self, Matches::default());
        let text = SqlText { sql: sql.as_bytes(), ..SqlText::default() };
        classifier.classify(&server.policy, || text, &identity, || date);
        server.policy.rules.find(&classifier.facts_of(text, identity), date, &mut expected);
        assert!(classifier.claims().matches().iter().eq(expected.iter()), "{sql}");
        (expected.len(), !classifier.is_described())
    }

    fn classify(&mut self, sql: &str) -> (usize, bool) {
        self.classify_at(sql, SELECT, 0)
    }
}

const BY_J: &str = r#"[{"budget": "a", "tags": {"j": "x"}}, {"budget": "b", "each": "tags.j"}]"#;

#[test]
fn a_remembered_match_is_the_one_that_the_text_has() {
    let parts = [
        "/*j=x*/",
        "/*j=y*/",
        "/*j= */",
        "/*  x*/",
        "--j=x\n ",
        "' '",
        "'",
        "7",
        "/*j=#*/",
        "/*t=#*/",
        "/*t=#,j=x*/",
        "/*t='#'*/",
        "/*t=%#*/",
        "/*#=1*/",
    ];
    let ids = ["0123456789abcdef", "fedcba9876543210", "01234567,j=x,a=1", "0123456789abcde'"];
    let (mut random, mut fixture, mut remembered) = (Rng::with_seed(1), Fixture::new(BY_J), 0);
    for _ in 0..3000 {
        let shape = [(); 2].map(|()| parts[random.usize(..parts.len())]);
        for _ in 0..4 {
            let sql = shape.map(|part| part.replace('#', ids[random.usize(..ids.len())])).concat();
            remembered += usize::from(fixture.classify(&sql).1);
        }
    }
    assert!(remembered > 3000, "{remembered}");
}

#[test]
fn comments_are_remembered_with_their_bounds() {
    let mut fixture = Fixture::new(r#"{"budget": "a", "tags": {"j": "xy"}}"#);
    assert_eq!(fixture.classify("/*j=xy*/ 1234"), (1, false));
    assert_eq!(fixture.classify("56789 /*j=xy*/"), (1, true));
    assert_eq!(fixture.classify("/*j=x*/ /*y*/"), (0, false));
}

#[test]
fn a_new_id_is_read_only_if_a_rule_needs_its_tag() {
    let mut fixture = Fixture::new(BY_J);
    let sql = |tenant: u64, trace: u64| {
        format!("/*j='{tenant:016x}'*/ SELECT /*traceparent='00-{trace:032x}-{trace:016x}-01'*/")
    };
    assert_eq!(fixture.classify(&sql(0xaaaa, 1)), (1, false));
    assert_eq!(fixture.classify(&sql(0xaaaa, 0xfedcba)), (1, true));
    assert_eq!(fixture.classify(&sql(0xaaab, 0xfedcba)), (1, false));
}

#[test]
fn a_remembered_match_lasts_no_longer_than_what_it_depends_on() {
    let mut fixture = Fixture::new(
        r#"{"budget": "a", "tags": {"job": "x"}, "role": "r", "command": "SELECT",
        "expires_at": "1970-01-01T00:00:01Z"}"#,
    );
    assert_eq!(fixture.classify("/*job=x*/"), (0, false));
    let update = Identity { command: "UPDATE", ..SELECT };
    for (sql, identity, date) in
        [("/*job=y*/", SELECT, 0), ("/*job=x*/", update, 0), ("/*job=x*/", SELECT, 1_000_000)]
    {
        fixture.1.change_session(|session| session.facts.role = "r".to_owned());
        assert_eq!(fixture.classify("/*job=x*/"), (1, false));
        assert_eq!(fixture.classify("/*job=x*/"), (1, true));
        assert_eq!(fixture.classify_at(sql, identity, date), (0, false));
    }
}
