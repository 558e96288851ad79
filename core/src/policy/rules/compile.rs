//! Finds the budget of each rule, and the rules that can have no effect.

use super::builder::RuleSetBuilder;
use super::nearest::nearest_budget;
use super::{RuleId, RuleProblem, RuleSet};
use crate::policy::config::{Budget, EachKey, Mode, Rule};
use ahash::AHashMap;

/// A suggestion looks at every budget, so not every rule can have one.
const MAX_SUGGESTIONS: usize = 100;

impl RuleSet {
    /// Also returns the rules that are inert, in order.
    pub fn compile(rules: &[Rule], budgets: &[Budget]) -> (RuleSet, Vec<RuleProblem>) {
        Self::compile_with_ids(rules, &Vec::from_iter(rules.iter().map(RuleId::of)), budgets)
    }

    /// For a caller that already has the id of each rule.
    pub(crate) fn compile_with_ids(
        rules: &[Rule],
        ids: &[RuleId],
        budgets: &[Budget],
    ) -> (RuleSet, Vec<RuleProblem>) {
        let mut resolver = Resolver::new(budgets);
        let mut builder = RuleSetBuilder::with_capacity(rules.len());
        let mut problems = Vec::new();
        for (index, rule) in rules.iter().enumerate() {
            match resolver.budget_of(rule) {
                Ok(Some((_, Mode::Off))) => {}
                Ok(budget) => builder.add(rule, ids[index], budget),
                Err(problem) => problems.push(RuleProblem { index, problem }),
            }
        }
        (builder.finish(), problems)
    }
}

struct Resolver<'a> {
    budgets: &'a [Budget],
    positions: AHashMap<&'a str, usize>,
    /// For each budget, the key of the first rule that gave it one.
    each_keys: Vec<Option<&'a EachKey>>,
    unknown_names: usize,
}

impl<'a> Resolver<'a> {
    fn new(budgets: &'a [Budget]) -> Self {
        let names = budgets.iter().map(|budget| budget.name.as_str());
        Self {
            budgets,
            positions: names.zip(0..).collect(),
            each_keys: vec![None; budgets.len()],
            unknown_names: 0,
        }
    }

    /// The budget's position and mode, or `None` for an exemption from all.
    fn budget_of(&mut self, rule: &'a Rule) -> Result<Option<(u16, Mode)>, String> {
        let name = match &rule.budget {
            Some(name) => name.as_str(),
            None if rule.exempt => return Ok(None),
            None => return Err("the rule names no budget".to_owned()),
        };
        let Some(&position) = self.positions.get(name) else {
            return Err(self.describe_unknown(name));
        };
        if let (Some(key), false) = (&rule.each, rule.exempt) {
            let first = *self.each_keys[position].get_or_insert(key);
            if first != key {
                return Err(format!(
                    "budget \"{name}\" already has the each key \"{}\", and cannot also have \"{}\"",
                    first, key
                ));
            }
        }
        Ok(Some((position as u16, self.budgets[position].mode)))
    }

    fn describe_unknown(&mut self, name: &str) -> String {
        let mut problem = format!("budget \"{name}\" does not exist");
        self.unknown_names += 1;
        if self.unknown_names <= MAX_SUGGESTIONS
            && let Some(nearest) = nearest_budget(name, self.budgets)
        {
            problem += &format!("; did you mean \"{nearest}\"?");
        }
        problem
    }
}
