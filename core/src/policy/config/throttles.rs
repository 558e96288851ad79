//! The edits that `throttle()` and `unthrottle()` make to the text of the `throttles` setting.
//!
//! Entries are carried over as text, so that they stay as their authors spelt them.

use super::document::{parse_throttles, sections};
use super::error::{ConfigError, Parsed, quoted};
use super::fields::Fields;
use super::json::{Json, JsonKind, string_length};
use super::model::Rule;
use super::{budget, rule, value};
use crate::base::time::{UnixMicros, iso_8601};

/// Adds a rule and its budget, both JSON objects. Returns the new setting and the budget's name.
///
/// `taken` tells the names of the budgets in other settings. An existing throttle of the same name
/// gets the new budget, unless that is only a name. It keeps its rules, except one with the same
/// conditions. If the rule has an `expires_at` of its own, the earlier one holds.
pub fn add(
    current: &str,
    rule: &str,
    budget: &str,
    expires_at: Option<UnixMicros>,
    now: UnixMicros,
    taken: &dyn Fn(&str) -> bool,
) -> Result<(String, String), ConfigError> {
    add_as("throttle", current, [rule, budget], expires_at, now, taken)
}

/// Like [`add`], for a published throttle. Its made-up name differs from those of local throttles.
pub fn add_everywhere(
    current: &str,
    rule: &str,
    budget: &str,
    expires_at: Option<UnixMicros>,
    now: UnixMicros,
    taken: &dyn Fn(&str) -> bool,
) -> Result<(String, String), ConfigError> {
    add_as("everywhere", current, [rule, budget], expires_at, now, taken)
}

fn add_as(
    stem: &str,
    current: &str,
    [rule, budget]: [&str; 2],
    expires_at: Option<UnixMicros>,
    now: UnixMicros,
    taken: &dyn Fn(&str) -> bool,
) -> Result<(String, String), ConfigError> {
    let mut throttles = Throttles::read(current)?;
    let rule = rule_object(rule).map_err(in_rule)?;
    let budget = object(budget, budget::KEYS).map_err(in_budget)?;
    let name = match given_name(&rule, &budget)? {
        Some(name) if taken(&name) => {
            let cause = format!(
                "name: {} is defined in another setting; choose another name",
                quoted(&name)
            );
            return Err(in_budget(cause).into());
        }
        Some(name) => name,
        None => throttles.unused_name(stem, taken)?,
    };
    let is_only_a_name = budget.members().iter().all(|(key, _)| key == "name");
    let budget = complete_budget(&budget, &name).map_err(in_budget)?;
    let rule = complete_rule(&rule, &name, expires_at, now).map_err(in_rule)?;

    throttles.rules.retain(|old| conditions(old) != conditions(&rule));
    throttles.rules.push(rule);
    match throttles.budgets.iter_mut().find(|old| old.name == name) {
        Some(_) if is_only_a_name => {}
        Some(old) => *old = budget,
        None => throttles.budgets.push(budget),
    }
    Ok((throttles.write(now)?, name))
}

/// The setting without the budget `name` and its rules, or `None` if it has no such budget.
pub fn remove(current: &str, name: &str, now: UnixMicros) -> Result<Option<String>, ConfigError> {
    let mut throttles = Throttles::read(current)?;
    let name = name.trim();
    if !throttles.has_budget(name) {
        return Ok(None);
    }
    throttles.rules.retain(|rule| !belongs_to(rule, name));
    throttles.write(now).map(Some)
}

struct BudgetText {
    name: String,
    json: String,
}

struct Throttles {
    budgets: Vec<BudgetText>,
    rules: Vec<Rule>,
}

impl Throttles {
    fn read(setting: &str) -> Result<Self, ConfigError> {
        let rules = parse_throttles(setting.as_bytes())?.rules;
        let [list, _] = sections(setting.trim_start_matches('\u{FEFF}'))?;
        let mut budgets = Vec::new();
        list.for_each_item(|json| {
            budgets.push(BudgetText::read(json)?);
            Ok(())
        })?;
        Ok(Self { budgets, rules })
    }

    fn has_budget(&self, name: &str) -> bool {
        self.budgets.iter().any(|budget| budget.name == name)
    }

    fn has_rule_for(&self, name: &str) -> bool {
        self.rules.iter().any(|rule| belongs_to(rule, name))
    }

    fn unused_name(&self, stem: &str, taken: &dyn Fn(&str) -> bool) -> Parsed<String> {
        let mut names = (1..=u16::MAX).map(|number| format!("{stem}_{number}"));
        let unused =
            names.find(|name| !taken(name) && !self.has_budget(name) && !self.has_rule_for(name));
        unused.ok_or_else(|| in_budget("\"name\" is required: no made-up name is free".to_owned()))
    }

    /// Leaves out expired rules, and budgets without rules.
    fn write(mut self, now: UnixMicros) -> Result<String, ConfigError> {
        self.rules.retain(|rule| rule.expires_at.is_none_or(|at| at > now));
        if self.rules.is_empty() {
            return Ok(String::new());
        }
        let in_use = self.budgets.iter().filter(|budget| self.has_rule_for(&budget.name));
        let budgets: Vec<&str> = in_use.map(|budget| &*budget.json).collect();
        let rules: Vec<&str> = self.rules.iter().map(|rule| &*rule.json).collect();
        let (budgets, rules) = (budgets.join(","), rules.join(","));
        let setting = ascii_line(&format!(r#"{{"budgets":[{budgets}],"rules":[{rules}]}}"#));
        parse_throttles(setting.as_bytes())?;
        Ok(setting)
    }
}

impl BudgetText {
    fn read(json: Json) -> Parsed<Self> {
        Ok(Self { name: budget::read(json)?.name, json: json.source().to_owned() })
    }
}

fn in_rule(cause: String) -> String {
    format!("rule: {cause}")
}

fn in_budget(cause: String) -> String {
    format!("budget: {cause}")
}

fn object<'a>(text: &'a str, keys: &[&'static str]) -> Parsed<Fields<'a>> {
    Fields::read(Json::parse(text)?, keys)
}

/// A call's rule is often built by a query. Taken as left out, a null from it would widen the rule,
/// perhaps to every statement.
fn rule_object(text: &str) -> Parsed<Fields<'_>> {
    let fields = object(text, rule::KEYS)?;
    match Json::parse(text)?.members()?.iter().find(|member| member.1.kind() == JsonKind::Null) {
        Some((key, _)) => Err(format!("{key}: must not be null")),
        None => Ok(fields),
    }
}

fn given_name(rule: &Fields, budget: &Fields) -> Parsed<Option<String>> {
    let own = budget.optional("name", value::name).map_err(in_budget)?;
    let wanted = rule.optional("budget", value::name).map_err(in_rule)?;
    match (own, wanted) {
        (Some(own), Some(wanted)) if own != wanted => Err(in_rule(format!(
            "budget: {} differs from the budget's name, {}",
            quoted(&wanted),
            quoted(&own)
        ))),
        // It would be tied to a made-up budget, and so do nothing.
        (None, None) if rule.or("exempt", value::boolean, false).map_err(in_rule)? => {
            Err(in_rule("exempt: needs the name of the throttle to be exempt from".to_owned()))
        }
        (own, wanted) => Ok(own.or(wanted)),
    }
}

fn complete_budget(fields: &Fields, name: &str) -> Parsed<BudgetText> {
    let mut settings = vec![("name", name)];
    if fields.get("mode").is_none() {
        settings.push(("mode", "enforce"));
    }
    BudgetText::read(Json::parse(&with_strings(fields, &settings))?)
}

fn complete_rule(
    fields: &Fields,
    name: &str,
    expires_at: Option<UnixMicros>,
    now: UnixMicros,
) -> Parsed<Rule> {
    let own_expiry = fields.optional("expires_at", value::timestamp)?;
    let expiry = match own_expiry.into_iter().chain(expires_at).min() {
        Some(at) if at <= now => return Err("it would already have expired".to_owned()),
        Some(at) => Some(iso_8601(at).ok_or("it would expire too far in the future")?),
        None => None,
    };
    let mut settings = vec![("budget", name)];
    settings.extend(expiry.as_deref().map(|at| ("expires_at", at)));
    rule::read(Json::parse(&with_strings(fields, &settings))?)
}

/// The text of an object, with some of its keys set to strings.
fn with_strings(fields: &Fields, strings: &[(&str, &str)]) -> String {
    let set =
        strings.iter().map(|&(key, text)| format!("\"{key}\":{}", serde_json::Value::from(text)));
    let kept = fields.members().iter().filter(|(key, _)| strings.iter().all(|set| set.0 != key));
    let kept = kept.map(|(key, json)| format!("\"{key}\":{}", json.source()));
    format!("{{{}}}", set.chain(kept).collect::<Vec<_>>().join(","))
}

fn belongs_to(rule: &Rule, budget: &str) -> bool {
    rule.budget.as_deref() == Some(budget)
}

/// A rule's budget and conditions, in a form that compares equal however they were written.
fn conditions(rule: &Rule) -> Rule {
    let mut bare =
        Rule { each: None, exempt: false, expires_at: None, json: String::new(), ..rule.clone() };
    bare.tags.sort_unstable();
    bare
}

/// postgresql.auto.conf allows no line break in a value, and is read by databases of any encoding.
fn ascii_line(json: &str) -> String {
    let mut string_end = 0;
    let mut line = String::with_capacity(json.len());
    for (at, c) in json.char_indices() {
        if c == '"' && at >= string_end {
            string_end = at + string_length(&json.as_bytes()[at..]);
        }
        let is_in_string = at < string_end;
        if c.is_ascii_graphic() || (c == ' ' && is_in_string) {
            line.push(c);
        } else if is_in_string {
            let mut units = [0; 2];
            line.extend(c.encode_utf16(&mut units).iter().map(|unit| format!("\\u{unit:04x}")));
        }
    }
    line
}
