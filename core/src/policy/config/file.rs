//! A policy file, with the line and column of all that is in it.

use super::document::{ListReader, sections_of};
use super::encoding::file_text;
use super::error::{ConfigError, FilePosition, Mistake};
use super::json::Json;
use super::model::{Budget, Document, Rule};
use super::{comments, place};

/// Takes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn parse_policy_file(contents: &[u8]) -> Result<Document, ConfigError> {
    let text = json_text(contents).map_err(String::from)?;
    let json = Json::parse(&text)?;
    let [budgets, rules] = sections_of(json)?;
    ListReader::run(|reader| reader.document(budgets, rules))
}

/// As much of a file as could be read.
#[derive(Default)]
pub struct PolicyFile {
    /// As JSON: without its comments and trailing commas.
    pub text: String,
    /// The entries that have no mistake.
    pub budgets: Vec<(EntryPlace, Budget)>,
    pub rules: Vec<(EntryPlace, Rule)>,
    /// The names of the budgets that have a mistake.
    pub unread_budget_names: Vec<String>,
    pub mistakes: Vec<Mistake>,
}

#[derive(Clone, Copy)]
pub struct EntryPlace {
    /// The entry's number in its list, from 1.
    pub number: usize,
    start: usize,
    length: usize,
}

impl PolicyFile {
    pub fn read(contents: &[u8]) -> Self {
        let failed = |mistake| Self { mistakes: vec![mistake], ..Self::default() };
        json_text(contents).and_then(Self::from_json).unwrap_or_else(failed)
    }

    fn from_json(text: String) -> Result<Self, Mistake> {
        if text.trim().is_empty() {
            let cause = "the file is empty; write {} for a policy with nothing in it".to_owned();
            return Err(Mistake { at: FilePosition::after(""), cause });
        }
        let start_of = |part: &str| part.as_ptr().addr() - text.as_ptr().addr();
        let mistake = |json, path: &str, cause: String| {
            let at = FilePosition::after(&text[..start_of(place::of_cause(json, path))]);
            Mistake { at, cause }
        };
        let json = Json::parse_or_locate(&text)?;
        let [budgets, rules] =
            sections_of(json).map_err(|cause| mistake(json, &cause, cause.clone()))?;
        let mut reader = ListReader::default();
        let document = reader.document(budgets, rules);
        let mut entries = reader.accepted.iter().map(|&(number, json)| EntryPlace {
            number,
            start: start_of(json.source()),
            length: json.source().len(),
        });
        let budgets = document.budgets.into_iter().zip(entries.by_ref());
        let budgets = budgets.map(|(budget, entry)| (entry, budget)).collect();
        let rules = entries.zip(document.rules).collect();
        let mut mistakes: Vec<_> = (reader.problems.iter())
            .map(|problem| mistake(problem.within, &problem.cause, problem.to_string()))
            .collect();
        mistakes.sort_by_key(|mistake| mistake.at);
        let unread_budget_names = reader.problems.into_iter().filter_map(|bad| bad.name).collect();
        Ok(Self { text, budgets, rules, unread_budget_names, mistakes })
    }

    /// The position of the value whose key `cause` starts with, or else that of the entry.
    pub fn position_of(&self, entry: EntryPlace, cause: &str) -> FilePosition {
        let source = &self.text[entry.start..][..entry.length];
        let place = Json::parse(source).map_or(source, |json| place::of_cause(json, cause));
        FilePosition::after(&self.text[..place.as_ptr().addr() - self.text.as_ptr().addr()])
    }
}

fn json_text(contents: &[u8]) -> Result<String, Mistake> {
    let text = file_text(contents)?;
    if let Some(start) = yaml_start(&text) {
        let cause = "the file is YAML, and a policy must be JSON; convert it, as `yq -o json` does";
        return Err(Mistake { at: FilePosition::after(&text[..start]), cause: cause.to_owned() });
    }
    let json = comments::blank_out(&text)?;
    // An unfinished file must not lift every limit.
    if json.trim().is_empty() && !text.trim().is_empty() {
        let cause = "the file is empty but for comments; write {} for a policy with nothing in it";
        return Err(Mistake { at: FilePosition::after(""), cause: cause.to_owned() });
    }
    // A template or a `jq` filter that found nothing writes this.
    if json.trim() == "null" {
        let cause = "the policy is null; write {} for a policy with nothing in it".to_owned();
        return Err(Mistake {
            at: FilePosition::after(json.trim_end().trim_end_matches("null")),
            cause,
        });
    }
    Ok(json)
}

/// The offset of the first line that is not a comment, if that line looks like YAML.
fn yaml_start(text: &str) -> Option<usize> {
    let line =
        text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'))?;
    let is_key = |key: &str| key.chars().all(|c| c.is_alphanumeric() || "_-$".contains(c));
    let is_yaml = ["---", "%YAML", "- "].iter().any(|mark| line.starts_with(mark))
        || line.split_once(':').is_some_and(|(key, _)| !key.is_empty() && is_key(key));
    is_yaml.then(|| line.as_ptr().addr() - text.as_ptr().addr())
}
