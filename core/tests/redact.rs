//! A statement's text as the views show it.

use traffic_control_core::base::charset::Charset;
use traffic_control_core::policy::tags::{MOST_READ, Syntax, redact};

fn shown(sql: &str) -> String {
    redact(sql.as_bytes(), Syntax::default(), 100)
}

#[test]
fn literals_comments_and_line_breaks_go() {
    for (sql, expected) in [
        (
            "SELECT a1, \"b 'c' 2\" FROM t WHERE x = $12",
            "SELECT a1, \"b 'c' 2\" FROM t WHERE x = $12",
        ),
        ("SELECT 1, -2.5, .5e-3, 0x1F, 1_000", "SELECT ?, -?, ?, ?, ?"),
        ("SELECT 'it''s', E'a\\'b', U&'x', B'01', N'n', date'x'", "SELECT ?, ?, ?, ?, ?, date?"),
        ("SELECT 'one'\n'two'", "SELECT ? ?"),
        ("DO $body$ BEGIN $$ 'x' $$; END $body$", "DO ?"),
        (
            "SELECT a IS NOT TRUE, b is false WHERE c = true",
            "SELECT a IS NOT TRUE, b is false WHERE c = ?",
        ),
        ("/* 'x */ SELECT\n\t a -- 42\n FROM/*b*/t /*job=1*/", "SELECT a FROM t"),
        ("ALTER ROLE bob PASSWORD 'hunter2'", "ALTER ROLE bob PASSWORD ?"),
        ("SET LOCAL app.key TO hunter2, \"Hunter3\"", "SET LOCAL app.key TO ?, ?"),
        (
            "alter role bob in database d set app.key=hunter2",
            "alter role bob in database d set app.key=?",
        ),
        ("ALTER ROLE a RENAME TO b", "ALTER ROLE a RENAME TO b"),
        ("UPDATE t SET a = b", "UPDATE t SET a = b"),
        ("SELECT 'unfinished", "SELECT ?"),
        ("", ""),
    ] {
        assert_eq!(shown(sql), expected);
    }
}

#[test]
fn a_long_text_is_cut_and_says_so() {
    assert_eq!(
        shown(&format!("SELECT {}", "日".repeat(50))),
        format!("SELECT {}...", "日".repeat(30))
    );
    assert_eq!(shown(&format!("SELECT '{}', 1", "x".repeat(MOST_READ))), "SELECT ?...");
    assert_eq!(shown(&format!("/*{}*/ SELECT a", "x".repeat(5000))), "SELECT a");
    assert_eq!(shown(&"x".repeat(100)), "x".repeat(100));
}

#[test]
fn long_lists_are_shortened_so_that_what_follows_them_shows() {
    let columns = r#""shop_order"."id", "shop_order"."a,b", f(a, b) IS DISTINCT FROM c, "from""#;
    let ids = vec!["7"; MOST_READ].join(", ");
    for (sql, expected) in [
        (
            format!("SELECT {columns} FROM t WHERE a = 1"),
            r#"SELECT "shop_order"."id", ... FROM t WHERE a = ?"#,
        ),
        (
            format!("TABLE t UNION (select {columns} from u)"),
            r#"TABLE t UNION (select "shop_order"."id", ... from u)"#,
        ),
        (format!("DELETE FROM t WHERE id IN ({ids})"), "DELETE FROM t WHERE id IN (?, ..."),
        (
            "SELECT a in ($1,$2,$3,$4), ARRAY[1, 2, 3, 4] b".into(),
            "SELECT a in ($1, ...), ARRAY[?, ...] b",
        ),
        (
            "INSERT INTO t (a, b, c, d) VALUES (1), (2), (3), (4) RETURNING a".into(),
            "INSERT INTO t (a, b, c, d) VALUES (?), ... RETURNING a",
        ),
    ] {
        assert_eq!(shown(&sql), expected);
    }
    for kept in
        ["SELECT a, b, c, d FROM t WHERE a IN (b, c, d)", "SELECT a IN (SELECT a, b, c, d FROM t)"]
    {
        assert_eq!(shown(kept), kept);
    }
    assert_eq!(shown(&format!("SELECT {columns}")), format!("SELECT {columns}"));
}

#[test]
fn names_are_decoded() {
    let syntax = Syntax { charset: Charset::from_postgres_name("LATIN1"), ..Syntax::default() };
    assert_eq!(redact(b"TABLE caf\xe9", syntax, 100), "TABLE café");
}

#[test]
fn no_literal_survives_even_if_the_setting_for_backslashes_has_changed() {
    let either =
        ["'secret'", "'a''secret'", "E'\\'secret'", "$$'secret$$", "$a$ $$secret$a$", "'--secret'"];
    let noise = ["name", "\"it's\"", "/* ' */", "-- '\n", "$1", "a$b$", "777"];
    let by_setting = [["'\\' secret'", "'\\\\'"], ["'secret\\'", "'\\'' secret'"]];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let pieces = [&either[..], &noise, &by_setting[random.usize(..2)]].concat();
        let sql: Vec<_> = (0..8).map(|_| pieces[random.usize(..pieces.len())]).collect();
        let syntax = Syntax { standard_conforming_strings: random.bool(), ..Syntax::default() };
        let shown = redact(sql.join(", ").as_bytes(), syntax, random.usize(10..200));
        assert!(!shown.contains("sec") && !shown.contains('7'), "{sql:?} gave {shown}");
    }
}
