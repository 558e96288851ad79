//! JSON read one level at a time. No tree is built, and numbers keep their spelling.

use super::error::{Mistake, Parsed, Position, excerpt, quoted};
use serde::de::{Deserializer as _, Error as _, MapAccess, SeqAccess, Visitor};
use serde_json::{Deserializer, value::RawValue};
use std::borrow::Cow;
use std::fmt;

/// A valid policy is six levels deep.
const MAX_DEPTH: usize = 16;
const MAX_MEMBERS: usize = 1000;
/// Rules are shown as `jsonb`, whose numbers must fit in `numeric`.
const MAX_NUMBER_BYTES: usize = 1000;

/// The text of one well-formed value.
#[derive(Clone, Copy)]
pub(super) struct Json<'a>(&'a str);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Null,
    Boolean,
    Number,
    String,
    Array,
    Object,
}

/// A trimmed key and its value.
pub(super) type Member<'a> = (Cow<'a, str>, Json<'a>);

impl<'a> Json<'a> {
    pub const NULL: Self = Self("null");

    /// Blank text is null.
    pub fn parse(text: &'a str) -> Parsed<Self> {
        Ok(Self::parse_or_locate(text)?)
    }

    pub fn parse_or_locate(text: &'a str) -> Result<Self, Mistake> {
        if text.trim().is_empty() {
            return Ok(Self::NULL);
        }
        check_depth(text)?;
        match serde_json::from_str::<&RawValue>(text) {
            Ok(value) => Ok(Self(value.get())),
            Err(error) => Err(syntax_problem(text, &error)),
        }
    }

    pub fn source(self) -> &'a str {
        self.0
    }

    pub fn kind(self) -> Kind {
        match self.0.as_bytes().first() {
            Some(b'{') => Kind::Object,
            Some(b'[') => Kind::Array,
            Some(b'"') => Kind::String,
            Some(b't' | b'f') => Kind::Boolean,
            Some(b'n') => Kind::Null,
            _ => Kind::Number,
        }
    }

    /// The cause to give when this is not what was `wanted`.
    pub fn expected(self, wanted: &str) -> String {
        let found = match self.kind() {
            Kind::Object => "an object".to_owned(),
            Kind::Array => "an array".to_owned(),
            Kind::String => {
                decode_string(self.0).map_or("a string".to_owned(), |text| quoted(&text))
            }
            _ => excerpt(self.0),
        };
        format!("expected {wanted}, found {found}")
    }

    /// A string without the spaces around it, or a number or boolean as it was spelt.
    pub fn scalar(self, wanted: &str) -> Parsed<Cow<'a, str>> {
        match self.kind() {
            Kind::String => decode_string(self.0),
            Kind::Number if !fits_numeric(self.0) => {
                Err(format!("the number {} is out of range", excerpt(self.0)))
            }
            Kind::Number | Kind::Boolean => Ok(Cow::Borrowed(self.0)),
            _ => Err(self.expected(wanted)),
        }
    }

    /// An object's members in order, repeats included.
    pub fn members(self) -> Parsed<Vec<Member<'a>>> {
        Ok(self.members_with_keys()?.into_iter().map(|(_, member)| member).collect())
    }

    /// Also gives the text of each key.
    pub fn members_with_keys(self) -> Parsed<Vec<(&'a str, Member<'a>)>> {
        if self.kind() != Kind::Object {
            return Err(self.expected("an object"));
        }
        let members = Deserializer::from_str(self.0).deserialize_map(Members);
        members.map_err(|error| cause_of(&error))
    }

    /// Visits an array's items, stopping at the first error. One object stands for an array of
    /// one, and null or an empty string for an empty array.
    pub fn for_each_item(self, mut visit: impl FnMut(Self) -> Parsed<()>) -> Parsed<()> {
        const WANTED: &str = "an array of objects";
        match self.kind() {
            Kind::Null => Ok(()),
            Kind::Object => visit(self),
            Kind::Array => {
                let visited = Deserializer::from_str(self.0).deserialize_seq(Items(visit));
                visited.map_err(|error| cause_of(&error))
            }
            _ if self.scalar(WANTED)?.is_empty() => Ok(()),
            _ => Err(self.expected(WANTED)),
        }
    }
}

struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(&'a str, Member<'a>)>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            if members.len() == MAX_MEMBERS {
                return Err(A::Error::custom(format!("more than {MAX_MEMBERS} keys")));
            }
            let name = decode_string(key.get()).map_err(A::Error::custom)?;
            members.push((key.get(), (name, Json(value.get()))));
        }
        Ok(members)
    }
}

struct Items<F>(F);

impl<'a, F: FnMut(Json<'a>) -> Parsed<()>> Visitor<'a> for Items<F> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            (self.0)(Json(item.get())).map_err(A::Error::custom)?;
        }
        Ok(())
    }
}

fn decode_string(literal: &str) -> Parsed<Cow<'_, str>> {
    let inner = literal.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    if let Some(plain) = inner.filter(|inner| !inner.contains('\\')) {
        return Ok(Cow::Borrowed(plain.trim()));
    }
    match serde_json::from_str::<String>(literal) {
        Ok(text) if text.contains('\0') => {
            Err(format!("{} contains a NUL character", quoted(&text)))
        }
        Ok(text) => Ok(Cow::Owned(text.trim().to_owned())),
        Err(_) => Err("a \\u escape is half of a surrogate pair".to_owned()),
    }
}

fn fits_numeric(number: &str) -> bool {
    let exponent = number.split_once(['e', 'E']).map_or("", |parts| parts.1);
    number.len() <= MAX_NUMBER_BYTES && exponent.trim_start_matches(['+', '-', '0']).len() <= 3
}

/// Tells the characters of JSON's structure from those of its strings.
#[derive(Default)]
pub(super) struct StringTracker {
    inside: bool,
    escaped: bool,
}

impl StringTracker {
    /// To be called with every character in turn.
    pub fn is_in_string(&mut self, c: char) -> bool {
        match c {
            _ if self.escaped => self.escaped = false,
            '\\' => self.escaped = self.inside,
            '"' => self.inside = !self.inside,
            _ => {}
        }
        self.inside
    }
}

fn check_depth(text: &str) -> Result<(), Mistake> {
    let mut strings = StringTracker::default();
    let mut depth = 0_usize;
    for (offset, c) in text.char_indices() {
        match c {
            _ if strings.is_in_string(c) => {}
            '[' | '{' if depth == MAX_DEPTH => {
                let (before, _) = text.split_at(offset);
                // An earlier slip, such as a missing brace in each entry, is the real cause.
                return Err(match serde_json::from_str::<&RawValue>(before) {
                    Err(error) if !error.is_eof() => syntax_problem(text, &error),
                    _ => {
                        let at = Position::after(before);
                        Mistake { at, cause: format!("JSON is nested too deeply at {at}") }
                    }
                });
            }
            '[' | '{' => depth += 1,
            ']' | '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(())
}

/// serde_json's message without its position, which counts bytes from the start of a fragment.
fn cause_of(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let position = format!(" at line {} column {}", error.line(), error.column());
    message.strip_suffix(&position).unwrap_or(&message).to_owned()
}

fn syntax_problem(text: &str, error: &serde_json::Error) -> Mistake {
    let invalid = |before: &str, cause: &str| {
        let at = Position::after(before);
        Mistake { at, cause: format!("invalid JSON at {at}: {cause}") }
    };
    if error.is_eof() {
        return invalid(text.trim_end(), "the text ends before a closing quote or bracket");
    }
    let earlier_lines = text.split_inclusive('\n').take(error.line().saturating_sub(1));
    let line_start: usize = earlier_lines.map(str::len).sum();
    let offset = text.floor_char_boundary((line_start + error.column()).saturating_sub(1));
    let (before, after) = text.split_at(offset);
    let cause = match after.chars().next() {
        _ if cause_of(error).starts_with("control character") => {
            "a string holds a line break or another control character".to_owned()
        }
        Some(']' | '}') if before.trim_end().ends_with(',') => "trailing comma".to_owned(),
        Some('/' | '#') => "JSON has no comments".to_owned(),
        Some('\'' | '“' | '”' | '‘' | '’') => {
            "strings take straight double quotes".to_owned()
        }
        Some(odd) if !odd.is_ascii() || odd == '\0' => {
            format!("unexpected character U+{:04X}", u32::from(odd))
        }
        _ => {
            let word = after.split_whitespace().next().unwrap_or_default();
            format!("{} near {}", cause_of(error), quoted(word))
        }
    };
    invalid(before, &cause)
}
