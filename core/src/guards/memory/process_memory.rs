//! A process's memory, as the kernel sees it. The cost does not depend on its memory contexts.

use crate::base::size::Bytes;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ProcessMemory {
    /// Resident, and neither a file nor shared memory.
    pub private: Bytes,
    /// Its addresses that are not private. It changes when a segment of shared memory is attached.
    pub mapped: Bytes,
}

impl ProcessMemory {
    /// Reads the text of `/proc/PID/statm`.
    pub fn parse(statm: &str, page_size: Bytes) -> Option<Self> {
        let mut fields = statm.split_ascii_whitespace();
        let mut next = || Some(fields.next()?.parse::<Bytes>().ok()? * page_size);
        let [size, resident, shared, _code, _, data] = std::array::from_fn(|_| next());
        Some(Self { private: (resident? - shared?).max(0), mapped: size? - data? })
    }
}

/// The files and sizes of Postgres's dynamic shared memory in the text of `/proc/PID/maps`.
pub fn segments(maps: &str) -> impl Iterator<Item = (&str, Bytes)> {
    maps.lines().filter_map(|line| {
        let path = &line[line.find('/')?..];
        let (name, _handle) = path.rsplit_once('.')?;
        if !name.ends_with("/PostgreSQL") && !name.ends_with("/pg_dynshmem/mmap") {
            return None;
        }
        let (start, end) = line.split_once(' ')?.0.split_once('-')?;
        let address = |digits| Bytes::from_str_radix(digits, 16).ok();
        Some((path, address(end)? - address(start)?))
    })
}
