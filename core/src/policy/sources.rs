//! Reads the settings that hold JSON, and falls back on the last good value of each.

use super::BUDGET_SLOTS;
use crate::config::{self, ConfigError, CustomMetric, Document, MAX_BUDGETS, MAX_RULES};
use serde::{Deserialize, Serialize};
use std::collections::HashSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    Budgets,
    Rules,
    PolicyFile,
    Throttles,
    CustomMetrics,
}

impl Setting {
    pub const ALL: [Self; 5] =
        [Self::Budgets, Self::Rules, Self::PolicyFile, Self::Throttles, Self::CustomMetrics];

    pub fn name(self) -> &'static str {
        match self {
            Self::Budgets => "budgets",
            Self::Rules => "rules",
            Self::PolicyFile => "policy_file",
            Self::Throttles => "throttles",
            Self::CustomMetrics => "custom_metrics",
        }
    }

    /// For `policy_file`, `text` is the file's contents.
    pub fn check(self, text: &[u8]) -> Result<(), ConfigError> {
        self.parse(text).map(drop)
    }

    /// Also checks that `text` agrees with what `others` has for the other settings.
    pub fn check_beside(self, text: &[u8], others: &Offer) -> Result<(), String> {
        let mut parts = Self::ALL.map(|setting| match &others[setting as usize] {
            Ok(text) if setting != self => setting.parse(text).unwrap_or_default(),
            _ => Part::default(),
        });
        parts[self as usize] = self.parse(text).map_err(|error| error.to_string())?;
        match conflict(&parts) {
            Some((other, cause)) if self == other || self == Self::PolicyFile => Err(cause),
            _ => Ok(()),
        }
    }

    fn parse(self, text: &[u8]) -> Result<Part, ConfigError> {
        let mut part = Part::default();
        match self {
            Self::Budgets => part.document.budgets = config::parse_budgets(text)?,
            Self::Rules => part.document.rules = config::parse_rules(text)?,
            Self::PolicyFile => part.document = config::parse_policy_file(text)?,
            Self::Throttles => part.document = config::parse_throttles(text)?,
            Self::CustomMetrics => part.metrics = config::parse_custom_metrics(text)?,
        }
        Ok(part)
    }
}

/// The text of each setting in the order of [`Setting::ALL`], or why it could not be had.
pub type Offer = [Result<Vec<u8>, String>; 5];

#[derive(Default)]
pub(super) struct Part {
    pub document: Document,
    pub metrics: Vec<CustomMetric>,
}

pub(super) struct Accepted {
    pub parts: [Part; 5],
    pub errors: Vec<String>,
}

#[derive(Default)]
pub(super) struct LastGood([Vec<u8>; 5]);

impl LastGood {
    pub fn file(&mut self) -> &mut Vec<u8> {
        &mut self.0[Setting::PolicyFile as usize]
    }

    pub fn equals(&self, offer: &Offer) -> bool {
        (self.0.iter().zip(offer)).all(|(good, text)| text.as_ref() == Ok(good))
    }

    /// Takes what is good of `offer`, alone and together, and keeps the last good value for the rest.
    pub fn accept(&mut self, offer: Offer) -> Accepted {
        let mut errors = Vec::new();
        let mut reject = |setting: Setting, cause: String| {
            errors.push(format!("traffic_control.{}: {cause}", setting.name()));
        };
        let mut parts: [Part; 5] = Default::default();
        let mut replaced: [Option<Vec<u8>>; 5] = Default::default();
        for (setting, text) in Setting::ALL.into_iter().zip(offer) {
            let at = setting as usize;
            let parsed = text.and_then(|text| match setting.parse(&text) {
                Ok(part) => Ok((part, text)),
                Err(error) => Err(error.to_string()),
            });
            match parsed {
                Ok((part, text)) => {
                    parts[at] = part;
                    if text != self.0[at] {
                        replaced[at] = Some(std::mem::replace(&mut self.0[at], text));
                    }
                }
                Err(cause) => {
                    reject(setting, cause);
                    parts[at] = setting.parse(&self.0[at]).unwrap_or_default();
                }
            }
        }
        // The last good values agreed, so undoing changes ends every conflict.
        while let Some((other, cause)) = conflict(&parts) {
            let changed = |setting: &Setting| replaced[*setting as usize].is_some();
            let Some(setting) = [Setting::PolicyFile, other].into_iter().find(changed) else {
                break;
            };
            let at = setting as usize;
            reject(setting, cause);
            self.0[at] = replaced[at].take().unwrap_or_default();
            parts[at] = setting.parse(&self.0[at]).unwrap_or_default();
        }
        for cause in drop_conflicting_throttles(&mut parts) {
            reject(Setting::Throttles, cause);
        }
        Accepted { parts, errors }
    }
}

fn names(part: &Part) -> impl Iterator<Item = &str> {
    (part.document.budgets.iter()).map(|budget| budget.name.as_str())
}

/// The setting that cannot be added to `policy_file`, and why.
fn conflict([budgets, rules, file, ..]: &[Part; 5]) -> Option<(Setting, String)> {
    let in_file: HashSet<&str> = names(file).collect();
    if let Some(name) = names(budgets).find(|name| in_file.contains(name)) {
        let cause = format!("budget name \"{name}\" is repeated: budgets and policy_file have it");
        return Some((Setting::Budgets, cause));
    }
    if budgets.document.budgets.len() + in_file.len() > MAX_BUDGETS {
        let cause = format!("budgets and policy_file have more than {MAX_BUDGETS} budgets");
        return Some((Setting::Budgets, cause));
    }
    if rules.document.rules.len() + file.document.rules.len() > MAX_RULES {
        let cause = format!("rules and policy_file have more than {MAX_RULES} rules");
        return Some((Setting::Rules, cause));
    }
    None
}

/// A throttle never hides the configuration files, so it is the one to give way.
fn drop_conflicting_throttles([budgets, _, file, throttles, _]: &mut [Part; 5]) -> Vec<String> {
    let taken: HashSet<&str> = names(budgets).chain(names(file)).collect();
    let mut room = BUDGET_SLOTS.saturating_sub(taken.len());
    let mut causes = Vec::new();
    throttles.document.budgets.retain(|budget| {
        let why = match room {
            _ if taken.contains(budget.name.as_str()) => "its name is repeated in another setting",
            0 => "there are too many budgets",
            _ => {
                room -= 1;
                return true;
            }
        };
        causes.push(format!("budget \"{}\" is left out: {why}", budget.name));
        false
    });
    causes
}
