//! What a condition of a rule may be: a value, a prefix, or a list of those.

use super::error::{Parsed, quoted};
use super::fields::Fields;
use super::json::{Json, JsonKind};

/// A condition that holds if any of its values matches. They are sorted, distinct and never empty.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AnyOf<T>(Box<[T]>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TextPattern {
    Exact(String),
    Prefix(String),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TableName {
    /// `None` matches any schema.
    pub schema: Option<String>,
    pub name: TextPattern,
}

impl<T: Ord> AnyOf<T> {
    /// `None` for no values.
    pub fn new(values: impl IntoIterator<Item = T>) -> Option<Self> {
        let mut values = Vec::from_iter(values);
        values.sort_unstable();
        values.dedup();
        (!values.is_empty()).then(|| Self(values.into()))
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }
}

impl<T> From<T> for AnyOf<T> {
    fn from(value: T) -> Self {
        Self(Box::new([value]))
    }
}

impl From<String> for AnyOf<TextPattern> {
    fn from(text: String) -> Self {
        TextPattern::Exact(text).into()
    }
}

impl From<&str> for AnyOf<TextPattern> {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl AnyOf<TextPattern> {
    /// Whether every value passes.
    pub fn is_any(&self) -> bool {
        self.iter().any(|text| matches!(text, TextPattern::Prefix(prefix) if prefix.is_empty()))
    }
}

impl TextPattern {
    pub fn as_str(&self) -> &str {
        let (Self::Exact(text) | Self::Prefix(text)) = self;
        text
    }

    fn with(&self, text: String) -> Self {
        match self {
            Self::Exact(_) => Self::Exact(text),
            Self::Prefix(_) => Self::Prefix(text),
        }
    }
}

/// One value of a condition, as it was written.
pub(super) enum Alternative<'a> {
    Value(Json<'a>),
    Prefix(String),
}

/// `read` gives the alternatives that one item stands for.
pub(super) fn any_of<'a, T: Ord, I: IntoIterator<Item = T>>(
    json: Json<'a>,
    read: impl Fn(Alternative<'a>) -> Parsed<I>,
) -> Parsed<AnyOf<T>> {
    // Most conditions have one value.
    let mut values = Vec::with_capacity(1);
    let mut add = |json: Json<'a>| {
        values.extend(read(match json.kind() {
            JsonKind::Object if !is_exact(json) => Alternative::Prefix(prefix(json)?),
            _ => Alternative::Value(json),
        })?);
        Ok(())
    };
    match json.kind() {
        JsonKind::Array => json.for_each_item(add)?,
        _ => add(json)?,
    }
    AnyOf::new(values).ok_or_else(|| "an empty list would match nothing".to_owned())
}

fn is_exact(object: Json) -> bool {
    let mut keys = object.entries().into_iter().flatten().map(|(key, _)| key.scalar("a key"));
    keys.any(|key| key.is_ok_and(|key| key.eq_ignore_ascii_case("exact")))
}

/// Reads `{"exact": " a "}`, the only way to write a value with spaces at its ends.
fn untrimmed(object: Json) -> Parsed<String> {
    Fields::read(object, &["exact"])?.required("exact", |json| {
        let trimmed = json.scalar("a string")?;
        let whole = serde_json::from_str(json.source()).unwrap_or_else(|_| trimmed.into_owned());
        if whole.is_empty() { Err("must not be empty".to_owned()) } else { Ok(whole) }
    })
}

/// A space at its end is kept: without it, `"report "` would match `reporting` too.
fn prefix(json: Json) -> Parsed<String> {
    Fields::read(json, &["prefix"])?.required("prefix", |json| {
        let trimmed = json.scalar("a string")?;
        Ok(match serde_json::from_str::<String>(json.source()) {
            Ok(whole) if !trimmed.is_empty() => whole.trim_start().to_owned(),
            // Trimmed, it would match everything.
            Ok(whole) if !whole.is_empty() => return Err("must not be only spaces".to_owned()),
            _ => trimmed.into_owned(),
        })
    })
}

pub(super) fn text(item: Alternative, exact: fn(Json) -> Parsed<String>) -> Parsed<TextPattern> {
    match item {
        Alternative::Value(json) if json.kind() == JsonKind::Object => {
            untrimmed(json).map(TextPattern::Exact)
        }
        Alternative::Value(json) => exact(json).map(TextPattern::Exact),
        Alternative::Prefix(prefix) => Ok(TextPattern::Prefix(prefix)),
    }
}

pub(super) fn texts(json: Json, exact: fn(Json) -> Parsed<String>) -> Parsed<AnyOf<TextPattern>> {
    any_of(json, |item| text(item, exact).map(Some))
}

/// Reads `orders`, `sales.orders` and `"Sales"."Order.s"`.
pub(super) fn table_names(typed: &TextPattern) -> Parsed<Vec<TableName>> {
    let invalid =
        || format!("{} is not of the form \"table\" or \"schema.table\"", quoted(typed.as_str()));
    let (first, rest) = identifier(typed.as_str()).ok_or_else(invalid)?;
    let (schemas, names) = match rest.strip_prefix('.').map(identifier) {
        None if rest.is_empty() => (vec![None], first),
        Some(Some((names, ""))) if !first[0].is_empty() => {
            (first.into_iter().map(Some).collect(), names)
        }
        _ => return Err(invalid()),
    };
    if names[0].is_empty() && matches!(typed, TextPattern::Exact(_)) {
        return Err(invalid());
    }
    let in_schema = |schema: Option<String>| {
        let names = names.iter().cloned();
        names.map(move |name| TableName { schema: schema.clone(), name: typed.with(name) })
    };
    Ok(schemas.into_iter().flat_map(in_schema).collect())
}

/// What the first identifier of `text` may mean, and the rest. One without quotes may have been
/// copied from the catalog or from SQL, so it stands for itself and for its lower case.
fn identifier(text: &str) -> Option<(Vec<String>, &str)> {
    let Some(inside) = text.strip_prefix('"') else {
        let (name, rest) = text.split_at(text.find('.').unwrap_or(text.len()));
        return Some((vec![name.to_owned(), name.to_ascii_lowercase()], rest));
    };
    let mut end = inside.find('"')?;
    while inside[end..].starts_with("\"\"") {
        end += 2 + inside[end + 2..].find('"')?;
    }
    Some((vec![inside[..end].replace("\"\"", "\"")], &inside[end + 1..]))
}
