//! Reading what the kernel says of memory.

use std::fs;
use std::path::Path;
use traffic_control_core::base::size::{GIGABYTE, MEGABYTE};
use traffic_control_core::guards::holdings::Room;
use traffic_control_core::guards::memory::machine_memory;
use traffic_control_core::guards::memory::process_memory::{ProcessMemory, segments};

const MEMINFO: (&str, &str) =
    ("/proc/meminfo", "MemTotal:  67108864 kB\nMemFree:  1024 kB\nMemAvailable:  8388608 kB\n");

fn room(files: &[(&str, &str)]) -> Option<(i64, i64)> {
    let read = |path: &Path| Some(files.iter().find(|it| Path::new(it.0) == path)?.1.to_owned());
    machine_memory::room(read).map(|Room { free, reserve }| (free, reserve))
}

#[test]
fn without_a_limit_the_machine_counts() {
    let machine = Some((8 * GIGABYTE, 2 * GIGABYTE));
    assert_eq!(room(&[MEMINFO]), machine);
    let unlimited = [
        MEMINFO,
        ("/proc/self/cgroup", "4:memory:/\n0::/\n"),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n"),
        ("/sys/fs/cgroup/memory.max", "max\n"),
    ];
    assert_eq!(room(&unlimited), machine);
    assert_eq!(room(&[]), None);
}

#[test]
fn the_cache_of_zfs_is_reclaimable() {
    let arc = ("/proc/spl/kstat/zfs/arcstats", "name type data\nc_min  4  1000\nsize  4  5000\n");
    assert_eq!(room(&[MEMINFO, arc]), Some((8 * GIGABYTE + 4000, 2 * GIGABYTE)));
}

#[test]
fn a_full_group_has_its_cache_left_but_not_its_shared_memory() {
    let files = [
        MEMINFO,
        ("/proc/self/cgroup", "0::/db.slice/pg\n"),
        ("/sys/fs/cgroup/db.slice/pg/memory.max", "max\n"),
        ("/sys/fs/cgroup/db.slice/memory.max", "1000000000\n"),
        ("/sys/fs/cgroup/db.slice/memory.current", "999999000\n"),
        (
            "/sys/fs/cgroup/db.slice/memory.stat",
            "file 900000\nshmem 600000\ninactive_file 200000\nactive_file 100000\nslab_reclaimable 5\n",
        ),
    ];
    assert_eq!(room(&files), Some((301_005, 100_000_000)));
}

#[test]
fn version_1_in_a_small_container() {
    let files = [
        MEMINFO,
        ("/proc/self/cgroup", "5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc\n"),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "536870912\n"),
        ("/sys/fs/cgroup/memory/memory.usage_in_bytes", "268435456\n"),
        ("/sys/fs/cgroup/memory/memory.stat", "inactive_file 1\ntotal_inactive_file 1048576\n"),
    ];
    assert_eq!(room(&files), Some((257 * MEGABYTE, 64 * MEGABYTE)));
}

#[test]
fn version_1_has_the_kernels_caches_left_but_not_its_page_tables() {
    let free = |processes: usize| {
        let meminfo = "MemTotal: 67108864 kB\nMemAvailable: 8388608 kB\nSReclaimable: 999999 kB\nPageTables: 999999 kB";
        let files = [
            ("/proc/meminfo", meminfo),
            ("/proc/self/cgroup", "5:memory:/\n"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "1073741824\n"),
            ("/sys/fs/cgroup/memory/memory.usage_in_bytes", "1073741824\n"),
            ("/sys/fs/cgroup/memory/memory.kmem.usage_in_bytes", "314572800\n"),
            ("/sys/fs/cgroup/memory/memory.stat", "total_shmem 268435456\n"),
            ("/sys/fs/cgroup/memory/cgroup.procs", &"7\n".repeat(processes)),
        ];
        room(&files).unwrap().0 / MEGABYTE
    };
    assert_eq!([free(10), free(300)], [290, 0]);
}

#[test]
fn version_2_stalls_at_its_high_mark() {
    let files = [
        MEMINFO,
        ("/proc/self/cgroup", "0::/\n"),
        ("/sys/fs/cgroup/memory.max", "max\n"),
        ("/sys/fs/cgroup/memory.high", "1000000000\n"),
        ("/sys/fs/cgroup/memory.current", "700000000\n"),
        ("/sys/fs/cgroup/memory.stat", ""),
    ];
    assert_eq!(room(&files), Some((300_000_000, 100_000_000)));
}

#[test]
fn private_memory_is_what_was_written() {
    let own = || ProcessMemory::parse(&fs::read_to_string("/proc/self/statm").unwrap(), 1).unwrap();
    let before = own().private;
    let untouched = std::hint::black_box(vec![0_u8; 64 << 20]);
    let reserved = own().private - before;
    let written = std::hint::black_box(vec![1_u8; untouched.len()]);
    let taken = own().private - before;
    assert!(taken >= 1000 && reserved < taken / 8, "{reserved} and {taken} of {}", written.len());

    let parsed = ProcessMemory::parse("100 30 10 2 0 25 0\n", 4096);
    assert_eq!(parsed, Some(ProcessMemory { private: 20 * 4096, mapped: 75 * 4096 }));
    assert_eq!(ProcessMemory::parse("100 30", 4096), None);
}

#[test]
fn only_dynamic_shared_memory_is_a_segment() {
    let maps = "\
        7f00000000-7f00100000 rw-s 00000000 00:17 12    /dev/shm/PostgreSQL.3141\n\
        7f00100000-7f00300000 rw-s 00000000 fe:00 13    /my data/pg_dynshmem/mmap.59\n\
        7f00300000-7f09300000 rw-s 00000000 00:01 14    /dev/zero (deleted)\n\
        7f09300000-7f09400000 r-xp 00000000 fe:00 15    /opt/PostgreSQL.app/lib/plpgsql.so\n\
        7f09400000-7f09500000 rw-p 00000000 00:00 0\n";
    let wanted =
        [("/dev/shm/PostgreSQL.3141", MEGABYTE), ("/my data/pg_dynshmem/mmap.59", 2 * MEGABYTE)];
    assert_eq!(Vec::from_iter(segments(maps)), wanted);
}
