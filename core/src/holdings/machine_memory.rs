//! The memory that the machine and our control groups have left. Reclaimable cache counts as free.

use super::Room;
use crate::cgroup::{self, Version};
use crate::size::{Bytes, GIGABYTE, KILOBYTE, MEGABYTE};
use std::path::Path;

/// That of the machine or of a group, whichever has least to spare. `read` returns a file's text.
pub fn room(read: impl Fn(&Path) -> Option<String>) -> Option<Room> {
    let meminfo = read(Path::new("/proc/meminfo")).unwrap_or_default();
    let of_machine = |name| field(&meminfo, name).map(|size| size * KILOBYTE);
    let (size, free) = (of_machine("MemTotal:"), of_machine("MemAvailable:"));
    let free = free.map(|free| free + zfs_cache(&read).unwrap_or(0));
    let machine = size.zip(free).map(|(size, free)| Room { free, reserve: reserve(size) });

    let groups = cgroup::directories("memory", &read).into_iter().filter_map(|(version, group)| {
        let (limit, usage, cache): (_, _, &[_]) = match version {
            Version::One => (
                "memory.limit_in_bytes",
                "memory.usage_in_bytes",
                &["total_active_file", "total_inactive_file"],
            ),
            Version::Two => (
                "memory.max",
                "memory.current",
                &["active_file", "inactive_file", "slab_reclaimable"],
            ),
        };
        let number = |name| read(&group.join(name))?.trim().parse::<Bytes>().ok();
        let limit = number(limit).filter(|&limit| size.is_none_or(|size| limit < size))?;
        let (usage, stat) = (number(usage)?, read(&group.join("memory.stat"))?);
        let cache: Bytes = cache.iter().filter_map(|name| field(&stat, name)).sum();
        Some(Room { free: (limit - usage + cache).clamp(0, limit), reserve: reserve(limit) })
    });
    machine.into_iter().chain(groups).min_by_key(|room| room.spare())
}

/// The kernel does not count it as available, though ZFS gives up all but `c_min`.
fn zfs_cache(read: impl Fn(&Path) -> Option<String>) -> Option<Bytes> {
    let stats = read(Path::new("/proc/spl/kstat/zfs/arcstats"))?;
    Some((field(&stats, "size")? - field(&stats, "c_min")?).max(0))
}

/// For what statements take between two checkpoints, and for the cache that is in constant use.
fn reserve(size: Bytes) -> Bytes {
    (size / 10).clamp((size / 4).min(64 * MEGABYTE), 2 * GIGABYTE)
}

/// The last number in the line with this name.
fn field(table: &str, name: &str) -> Option<Bytes> {
    let mut lines = table.lines().map(str::split_ascii_whitespace);
    lines.find_map(|mut words| {
        (words.next()? == name).then(|| words.rev().find_map(|it| it.parse().ok()))?
    })
}
