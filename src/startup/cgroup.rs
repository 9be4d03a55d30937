//! The memory limit of this process's cgroup, in version 1 or 2.

use std::fs;
use std::path::Path;

/// `None` if there is no limit, or none can be read.
pub fn memory_limit() -> Option<usize> {
    lowest_limit(&fs::read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

/// A group's ancestors limit it too. Visiting them also finds the limit in a container that has
/// its own group mounted as the root, while `memberships` gives the host's path.
fn lowest_limit(memberships: &str, mount: &Path) -> Option<usize> {
    let limit_of = |membership: &str| {
        let (controllers, group) = membership.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|it| it == "memory") => {
                (mount.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read =
            |group| fs::read_to_string(root.join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    memberships.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(memberships: &str, files: &[(&str, &str)]) -> Option<usize> {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = mount.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        lowest_limit(memberships, mount.path())
    }

    #[test]
    fn the_lowest_limit_of_a_group_and_its_ancestors_holds() {
        let files =
            [("a/b/c/memory.max", "max\n"), ("a/b/memory.max", "900\n"), ("a/memory.max", "500\n")];
        assert_eq!(limit_with("0::/a/b/c\n", &files), Some(500));
        assert_eq!(limit_with("0::/other\n", &files), None);
    }

    #[test]
    fn a_version_1_container_finds_its_limit_at_the_root() {
        let memberships = "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n0::/\nnonsense\n";
        assert_eq!(
            limit_with(memberships, &[("memory/memory.limit_in_bytes", "700\n")]),
            Some(700)
        );
    }
}
