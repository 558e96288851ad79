//! Whole settings: lists of entries, and the checks that span entries.

use super::encoding::setting_text;
use super::error::{ConfigError, MAX_PROBLEMS, Parsed, quoted};
use super::fields::Fields;
use super::json::{Json, JsonKind};
use super::model::{
    Budget, CustomMetric, Document, MAX_BUDGETS, MAX_CUSTOM_METRICS, MAX_RULES, Rule,
};
use super::{budget, custom_metric, rule, value};
use std::collections::BTreeMap;
use std::fmt;

pub fn parse_budgets(setting: &[u8]) -> Result<Vec<Budget>, ConfigError> {
    let list = Json::parse(setting_text(setting)?)?;
    ListReader::run(|reader| reader.budgets(list))
}

pub fn parse_rules(setting: &[u8]) -> Result<Vec<Rule>, ConfigError> {
    let list = Json::parse(setting_text(setting)?)?;
    ListReader::run(|reader| reader.rules(list))
}

pub fn parse_custom_metrics(setting: &[u8]) -> Result<Vec<CustomMetric>, ConfigError> {
    let list = Json::parse(setting_text(setting)?)?;
    ListReader::run(|reader| {
        reader.named_entries(list, "metric", MAX_CUSTOM_METRICS, custom_metric::read, |metric| {
            &metric.name
        })
    })
}

pub fn parse_throttles(setting: &[u8]) -> Result<Document, ConfigError> {
    let [budgets, rules] = sections(setting_text(setting)?)?;
    ListReader::run(|reader| reader.document(budgets, rules))
}

/// Reads a rule's `json` again.
pub fn parse_rule(json: &str) -> Result<Rule, ConfigError> {
    Ok(rule::read(Json::parse(json)?)?)
}

/// A document's list of budgets and its list of rules.
pub(super) fn sections(text: &str) -> Parsed<[Json<'_>; 2]> {
    sections_of(Json::parse(text)?)
}

pub(super) fn sections_of(json: Json<'_>) -> Parsed<[Json<'_>; 2]> {
    match json.kind() {
        JsonKind::Null => Ok([Json::NULL; 2]),
        JsonKind::Object => {
            let fields = Fields::read(json, &["budgets", "rules", "$schema"])?;
            Ok(["budgets", "rules"].map(|key| fields.get(key).unwrap_or(Json::NULL)))
        }
        _ => Err(json.expected("an object with \"budgets\" and \"rules\"")),
    }
}

pub(super) struct Problem<'a> {
    /// The entry, or the list.
    pub within: Json<'a>,
    /// As `rule 3: `.
    heading: String,
    /// The name in a bad entry, if one can be made out.
    pub name: Option<String>,
    pub cause: String,
}

impl fmt::Display for Problem<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}{}", self.heading, self.cause)
    }
}

/// Reads past a bad entry, so that one attempt shows all that is wrong.
#[derive(Default)]
pub(super) struct ListReader<'a> {
    pub problems: Vec<Problem<'a>>,
    /// The good entries as they were read, each with its number in its list.
    pub accepted: Vec<(usize, Json<'a>)>,
}

impl<'a> ListReader<'a> {
    pub fn run<T>(read: impl FnOnce(&mut Self) -> T) -> Result<T, ConfigError> {
        let mut reader = Self::default();
        let value = read(&mut reader);
        let problems: Vec<_> = reader.problems.iter().map(Problem::to_string).collect();
        if problems.is_empty() { Ok(value) } else { Err(ConfigError { problems }) }
    }

    pub fn document(&mut self, budgets: Json<'a>, rules: Json<'a>) -> Document {
        Document { budgets: self.budgets(budgets), rules: self.rules(rules) }
    }

    fn budgets(&mut self, list: Json<'a>) -> Vec<Budget> {
        self.named_entries(list, "budget", MAX_BUDGETS, budget::read, |budget| &budget.name)
    }

    fn rules(&mut self, list: Json<'a>) -> Vec<Rule> {
        let mut each_by_budget = BTreeMap::new();
        self.entries(list, "rule", MAX_RULES, |json, position| {
            let rule = rule::read(json)?;
            if let (Some(budget), Some(each)) = (&rule.budget, &rule.each) {
                let first = each_by_budget.entry(budget.clone());
                let (first_each, first_position) = first.or_insert_with(|| (each.clone(), position));
                if first_each != each {
                    return Err(format!(
                        "each: rule {first_position} gives budget {} another key, and a budget can have only one",
                        quoted(budget)
                    ));
                }
            }
            Ok(rule)
        })
    }

    fn named_entries<T>(
        &mut self,
        list: Json<'a>,
        noun: &str,
        max: usize,
        read: fn(Json) -> Parsed<T>,
        name_of: fn(&T) -> &String,
    ) -> Vec<T> {
        let mut positions = BTreeMap::new();
        self.entries(list, noun, max, |json, position| {
            let entry = read(json)?;
            match *positions.entry(name_of(&entry).clone()).or_insert(position) {
                first if first == position => Ok(entry),
                first => Err(format!("name: repeated; {noun} {first} already has this name")),
            }
        })
    }

    fn entries<T>(
        &mut self,
        list: Json<'a>,
        noun: &str,
        max: usize,
        mut read: impl FnMut(Json, usize) -> Parsed<T>,
    ) -> Vec<T> {
        let mut entries = Vec::new();
        let mut position = 0;
        let outcome = list.for_each_item(|json| {
            position += 1;
            if position > max {
                return Err(format!("more than {max} {noun}s"));
            }
            if self.problems.len() < MAX_PROBLEMS {
                match read(json, position) {
                    Ok(entry) => {
                        entries.push(entry);
                        self.accepted.push((position, json));
                    }
                    Err(cause) => {
                        let name = name_in(json);
                        let label = name.as_ref().map(|name| format!(" ({})", quoted(name)));
                        let heading = format!("{noun} {position}{}: ", label.unwrap_or_default());
                        self.problems.push(Problem { within: json, heading, name, cause });
                    }
                }
            }
            Ok(())
        });
        if let Err(cause) = outcome {
            let heading =
                if position > max { String::new() } else { format!("the list of {noun}s: ") };
            self.problems.push(Problem { within: list, heading, name: None, cause });
            self.problems.truncate(MAX_PROBLEMS);
        }
        entries
    }
}

fn name_in(entry: Json) -> Option<String> {
    let members = entry.members().ok()?;
    let (_, name) = members.iter().find(|member| member.0.eq_ignore_ascii_case("name"))?;
    value::name(*name).ok()
}
