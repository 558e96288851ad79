//! The Linux control groups that this process is in.

use std::path::{Path, PathBuf};

const ROOT: &str = "/sys/fs/cgroup";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    One,
    Two,
}

/// Where a controller's files may be, for this process's group and those above it.
pub fn directories(
    controller: &str,
    read: impl Fn(&Path) -> Option<String>,
) -> Vec<(Version, PathBuf)> {
    let mut directories = Vec::new();
    for line in read(Path::new("/proc/self/cgroup")).unwrap_or_default().lines() {
        let mut fields = line.splitn(3, ':').skip(1);
        let (version, controllers, group) = match (fields.next(), fields.next()) {
            (Some(""), Some(group)) => (Version::Two, "", group),
            (Some(names), Some(group)) if names.split(',').any(|name| name == controller) => {
                (Version::One, names, group)
            }
            _ => continue,
        };
        // In a container, the group's own directory is often mounted as the root.
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        directories.extend(groups.map(|it| (version, Path::new(ROOT).join(controllers).join(it))));
    }
    directories
}
