//! Finds out how much memory a pod's agent may use.

use std::path::Path;

use crate::store::net::Budget;

/// The first version of control groups writes "no limit" as a number above this.
const UNLIMITED: u64 = 1 << 60;

/// The budget of an agent with a volume of `size` bytes in `folder`.
pub fn budget(folder: &Path, size: u64) -> Budget {
    let volume = if is_in_memory(folder) { size } else { 0 };
    let budget = within_limit(Path::new("/sys/fs/cgroup"), volume);
    tracing::info!(bytes = budget.size(), "set the memory budget for clients");
    budget
}

/// A container sees its own control group at the `root` of their mount, in either version of those.
fn within_limit(root: &Path, volume: u64) -> Budget {
    let read = |name| std::fs::read_to_string(root.join(name)).ok()?.trim().parse::<u64>().ok();
    let limit = read("memory.max").or_else(|| read("memory/memory.limit_in_bytes")).filter(|limit| *limit < UNLIMITED);
    limit.map_or_else(Budget::default, |limit| Budget::within(limit.saturating_sub(volume)))
}

#[cfg(target_os = "linux")]
fn is_in_memory(folder: &Path) -> bool {
    const TMPFS: rustix::fs::FsWord = 0x0102_1994;
    rustix::fs::statfs(folder).is_ok_and(|system| system.f_type == TMPFS)
}

#[cfg(not(target_os = "linux"))]
fn is_in_memory(_: &Path) -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mebibytes(name: &str, limit: &str, volume: u64) -> usize {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir(root.path().join("memory")).unwrap();
        std::fs::write(root.path().join(name), limit).unwrap();
        within_limit(root.path(), volume).size() >> 20
    }

    #[test]
    fn the_budget_is_a_share_of_what_the_limit_leaves_beside_a_memory_volume() {
        assert_eq!(mebibytes("memory.max", "2147483648\n", 0), 1280);
        assert_eq!(mebibytes("memory.max", "2147483648\n", 1 << 30), 640);
        assert_eq!(mebibytes("memory/memory.limit_in_bytes", "1073741824\n", 2 << 30), 40);
        assert_eq!(mebibytes("memory.max", "max\n", 1 << 30), 160);
        assert_eq!(mebibytes("memory/memory.limit_in_bytes", "9223372036854771712\n", 0), 160);
    }
}
