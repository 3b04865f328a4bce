//! How much processor time this process may use, and how much it does. What the system does not say counts as no limit.

use std::fs::read_to_string;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// The processor time that this thread has used.
pub fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

fn process_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

/// The same for all processes that share a kernel, and so its cores, whatever their nodes are called.
pub fn machine() -> u32 {
    let boot = read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, boot.as_bytes()) as u32
}

pub fn machine_cores() -> f64 {
    let stat = read_to_string("/proc/stat").unwrap_or_default();
    let listed = stat.lines().skip(1).filter(|line| line.starts_with("cpu")).count();
    listed.max(threads()) as f64
}

fn threads() -> usize {
    std::thread::available_parallelism().map_or(1, Into::into)
}

/// The cores that this process may use, which a pod's CPU limit may make a fraction.
pub fn allowed_cores() -> f64 {
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    // The count of threads heeds the limit too, but rounds it to a whole number, and has a set of cores in view.
    let whole = threads() as f64;
    limit(Path::new("/sys/fs/cgroup"), &groups).filter(|&limit| limit < whole + 1.0).unwrap_or(whole)
}

/// The tightest limit of this process's control groups and their parents, in either version of those.
fn limit(root: &Path, groups: &str) -> Option<f64> {
    let quota_in = |folder: &Path| {
        let read = |name| read_to_string(folder.join(name)).ok();
        let text = read("cpu.max").or_else(|| Some(read("cpu.cfs_quota_us")? + " " + &read("cpu.cfs_period_us")?))?;
        let mut numbers = text.split_whitespace().map(|number| number.parse::<u64>().ok().filter(|&n| n > 0));
        Some(numbers.next()?? as f64 / numbers.next()?? as f64)
    };
    let of_group = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let mount = match controllers {
            "" => root.into(),
            _ if controllers.split(',').any(|name| name == "cpu") => root.join("cpu"),
            _ => return None,
        };
        // A container sees its own group at the root of the mount.
        let folders = Path::new(path.trim_start_matches('/')).ancestors();
        folders.filter_map(|folder| quota_in(&mount.join(folder))).reduce(f64::min)
    };
    groups.lines().filter_map(of_group).reduce(f64::min)
}

/// Measures how busy the processors are from its start on.
pub struct ProcessorUsage {
    start: Instant,
    process: Duration,
    machine: (u64, u64),
}

impl ProcessorUsage {
    pub fn start() -> Self {
        Self { start: Instant::now(), process: process_time(), machine: machine_ticks() }
    }

    /// The share in use of this process's cores or of the machine's, whichever is more.
    pub fn share(&self) -> f64 {
        self.own_share().max(self.machine_share())
    }

    pub fn own_share(&self) -> f64 {
        process_time().saturating_sub(self.process).div_duration_f64(self.start.elapsed()) / allowed_cores()
    }

    pub fn machine_share(&self) -> f64 {
        let (busy, all) = machine_ticks();
        busy.saturating_sub(self.machine.0) as f64 / all.saturating_sub(self.machine.1).max(1) as f64
    }
}

/// The ticks in which the machine's cores were busy, and all ticks. Work at a low priority gives way, so counts as idle.
fn machine_ticks() -> (u64, u64) {
    const NICE_IDLE_AND_IO_WAIT: [usize; 3] = [1, 3, 4];
    let stat = read_to_string("/proc/stat").unwrap_or_default();
    let ticks: Vec<u64> = stat.split_whitespace().skip(1).take(8).map_while(|ticks| ticks.parse().ok()).collect();
    let all: u64 = ticks.iter().sum();
    (all - NICE_IDLE_AND_IO_WAIT.iter().filter_map(|&column| ticks.get(column)).sum::<u64>(), all)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(groups: &str, files: &[(&str, &str)]) -> Option<f64> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        limit(root.path(), groups)
    }

    #[test]
    fn a_cpu_limit_is_found_in_either_version_of_control_groups() {
        assert_eq!(limit_with("0::/\n", &[("cpu.max", "50000 100000\n")]), Some(0.5));
        assert_eq!(limit_with("0::/\n", &[("cpu.max", "max 100000\n")]), None);
        let nested = [("pod/cpu.max", "150000 100000\n"), ("pod/agent/cpu.max", "max 100000\n")];
        assert_eq!(limit_with("0::/pod/agent\n", &nested), Some(1.5));

        let first_version = "5:memory:/kubepods/a\n4:cpu,cpuacct:/kubepods/a\n";
        let files = |quota| [("cpu/cpu.cfs_quota_us", quota), ("cpu/cpu.cfs_period_us", "100000\n")];
        assert_eq!(limit_with(first_version, &files("25000\n")), Some(0.25));
        assert_eq!(limit_with(first_version, &files("-1\n")), None);
    }
}
