//! What a row of history is about: a query, a user, a tag's value, a wait, and so on.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::rc::Rc;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const QUERY_ID: &str = "query_id";
pub const WAIT: &str = "wait";
pub const BLOCKER: &str = "blocker";
/// The start of a tag's dimension, which goes on with its key.
pub const TAGS: &str = "tags.";

/// A statement without its literals, and the oid of the role that ran it, which may see it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct QueryText {
    pub text: String,
    pub role: u32,
}

/// Its fields are stored in this order, so changing them needs a new version of frames.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RowLabel {
    /// What `history()` calls `by`.
    pub dimension: String,
    /// `None` is the rest of the dimension. With a query, it is a statement whose id is not known.
    pub value: Option<String>,
    pub rule: LabelRule,
    pub query: Option<QueryText>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum LabelRule {
    None,
    /// The dimension, as a condition on the value.
    OfValue,
    Json(String),
}

impl RowLabel {
    /// The conditions of a rule that matches its statements.
    pub fn rule(&self) -> Option<Value> {
        match (&self.rule, self.dimension.strip_prefix(TAGS)) {
            (LabelRule::None, _) => None,
            (LabelRule::Json(json), _) => serde_json::from_str(json).ok(),
            (LabelRule::OfValue, Some(key)) if key.trim() != key => None,
            (LabelRule::OfValue, Some(key)) => {
                Some(json!({ "tags": { key: exactly(self.value.as_ref()?) } }))
            }
            (LabelRule::OfValue, None) => {
                Some(json!({ &self.dimension: exactly(self.value.as_ref()?) }))
            }
        }
    }

    pub fn is_the_rest(&self) -> bool {
        self.value.is_none() && self.query.is_none()
    }
}

/// A condition on this very value. A plain one would be trimmed when the rule is read.
pub(super) fn exactly(value: &str) -> Value {
    if value.trim() == value { json!(value) } else { json!({ "exact": value }) }
}

/// A label that is cheap to copy and to look up.
#[derive(Clone, Debug)]
pub struct RowName {
    /// Equal for labels that are about the same thing.
    pub hash: u64,
    pub label: Rc<RowLabel>,
}

impl RowName {
    pub fn new(label: RowLabel) -> Self {
        let of_dimension = xxh3_64_with_seed(label.dimension.as_bytes(), 0);
        let hash = match (&label.value, &label.query) {
            (Some(value), _) => xxh3_64_with_seed(value.as_bytes(), of_dimension),
            (None, Some(query)) => !xxh3_64_with_seed(query.text.as_bytes(), of_dimension),
            (None, None) => of_dimension,
        };
        Self { hash, label: Rc::new(label) }
    }

    pub fn of_value(dimension: &str, value: &str, rule: LabelRule) -> Self {
        let (dimension, value) = (dimension.to_owned(), Some(value.to_owned()));
        Self::new(RowLabel { dimension, value, rule, query: None })
    }

    pub fn of_the_rest(dimension: &str) -> Self {
        let dimension = dimension.to_owned();
        Self::new(RowLabel { dimension, value: None, rule: LabelRule::None, query: None })
    }

    pub fn of_query(id: Option<i64>, query: Option<QueryText>) -> Self {
        let value = id.map(|id| id.to_string());
        Self::new(RowLabel {
            dimension: QUERY_ID.to_owned(),
            value,
            rule: LabelRule::OfValue,
            query,
        })
    }

    pub fn of_wait(wait: &str) -> Self {
        Self::of_value(WAIT, wait, LabelRule::None)
    }

    /// Takes a later label for the same thing, unless that would lose the query's text.
    pub(super) fn update(&mut self, newer: &Self) {
        if newer.label.query.is_some() && !Rc::ptr_eq(&self.label, &newer.label) {
            self.label = Rc::clone(&newer.label);
        }
    }
}
