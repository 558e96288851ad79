//! The budgets that apply to a statement, and where their buckets were last found.

use crate::config::Mode;
use crate::policy::Policy;
use crate::rules::{Facts, Matches};
use crate::shared::bucket_table::BucketRef;
use crate::time::UnixMicros;
use std::cell::Cell;

pub(super) struct Claim {
    /// A position in the policy.
    pub budget: usize,
    pub is_enforced: bool,
    pub bucket: Cell<Option<BucketRef>>,
}

/// Valid for one policy. Reusing one avoids allocation.
#[derive(Default)]
pub struct Claims {
    matches: Matches,
    /// Those that are enforced come first.
    pub(super) list: Vec<Claim>,
    pub has_session_throttle: bool,
    /// That, or some budget has `max_blocking`.
    pub is_unusual: bool,
}

impl Claims {
    pub fn find(&mut self, policy: &Policy, facts: &Facts, date: UnixMicros) {
        self.clear();
        policy.rules.find(facts, date, &mut self.matches);
        for is_enforced in [true, false] {
            for matched in self.matches.iter() {
                let spec = &policy.budgets[matched.budget].spec;
                if (spec.mode == Mode::Enforce) == is_enforced {
                    let (budget, bucket) = (matched.budget, Cell::default());
                    self.list.push(Claim { budget, is_enforced, bucket });
                    self.has_session_throttle |= spec.session_throttle.is_some();
                    self.is_unusual |= self.has_session_throttle || spec.max_blocking.is_some();
                }
            }
        }
    }

    pub fn clear(&mut self) {
        self.matches.clear();
        self.list.clear();
        (self.has_session_throttle, self.is_unusual) = (false, false);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    #[inline]
    pub fn matches(&self) -> &Matches {
        &self.matches
    }

    /// The statement's value for the `each` key of the budget at this position.
    pub fn key(&self, budget: usize) -> Option<&str> {
        self.matches.iter().find(|matched| matched.budget == budget)?.key
    }

    pub(super) fn enforced(&self) -> impl Iterator<Item = &Claim> {
        self.list.iter().take_while(|claim| claim.is_enforced)
    }
}
