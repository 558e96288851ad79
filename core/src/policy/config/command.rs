//! The `command` of a rule.

use super::error::{Parsed, nearest, quoted};
use super::json::Json;
use std::collections::BTreeMap;
use std::sync::LazyLock;

/// The tags that a statement can have in Postgres 15 to 18 (`tcop/cmdtaglist.h`), one a line.
const TAGS: &str = include_str!("command_tags.txt");
/// What people call a command, and the tag that Postgres reports for it.
const OTHER_SPELLINGS: &[(&str, &str)] = &[
    ("ABORT", "ROLLBACK"),
    ("ALTER GROUP", "ALTER ROLE"),
    ("ALTER USER", "ALTER ROLE"),
    ("ANALYSE", "ANALYZE"),
    ("COMMENT ON", "COMMENT"),
    ("CREATE GROUP", "CREATE ROLE"),
    ("CREATE USER", "CREATE ROLE"),
    ("DECLARE", "DECLARE CURSOR"),
    ("DELETE FROM", "DELETE"),
    ("DROP GROUP", "DROP ROLE"),
    ("DROP USER", "DROP ROLE"),
    ("END", "COMMIT"),
    ("EXPLAIN ANALYZE", "EXPLAIN"),
    ("INSERT INTO", "INSERT"),
    ("LOCK", "LOCK TABLE"),
    ("MERGE INTO", "MERGE"),
    ("REFRESH", "REFRESH MATERIALIZED VIEW"),
    ("TRUNCATE", "TRUNCATE TABLE"),
];
/// Statements that share their tag with others, which a rule for them would limit too.
const NARROWER: &[(&str, &str)] = &[
    ("COPY FROM", "COPY"),
    ("COPY TO", "COPY"),
    ("CREATE INDEX CONCURRENTLY", "CREATE INDEX"),
    ("CREATE UNIQUE INDEX", "CREATE INDEX"),
    ("SELECT FOR KEY SHARE", "SELECT"),
    ("SELECT FOR NO KEY UPDATE", "SELECT"),
    ("SELECT FOR SHARE", "SELECT"),
    ("SELECT FOR UPDATE", "SELECT"),
    ("SELECT INTO", "SELECT"),
    ("TABLE", "SELECT"),
    ("VACUUM FULL", "VACUUM"),
    ("VALUES", "SELECT"),
];

static TAG_BY_SPELLING: LazyLock<BTreeMap<&str, &str>> = LazyLock::new(|| {
    let own = TAGS.lines().map(|tag| (tag, tag));
    own.chain(OTHER_SPELLINGS.iter().copied()).collect()
});

/// The start of one tag at least, in capitals.
pub(super) fn prefix(typed: &str) -> Parsed<String> {
    let prefix = typed.to_ascii_uppercase();
    match TAGS.lines().any(|tag| tag.starts_with(&prefix)) {
        true => Ok(prefix),
        false => Err(format!("no command tag starts with {}", quoted(typed))),
    }
}

pub(super) fn read(json: Json) -> Parsed<String> {
    const WANTED: &str = "a command tag such as \"SELECT\" or \"CREATE INDEX\"";
    let typed = json.scalar(WANTED)?;
    let mut spelling = String::with_capacity(typed.len());
    for word in typed.split_whitespace() {
        if !spelling.is_empty() {
            spelling.push(' ');
        }
        spelling.push_str(word);
    }
    spelling.make_ascii_uppercase();
    if let Some(&tag) = TAG_BY_SPELLING.get(spelling.as_str()) {
        return Ok(tag.to_owned());
    }
    if let Some((_, tag)) = NARROWER.iter().find(|(narrower, _)| *narrower == spelling) {
        return Err(format!(
            "{} is not a command tag; \"{tag}\" matches it and more, and query_id one pattern",
            quoted(&typed)
        ));
    }
    Err(match nearest(&spelling, TAG_BY_SPELLING.keys().copied()) {
        Some(meant) => format!("unknown command {}; did you mean \"{meant}\"?", quoted(&typed)),
        None => json.expected(WANTED),
    })
}
