//! The settings of the guards.

use strum::VariantArray;
use traffic_control_core::policy::config::Mode;
use traffic_control_core::policy::{FreeSpace, GuardName, Protect};

fn modes(text: &str) -> String {
    let protect = Protect::parse(text).unwrap();
    let letter = |guard| match protect.mode(guard) {
        Mode::Enforce => 'E',
        Mode::Warn => 'w',
        Mode::Off => '-',
    };
    GuardName::VARIANTS.iter().copied().map(letter).collect()
}

#[test]
fn protect_is_read_as_people_write_it() {
    for (text, expected) in [
        ("", "----------"),
        ("off", "----------"),
        (" ON ", "EEEEEwwwww"),
        ("true", "EEEEEwwwww"),
        ("warn", "wwwwwwwwww"),
        ("cpu, Locks,", "EE--------"),
        ("\"disk\",connections,disk", "---EE-----"),
        ("memory = warn, on, cpu:off", "-EwEEwwwww"),
        ("All", "EEEEEEEEEE"),
        ("all, plans=warn", "EEEEEEwEEE"),
        ("on, pool", "EEEEEEwwww"),
    ] {
        assert_eq!(modes(text), expected, "{text:?}");
    }
}

#[test]
fn a_bad_protect_names_its_cause() {
    for (text, cause) in [
        ("cpu, lock", "unknown guard \"lock\"; did you mean \"locks\"?"),
        ("cpu=maybe", "unknown mode \"maybe\"; use on, off or warn"),
        ("on, off", "\"off\" contradicts an earlier item"),
        ("cpu, cpu=warn", "\"cpu=warn\" contradicts an earlier item"),
    ] {
        assert_eq!(Protect::parse(text), Err(cause.to_owned()));
    }
}

#[test]
fn free_space_is_a_size_a_percentage_or_the_lesser_of_two() {
    const GB: i64 = 1 << 30;
    let of = |text, size| FreeSpace::parse(text).unwrap().of(size);
    assert_eq!([of("", 20 * GB), of("", 2000 * GB)], [GB, 5 * GB]);
    assert_eq!([of("1.5 gb", GB), of("25 %", 8 * GB), of("0", GB)], [3 * GB / 2, 2 * GB, 0]);
    for bad in ["5", "101%", "-1GB", "5 GiBs", "%"] {
        assert!(FreeSpace::parse(bad).is_err(), "{bad}");
    }
}
