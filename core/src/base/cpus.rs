//! The CPU quota of a Linux control group, in CPUs.

use super::cgroup::{self, Version};
use std::path::Path;

/// The tightest quota on this process's group or those above it. `read` returns a file's text.
pub fn cgroup_quota(read: impl Fn(&Path) -> Option<String>) -> Option<f64> {
    let quotas = cgroup::directories("cpu", &read).into_iter().filter_map(|(version, group)| {
        let file = |name: &str| read(&group.join(name));
        match version {
            Version::One => ratio(&file("cpu.cfs_quota_us")?, &file("cpu.cfs_period_us")?),
            Version::Two => {
                file("cpu.max")?.split_once(' ').and_then(|(quota, period)| ratio(quota, period))
            }
        }
    });
    quotas.reduce(f64::min)
}

fn ratio(quota: &str, period: &str) -> Option<f64> {
    let cpus = quota.trim().parse::<f64>().ok()? / period.trim().parse::<f64>().ok()?;
    (cpus > 0.0).then_some(cpus)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quota(files: &[(&str, &str)]) -> Option<f64> {
        cgroup_quota(|path| {
            let file = files.iter().find(|(name, _)| Path::new(name) == path)?;
            Some(file.1.to_owned())
        })
    }

    #[test]
    fn version_2_takes_the_tightest_ancestor() {
        let files = [
            ("/proc/self/cgroup", "0::/db.slice/pg\n"),
            ("/sys/fs/cgroup/db.slice/pg/cpu.max", "400000 100000\n"),
            ("/sys/fs/cgroup/db.slice/cpu.max", "150000 100000\n"),
            ("/sys/fs/cgroup/cpu.max", "max 100000\n"),
        ];
        assert_eq!(quota(&files), Some(1.5));
    }

    #[test]
    fn version_1_in_a_container() {
        let files = |quota| {
            [
                ("/proc/self/cgroup", "5:memory:/x\n4:cpu,cpuacct:/docker/abc\n"),
                ("/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", quota),
                ("/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us", "100000\n"),
            ]
        };
        assert_eq!(quota(&files("50000\n")), Some(0.5));
        assert_eq!(quota(&files("-1\n")), None);
    }
}
