//! Amounts of memory and disk space.

pub type Bytes = i64;

pub const KILOBYTE: Bytes = 1 << 10;
pub const MEGABYTE: Bytes = 1 << 20;
pub const GIGABYTE: Bytes = 1 << 30;

/// In the units of postgresql.conf, such as `1.5 GB`.
pub fn describe(size: Bytes) -> String {
    let units = [("TB", 1 << 40), ("GB", GIGABYTE), ("MB", MEGABYTE), ("kB", KILOBYTE)];
    let (name, unit) = units.into_iter().find(|unit| size >= unit.1).unwrap_or(("B", 1));
    format!("{} {name}", (size as f64 / unit as f64 * 100.0).round() / 100.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_has_the_largest_unit_that_fits() {
        let sizes = [0, 1023, 1024, 200 * MEGABYTE + 1, 3 * GIGABYTE / 2, 1 << 50];
        assert_eq!(sizes.map(describe), ["0 B", "1023 B", "1 kB", "200 MB", "1.5 GB", "1024 TB"]);
    }
}
