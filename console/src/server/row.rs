//! A row of a view, read by column name, so that an older or newer extension's rows will do.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

const NEARLY_ALL: f64 = 0.98;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Row(pub Map<String, Value>);

impl Row {
    /// `None` if the column is null, or the view does not have it.
    pub fn get(&self, column: &str) -> Option<&Value> {
        self.0.get(column).filter(|value| !value.is_null())
    }

    pub fn number(&self, column: &str) -> Option<f64> {
        self.get(column)?.as_f64()
    }

    pub fn is(&self, column: &str, text: &str) -> bool {
        self.get(column).is_some_and(|value| value == text)
    }

    pub fn is_true(&self, column: &str) -> bool {
        self.get(column) == Some(&Value::Bool(true))
    }

    /// Whether it has nearly the total of `all` in each column, as a tag that every statement has does.
    pub fn covers<'a>(
        &self,
        all: impl Iterator<Item = &'a Row> + Clone,
        columns: [&str; 2],
    ) -> bool {
        columns.into_iter().all(|column| {
            let total: f64 = all.clone().filter_map(|row| row.number(column)).sum();
            self.number(column).unwrap_or_default() >= NEARLY_ALL * total
        })
    }

    /// Any value as text; empty if there is none.
    pub fn text(&self, column: &str) -> String {
        self.get(column).map(scalar_text).unwrap_or_default()
    }
}

/// A string without its quotes, a list with commas, and anything else as JSON.
pub fn scalar_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(scalar_text).collect::<Vec<_>>().join(", "),
        _ => value.to_string(),
    }
}
