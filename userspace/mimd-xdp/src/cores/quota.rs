//! The CPU time that this process's cgroups allow, as a container's CPU limit sets it.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// A cgroup that has a quota.
#[derive(Debug, PartialEq)]
pub struct Quota {
    /// The cores' worth of time.
    pub cores: f64,
    directory: PathBuf,
    /// The periods in which it had run out when it was found.
    throttled: u64,
}

impl Quota {
    /// Those of this process's cgroups and their parents.
    pub fn all() -> Vec<Self> {
        Self::under(
            Path::new("/sys/fs/cgroup"),
            &fs::read_to_string("/proc/self/cgroup").unwrap_or_default(),
        )
    }

    fn under(root: &Path, memberships: &str) -> Vec<Self> {
        let mut quotas = Vec::new();
        for line in memberships.lines() {
            let [_, controllers, path] = line.splitn(3, ':').collect::<Vec<_>>()[..] else {
                continue;
            };
            // Version 2 has one hierarchy with no name.
            let mount = match controllers {
                "" => root.into(),
                _ if controllers.split(',').any(|name| name == "cpu") => root.join("cpu"),
                _ => continue,
            };
            let groups = Path::new(path.trim_start_matches('/')).ancestors();
            quotas.extend(groups.filter_map(|group| Self::of(mount.join(group))));
        }
        quotas
    }

    fn of(directory: PathBuf) -> Option<Self> {
        let files = ["cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"];
        let text: String =
            files.iter().flat_map(|file| fs::read_to_string(directory.join(file))).collect();
        // No quota is "max", or -1.
        let mut micros =
            text.split_whitespace().map(|word| word.parse::<u32>().ok().map(f64::from));
        let cores = micros.next()?? / micros.next()??;
        Some(Self { cores, throttled: throttled(&directory)?, directory })
    }

    /// Whether it has held its processes back since it was found.
    pub fn has_run_out(&self) -> bool {
        throttled(&self.directory) > Some(self.throttled)
    }
}

fn throttled(directory: &Path) -> Option<u64> {
    let stat = fs::read_to_string(directory.join("cpu.stat")).ok()?;
    stat.lines().find_map(|line| line.strip_prefix("nr_throttled "))?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_is_found_in_either_version_and_on_a_parent() {
        let root = tempfile::tempdir().unwrap();
        let write = |file: &str, text: &str| {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        for group in ["pod", "pod/app", "cpu", "cpu/job"] {
            write(&format!("{group}/cpu.stat"), "nr_periods 9\nnr_throttled 3\n");
            write(&format!("{group}/cpu.cfs_period_us"), "100000\n");
        }
        write("pod/cpu.max", "150000 100000\n");
        write("pod/app/cpu.max", "max 100000\n");
        write("cpu/cpu.cfs_quota_us", "-1\n");
        write("cpu/job/cpu.cfs_quota_us", "25000\n");
        let quotas = Quota::under(root.path(), "3:cpuset:/job\n2:cpu,cpuacct:/job\n0::/pod/app\n");
        write("pod/cpu.stat", "nr_throttled 4\n");
        let seen = Vec::from_iter(quotas.iter().map(|quota| (quota.cores, quota.has_run_out())));
        assert_eq!(seen, [(0.25, false), (1.5, true)]);
    }
}
