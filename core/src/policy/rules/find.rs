//! Matches a statement against a rule set.

use super::terms::TermId;
use super::{Effect, Facts, Matches, RuleSet};
use crate::base::time::UnixMicros;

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
        terms.dedup();
        self.trie.visit_subsets(terms, pending, |effect| {
            if effect.expires_at > now
                && (effect.binds_superusers || !facts.superuser)
                && (!effect.has_further_conditions || self.meets_further_conditions(effect, terms))
            {
                verdicts.add(effect, self.counters.of(effect.rule), &self.each_keys, facts);
            }
        });
        verdicts.resolve();
    }

    #[cold]
    fn meets_further_conditions(&self, effect: &Effect, terms: &[TermId]) -> bool {
        let mut conditions = self.further_conditions.get(&effect.rule).into_iter().flatten();
        conditions.all(|any_of| terms.iter().any(|term| any_of.binary_search(term).is_ok()))
    }
}
