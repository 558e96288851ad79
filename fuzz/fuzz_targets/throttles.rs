//! An accepted throttle gives one line of ASCII, can be repeated, and can be taken away.
#![no_main]

use traffic_control_core::policy::config::throttles::{add, remove};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (rule, budget) = text.split_once('\n').unwrap_or((text, "{}"));
    let Ok((setting, name)) = add("", rule, budget, None, 0, &|_| false) else {
        return;
    };
    assert!(setting.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    assert_eq!(remove(&setting, &name, 0), Ok(Some(String::new())));

    let (twice, second_name) = add(&setting, rule, budget, None, 0, &|_| false).unwrap();
    if second_name == name {
        assert_eq!(twice, setting);
    } else {
        assert_eq!(remove(&twice, &second_name, 0), Ok(Some(setting)));
    }
});
