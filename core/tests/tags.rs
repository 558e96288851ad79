//! Tag formats, the places where a comment is none, limits and encodings.

use traffic_control_core::base::charset::Charset;
use traffic_control_core::policy::tags::{
    MAX_KEY_BYTES, MAX_KEYS, MAX_VALUE_BYTES, Syntax, Tags, canonical_value, check_setting,
    fingerprint,
};

fn scan_with(sql: impl AsRef<[u8]>, syntax: Syntax) -> Tags {
    let mut tags = Tags::default();
    tags.scan(sql.as_ref(), syntax);
    tags
}

fn scan(sql: impl AsRef<[u8]>) -> Tags {
    scan_with(sql, Syntax::default())
}

fn shown(tags: &Tags) -> String {
    tags.iter().map(|(k, v)| format!("<{k}|{v}>")).collect()
}

#[track_caller]
fn assert_comments(cases: &[(&str, &str)]) {
    for (comment, expected) in cases {
        let tags = scan(format!("TABLE t /*{comment}*/"));
        assert_eq!(shown(&tags), *expected, "{comment}");
    }
}

#[test]
fn sqlcommenter_in_its_dialects() {
    assert_comments(&[
        ("db.driver='pg%3A8',x-id='9'", "<db.driver|pg:8><x-id|9>"),
        ("%C3%BCber='%e2%82%ac5'", "<über|€5>"),
        ("path='%%2Fa%%2Fb',rate='9%%25'", "<path|/a/b><rate|9%>"),
        ("once='%2541'", "<once|%41>"),
        ("a='%',b='%4',c='%zz',d='%%'", "<a|%><b|%4><c|%zz><d|%%>"),
        (r"who='d\'arc',end='s\''", "<who|d'arc><end|s'>"),
        ("who='d'arc',n=1", "<who|d'arc><n|1>"),
        ("cached=False,page=2.5,v=None", "<cached|False><page|2.5><v|None>"),
        ("task='send+mail',lang='C%2B%2B'", "<task|send mail><lang|C++>"),
        ("empty='',after='1'", "<empty|><after|1>"),
        ("q='a=1, b:2; c'", "<q|a=1, b:2; c>"),
        ("nul='a%00b'", r"<nul|a\x00b>"),
    ]);
}

#[test]
fn formats_with_colons() {
    assert_comments(&[
        ("app:Blog,job:Mail::Digest", "<app|Blog><job|Mail::Digest>"),
        (
            "line:/lib/a.rb:3:in `block in run',db:main",
            "<line|/lib/a.rb:3:in `block in run'><db|main>",
        ),
        ("line:a.rb:3:in Mail::Digest", "<line|a.rb:3:in Mail::Digest>"),
        ("at:2024-05-06 10:30:00,n:1", "<at|2024-05-06 10:30:00><n|1>"),
        ("ids:4,5,rate:100%25", "<ids|4,5><rate|100%25>"),
        ("gone:,kept:1", "<kept|1>"),
        ("kept:1,gone:,also:2", "<kept|1><also|2>"),
        (" name: DeleteUser :execrows ", "<name|DeleteUser>"),
        (" team: core tier: 'a b' ", "<team|core><tier|a b>"),
    ]);
}

#[test]
fn pairs_as_people_type_them() {
    assert_comments(&[
        ("\ta\t=\t1 ,, b = \"x y\" , ", "<a|1><b|x y>"),
        (" a=1 b='2' c = 3 ", "<a|1><b|2><c|3>"),
        (" a=1; b=2; ", "<a|1><b|2>"),
        (" a=two words, b=2", "<a|two words><b|2>"),
        (" a= b=2", "<a|><b|2>"),
        ("*\r\n * a=1\r\n * some prose\r\n * b=2\r\n ", "<a|1><b|2>"),
        ("a='it''s',b=\"\"\"x\\\"\"", "<a|it's><b|\"x\">"),
        (r"dir='c:\tmp\\'", r"<dir|c:\tmp\>"),
        ("token=YQ==,url=http://h/p?q=1", "<token|YQ==><url|http://h/p?q=1>"),
        ("a=1, stray, b=2", "<a|1><b|2>"),
        ("a=1,b='open", "<a|1>"),
        ("A=1,a=2,A=3", "<A|3><a|2>"),
    ]);
}

#[test]
fn prose_hints_and_disabled_sql_have_no_tags() {
    for comment in [
        "",
        " update Account set tenant=1, job=2 ",
        " AND tenant = 7 ",
        "+ Rows(a b #10) job=x ",
        "+job=x",
        " https://example.com/?job=x ",
        " id::text ",
        " n := 1 ",
        " a == b ",
        " limit :count ",
        " 10:30 ",
        " Steps: ",
        "=x",
    ] {
        assert_comments(&[(comment, "")]);
    }
}

#[test]
fn comments_are_where_postgres_sees_them() {
    for sql in [
        r"SELECT 'a''/*n=1*/', 'b\' /*y=1*/",
        r"SELECT e'\\', E'\'/*n=1*/''' /*y=1*/",
        r"SELECT date'\' /*y=1*/",
        r"SELECT a$e'\', a1e'\' /*y=1*/",
        "SELECT E'a'\n'\\' /*n=1*/' /*y=1*/",
        "SELECT E'a' -- it's\r  -- y=1\n '\\' /*n=1*/'",
        "SELECT E'a' /**/\n'\\' /*y=1*/",
        r"SELECT E'a' '\' /*y=1*/",
        r#"SELECT U&'\0041--n=1', U&"/*n=1*/", "a""--n=1" /*y=1*/"#,
        "SELECT $$ $a$ /*n=1*/ $$, $é1$ $É1$ --n=1 $x$é1$ /*y=1*/",
        "SELECT a$$, b1$c$, $1, $2 /*y=1*/ , d$$",
        "SELECT $a$$a$/*y=1*/",
        "SELECT 2*/*y=1*/3",
        "SELECT 2 @--y=1\r+ n=1",
        "SELECT 1 /*/ n=1 /* ' */ n=1 **/ /*y=1*/",
        "SELECT 1 -- /* '\n--y=1",
        "SELECT 4/2-1 - -1 /*y=1*/ /*n=1",
    ] {
        assert_eq!(shown(&scan(sql)), "<y|1>", "{sql}");
    }
}

#[test]
fn backslashes_escape_without_standard_conforming_strings() {
    let syntax = Syntax { standard_conforming_strings: false, ..Syntax::default() };
    for sql in [
        r"SELECT '\' /*n=1*/' /*y=1*/",
        r"SELECT N'\' /*n=1*/' /*y=1*/",
        "SELECT X'\\', b'1'\n'\\' /*y=1*/",
        r#"SELECT "\" /*y=1*/"#,
    ] {
        assert_eq!(shown(&scan_with(sql, syntax)), "<y|1>", "{sql}");
    }
}

#[test]
fn later_sources_win() {
    let mut tags = Tags::default();
    tags.add_setting(b"a=set,b=set,c=set", Charset::default());
    tags.scan(b"/*b=scan,c=scan*/", Syntax::default());
    tags.merge(&scan("/*d=merge,c=merge*/"));
    assert_eq!(shown(&tags), "<a|set><b|scan><c|merge><d|merge>");
    tags.clear();
    assert!(tags.is_empty() && tags.get("a").is_none());
}

#[test]
fn a_bad_setting_is_explained() {
    for good in ["", "  ", "a=1", "a = 'x,y', b:2,", "a=1 b=2", "a="] {
        assert_eq!(check_setting(good.as_bytes()), Ok(()), "{good}");
    }
    let long_key = format!("{}=1", "k".repeat(MAX_KEY_BYTES + 1));
    for (bad, cause) in [
        ("report", "found \"report\""),
        ("a=1,tenant,b=2", "found \"tenant\""),
        ("=7", "found \"=7\""),
        ("{\"a\": 1}", "expected key=value"),
        ("a=1,b='x", "\"b='x\" is never closed"),
        (&long_key, "longer than 256 bytes"),
    ] {
        let problem = check_setting(bad.as_bytes()).unwrap_err();
        assert!(problem.contains(cause), "{bad}: {problem}");
    }
}

#[test]
fn plus_and_space_are_one() {
    for (value, canonical) in [
        ("a+b c", "a b c"),
        ("C++", "C++"),
        ("C+ ", "C++"),
        (" 1++é+", "+1  é+"),
        (" + ", "+++"),
        ("", ""),
    ] {
        assert_eq!(canonical_value(value), canonical);
        assert_eq!(scan(format!("/*v='{value}'*/")).get("v"), Some(canonical));
    }
}

#[test]
fn keys_and_values_are_limited() {
    let key = "k".repeat(MAX_KEY_BYTES);
    assert_eq!(shown(&scan(format!("/*{key}x=1,{key}=2*/"))), format!("<{key}|2>"));

    for euro in ["€", "%E2%82%AC"] {
        let tags = scan(format!("/*v='{}',next=1*/", euro.repeat(MAX_VALUE_BYTES)));
        assert_eq!(tags.get("v"), Some(&*"€".repeat(MAX_VALUE_BYTES / 3)));
        assert_eq!(tags.get("next"), Some("1"));
    }

    let pairs: String = (0..2 * MAX_KEYS).map(|n| format!("k{n}={n},")).collect();
    let tags = scan(format!("/*{pairs}k0=again*/"));
    assert_eq!(tags.iter().count(), MAX_KEYS);
    assert_eq!(tags.get("k0"), Some("again"));
    assert!((1..MAX_KEYS).all(|n| tags.get(&format!("k{n}")) == Some(&n.to_string())));
}

#[test]
fn server_encodings_are_decoded() {
    let cases: [(&str, &[u8], &str); 14] = [
        ("LATIN1", b"f\xfcr\x80", "für\u{80}"),
        ("WIN1252", b"\x80", "€"),
        ("LATIN2", b"\xb3", "ł"),
        ("LATIN5", b"\xf0", "ğ"),
        ("LATIN9", b"\xa4", "€"),
        ("KOI8R", b"\xc4\xc1", "да"),
        ("EUC_JP", b"\xc6\xfc\xcb\xdc", "日本"),
        ("EUC_JP", b"\xc6\xfc\xcbz\xff", r"日\xcbz\xff"),
        ("EUC_CN", b"\xd6\xd0\x810z", r"中\x810z"),
        ("EUC_KR", b"\xc7\xd1\xb1\xdb", "한글"),
        ("LATIN1", "é".as_bytes(), "é"),
        ("LATIN1", b"\xe9\0", r"é\x00"),
        ("SQL_ASCII", b"\xc3\xa9\xe9", r"é\xe9"),
        ("UTF8", b"a\0\xe2\x82", r"a\x00\xe2\x82"),
    ];
    for (name, bytes, text) in cases {
        let charset = Charset::from_postgres_name(name);
        assert_eq!(charset.decode(bytes), text, "{name}");
        let syntax = Syntax { charset, ..Syntax::default() };
        let tags = scan_with([b"/*v='", bytes, b"'*/"].concat(), syntax);
        assert_eq!(tags.get("v"), Some(text), "{name}");
    }
    let latin1 = Charset::from_postgres_name("LATIN1");
    assert_eq!(latin1.decode(&[0xe9; 1000]), "é".repeat(1000));
}

#[test]
fn fingerprints_tell_only_shapes_apart() {
    let shapes: [&[&str]; 10] = [
        &[
            "SELECT a FROM t WHERE b = 1",
            "select A\nfrom/*x=1*/T where b=-2.5e-3; -- note",
            "SELECT a FROM t WHERE b = E'\\''\n'more'",
            "SELECT a FROM t WHERE b = $q$ ' $q$",
            "SELECT a FROM t WHERE b = U&'x'",
            "SELECT a FROM t WHERE b = $1",
            "SELECT a FROM t WHERE b = TRUE",
        ],
        &["SELECT a FROM t WHERE b > 1"],
        &["SELECT a FROM t WHERE b = -c"],
        &["SELECT a FROM t WHERE b = c"],
        &["SELECT a FROM t1"],
        &["SELECT a FROM t2"],
        &["SELECT a b", "SELECT a/**/b"],
        &["SELECT ab"],
        &["SELECT \"Ab\""],
        &["SELECT \"aB\""],
    ];
    let hash = |sql: &str| fingerprint(sql.as_bytes(), Syntax::default());
    let mut seen = std::collections::HashSet::new();
    for shape in shapes {
        assert!(seen.insert(hash(shape[0])), "{}", shape[0]);
        for sql in shape {
            assert_eq!(hash(sql), hash(shape[0]), "{sql}");
        }
    }
}
