//! The result of a match, and how the effects of several rules combine into it.

use super::terms::TermId;
use super::{CounterId, Effect, Facts, NEVER, RuleAction};
use crate::base::time::UnixMicros;
use crate::policy::config::EachKey;
use std::cmp::Reverse;
use std::num::NonZeroU16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match<'a> {
    /// A position among the budgets that the rule set was compiled with.
    pub budget: usize,
    /// The statement's value for the budget's `each` key.
    pub key: Option<&'a str>,
}

/// The budgets that apply to a statement. Reusing one avoids allocation.
#[derive(Clone, Debug, Default)]
#[repr(C)]
pub struct Matches {
    pub(super) verdicts: MatchedBudgets,
    /// Working space for the search.
    pub(super) terms: Vec<TermId>,
    pub(super) pending: Vec<usize>,
}

impl Matches {
    /// Each budget once, in the order of the budgets.
    pub fn iter(&self) -> impl Iterator<Item = Match<'_>> {
        let MatchedBudgets { claims, text, .. } = &self.verdicts;
        claims.iter().map(|claim| Match {
            budget: claim.budget as usize,
            key: match claim.kind {
                MatchKind::Keyed(span) => text.get(span.start as usize..span.end as usize),
                MatchKind::Exempt | MatchKind::Unkeyed => None,
            },
        })
    }

    /// The counter of each rule whose conditions hold, even if another rule overrides it.
    #[inline]
    pub fn counters(&self) -> &[CounterId] {
        &self.verdicts.counters
    }

    #[inline]
    pub fn is_exempt_from_all(&self) -> bool {
        self.verdicts.exempt_from_all
    }

    pub fn len(&self) -> usize {
        self.verdicts.claims.len()
    }

    pub fn is_empty(&self) -> bool {
        self.verdicts.claims.is_empty()
    }

    pub fn clear(&mut self) {
        self.verdicts.clear();
        self.terms.clear();
        self.pending.clear();
    }

    /// The same facts give the same matches until this time, when a rule that they met expires.
    pub fn valid_until(&self) -> Option<UnixMicros> {
        self.verdicts.valid_until
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Span {
    start: u32,
    end: u32,
}

/// In order of precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum MatchKind {
    Exempt,
    Keyed(Span),
    Unkeyed,
}

/// What one rule says about one budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct BudgetMatch {
    budget: u16,
    kind: MatchKind,
}

/// A claim that stands only if no rival has a longer prefix.
#[derive(Clone, Copy, Debug)]
struct AddressMatch {
    rivals: u32,
    prefix: u8,
    claim: BudgetMatch,
}

#[derive(Clone, Debug, Default)]
#[repr(C)]
pub(super) struct MatchedBudgets {
    valid_until: Option<UnixMicros>,
    counters: Vec<CounterId>,
    claims: Vec<BudgetMatch>,
    address_claims: Vec<AddressMatch>,
    exempt_from_all: bool,
    /// The values of `each` keys, which budgets share.
    text: String,
    values: Vec<(NonZeroU16, Span)>,
}

impl MatchedBudgets {
    fn clear(&mut self) {
        self.claims.clear();
        self.address_claims.clear();
        self.exempt_from_all = false;
        self.counters.clear();
        self.text.clear();
        self.values.clear();
        self.valid_until = None;
    }

    /// Takes note of a rule that matches, provided that the statement has its `each` key.
    #[inline]
    pub fn add(
        &mut self,
        effect: &Effect,
        counter: CounterId,
        each_keys: &[EachKey],
        facts: &Facts,
    ) {
        let kind = match effect.each.map(|key| self.value(key, each_keys, facts)) {
            None => MatchKind::Unkeyed,
            Some(Some(span)) => MatchKind::Keyed(span),
            Some(None) => return,
        };
        self.counters.push(counter);
        if effect.expires_at < self.valid_until.unwrap_or(NEVER) {
            self.valid_until = Some(effect.expires_at);
        }
        match effect.action {
            RuleAction::Apply { budget } => self.claims.push(BudgetMatch { budget, kind }),
            RuleAction::ApplyIfLongest { budget, rivals, prefix } => self
                .address_claims
                .push(AddressMatch { rivals, prefix, claim: BudgetMatch { budget, kind } }),
            RuleAction::Exempt { budget } => {
                self.claims.push(BudgetMatch { budget, kind: MatchKind::Exempt })
            }
            RuleAction::ExemptFromAll => self.exempt_from_all = true,
        }
    }

    fn value(&mut self, key: NonZeroU16, each_keys: &[EachKey], facts: &Facts) -> Option<Span> {
        if let Some(&(_, span)) = self.values.iter().find(|(known, _)| *known == key) {
            return Some(span);
        }
        let start = self.text.len() as u32;
        facts.write_value(each_keys.get(usize::from(key.get()) - 1)?, &mut self.text)?;
        let end = self.text.len() as u32;
        self.values.push((key, Span { start, end }));
        Some(Span { start, end })
    }

    /// Leaves one claim for each budget that applies.
    #[inline]
    pub fn resolve(&mut self) {
        if self.counters.len() > 1 {
            self.counters.sort_unstable();
            self.counters.dedup();
        }
        if self.exempt_from_all {
            return self.claims.clear();
        }
        self.address_claims.sort_unstable_by_key(|claim| (claim.rivals, Reverse(claim.prefix)));
        for rivals in self.address_claims.chunk_by(|a, b| a.rivals == b.rivals) {
            let longest = rivals.iter().take_while(|r| r.prefix == rivals[0].prefix);
            self.claims.extend(longest.map(|rival| rival.claim));
        }
        self.claims.sort_unstable();
        self.claims.dedup_by_key(|claim| claim.budget);
        self.claims.retain(|claim| claim.kind != MatchKind::Exempt);
    }
}
