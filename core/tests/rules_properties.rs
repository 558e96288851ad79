//! The rule set against a plain linear matcher, and at its largest.

use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use traffic_control_core::base::charset::Charset;
use traffic_control_core::policy::config::{
    AddressBlock, AnyOf, Budget, EachKey, MAX_RULES, Mode, Rule, TableName, TextPattern,
};
use traffic_control_core::policy::rules::{Facts, Matches, RuleId, RuleSet, TouchedTable};
use traffic_control_core::policy::tags::Syntax;

const TAG_KEYS: [&str; 4] = ["a", "b", "ab", "username"];
const NAMES: [&str; 5] = ["x", "bx", "x y", "x+y", ""];
const COMMANDS: [&str; 3] = ["SELECT", "UPDATE", "EXECUTE"];
const LAST_EXPIRY: i64 = 6;

type Found = Vec<(usize, Option<String>)>;

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

fn rarely<T: Clone>(rng: &mut Rng, one_in: u8, choices: &[T]) -> Option<T> {
    (rng.u8(..one_in) == 0).then(|| pick(rng, choices))
}

fn random_tags(rng: &mut Rng, one_in: u8) -> Vec<(String, String)> {
    let pair = |key: &&str| Some((key.to_string(), rarely(rng, one_in, &NAMES)?.to_owned()));
    TAG_KEYS.iter().filter_map(pair).collect()
}

/// Mostly one value.
fn some_of<T: Ord>(rng: &mut Rng, mut one: impl FnMut(&mut Rng) -> T) -> AnyOf<T> {
    AnyOf::new((0..pick(rng, &[1, 1, 1, 2, 4])).map(|_| one(rng))).unwrap()
}

fn random_text(rng: &mut Rng) -> TextPattern {
    match rng.u8(..4) {
        0 => TextPattern::Prefix(pick(rng, &["", "b", "x", "x ", "x+", "x y"]).into()),
        _ => TextPattern::Exact(pick(rng, &NAMES).into()),
    }
}

fn condition<T: Ord>(
    rng: &mut Rng,
    one_in: u8,
    one: impl FnMut(&mut Rng) -> T,
) -> Option<AnyOf<T>> {
    (rng.u8(..one_in) == 0).then(|| some_of(rng, one))
}

/// The higher `sparseness` is, the fewer conditions it has.
fn random_rule(rng: &mut Rng, sparseness: u8) -> Rule {
    let blocks = "0.0.0.0/0 10.0.0.0/8 10.1.0.0/17 10.1.2.3/32 ::/0 a01::/16 a01::1/128 local";
    let blocks: Vec<_> = (blocks.split(' '))
        .map(|text| text.parse().map_or(AddressBlock::Local, AddressBlock::Net))
        .collect();
    let each_keys = [
        EachKey::Tag("a".into()),
        EachKey::Tag("username".into()),
        EachKey::Username,
        EachKey::Role,
        EachKey::Database,
        EachKey::ApplicationName,
        EachKey::RemoteAddress,
        EachKey::QueryId,
        EachKey::Command,
    ];
    let exempt = rng.u8(..15) == 0;
    let name = |rng: &mut Rng| condition(rng, sparseness, random_text);
    let tag = |rng: &mut Rng, key: &str| Some((key.to_owned(), name(rng)?));
    let table = |rng: &mut Rng| TableName {
        schema: rarely(rng, 2, &NAMES[..2]).map(Into::into),
        name: random_text(rng),
    };
    Rule {
        budget: (!exempt || rng.u8(..4) > 0).then(|| format!("b{}", rng.u8(..9))),
        tags: TAG_KEYS.iter().filter_map(|key| tag(rng, key)).collect(),
        member_of: name(rng),
        comment: name(rng),
        table: condition(rng, sparseness, table),
        username: name(rng),
        role: name(rng),
        database: name(rng),
        application_name: name(rng),
        remote_address: condition(rng, 2, |rng| pick(rng, &blocks)),
        query_id: condition(rng, sparseness, |rng| pick(rng, &[i64::MIN, 1])),
        command: condition(rng, sparseness, |rng| TextPattern::Exact(pick(rng, &COMMANDS).into())),
        each: rarely(rng, 4, &each_keys),
        exempt,
        expires_at: rarely(rng, 3, &[1, 2, 4, LAST_EXPIRY]),
        json: String::new(),
    }
}

fn random_facts(rng: &mut Rng) -> Facts {
    let addresses = "10.1.2.3 10.1.127.9 10.1.128.9 192.0.2.1 a01::1 a01::2 ::1 local";
    let addresses: Vec<_> = addresses.split(' ').map(|text| text.parse().ok()).collect();
    let mut facts = Facts {
        username: pick(rng, &NAMES[..4]).into(),
        role: pick(rng, &NAMES[..4]).into(),
        database: pick(rng, &NAMES[..4]).into(),
        application_name: pick(rng, &NAMES).into(),
        address: pick(rng, &addresses),
        query_id: pick(rng, &[None, Some(i64::MIN), Some(1)]),
        command: pick(rng, &COMMANDS),
        via_execute: rng.bool(),
        superuser: rng.u8(..4) == 0,
        ..Facts::default()
    };
    let mut tables = Vec::new();
    for _ in 0..rng.u8(..4) {
        facts.member_of.push(pick(rng, &NAMES[..4]).into());
        let (schema, name) = (pick(rng, &NAMES[..2]).into(), pick(rng, &NAMES[..4]).into());
        tables.push(TouchedTable { schema, name });
        facts.tags.scan(format!("/* {} */", pick(rng, &NAMES)).as_bytes(), Syntax::default());
    }
    facts.tables = tables.into();
    let one_in = rng.u8(1..3);
    for (key, value) in random_tags(rng, one_in) {
        let pair = format!("{key}='{value}'");
        facts.tags.add_setting(pair.as_bytes(), Charset::default());
    }
    facts
}

fn each_value(key: &EachKey, facts: &Facts) -> Option<String> {
    match key {
        EachKey::Tag(key) => facts.tags.get(key).map(str::to_owned),
        EachKey::Username => Some(facts.username.clone()),
        EachKey::Role => Some(facts.role.clone()),
        EachKey::Database => Some(facts.database.clone()),
        EachKey::ApplicationName => Some(facts.application_name.clone()).filter(|n| !n.is_empty()),
        EachKey::RemoteAddress => Some(facts.address.map_or("local".into(), |a| a.to_string())),
        EachKey::QueryId => facts.query_id.map(|id| id.to_string()),
        EachKey::Command => Some(facts.command.into()),
    }
}

fn fits(wanted: &TextPattern, actual: &str) -> bool {
    match wanted {
        TextPattern::Exact(text) => actual == text,
        TextPattern::Prefix(prefix) => actual.starts_with(prefix),
    }
}

fn without_plus(text: &TextPattern) -> TextPattern {
    match text {
        TextPattern::Exact(text) => TextPattern::Exact(text.replace('+', " ")),
        TextPattern::Prefix(prefix) => TextPattern::Prefix(prefix.replace('+', " ")),
    }
}

fn any<T: Ord>(condition: &Option<AnyOf<T>>, holds: impl Fn(&T) -> bool) -> bool {
    condition.as_ref().is_none_or(|values| values.iter().any(holds))
}

fn has_address(block: &AddressBlock, facts: &Facts) -> bool {
    match block {
        AddressBlock::Local => facts.address.is_none(),
        AddressBlock::Net(net) => facts.address.is_some_and(|a| net.contains(&a)),
    }
}

fn holds(rule: &Rule, facts: &Facts) -> bool {
    let is =
        |wanted: &Option<AnyOf<TextPattern>>, actual: &str| any(wanted, |text| fits(text, actual));
    let is_narrow = |values: &AnyOf<TextPattern>| {
        values.iter().all(|v| *v != TextPattern::Prefix(String::new()))
    };
    let names = [&rule.username, &rule.role, &rule.application_name, &rule.comment];
    let is_specific = rule.tags.iter().any(|(_, values)| is_narrow(values))
        || matches!(rule.each, Some(EachKey::Tag(_)))
        || names.into_iter().flatten().any(is_narrow)
        || rule.query_id.is_some();
    let has_tag = |(key, values): &(String, AnyOf<TextPattern>)| {
        let actual = facts.tags.get(key).map(|value| value.replace('+', " "));
        actual.is_some_and(|actual| values.iter().any(|v| fits(&without_plus(v), &actual)))
    };
    let has_table = |wanted: &TableName| {
        facts.tables.iter().any(|table| {
            wanted.schema.as_ref().is_none_or(|schema| *schema == table.schema)
                && fits(&wanted.name, &table.name)
        })
    };
    (!facts.superuser || rule.exempt || is_specific)
        && any(&rule.remote_address, |block| has_address(block, facts))
        && rule.tags.iter().all(has_tag)
        && is(&rule.username, &facts.username)
        && is(&rule.role, &facts.role)
        && is(&rule.database, &facts.database)
        && is(&rule.application_name, &facts.application_name)
        && any(&rule.member_of, |text| facts.member_of.iter().any(|role| fits(text, role)))
        && any(&rule.comment, |text| facts.tags.comments().any(|comment| fits(text, comment)))
        && any(&rule.table, has_table)
        && any(&rule.query_id, |&id| facts.query_id == Some(id))
        && (is(&rule.command, facts.command) || facts.via_execute && is(&rule.command, "EXECUTE"))
        && (rule.each.as_ref()).is_none_or(|key| each_value(key, facts).is_some())
}

struct LinearMatcher<'a> {
    budgets: &'a [Budget],
    active: Vec<(&'a Rule, Option<usize>)>,
    inert: Vec<usize>,
}

impl<'a> LinearMatcher<'a> {
    fn new(rules: &'a [Rule], budgets: &'a [Budget]) -> Self {
        let (mut active, mut inert) = (Vec::<(&Rule, _)>::new(), Vec::new());
        for (index, rule) in rules.iter().enumerate() {
            let is_named = |budget: &Budget| Some(&budget.name) == rule.budget.as_ref();
            let budget = budgets.iter().position(is_named);
            let gives_key = |rule: &Rule| rule.each.is_some() && !rule.exempt;
            let second_key = active.iter().any(|&(earlier, its_budget)| {
                its_budget == budget
                    && gives_key(earlier)
                    && gives_key(rule)
                    && earlier.each != rule.each
            });
            if second_key || rule.budget.is_some() && budget.is_none() {
                inert.push(index);
            } else {
                active.push((rule, budget));
            }
        }
        Self { budgets, active, inert }
    }

    /// The prefix length, and all that must be equal in a rule that outranks this one.
    fn rank(&self, rule: &Rule, budget: usize, facts: &Facts) -> Option<(u8, (Rule, Mode))> {
        let blocks = rule.remote_address.as_ref()?.iter().filter(|block| has_address(block, facts));
        let prefix = blocks.filter_map(|block| match block {
            AddressBlock::Net(net) => Some(net.prefix_len()),
            AddressBlock::Local => None,
        });
        let mut rest = rule.clone();
        (rest.budget, rest.remote_address) = (None, None);
        (rest.each, rest.expires_at) = (None, None);
        for (_, value) in &mut rest.tags {
            *value = AnyOf::new(value.iter().map(without_plus)).unwrap();
        }
        Some((prefix.max()?, (rest, self.budgets[budget].mode)))
    }

    /// The rules that count the statement.
    fn met(&self, facts: &Facts, now: i64) -> impl Iterator<Item = RuleId> {
        let is_on =
            |budget: Option<usize>| budget.is_none_or(|b| self.budgets[b].mode != Mode::Off);
        (self.active.iter())
            .filter(move |&&(rule, budget)| {
                is_on(budget) && rule.expires_at.is_none_or(|at| now < at) && holds(rule, facts)
            })
            .map(|(rule, _)| RuleId::of(rule))
    }

    fn find(&self, facts: &Facts, now: i64) -> Found {
        let (exemptions, applying): (Vec<_>, Vec<_>) = (self.active.iter().copied())
            .filter(|(rule, _)| rule.expires_at.is_none_or(|at| now < at) && holds(rule, facts))
            .partition(|(rule, _)| rule.exempt);
        let ranks = applying.iter().map(|(rule, b)| self.rank(rule, b.unwrap(), facts));
        let ranks: Vec<_> = ranks.collect();
        let mut found = BTreeMap::new();
        for ((rule, budget), rank) in applying.iter().zip(&ranks) {
            let outranked = rank.as_ref().is_some_and(|(prefix, rest)| {
                (ranks.iter().flatten()).any(|other| other.0 > *prefix && other.1 == *rest)
            });
            let exempt = exemptions.iter().any(|(_, b)| b.is_none() || b == budget);
            if !outranked && !exempt && self.budgets[budget.unwrap()].mode != Mode::Off {
                let key: &mut Option<String> = found.entry(budget.unwrap()).or_default();
                if let Some(each) = &rule.each {
                    *key = each_value(each, facts);
                }
            }
        }
        found.into_iter().collect()
    }
}

fn listed(matches: &Matches) -> Found {
    let found = matches.iter();
    found.map(|m| (m.budget, m.key.map(Into::into))).collect()
}

fn round_trip(set: &RuleSet) -> RuleSet {
    postcard::from_bytes(&postcard::to_stdvec(set).unwrap()).unwrap()
}

#[test]
fn agrees_with_a_linear_matcher() {
    let mut matches = Matches::default();
    let (mut budgets_found, mut expiries) = (0, 0);
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let budget = |number| Budget {
            mode: pick(rng, &[Mode::Warn, Mode::Enforce, Mode::Enforce, Mode::Off]),
            ..Budget::named(&format!("b{number}"))
        };
        let budgets: Vec<_> = (0..8).map(budget).collect();
        let (count, sparseness) = pick(rng, &[(2, 9), (20, 9), (40, 40), (300, 4)]);
        let rules: Vec<_> = (0..count).map(|_| random_rule(rng, sparseness)).collect();
        let linear = LinearMatcher::new(&rules, &budgets);
        let (set, problems) = RuleSet::compile(&rules, &budgets);
        let inert: Vec<_> = problems.iter().map(|problem| problem.index).collect();
        assert_eq!(inert, linear.inert, "seed {seed}");
        let counters: HashMap<_, _> = set.counters().collect();
        let sets = [round_trip(&set), set];
        for _ in 0..30 {
            let (facts, now) = (random_facts(rng), rng.i64(0..=LAST_EXPIRY));
            let expected = linear.find(&facts, now);
            let met: BTreeSet<_> = linear.met(&facts, now).map(|rule| counters[&rule]).collect();
            for set in &sets {
                set.find(&facts, now, &mut matches);
                assert_eq!(listed(&matches), expected, "seed {seed}: {facts:?}");
                assert_eq!(matches.len(), expected.len());
                assert!(matches.counters().iter().eq(&met), "seed {seed}");
            }
            let end = matches.valid_until().unwrap_or(LAST_EXPIRY + 1);
            assert!(end > now, "seed {seed}");
            for later in now + 1..end {
                assert_eq!(linear.find(&facts, later), expected, "seed {seed}");
            }
            budgets_found += expected.len();
            expiries += usize::from(matches.valid_until().is_some());
        }
    }
    assert!(budgets_found > 10_000 && expiries > 1_000);
}

/// Every rule shares a pair with every statement. Looking at them all would take 10^10 steps.
fn check_largest_set(tags_of: impl Fn(usize) -> [usize; 2], budget_of: impl Fn(usize) -> usize) {
    let budgets: Vec<_> = (0..100).map(|n| Budget::named(&n.to_string())).collect();
    let rule = |number| Rule {
        budget: Some(budget_of(number).to_string()),
        tags: (["user", "tenant"].into_iter().zip(tags_of(number)))
            .map(|(key, value)| (key.into(), format!("name{value}").into()))
            .chain([("app".into(), "shop".into())])
            .collect(),
        ..Rule::default()
    };
    let rules: Vec<_> = (0..MAX_RULES).map(rule).collect();
    let mut set = RuleSet::default();
    let kept = allocation_counter::measure(|| set = RuleSet::compile(&rules, &budgets).0);
    assert!(kept.bytes_current < 12_000_000, "{kept:?}");
    assert!(kept.count_current < 20, "{kept:?}");

    let set = round_trip(&set);
    let (mut facts, mut matches) = (Facts::default(), Matches::default());
    for number in 0..MAX_RULES {
        let [user, tenant] = tags_of(number);
        let tags = format!("app=shop,user=name{user},tenant=name{tenant}");
        facts.tags.add_setting(tags.as_bytes(), Charset::default());
        let used = allocation_counter::measure(|| set.find(&facts, 0, &mut matches));
        assert_eq!(listed(&matches), [(budget_of(number), None)]);
        assert!(number == 0 || used.count_total == 0);
    }
}

#[test]
fn conjunctions_that_share_pairs() {
    check_largest_set(|number| [0, number], |number| number % 100);
}

#[test]
fn a_grid_in_which_every_pair_is_common() {
    check_largest_set(|number| [number / 317, number % 317], |number| number % 100);
}

#[test]
fn identical_rules() {
    check_largest_set(|_| [0, 0], |_| 7);
}
