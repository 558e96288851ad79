//! Tag scan and rule match: `cargo bench -p traffic_control_core --bench matching`.

use divan::{Bencher, black_box, counter::BytesCount};
use std::net::Ipv4Addr;
use traffic_control_core::policy::config::{AddressBlock, Budget, EachKey, Rule, parse_rule};
use traffic_control_core::policy::rules::{Facts, Matches, RuleSet, TouchedTable};
use traffic_control_core::policy::tags::{self, Syntax, Tags};

const POINT_SELECT: &str = "SELECT abalance FROM pgbench_accounts WHERE aid = $1";
const THREE_TAGS: &str = "/*app='shop',job='report',tenant='7'*/";
const RULE_COUNTS: [usize; 5] = [1, 10, 1_000, 10_000, 100_000];
const BUDGETS: usize = 100;

fn main() {
    divan::main();
}

#[divan::bench_group(sample_count = 300, sample_size = 1000)]
mod scan {
    use super::*;

    fn run(bencher: Bencher, comment: &str) {
        let sql = format!("{POINT_SELECT} {comment}");
        let mut tags = Tags::default();
        bencher.bench_local(|| {
            tags.clear();
            tags.scan(black_box(sql.as_bytes()), Syntax::default());
            tags.is_empty()
        });
    }

    #[divan::bench]
    fn no_comment(bencher: Bencher) {
        run(bencher, "");
    }

    #[divan::bench]
    fn three_tags(bencher: Bencher) {
        run(bencher, THREE_TAGS);
    }

    #[divan::bench]
    fn sqlcommenter_with_escapes(bencher: Bencher) {
        run(
            bencher,
            "/*controller='orders',route='%2Forders%2F%3Aid',\
             traceparent='00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01'*/",
        );
    }

    #[divan::bench]
    fn json(bencher: Bencher) {
        run(
            bencher,
            r#"/* {"app": "dbt", "target_name": "prod", "node_id": "model.shop.totals"} */"#,
        );
    }

    #[divan::bench]
    fn prose(bencher: Bencher) {
        run(bencher, "/* load com.shop.Order for the summary page */");
    }

    #[divan::bench(sample_count = 20, sample_size = 1)]
    fn large_insert(bencher: Bencher) {
        let rows = "(12345, 'a line of ordinary text', '2024-05-06'),".repeat(100_000);
        let values = format!("{rows} {THREE_TAGS}");
        run(bencher.counter(BytesCount::of_str(&values)), &values);
    }

    #[divan::bench]
    fn fingerprint() -> u64 {
        tags::fingerprint(black_box(POINT_SELECT.as_bytes()), Syntax::default())
    }
}

fn budgets() -> Vec<Budget> {
    let names = (0..BUDGETS).map(|number| format!("budget{number}"));
    names.map(|name| Budget::named(&name)).collect()
}

fn tag_rule(number: usize, tags: &[(&str, &str)]) -> Rule {
    Rule {
        budget: Some(format!("budget{}", number % BUDGETS)),
        tags: tags.iter().map(|&(k, v)| (k.into(), v.into())).collect(),
        ..Rule::default()
    }
}

/// Only the first matches. A quarter are conjunctions that share a pair with the statement.
fn mixed_rule(number: usize) -> Rule {
    let name = format!("name{number}");
    let mut rule = tag_rule(number, &[]);
    match number % 8 {
        _ if number == 0 => return tag_rule(0, &[("job", "report")]),
        0 | 1 => return tag_rule(number, &[("app", "shop"), ("tenant", &name)]),
        2 | 3 => return tag_rule(number, &[("job", &name)]),
        4 => rule.username = Some(name.into()),
        5 => rule.query_id = Some((number as i64).into()),
        6 => (rule.application_name, rule.database) = (Some(name.into()), Some("shop".into())),
        _ => {
            let address = Ipv4Addr::from_bits((11 << 24) + ((number as u32) << 8));
            let block = ipnet::IpNet::new_assert(address.into(), [24, 32][number / 8 % 2]);
            rule.remote_address = Some(AddressBlock::Net(block).into());
        }
    }
    rule
}

fn mixed_rules(count: usize) -> Vec<Rule> {
    (0..count).map(mixed_rule).collect()
}

#[divan::bench_group(sample_count = 300, sample_size = 1000)]
mod find {
    use super::*;

    fn run(bencher: Bencher, count: usize, rule: impl Fn(usize) -> Rule) {
        let rules: Vec<Rule> = (0..count).map(rule).collect();
        let (set, _) = RuleSet::compile(&rules, &budgets());
        let mut facts = Facts {
            username: "user0".into(),
            role: "user0".into(),
            database: "shop".into(),
            application_name: "web".into(),
            address: Some(Ipv4Addr::new(10, 1, 2, 3).into()),
            query_id: Some(-42),
            command: "SELECT",
            member_of: vec!["user0".into(), "staff".into()],
            tables: [TouchedTable { schema: "sales".into(), name: "orders".into() }].into(),
            ..Facts::default()
        };
        facts.tags.scan(THREE_TAGS.as_bytes(), Syntax::default());
        let mut matches = Matches::default();
        set.find(&facts, 0, &mut matches);
        assert_eq!(matches.len(), 1);
        bencher.bench_local(|| set.find(black_box(&facts), 0, black_box(&mut matches)));
    }

    #[divan::bench(args = RULE_COUNTS)]
    fn mixed(bencher: Bencher, count: usize) {
        run(bencher, count, mixed_rule);
    }

    #[divan::bench(args = [1, 1_000, 25_000, 100_000])]
    fn shared_pair(bencher: Bencher, count: usize) {
        run(bencher, count, |number| {
            let tenant = (number + 7).to_string();
            tag_rule(number, &[("app", "shop"), ("tenant", &tenant)])
        });
    }

    #[divan::bench(args = [1, 30, 300])]
    fn users_by_tenants(bencher: Bencher, side: usize) {
        run(bencher, side * side, |number| Rule {
            username: Some(format!("user{}", number / side).into()),
            ..tag_rule(number, &[("tenant", &(number % side + 7).to_string())])
        });
    }

    #[divan::bench(args = [1, 100_000])]
    fn identical(bencher: Bencher, count: usize) {
        run(bencher, count, |_| tag_rule(0, &[("job", "report")]));
    }

    /// In each of these, only the first rule matches.
    fn run_conditions(bencher: Bencher, count: usize, conditions: impl Fn(usize) -> String) {
        run(bencher, count, |number| {
            let (budget, conditions) = (number % BUDGETS, conditions(number));
            parse_rule(&format!(r#"{{"budget": "budget{budget}", {conditions}}}"#)).unwrap()
        });
    }

    #[divan::bench(args = [1, 1_000, 100_000])]
    fn lists_that_share_a_value(bencher: Bencher, count: usize) {
        run_conditions(bencher, count, |number| {
            let (tenant, other) = (2 * number + 7, 2 * number + 8);
            format!(
                r#""username": ["user0", "u{number}"], "tags": {{"tenant": [{tenant}, {other}]}}"#
            )
        });
    }

    #[divan::bench(args = [1, 1_000, 100_000])]
    fn prefixes(bencher: Bencher, count: usize) {
        run_conditions(bencher, count, |number| match number {
            0 => r#""tags": {"job": {"prefix": "rep"}}"#.to_owned(),
            _ => format!(r#""tags": {{"job": {{"prefix": "r{number}"}}}}"#),
        });
    }

    #[divan::bench(args = [1, 1_000, 100_000])]
    fn roles_tables_and_comments(bencher: Bencher, count: usize) {
        run_conditions(bencher, count, |number| match number % 3 {
            _ if number == 0 => {
                r#""member_of": "staff", "table": "orders", "comment": {"prefix": "app"}"#
                    .to_owned()
            }
            0 => format!(r#""member_of": "staff", "table": "sales.t{number}""#),
            1 => format!(r#""member_of": "role{number}", "table": "orders""#),
            _ => format!(r#""comment": "Name{number}""#),
        });
    }

    #[divan::bench]
    fn each_tenant(bencher: Bencher) {
        run(bencher, 1, |_| Rule { each: Some(EachKey::Tag("tenant".into())), ..tag_rule(0, &[]) });
    }
}

#[divan::bench_group(sample_count = 10, sample_size = 1)]
mod reload {
    use super::*;

    #[divan::bench(args = [1_000, 100_000])]
    fn compile(bencher: Bencher, count: usize) {
        let (rules, budgets) = (mixed_rules(count), budgets());
        bencher.bench_local(|| RuleSet::compile(&rules, &budgets));
    }

    #[divan::bench(args = [1_000, 100_000])]
    fn deserialize(bencher: Bencher, count: usize) {
        let (set, _) = RuleSet::compile(&mixed_rules(count), &budgets());
        let bytes = postcard::to_stdvec(&set).unwrap();
        bencher
            .counter(BytesCount::of_slice(&bytes))
            .bench_local(|| postcard::from_bytes::<RuleSet>(&bytes).unwrap());
    }
}
