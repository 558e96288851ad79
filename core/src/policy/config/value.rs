//! Single values: names, numbers, durations and timestamps.

use super::error::{Parsed, quoted, suggestion};
use super::json::Json;
use super::model::MAX_NAME_BYTES;
use crate::base::time::{MICROSECOND, MILLISECOND, MINUTE, Nanos, SECOND, UnixMicros};
use std::ops::RangeInclusive;
use strum::VariantArray;

pub(super) const MAX_COUNT: f64 = 1_000_000.0;
const DAY: Nanos = 24 * 60 * MINUTE;
/// Ten years with their leap days, so that sums of a few durations cannot overflow.
const MAX_DURATION: Nanos = 3653 * DAY;
const UNITS: [(&str, Nanos); 6] = [
    ("us", MICROSECOND),
    ("ms", MILLISECOND),
    ("s", SECOND),
    ("min", MINUTE),
    ("h", 60 * MINUTE),
    ("d", DAY),
];
const UNIT_NAMES: &str = "us, ms, s, min, h or d";

pub(super) fn text(json: Json) -> Parsed<String> {
    Ok(json.scalar("a string")?.into_owned())
}

pub(super) fn nonempty_text(json: Json) -> Parsed<String> {
    let text = text(json)?;
    if text.is_empty() {
        return Err("must not be empty".to_owned());
    }
    Ok(text)
}

pub(super) fn name(json: Json) -> Parsed<String> {
    checked_name(text(json)?)
}

pub(super) fn checked_name(name: String) -> Parsed<String> {
    if name.is_empty() {
        Err("a name must not be empty".to_owned())
    } else if name.len() > MAX_NAME_BYTES {
        Err(format!("{} is longer than {MAX_NAME_BYTES} bytes", quoted(&name)))
    } else if name.contains(char::is_control) {
        Err(format!("{} contains a control character", quoted(&name)))
    } else {
        Ok(name)
    }
}

pub(super) fn choice<T: VariantArray + Copy + Into<&'static str>>(json: Json) -> Parsed<T> {
    choice_of(json, T::VARIANTS)
}

pub(super) fn choice_of<T: Copy + Into<&'static str>>(json: Json, options: &[T]) -> Parsed<T> {
    let name = T::into;
    let word = json.scalar("a string")?;
    let chosen = options.iter().find(|&&option| name(option).eq_ignore_ascii_case(&word));
    chosen.copied().ok_or_else(|| {
        let names: Vec<_> = options.iter().copied().map(name).collect();
        format!("unknown value {}; {}", quoted(&word), suggestion(&word, &names))
    })
}

pub(super) fn boolean(json: Json) -> Parsed<bool> {
    const WANTED: &str = "true or false";
    let word = json.scalar(WANTED)?.to_ascii_lowercase();
    word.parse().map_err(|_| json.expected(WANTED))
}

fn finite(digits: &str) -> Option<f64> {
    let number: f64 = digits.trim_end().parse().ok()?;
    // Adding zero turns -0 into 0.
    number.is_finite().then_some(number + 0.0)
}

fn within(number: f64, range: RangeInclusive<f64>, typed: &str) -> Parsed<f64> {
    if range.contains(&number) {
        return Ok(number);
    }
    let bounds = match range.into_inner() {
        (low, f64::INFINITY) => format!("at least {low}"),
        (low, high) => format!("from {low} to {high}"),
    };
    Err(format!("{} is out of range; it must be {bounds}", quoted(typed)))
}

pub(super) fn number(json: Json, range: RangeInclusive<f64>) -> Parsed<f64> {
    const WANTED: &str = "a number";
    let typed = json.scalar(WANTED)?;
    within(finite(&typed).ok_or_else(|| json.expected(WANTED))?, range, &typed)
}

pub(super) fn count(json: Json) -> Parsed<u32> {
    match number(json, 0.0..=MAX_COUNT)? {
        whole if whole.fract() == 0.0 => Ok(whole as u32),
        _ => Err(json.expected("a whole number")),
    }
}

pub(super) fn percentage(json: Json) -> Parsed<f64> {
    percentage_up_to(json, 100.0)
}

pub(super) fn percentage_up_to(json: Json, max: f64) -> Parsed<f64> {
    const WANTED: &str = "a percentage such as 20 or \"20%\"";
    let typed = json.scalar(WANTED)?;
    let number = finite(typed.strip_suffix('%').unwrap_or(&typed));
    within(number.ok_or_else(|| json.expected(WANTED))?, 0.0..=max, &typed)
}

pub(super) fn duration(json: Json) -> Parsed<Nanos> {
    const WANTED: &str = "a duration such as \"500ms\" or \"1.5 s\"";
    let typed = json.scalar(WANTED)?;
    let (digits, unit) = typed.split_at(typed.trim_end_matches(char::is_alphabetic).len());
    let amount = finite(digits).ok_or_else(|| json.expected(WANTED))?;
    let refuse = |cause: &str| Err(format!("{} {cause}", quoted(&typed)));
    let size = match UNITS.iter().find(|known| known.0.eq_ignore_ascii_case(unit)) {
        Some(&(_, size)) => size,
        None if !unit.is_empty() => {
            return refuse(&format!("has an unknown unit; use {UNIT_NAMES}"));
        }
        None if amount == 0.0 => return Ok(0),
        None => return refuse(&format!("needs a unit: {UNIT_NAMES}")),
    };
    match (amount * size as f64).round() as Nanos {
        _ if amount < 0.0 => refuse("is out of range; it must not be negative"),
        // Zero has a meaning of its own, so nothing else may round to it.
        0 if amount > 0.0 => Ok(1),
        time @ ..=MAX_DURATION => Ok(time),
        _ => refuse("is out of range; it must be at most 10 years"),
    }
}

pub(super) fn positive_duration(json: Json) -> Parsed<Nanos> {
    match duration(json)? {
        0 => Err("0 is out of range; it must be above zero".to_owned()),
        time => Ok(time),
    }
}

/// Bytes, in the units of postgresql.conf.
pub(super) fn size(json: Json) -> Parsed<i64> {
    const WANTED: &str = "a size such as \"512MB\" or \"1.5 GB\"";
    bytes(&json.scalar(WANTED)?).ok_or_else(|| json.expected(WANTED))?
}

/// Bytes a second, above zero.
pub(super) fn rate(json: Json) -> Parsed<i64> {
    const WANTED: &str = "a rate such as \"10MB/s\"";
    let typed = json.scalar(WANTED)?;
    let amount = typed.rsplit_once('/').filter(|(_, unit)| unit.trim().eq_ignore_ascii_case("s"));
    match amount
        .and_then(|(size, _)| bytes(size.trim_end()))
        .ok_or_else(|| json.expected(WANTED))??
    {
        0 => Err(format!("{} is out of range; it must be above zero", quoted(&typed))),
        rate => Ok(rate),
    }
}

/// `None` if it does not start with a number.
fn bytes(typed: &str) -> Option<Parsed<i64>> {
    const UNITS: [&str; 5] = ["B", "kB", "MB", "GB", "TB"];
    const LARGEST: i64 = 1 << 50;
    let (digits, unit) = typed.split_at(typed.trim_end_matches(char::is_alphabetic).len());
    let amount = finite(digits)?;
    let refuse = |cause: &str| Err(format!("{} {cause}", quoted(typed)));
    Some(match UNITS.iter().position(|known| known.eq_ignore_ascii_case(unit)) {
        None if !unit.is_empty() => refuse("has an unknown unit; use B, kB, MB, GB or TB"),
        None if amount == 0.0 => Ok(0),
        None => refuse("needs a unit: B, kB, MB, GB or TB"),
        Some(_) if amount < 0.0 => refuse("is out of range; it must not be negative"),
        Some(power) => match (amount * 1024_f64.powi(power as i32)).ceil() as i64 {
            size @ ..=LARGEST => Ok(size),
            _ => refuse("is out of range; it must be at most 1024 TB"),
        },
    })
}

pub(super) fn timestamp(json: Json) -> Parsed<UnixMicros> {
    const WANTED: &str = "a timestamp with a zone, such as \"2030-01-02T03:04:05Z\"";
    let typed = json.scalar(WANTED)?;
    let upper = typed.to_ascii_uppercase();
    let mut words = upper.split_whitespace();
    let first = words.next().unwrap_or_default();
    let (date, time) =
        first.split_once('T').unwrap_or_else(|| (first, words.next().unwrap_or_default()));
    let zone = words.next().unwrap_or_default();
    if words.next().is_some() || zone.starts_with(|c: char| c.is_ascii_digit()) {
        return Err(json.expected(WANTED));
    }
    let iso = format!("{date}T{time}{zone}").replace("UTC", "Z").replace("GMT", "Z");
    match iso.parse::<jiff::Timestamp>() {
        Ok(at) => Ok(at.as_microsecond()),
        // The last day of 9999 is a common way to say never, and lies just beyond the last timestamp.
        Err(_)
            if date.starts_with("9999-")
                && iso.replacen('9', "8", 1).parse::<jiff::Timestamp>().is_ok() =>
        {
            Ok(jiff::Timestamp::MAX.as_second() * (SECOND / MICROSECOND))
        }
        Err(_) if typed.parse::<jiff::civil::DateTime>().is_ok() => {
            Err(format!("{} needs a time zone after the time, such as Z or +02:00", quoted(&typed)))
        }
        Err(_) => Err(json.expected(WANTED)),
    }
}

/// The value of a setting, in bytes.
pub fn parse_size(text: &str) -> Parsed<i64> {
    size(Json::parse(&serde_json::json!(text).to_string())?)
}

/// The value of a setting.
pub fn parse_percentage(text: &str) -> Parsed<f64> {
    percentage(Json::parse(&serde_json::json!(text).to_string())?)
}
