//! JSON read one level at a time. No tree is built, and numbers keep their spelling.

use super::error::{FilePosition, Mistake, Parsed, excerpt, quoted};
use serde_json::value::RawValue;
use std::borrow::Cow;

/// A valid policy is six levels deep.
const MAX_DEPTH: usize = 16;
const MAX_MEMBERS: usize = 1000;
/// Rules are shown as `jsonb`, whose numbers must fit in `numeric`.
const MAX_NUMBER_BYTES: usize = 1000;

/// The text of one well-formed value.
#[derive(Clone, Copy)]
pub(super) struct Json<'a>(&'a str);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum JsonKind {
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

    pub fn kind(self) -> JsonKind {
        match self.0.as_bytes().first() {
            Some(b'{') => JsonKind::Object,
            Some(b'[') => JsonKind::Array,
            Some(b'"') => JsonKind::String,
            Some(b't' | b'f') => JsonKind::Boolean,
            Some(b'n') => JsonKind::Null,
            _ => JsonKind::Number,
        }
    }

    /// The cause to give when this is not what was `wanted`.
    pub fn expected(self, wanted: &str) -> String {
        let found = match self.kind() {
            JsonKind::Object => "an object".to_owned(),
            JsonKind::Array => "an array".to_owned(),
            JsonKind::String => {
                decode_string(self.0).map_or("a string".to_owned(), |text| quoted(&text))
            }
            _ => excerpt(self.0),
        };
        format!("expected {wanted}, found {found}")
    }

    /// A string without the spaces around it, or a number or boolean as it was spelt.
    pub fn scalar(self, wanted: &str) -> Parsed<Cow<'a, str>> {
        match self.kind() {
            JsonKind::String => decode_string(self.0),
            JsonKind::Number if !fits_numeric(self.0) => {
                Err(format!("the number {} is out of range", excerpt(self.0)))
            }
            JsonKind::Number | JsonKind::Boolean => Ok(Cow::Borrowed(self.0)),
            _ => Err(self.expected(wanted)),
        }
    }

    /// An object's members in order, repeats included.
    pub fn members(self) -> Parsed<Vec<Member<'a>>> {
        let mut members = Vec::new();
        for (key, value) in self.entries()? {
            if members.len() == MAX_MEMBERS {
                return Err(format!("more than {MAX_MEMBERS} keys"));
            }
            members.push((decode_string(key.0)?, value));
        }
        Ok(members)
    }

    /// An object's keys and values, both as they were written.
    pub fn entries(self) -> Parsed<impl Iterator<Item = (Self, Self)>> {
        if self.kind() != JsonKind::Object {
            return Err(self.expected("an object"));
        }
        let mut children = self.children();
        Ok(std::iter::from_fn(move || children.next().zip(children.next())))
    }

    /// An array's items, or an object's keys and values in turn.
    fn children(self) -> impl Iterator<Item = Self> {
        let mut rest = &self.0[1..self.0.len() - 1];
        std::iter::from_fn(move || {
            let start =
                rest.bytes().position(|byte| byte > b' ' && byte != b',' && byte != b':')?;
            let child;
            (child, rest) = rest[start..].split_at(value_length(&rest.as_bytes()[start..]));
            Some(Self(child))
        })
    }

    /// Visits an array's items, stopping at the first error. One object stands for an array of
    /// one, and null or an empty string for an empty array.
    pub fn for_each_item(self, mut visit: impl FnMut(Self) -> Parsed<()>) -> Parsed<()> {
        const WANTED: &str = "an array of objects";
        match self.kind() {
            JsonKind::Null => Ok(()),
            JsonKind::Object => visit(self),
            JsonKind::Array => self.children().try_for_each(visit),
            _ if self.scalar(WANTED)?.is_empty() => Ok(()),
            _ => Err(self.expected(WANTED)),
        }
    }
}

/// The length of the well-formed value that `json` starts with.
fn value_length(json: &[u8]) -> usize {
    match json[0] {
        b'"' => string_length(json),
        b'[' | b'{' => {
            depths(json).find(|&(_, depth)| depth == 0).map_or(json.len(), |it| it.0 + 1)
        }
        _ => json.iter().position(|&byte| byte <= b' ' || byte == b',').unwrap_or(json.len()),
    }
}

/// The length of the string that `json` starts with, quotes included. All of it if it is not closed.
#[inline]
pub(super) fn string_length(json: &[u8]) -> usize {
    let mut at = 1;
    while let Some(&byte) = json.get(at) {
        match byte {
            b'"' => return at + 1,
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
    json.len()
}

/// The offset of each bracket outside a string, with the depth after that bracket.
fn depths(json: &[u8]) -> impl Iterator<Item = (usize, usize)> {
    let (mut at, mut depth) = (0, 0_usize);
    std::iter::from_fn(move || {
        loop {
            match json.get(at)? {
                b'"' => at += string_length(&json[at..]),
                b'[' | b'{' => break depth += 1,
                b']' | b'}' => break depth = depth.saturating_sub(1),
                _ => at += 1,
            }
        }
        at += 1;
        Some((at - 1, depth))
    })
}

fn decode_string(literal: &str) -> Parsed<Cow<'_, str>> {
    let inner = literal.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    if let Some(plain) = inner.filter(|inner| !inner.bytes().any(|byte| byte == b'\\')) {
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
    let exponent =
        number.bytes().position(|byte| byte | 0x20 == b'e').map_or("", |e| &number[e + 1..]);
    number.len() <= MAX_NUMBER_BYTES && exponent.trim_start_matches(['+', '-', '0']).len() <= 3
}

fn check_depth(text: &str) -> Result<(), Mistake> {
    let Some((offset, _)) = depths(text.as_bytes()).find(|&(_, depth)| depth > MAX_DEPTH) else {
        return Ok(());
    };
    // An earlier slip, such as a missing brace in each entry, is the real cause.
    Err(match serde_json::from_str::<&RawValue>(&text[..offset]) {
        Err(error) if !error.is_eof() => syntax_problem(text, &error),
        _ => {
            let at = FilePosition::after(&text[..offset]);
            Mistake { at, cause: format!("JSON is nested too deeply at {at}") }
        }
    })
}

/// serde_json's message without its position, which counts bytes from the start of a fragment.
fn cause_of(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let position = format!(" at line {} column {}", error.line(), error.column());
    message.strip_suffix(&position).unwrap_or(&message).to_owned()
}

fn syntax_problem(text: &str, error: &serde_json::Error) -> Mistake {
    let invalid = |before: &str, cause: &str| {
        let at = FilePosition::after(before);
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
