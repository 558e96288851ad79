//! No statement makes the tag scanner panic or break its promises about keys and values.
#![no_main]

use traffic_control_core::base::charset::Charset;
use traffic_control_core::policy::tags::{self, MAX_KEY_BYTES, Syntax, Tags};

const ENCODINGS: [&str; 4] = ["UTF8", "LATIN1", "SQL_ASCII", "EUC_JP"];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&settings, sql)) = bytes.split_first() else {
        return;
    };
    let syntax = Syntax {
        standard_conforming_strings: settings & 1 == 0,
        charset: Charset::from_postgres_name(
            ENCODINGS[usize::from(settings >> 1) % ENCODINGS.len()],
        ),
    };
    let mut found = Tags::default();
    found.scan(sql, syntax);
    let mut twice = found.clone();
    twice.scan(sql, syntax);
    assert!(twice.iter().eq(found.iter()));

    found.add_setting(sql, syntax.charset);
    for (key, value) in found.iter() {
        assert!(key.len() <= MAX_KEY_BYTES && !key.contains('\0') && !value.contains('\0'));
        assert_eq!(found.get(key), Some(value));
        assert_eq!(tags::canonical_value(value), value);
    }
    assert!(found.comments().all(|comment| comment.len() <= tags::MAX_VALUE_BYTES));
    if let Err(problem) = tags::check_setting(sql) {
        assert!(!problem.is_empty());
    }
    tags::fingerprint(sql, syntax);
});
