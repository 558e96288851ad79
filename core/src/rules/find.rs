//! Matches a statement against a rule set.

use super::{Facts, Matches, RuleSet};
use crate::time::UnixMicros;

impl RuleSet {
    /// Replaces the contents of `out` with the budgets that apply to a statement.
    pub fn find(&self, facts: &Facts, now: UnixMicros, out: &mut Matches) {
        out.clear();
        if self.is_empty() {
            return;
        }
        let Matches { verdicts, terms, pending } = out;
        self.terms.find_all(facts, terms);
        terms.sort_unstable();
        self.trie.visit_subsets(terms, pending, |effect| {
            if effect.expires_at > now && (effect.binds_superusers || !facts.superuser) {
                verdicts.add(effect, &self.each_keys, facts);
            }
        });
        verdicts.resolve();
    }
}
