//! Problems with a configuration, and the words to report them in.

use std::fmt;

/// Reading stops at this many problems.
pub const MAX_PROBLEMS: usize = 100;
const MAX_SHOWN_CHARS: usize = 60;
/// Edit distance is quadratic, so only the start of a word is compared.
const MAX_COMPARED_CHARS: usize = 128;

/// One problem for each bad entry. The caller adds the name of the setting.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    pub problems: Vec<String>,
}

/// The cause of a failure. Each level that it passes through puts its own name in front.
pub(super) type Parsed<T> = Result<T, String>;

impl From<String> for ConfigError {
    fn from(problem: String) -> Self {
        Self { problems: vec![problem] }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.problems.as_slice() {
            [] => Ok(()),
            [only] => out.write_str(only),
            [first, rest @ ..] => write!(out, "{first} (and {} more)", rest.len()),
        }
    }
}

impl std::error::Error for ConfigError {}

/// The known word that `word` most resembles, in any letter case, if one is close.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let comparable = |text: &str| -> String {
        let start = text.chars().take(MAX_COMPARED_CHARS);
        start.flat_map(char::to_lowercase).collect()
    };
    let word = comparable(word);
    let length = word.chars().count();
    let rank = |candidate: &'a str| {
        let other = comparable(candidate);
        let distance = strsim::osa_distance(&word, &other);
        let is_typo = distance <= (length / 3).max(1);
        let is_part =
            length.min(other.len()) >= 3 && (other.contains(&word) || word.contains(&other));
        (is_typo || is_part).then_some((distance, candidate))
    };
    let closest = known.into_iter().filter_map(rank).min_by_key(|found| found.0);
    closest.map(|found| found.1)
}

/// What to say after a word that is not one of `known`.
pub(crate) fn suggestion(word: &str, known: &[&str]) -> String {
    match nearest(word, known.iter().copied()) {
        Some(meant) => format!("did you mean \"{meant}\"?"),
        None => format!("use one of {}", known.join(", ")),
    }
}

/// A user's text, cut short and safe to put on one line of a log.
pub(super) fn excerpt(text: &str) -> String {
    let mut shown = String::new();
    let mut chars = text.chars();
    for c in chars.by_ref().take(MAX_SHOWN_CHARS) {
        match c {
            '\'' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    if chars.next().is_some() {
        shown.push_str("...");
    }
    shown
}

pub fn quoted(text: &str) -> String {
    format!("\"{}\"", excerpt(text))
}

/// As an editor counts: from 1, and in characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FilePosition {
    pub line: usize,
    pub column: usize,
}

impl FilePosition {
    pub(super) fn after(before: &str) -> Self {
        Self {
            line: memchr::memchr_iter(b'\n', before.as_bytes()).count() + 1,
            column: before.chars().rev().take_while(|&c| c != '\n').count() + 1,
        }
    }
}

impl fmt::Display for FilePosition {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "line {}, column {}", self.line, self.column)
    }
}

/// A problem, and where in a file it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mistake {
    pub at: FilePosition,
    pub cause: String,
}

impl From<Mistake> for String {
    fn from(mistake: Mistake) -> Self {
        mistake.cause
    }
}
