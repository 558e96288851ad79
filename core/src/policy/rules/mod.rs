//! Finds the budgets of a statement, at a cost that does not grow with the number of rules.
//!
//! Every distinct condition, such as `username = 'ann'`, is a *term* in one hash table, numbered
//! from the rarest to the most common. A rule is the sorted list of its terms, and so a path in a
//! trie, with its *effect* at the end. A statement looks up each of its facts once, and then follows
//! only those branches whose terms it has: it never meets a rule whose conditions do not hold.
//!
//! A prefix is a term too, which a statement looks up once for each length of prefix in use. A rule
//! with lists has a path for each way to choose from them. TermTable that no rule can tell apart share a
//! number, so a list that overlaps no other is only one choice.

mod builder;
mod compile;
mod conditions;
mod counters;
mod facts;
mod find;
mod matches;
mod nearest;
mod numbering;
mod terms;
mod trie;

pub use counters::{COUNTER_SLOTS, CounterId, RuleId};
pub use facts::{Facts, TouchedTable};
pub use matches::{Match, Matches};

use super::config::EachKey;
use crate::base::time::UnixMicros;
use conditions::Condition;
use counters::RuleCounters;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::num::NonZeroU16;
use terms::{Field, TermTable};
use trie::Trie;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RuleSet {
    terms: TermTable,
    trie: Trie<Effect>,
    each_keys: Vec<EachKey>,
    /// By a rule's number, the conditions that are not in its paths, which would have been too many.
    further_conditions: BTreeMap<u32, Vec<Condition>>,
    counters: RuleCounters,
}

/// Why a rule is inert.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleProblem {
    /// The rule's place among those compiled.
    pub index: usize,
    pub problem: String,
}

/// What a rule does to a statement that has all its terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Effect {
    /// The rule's number among the distinct rules.
    rule: u32,
    action: RuleAction,
    /// A position in `RuleSet::each_keys`, from 1.
    each: Option<NonZeroU16>,
    has_further_conditions: bool,
    binds_superusers: bool,
    /// `NEVER` if it does not expire.
    expires_at: UnixMicros,
}

const NEVER: UnixMicros = UnixMicros::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum RuleAction {
    Apply {
        budget: u16,
    },
    /// Rules are rivals if they differ in their address, but not in other conditions or in mode.
    ApplyIfLongest {
        budget: u16,
        rivals: u32,
        prefix: u8,
    },
    Exempt {
        budget: u16,
    },
    ExemptFromAll,
}

impl RuleSet {
    /// Whether no statement can match. Inert rules and those of budgets in mode off do not count.
    pub fn is_empty(&self) -> bool {
        self.trie.is_empty()
    }

    /// Whether a rule looks at `query_id`, `command` or `table`.
    pub fn uses_statement_identity(&self) -> bool {
        self.uses(Field::QueryId, &EachKey::QueryId)
            || self.uses(Field::Command, &EachKey::Command)
            || self.uses_tables()
    }

    /// If not, `Facts::tables` may be left empty.
    pub fn uses_tables(&self) -> bool {
        self.terms.has_field(Field::Table)
    }

    /// If not, `Facts::member_of` may be left empty.
    pub fn uses_memberships(&self) -> bool {
        self.terms.has_field(Field::MemberOf)
    }

    /// False only if no rule can tell one value of this tag from another.
    pub fn needs_tag(&self, key: &str) -> bool {
        let is_it = |each: &EachKey| matches!(each, EachKey::Tag(tag) if tag == key);
        self.terms.may_have_tag(key)
            || self.terms.has_field(Field::Comment)
            || self.each_keys.iter().any(is_it)
    }

    fn uses(&self, field: Field, key: &EachKey) -> bool {
        self.terms.has_field(field) || self.each_keys.contains(key)
    }
}
