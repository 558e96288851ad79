//! Whole settings and files: lists of entries, and the checks that span entries.

use super::encoding::{file_text, setting_text};
use super::error::{ConfigError, MAX_PROBLEMS, Parsed, quoted};
use super::fields::Fields;
use super::json::{Json, Kind};
use super::model::{
    Budget, CustomMetric, Document, MAX_BUDGETS, MAX_CUSTOM_METRICS, MAX_RULES, Rule,
};
use super::{budget, custom_metric, rule, value};
use std::collections::BTreeMap;

pub fn parse_budgets(setting: &[u8]) -> Result<Vec<Budget>, ConfigError> {
    let list = Json::parse(setting_text(setting)?)?;
    Reader::run(|reader| reader.budgets(list))
}

pub fn parse_rules(setting: &[u8]) -> Result<Vec<Rule>, ConfigError> {
    let list = Json::parse(setting_text(setting)?)?;
    Reader::run(|reader| reader.rules(list))
}

pub fn parse_custom_metrics(setting: &[u8]) -> Result<Vec<CustomMetric>, ConfigError> {
    let list = Json::parse(setting_text(setting)?)?;
    Reader::run(|reader| {
        reader.named_entries(list, "metric", MAX_CUSTOM_METRICS, custom_metric::read, |metric| {
            &metric.name
        })
    })
}

pub fn parse_throttles(setting: &[u8]) -> Result<Document, ConfigError> {
    parse_document(setting_text(setting)?)
}

/// Takes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn parse_policy_file(contents: &[u8]) -> Result<Document, ConfigError> {
    parse_document(&file_text(contents)?)
}

fn parse_document(text: &str) -> Result<Document, ConfigError> {
    let [budgets, rules] = sections(text)?;
    Reader::run(|reader| Document { budgets: reader.budgets(budgets), rules: reader.rules(rules) })
}

/// A document's list of budgets and its list of rules.
pub(super) fn sections(text: &str) -> Parsed<[Json<'_>; 2]> {
    let json = Json::parse(text)?;
    match json.kind() {
        Kind::Null => Ok([Json::NULL; 2]),
        Kind::Object => {
            let fields = Fields::read(json, &["budgets", "rules", "$schema"])?;
            Ok(["budgets", "rules"].map(|key| fields.get(key).unwrap_or(Json::NULL)))
        }
        _ => Err(json.expected("an object with \"budgets\" and \"rules\"")),
    }
}

/// Reads past a bad entry, so that one attempt shows all that is wrong.
struct Reader {
    problems: Vec<String>,
}

impl Reader {
    fn run<T>(read: impl FnOnce(&mut Self) -> T) -> Result<T, ConfigError> {
        let mut reader = Self { problems: Vec::new() };
        let value = read(&mut reader);
        let problems = reader.problems;
        if problems.is_empty() { Ok(value) } else { Err(ConfigError { problems }) }
    }

    fn budgets(&mut self, list: Json) -> Vec<Budget> {
        self.named_entries(list, "budget", MAX_BUDGETS, budget::read, |budget| &budget.name)
    }

    fn rules(&mut self, list: Json) -> Vec<Rule> {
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
        list: Json,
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
        list: Json,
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
                    Ok(entry) => entries.push(entry),
                    Err(cause) => {
                        self.problems.push(format!("{noun} {position}{}: {cause}", label(json)))
                    }
                }
            }
            Ok(())
        });
        if let Err(cause) = outcome {
            let problem =
                if position > max { cause } else { format!("the list of {noun}s: {cause}") };
            self.problems.push(problem);
            self.problems.truncate(MAX_PROBLEMS);
        }
        entries
    }
}

/// The name in a bad entry, if one can be made out, to put after its position.
fn label(entry: Json) -> String {
    let members = entry.members().unwrap_or_default();
    let name = members.iter().find(|member| member.0.eq_ignore_ascii_case("name"));
    let name = name.and_then(|member| value::name(member.1).ok());
    name.map_or_else(String::new, |name| format!(" ({})", quoted(&name)))
}
