//! The memory that the machine and our control groups have left. Reclaimable cache counts as free.

use crate::base::cgroup::{self, Version};
use crate::base::size::{Bytes, GIGABYTE, KILOBYTE, MEGABYTE};
use crate::guards::holdings::Room;
use std::path::Path;

/// The room of the machine or of a group, whichever has least to spare. `read` returns a file's text.
pub fn room(read: impl Fn(&Path) -> Option<String>) -> Option<Room> {
    let meminfo = read(Path::new("/proc/meminfo")).unwrap_or_default();
    let of_machine = |name| field(&meminfo, name).map(|size| size * KILOBYTE);
    let (size, free) = (of_machine("MemTotal:"), of_machine("MemAvailable:"));
    let free = free.map(|free| free + zfs_cache(&read).unwrap_or(0));
    let machine = size.zip(free).map(|(size, free)| Room { free, reserve: reserve(size) });

    let groups = cgroup::directories("memory", &read).into_iter().filter_map(|(version, group)| {
        let (limits, usage, cache): (&[_], _, &[_]) = match version {
            Version::One => (
                &["memory.limit_in_bytes"],
                "memory.usage_in_bytes",
                &["total_active_file", "total_inactive_file"],
            ),
            // Above `memory.high` the kernel stalls the group's processes.
            Version::Two => (
                &["memory.max", "memory.high"],
                "memory.current",
                &["active_file", "inactive_file", "slab_reclaimable"],
            ),
        };
        let number = |name: &str| read(&group.join(name))?.trim().parse::<Bytes>().ok();
        let limit = limits.iter().filter_map(|name| number(name)).min();
        let limit = limit.filter(|&limit| size.is_none_or(|size| limit < size))?;
        let (usage, stat) = (number(usage)?, read(&group.join("memory.stat"))?);
        let mut cache: Bytes = cache.iter().filter_map(|name| field(&stat, name)).sum();
        if version == Version::One
            && let Some(kernel) = number("memory.kmem.usage_in_bytes")
        {
            let processes = read(&group.join("cgroup.procs")).unwrap_or_default().lines().count();
            cache += reclaimable_part(kernel, processes as Bytes, &stat, &meminfo);
        }
        Some(Room { free: (limit - usage + cache).clamp(0, limit), reserve: reserve(limit) })
    });
    machine.into_iter().chain(groups).min_by_key(|room| room.spare())
}

/// Version 1 gives a group's kernel memory as one number, with both cached directory entries and
/// page tables in it. What cannot be reclaimed is at most what the whole machine has of that, and at
/// most what the group's processes need if each has touched all its shared memory.
fn reclaimable_part(kernel: Bytes, processes: Bytes, stat: &str, meminfo: &str) -> Bytes {
    const BYTES_PER_PAGE_TABLE_BYTE: Bytes = 512;
    const OTHER_PER_PROCESS: Bytes = 512 * KILOBYTE;
    let of_machine = |name| field(meminfo, name).unwrap_or(0) * KILOBYTE;
    let of_group = |name| field(stat, name).unwrap_or(0);
    let by_machine: Bytes =
        ["SUnreclaim:", "PageTables:", "KernelStack:"].map(of_machine).iter().sum();
    let mapped = processes * of_group("total_shmem") + of_group("total_rss");
    let by_group = mapped / BYTES_PER_PAGE_TABLE_BYTE + processes * OTHER_PER_PROCESS;
    // A group with no process of its own is a parent, whose processes were not counted.
    let fixed = if processes == 0 { by_machine } else { by_machine.min(by_group) };
    (kernel - fixed).clamp(0, of_machine("SReclaimable:"))
}

/// The kernel does not count this cache as available, though ZFS gives up all but `c_min`.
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
