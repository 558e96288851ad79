//! Reads the settings that hold JSON, and falls back on the last good value of each.

use super::BUDGET_SLOTS;
use super::config::{
    self, ConfigError, CustomMetric, Document, MAX_BUDGETS, MAX_FILE_BYTES, MAX_RULES,
};
use super::names::BudgetNames;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// Where a part of the policy comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Setting {
    Budgets,
    Rules,
    PolicyFile,
    Throttles,
    CustomMetrics,
    Published,
    #[strum(serialize = "published")]
    PublishedThrottles,
}

impl Setting {
    /// The sources that are settings of the server.
    pub const ALL: [Self; 5] =
        [Self::Budgets, Self::Rules, Self::PolicyFile, Self::Throttles, Self::CustomMetrics];

    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn is_throttle(self) -> bool {
        matches!(self, Self::Throttles | Self::PublishedThrottles)
    }

    pub fn is_published(self) -> bool {
        matches!(self, Self::Published | Self::PublishedThrottles)
    }

    /// For `policy_file`, `text` is the file's contents.
    pub fn check(self, text: &[u8]) -> Result<(), ConfigError> {
        self.parse(text).map(drop)
    }

    /// Also checks that `text` agrees with what `others` has for the other settings.
    pub fn check_beside(self, text: &[u8], others: &Offer) -> Result<(), String> {
        let mut parts = Self::ALL.map(|setting| match &others[setting as usize] {
            Ok(text) if setting != self => setting.parse(text).unwrap_or_default(),
            _ => PolicyPart::default(),
        });
        parts[self as usize] = self.parse(text).map_err(|error| error.to_string())?;
        match conflict(&parts) {
            Some((other, cause)) if self == other || self == Self::PolicyFile => Err(cause),
            _ => Ok(()),
        }
    }

    pub(super) fn parse(self, text: &[u8]) -> Result<PolicyPart, ConfigError> {
        let mut part = PolicyPart::default();
        match self {
            Self::Budgets => part.document.budgets = config::parse_budgets(text)?,
            Self::Rules => part.document.rules = config::parse_rules(text)?,
            Self::PolicyFile | Self::Published => part.document = config::parse_policy_file(text)?,
            Self::Throttles | Self::PublishedThrottles => {
                part.document = config::parse_throttles(text)?
            }
            Self::CustomMetrics => part.metrics = config::parse_custom_metrics(text)?,
        }
        Ok(part)
    }
}

/// Rejects an empty file. A deployment can leave one for a moment, and must not lift every limit.
pub fn check_not_empty(contents: &[u8], subject: &str) -> Result<(), String> {
    // Spaces and byte-order marks, in UTF-8 or UTF-16.
    let is_filler =
        |byte: &u8| byte.is_ascii_whitespace() || b"\0\xEF\xBB\xBF\xFE\xFF".contains(byte);
    match contents.len() <= MAX_FILE_BYTES && contents.iter().all(is_filler) {
        true => Err(format!("{subject} is empty; write {{}} for a policy with nothing in it")),
        false => Ok(()),
    }
}

/// The text of each setting in the order of [`Setting::ALL`], or why it could not be had.
pub type Offer = [Result<Vec<u8>, String>; 5];

#[derive(Default)]
pub(super) struct PolicyPart {
    pub document: Document,
    pub metrics: Vec<CustomMetric>,
}

impl PolicyPart {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        (self.document.budgets.iter()).map(|budget| budget.name.as_str())
    }
}

pub(super) struct Accepted {
    pub parts: [PolicyPart; 5],
    pub errors: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct LastGood {
    texts: [ByteBuf; 5],
    /// Why the value that was last offered is not the one in `texts`.
    rejections: [Option<String>; 5],
}

impl LastGood {
    /// An offer that would change nothing, not even the errors.
    pub fn same_again(&self) -> Offer {
        std::array::from_fn(|at| {
            self.rejections[at].clone().map_or_else(|| Ok(self.texts[at].to_vec()), Err)
        })
    }

    pub fn equals(&self, offer: &Offer) -> bool {
        (self.texts.iter().zip(offer)).all(|(good, text)| text.as_ref() == Ok(&**good))
    }

    /// Takes what is good of `offer`, alone and together, and keeps the last good value for the rest.
    pub fn accept(&mut self, offer: Offer) -> Accepted {
        self.rejections = Default::default();
        let mut parts: [PolicyPart; 5] = Default::default();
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
                    if text != *self.texts[at] {
                        replaced[at] = Some(std::mem::replace(&mut *self.texts[at], text));
                    }
                }
                Err(cause) => {
                    self.rejections[at] = Some(cause);
                    parts[at] = setting.parse(&self.texts[at]).unwrap_or_default();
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
            self.rejections[at] = Some(cause);
            *self.texts[at] = replaced[at].take().unwrap_or_default();
            parts[at] = setting.parse(&self.texts[at]).unwrap_or_default();
        }
        let rejected = Setting::ALL.into_iter().zip(self.rejections.clone());
        let left_out = drop_conflicting_throttles(&mut parts).into_iter();
        let errors = (rejected.filter_map(|(setting, cause)| Some((setting, cause?))))
            .chain(left_out.map(|cause| (Setting::Throttles, cause)))
            .map(|(setting, cause)| format!("traffic_control.{}: {cause}", setting.name()))
            .collect();
        Accepted { parts, errors }
    }
}

/// The setting that cannot be added to `policy_file`, and why.
fn conflict([budgets, rules, file, ..]: &[PolicyPart; 5]) -> Option<(Setting, String)> {
    let in_file = BudgetNames::of([(Setting::PolicyFile, file)]);
    if let Some(name) = budgets.names().find(|name| in_file.has(name)) {
        let cause = format!("budget name \"{name}\" is repeated: budgets and policy_file have it");
        return Some((Setting::Budgets, cause));
    }
    if budgets.document.budgets.len() + in_file.count() > MAX_BUDGETS {
        let cause = format!("budgets and policy_file have more than {MAX_BUDGETS} budgets");
        return Some((Setting::Budgets, cause));
    }
    if rules.document.rules.len() + file.document.rules.len() > MAX_RULES {
        let cause = format!("rules and policy_file have more than {MAX_RULES} rules");
        return Some((Setting::Rules, cause));
    }
    None
}

/// Leaves out each throttle whose name is taken, so that it never hides a configured budget.
fn drop_conflicting_throttles(
    [budgets, _, file, throttles, _]: &mut [PolicyPart; 5],
) -> Vec<String> {
    let taken = BudgetNames::of([(Setting::Budgets, &*budgets), (Setting::PolicyFile, file)]);
    let mut room = BUDGET_SLOTS.saturating_sub(taken.count());
    let mut causes = Vec::new();
    throttles.document.budgets.retain(|budget| {
        let why = match room {
            _ if taken.has(&budget.name) => "its name is repeated in another setting",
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
