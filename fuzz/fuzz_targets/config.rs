//! No bytes make a configuration parser panic, and every problem is fit for a log.
#![no_main]

use traffic_control_core::policy::check_policy_file;
use traffic_control_core::policy::config::*;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for finding in check_policy_file(bytes) {
        assert!(finding.at.is_some_and(|at| at.line <= bytes.len() + 1), "{finding:?}");
    }
    let errors = [
        parse_budgets(bytes).err(),
        parse_rules(bytes).err(),
        parse_custom_metrics(bytes).err(),
        parse_throttles(bytes).err(),
        parse_policy_file(bytes).err(),
    ];
    for ConfigError { problems } in errors.into_iter().flatten() {
        assert!((1..=MAX_PROBLEMS).contains(&problems.len()));
        for problem in problems {
            assert!(problem.len() < 4096 && !problem.contains(char::is_control), "{problem:?}");
        }
    }
});
