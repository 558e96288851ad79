//! The scanner against generated SQL, arbitrary bytes and very large texts.

use fastrand::Rng;
use std::collections::BTreeMap;
use traffic_control_core::base::charset::Charset;
use traffic_control_core::policy::tags::{
    MAX_KEY_BYTES, MAX_VALUE_BYTES, Syntax, Tags, canonical_value, check_setting, fingerprint,
};

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Text that would mislead a careless scanner, from the pieces that `allowed` accepts.
fn decoys(rng: &mut Rng, allowed: impl Fn(&str) -> bool) -> String {
    let pieces: Vec<_> = "'|\"|\\|$$|$|$q|$Q$|/*decoy=1*/|--decoy=1|\n|é|E| "
        .split('|')
        .filter(|piece| allowed(piece))
        .collect();
    (0..rng.usize(..6)).map(|_| pick(rng, &pieces)).collect()
}

/// A token that is no comment, or a comment without tags.
fn untagged(rng: &mut Rng, syntax: Syntax) -> String {
    let text = decoys(rng, |_| true);
    let escaped = text.replace('\\', r"\\");
    let escaped = escaped.replace('\'', pick(rng, &["''", r"\'"]));
    let plain = match syntax.standard_conforming_strings {
        true => text.replace('\'', "''"),
        false => escaped.clone(),
    };
    let line_break = pick(rng, &["\n", " \r\t", " -- it's\n"]);
    match rng.u8(..9) {
        0 => format!("{}'{plain}'", pick(rng, &["", "N", "date", "a$e", "tab"])),
        1 => format!("{}'{escaped}'", pick(rng, &["E", "e"])),
        2 => format!("E'{escaped}'{line_break}'{escaped}'"),
        3 => format!("\"x{}\"", text.replace('"', "\"\"")),
        4 => format!("$q_1${text}$q_1$"),
        5 => format!("$${}$$", decoys(rng, |piece| !piece.contains('$'))),
        6 => format!("/* some prose {text} /* {text} */*/"),
        7 => format!("-- some prose {}\r", decoys(rng, |piece| piece != "\n")),
        _ => pick(rng, &["a$$", "é$q$", "$1", "1e-5", "4/2", "1-1", "X'1F'"]).to_owned(),
    }
}

fn tagged(rng: &mut Rng, expected: &mut BTreeMap<String, String>) -> String {
    let mut pairs = Vec::new();
    for _ in 0..rng.usize(1..5) {
        let key = format!("k{}", rng.u8(..30));
        let mut value = decoys(rng, |_| true);
        let percent = pick(rng, &["%", "%%"]);
        let encoded = value.bytes().map(|byte| format!("{percent}{byte:02X}"));
        let encoded: String = encoded.collect();
        if rng.bool() {
            pairs.push(format!("{key}='{encoded}'"));
        } else {
            value = format!("v{}", rng.u16(..));
            let sign = pick(rng, &["=", " = ", ":", ": "]);
            let quote = pick(rng, &["", "'", "\""]);
            pairs.push(format!("{key}{sign}{quote}{value}{quote}"));
        }
        expected.insert(key, canonical_value(&value).into_owned());
    }
    let (open, close) = pick(rng, &[("/*", "*/"), ("/* ", " */"), ("--", "\n")]);
    let separator = pick(rng, &[",", " , ", " ", "; "]);
    format!("{open}{}{close}", pairs.join(separator))
}

#[test]
fn generated_sql_has_exactly_the_tags_put_in() {
    let mut tags = Tags::default();
    for seed in 0..5_000 {
        let rng = &mut Rng::with_seed(seed);
        let syntax = Syntax { standard_conforming_strings: rng.bool(), ..Syntax::default() };
        let (mut sql, mut without_tags) = (String::new(), String::new());
        let mut expected = BTreeMap::new();
        for _ in 0..rng.usize(..30) {
            let glue = pick(rng, &[",", " + ", "*", ";\n(", "<@"]);
            let token = untagged(rng, syntax) + glue;
            sql += &token;
            without_tags += &token;
            if rng.u8(..3) == 0 {
                sql += &tagged(rng, &mut expected);
            }
        }
        tags.clear();
        tags.scan(sql.as_bytes(), syntax);
        let found = tags.iter().map(|(k, v)| (k.to_owned(), v.to_owned()));
        assert_eq!(BTreeMap::from_iter(found), expected, "seed {seed}: {sql}");
        assert_eq!(tags.iter().count(), expected.len(), "seed {seed}");
        assert_eq!(
            fingerprint(sql.as_bytes(), syntax),
            fingerprint(without_tags.as_bytes(), syntax),
            "seed {seed}"
        );
    }
}

#[test]
fn arbitrary_bytes_give_clean_text() {
    let pieces: Vec<_> = "/*|*/|--|/|*|-|'|\"|\\|$|e|U&|k|k=|k:|=|:|,|;| |+|%|%00|%e9|1|.|\n|\0|é|\
 {|}|\"k\":|{\"k\":\"|\\u0000|\"}|::|K K| AND"
        .split('|')
        .collect();
    let charsets = ["UTF8", "LATIN1", "LATIN3", "EUC_JP", "EUC_CN", "EUC_KR"];
    let mut pairs_seen = 0;
    for seed in 0..80_000 {
        let rng = &mut Rng::with_seed(seed);
        let mut bytes = Vec::from(pick(rng, &["", "k:", "--k=", "/*k='", "--", "--{\"k\":\""]));
        for _ in 0..rng.usize(..24) {
            match rng.u8(..6) {
                0 => bytes.push(rng.u8(..)),
                _ => bytes.extend(pick(rng, &pieces).bytes()),
            }
        }
        bytes.extend(pick(rng, &["", "\n", "'*/", "\"}"]).bytes());
        let syntax = Syntax {
            standard_conforming_strings: rng.bool(),
            charset: Charset::from_postgres_name(pick(rng, &charsets)),
        };
        let mut tags = Tags::default();
        tags.scan(&bytes, syntax);
        tags.add_setting(&bytes, syntax.charset);
        for (key, value) in tags.iter() {
            pairs_seen += 1;
            assert!((1..=MAX_KEY_BYTES).contains(&key.len()), "seed {seed}");
            assert!(!key.contains('\0') && !value.contains('\0'), "seed {seed}");
            assert_eq!(canonical_value(value), value, "seed {seed}");
            assert_eq!(tags.get(key), Some(value), "seed {seed}");
        }
        let problem = check_setting(&bytes).err().unwrap_or_default();
        assert!(!problem.contains('\0'), "seed {seed}");
        assert!(!syntax.charset.decode(&bytes).contains('\0'), "seed {seed}");
        let spaced = [b" ", &bytes[..]].concat();
        assert_eq!(fingerprint(&bytes, syntax), fingerprint(&spaced, syntax));
    }
    assert!(pairs_seen > 20_000);
}

#[track_caller]
fn assert_finds_last_tag(text: &str) {
    let sql = format!("{text}\n/*last=1*/");
    let mut tags = Tags::default();
    let used = allocation_counter::measure(|| tags.scan(sql.as_bytes(), Syntax::default()));
    assert_eq!(tags.get("last"), Some("1"), "{}", &text[..40]);
    assert!(used.bytes_max < 100_000, "{}: {used:?}", &text[..40]);
}

/// In quadratic time, each would take some 10^12 steps.
#[test]
fn repetitive_texts_take_linear_time_and_little_memory() {
    let many = |piece: &str| piece.repeat(1_000_000);
    for (before, piece, after) in [
        ("", "a$", ""),
        ("", "$1", ""),
        ("", "$a ", ""),
        ("", "'',", ""),
        ("", "'--',", ""),
        ("", "E''\n", ""),
        ("E''", "--\n", "'\\''"),
        ("", "1", "e''"),
        ("", "-/", ""),
        ("$ab$", "$a", "$ab$"),
        ("/*a=1", " b", "*/"),
        ("/*a=1", " ;", "b*/"),
        ("/*a:1", ",2", "*/"),
        ("/*a=1", ",b", "*/"),
        ("/*a=1", ",b=\"x", "*/"),
        ("/*a='", "%41", "'*/"),
        ("/*", "a=1,a=2,", "*/"),
    ] {
        assert_finds_last_tag(&format!("{before}{}{after}", many(piece)));
    }
    assert_finds_last_tag(&(many("/* ") + &many("*/ ")));
    let label = many("a");
    assert_finds_last_tag(&format!("${label}${}{label}$", many("$a$")));
}

#[test]
fn so_do_labels_json_and_odd_pairs() {
    for (before, piece, after) in [
        ("/*a=1", ",b='x,c=\"x", "*/"),
        ("/*a:1", ",B C D E", "*/"),
        ("/*a:1", ",b c:d", "*/"),
        ("/*a", "\\'", "*/"),
        ("/*a = 1", " b", "*/"),
        ("/*", "a:,", "*/"),
        ("/*tool: ", "a=1 ", "*/"),
        ("/*", "{\"a\":", "*/"),
        ("", "-- a /*b*/\n", ""),
        ("-- a", " /*b*/", ""),
    ] {
        assert_finds_last_tag(&format!("{before}{}{after}", piece.repeat(100_000)));
    }
}

#[test]
fn a_huge_statement_and_a_long_script() {
    assert_finds_last_tag(&format!("SELECT '{}'", "x".repeat(100_000_000)));
    let script = (0..30_000).map(|n| format!("SELECT {n} /*job='load',row='{n}'*/;"));
    assert_finds_last_tag(&script.collect::<String>());
}

#[test]
fn replacing_a_value_many_times_keeps_the_others() {
    let mut tags = Tags::default();
    let mut expected = BTreeMap::new();
    let rng = &mut Rng::with_seed(1);
    for _ in 0..5_000 {
        let (key, value) = (format!("k{}", rng.u8(..40)), "v".repeat(rng.usize(..300)));
        tags.add_setting(format!("{key}={value}").as_bytes(), Charset::default());
        expected.insert(key, value);
        assert!(expected.iter().all(|(k, v)| tags.get(k) == Some(v)));
    }
}

#[test]
fn scanning_again_allocates_nothing() {
    let sql = b"SELECT 'a' /*a=1,b='x%20y+z',c='\xe9',a=2*/";
    let syntax = Syntax { charset: Charset::from_postgres_name("LATIN1"), ..Syntax::default() };
    let (mut tags, mut merged) = (Tags::default(), Tags::default());
    let mut round = || {
        tags.clear();
        tags.scan(sql, syntax);
        merged.clear();
        merged.merge(&tags);
    };
    round();
    assert_eq!(allocation_counter::measure(round).count_total, 0);
    assert_eq!(merged.get("c"), Some("é"));
}

#[test]
fn clearing_gives_back_a_large_buffer() {
    let value = "v".repeat(MAX_VALUE_BYTES);
    let setting: String = (0..500).map(|n| format!("k{n}={value},")).collect();
    let mut tags = Tags::default();
    let used = allocation_counter::measure(|| {
        tags.add_setting(setting.as_bytes(), Charset::default());
        tags.clear();
    });
    assert!(used.bytes_max > 2_000_000, "{used:?}");
    assert!(used.bytes_current < 20_000, "{used:?}");
}
