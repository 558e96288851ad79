//! Clients' text made safe for a terminal, and numbers made short.

use unicode_truncate::UnicodeTruncateStr;

/// Characters that a terminal obeys, or that hide or reorder their neighbours.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

/// One line, in which such characters are spelt out.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            _ if !is_unprintable(c) => shown.push(c),
            '\n' | '\r' | '\t' => shown.extend(c.escape_default()),
            _ if c.is_ascii() => shown += &format!("\\x{:02x}", u32::from(c)),
            _ => shown.extend(c.escape_unicode()),
        }
    }
    shown
}

/// The same for a message that has several lines.
pub fn printable_lines(text: &str) -> String {
    text.lines().map(|line| printable(&one_line(line))).collect::<Vec<_>>().join("\n")
}

/// Without the line breaks and indentation of SQL or of a message.
pub fn one_line(text: &str) -> String {
    text.split_ascii_whitespace().collect::<Vec<_>>().join(" ")
}

/// Breaks at spaces, and within a word only if it is longer than a line. Gives at least one line.
pub fn wrap(text: &str, width: usize) -> Vec<String> {
    let (mut lines, mut rest) = (Vec::new(), text);
    loop {
        let fitting = rest.unicode_truncate(width.max(2)).0;
        if fitting.len() == rest.len() || fitting.is_empty() {
            lines.push(rest.to_owned());
            return lines;
        }
        let ends_a_word = rest[fitting.len()..].starts_with(' ');
        let end = fitting.rfind(' ').filter(|&at| at > 0 && !ends_a_word).unwrap_or(fitting.len());
        lines.push(rest[..end].to_owned());
        rest = rest[end..].trim_start();
    }
}

/// A decimal only where it matters.
fn short(value: f64) -> String {
    match (value * 10.0).round() / 10.0 {
        rounded if rounded < 10.0 => format!("{}", rounded.abs()),
        _ => format!("{value:.0}"),
    }
}

/// In the first unit that keeps it under that unit's limit. Each is a name, a size and a limit.
fn scaled(value: f64, units: &[(&str, f64, f64)]) -> String {
    let fitting = units.iter().find(|(_, size, limit)| (value / size).round() < *limit);
    let unit = fitting.or(units.last());
    unit.map_or_else(String::new, |(name, size, _)| format!("{}{name}", short(value / size)))
}

pub fn percent(value: f64) -> String {
    format!("{}%", short(value))
}

pub fn count(value: f64) -> String {
    scaled(value, &[("", 1.0, 1e4), ("k", 1e3, 1e3), ("M", 1e6, 1e3), ("G", 1e9, 1e3)])
}

pub fn bytes(value: f64) -> String {
    let unit = |name, power| (name, 1024_f64.powi(power), 1e3);
    scaled(value, &[unit("B", 0), unit("kB", 1), unit("MB", 2), unit("GB", 3), unit("TB", 4)])
}

pub fn millis(value: f64) -> String {
    let (minute, hour, day) = (("min", 6e4, 120.0), ("h", 36e5, 48.0), ("d", 864e5, 1e3));
    scaled(value, &[("ms", 1.0, 1e3), ("s", 1e3, 120.0), minute, hour, day])
}

pub fn plural(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelt_out() {
        assert_eq!(printable("a\x1b[2J\x07\n\x7f"), r"a\x1b[2J\x07\n\x7f");
        assert_eq!(printable("\u{9b}\u{202e}é漢"), r"\u{9b}\u{202e}é漢");
    }

    #[test]
    fn wrapping_loses_nothing_but_spaces() {
        assert_eq!(wrap("one two three", 7), ["one two", "three"]);
        assert_eq!(wrap("a 漢字漢字漢", 4), ["a", "漢字", "漢字", "漢"]);
        assert_eq!(wrap("", 4), [""]);
    }

    #[test]
    fn numbers_round_into_the_next_unit() {
        assert_eq!([0.04, 9.96, 99.6].map(percent), ["0%", "10%", "100%"]);
        assert_eq!([9999.0, 10_000.0, 999_900.0].map(count), ["9999", "10k", "1M"]);
        assert_eq!([0.26, 999.7, 90e3, 36e5].map(millis), ["0.3ms", "1s", "90s", "60min"]);
        assert_eq!([0.0, 1536.0, 536_870_912.0].map(bytes), ["0B", "1.5kB", "512MB"]);
    }
}
