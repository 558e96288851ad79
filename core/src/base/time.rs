//! Time as plain numbers, so that it fits in an atomic and a test can make it up.

/// A length of time, or a reading of a monotonic or CPU clock.
pub type Nanos = i64;
/// A date and time: microseconds since 1970, UTC.
pub type UnixMicros = i64;

pub const MICROSECOND: Nanos = 1_000;
pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;
pub const MINUTE: Nanos = 60 * SECOND;

pub fn as_millis(time: Nanos) -> f64 {
    time as f64 / MILLISECOND as f64
}

/// A duration for people: three significant digits or so, and a unit that the configuration accepts.
pub fn describe(time: Nanos) -> String {
    let (unit, size) = match time {
        ..MILLISECOND => ("us", MICROSECOND),
        MILLISECOND..SECOND => ("ms", MILLISECOND),
        _ if time < 2 * MINUTE => ("s", SECOND),
        _ if time < 120 * MINUTE => ("min", MINUTE),
        _ => ("h", 60 * MINUTE),
    };
    match time {
        0 => "0 ms".to_owned(),
        _ => format!("{} {unit}", rounded(time as f64 / size as f64)),
    }
}

/// Rounds to three significant digits, but never into the whole part.
pub fn rounded(value: f64) -> f64 {
    let scale = match value.abs() {
        100.0.. => 1.0,
        10.0.. => 10.0,
        1.0.. => 100.0,
        _ => 1000.0,
    };
    (value * scale).round() / scale
}

/// ISO 8601 in UTC, or `None` outside the years -9999 to 9999.
pub fn iso_8601(at: UnixMicros) -> Option<String> {
    let timestamp = jiff::Timestamp::from_microsecond(at).ok()?;
    Some(timestamp.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_as_people_write_them() {
        assert_eq!(describe(0), "0 ms");
        assert_eq!(describe(12_340), "12.3 us");
        assert_eq!(describe(410_200_000), "410 ms");
        assert_eq!(describe(1_800_000_000), "1.8 s");
        assert_eq!(describe(2 * SECOND), "2 s");
        assert_eq!(describe(150 * SECOND), "2.5 min");
        assert_eq!(describe(6_000 * MINUTE), "100 h");
    }
}
