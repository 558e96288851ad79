//! The tags of a JSON object: its strings, numbers and booleans, and those of the objects in it.

use serde::de::{Deserializer as _, MapAccess, Visitor};
use serde_json::{Deserializer, value::RawValue};
use std::borrow::Cow;

/// A longer comment is not read as JSON.
pub const MAX_BYTES: usize = 64 * 1024;
/// Each level is read once for every level above it, so deeper ones are ignored.
const MAX_DEPTH: usize = 8;

/// Visits nothing unless all of `text` is one object.
pub fn for_each_scalar(text: &str, visit: &mut dyn FnMut(&str, &str)) {
    if let Ok(object) = serde_json::from_str::<&RawValue>(text) {
        ScalarVisitor { visit, depth: 1 }.read(object.get());
    }
}

struct ScalarVisitor<'a> {
    visit: &'a mut dyn FnMut(&str, &str),
    depth: usize,
}

impl ScalarVisitor<'_> {
    fn read(self, object: &str) {
        // It is well formed, so this fails only if it is no object, and then has no members.
        let _ = Deserializer::from_str(object).deserialize_map(self);
    }
}

impl<'de> Visitor<'de> for ScalarVisitor<'_> {
    type Value = ();

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some((key, value)) = members.next_entry::<&RawValue, &RawValue>()? {
            let value = match value.get().as_bytes() {
                [b'{', ..] if self.depth < MAX_DEPTH => {
                    ScalarVisitor { visit: self.visit, depth: self.depth + 1 }.read(value.get());
                    None
                }
                [b'{' | b'[' | b'n', ..] => None,
                [b'"', ..] => string(value.get()),
                _ => Some(value.get().into()),
            };
            if let Some((key, value)) = string(key.get()).zip(value) {
                (self.visit)(&key, &value);
            }
        }
        Ok(())
    }
}

/// `None` for half of a surrogate pair.
fn string(literal: &str) -> Option<Cow<'_, str>> {
    match literal.contains('\\') {
        true => serde_json::from_str(literal).ok().map(Cow::Owned),
        false => literal.get(1..literal.len() - 1).map(Cow::Borrowed),
    }
}
