//! Finds a budget's name that is in two settings.

use super::sources::PolicyPart;
use super::{Policy, Setting};
use std::collections::HashMap;

/// The names that are taken, each with the setting that has it.
pub(super) struct BudgetNames<'a>(HashMap<&'a str, Setting>);

impl<'a> BudgetNames<'a> {
    pub fn of(parts: impl IntoIterator<Item = (Setting, &'a PolicyPart)>) -> Self {
        let names =
            |(setting, part): (_, &'a PolicyPart)| part.names().map(move |name| (name, setting));
        Self(parts.into_iter().flat_map(names).collect())
    }

    /// The names that a new value of `replaced` must avoid. A published name is free, since a server's
    /// own budget hides a published one.
    pub fn in_force(policy: &'a Policy, replaced: Setting) -> Self {
        let kept =
            policy.budgets.iter().filter(|it| it.source != replaced && !it.source.is_published());
        Self(kept.map(|it| (it.spec.name.as_str(), it.source)).collect())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The error for a name that is taken.
    pub fn repeat_of(&self, name: &str) -> Option<String> {
        let source = self.0.get(name)?.name();
        Some(format!("budget name \"{name}\" is repeated: {source} has it too"))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }
}
