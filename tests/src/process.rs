//! A program that runs in the background.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::{PATIENCE, eventually};

/// A child process, which is killed when this is dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Its stdout and stderr are appended to `log`.
    pub fn spawn(command: Command, log: &Path) -> Self {
        Self::spawn_with_stderr(command, log, append_to(log))
    }

    pub(crate) fn spawn_with_stderr(
        mut command: Command,
        log: &Path,
        stderr: impl Into<Stdio>,
    ) -> Self {
        command.stdin(Stdio::null()).stdout(append_to(log)).stderr(stderr);
        Self { child: command.spawn().unwrap(), log: log.into() }
    }

    pub fn log(&self) -> String {
        read_log(&self.log)
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        assert!(self.is_running(), "the process has ended:\n{}", self.log());
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGSTOP, and waits until every thread has heard it.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        let (threads, began) = (format!("/proc/{}/task", self.child.id()), Instant::now());
        let runs = |thread: fs::DirEntry| {
            let stat = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
            stat.rsplit_once(") ").is_some_and(|(_, state)| !state.starts_with(['T', 't', 'Z']))
        };
        while fs::read_dir(&threads).unwrap().flatten().any(runs) {
            assert!(began.elapsed() < PATIENCE, "the process does not stop");
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Waits for it to end.
    pub async fn ended(&mut self) -> ExitStatus {
        eventually("a process ends", async || self.child.try_wait().unwrap().ok_or("running")).await
    }

    /// How many processes it has started, and not waited for.
    pub fn children(&self) -> usize {
        let all = std::fs::read_dir("/proc").expect("this is Linux").flatten();
        let statuses = all.flat_map(|entry| std::fs::read_to_string(entry.path().join("status")));
        statuses.filter(|status| status.contains(&format!("PPid:\t{}\n", self.child.id()))).count()
    }

    /// Its resident memory now.
    pub fn rss_bytes(&self) -> u64 {
        self.memory_bytes("VmRSS:").expect("the process has ended")
    }

    /// The most resident memory that it has had. The kernel's count is rough, so a later reading
    /// can be a little lower.
    pub fn peak_rss_bytes(&self) -> u64 {
        self.last_peak_rss_bytes().expect("the process has ended")
    }

    /// The same, unless it has just ended.
    pub fn last_peak_rss_bytes(&self) -> Option<u64> {
        self.memory_bytes("VmHWM:")
    }

    /// The processor time that it has used, in user space and in the kernel.
    pub fn cpu_time(&self) -> Duration {
        cpu_time_of(self.child.id())
    }

    pub fn disk_traffic(&self) -> DiskTraffic {
        disk_traffic_of(self.child.id())
    }

    fn memory_bytes(&self, field: &str) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        let kib = line?.trim().trim_end_matches(" kB");
        Some(kib.parse::<u64>().unwrap() * 1024)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// The processor time that a process has used, with that of its threads that have ended.
pub fn cpu_time_of(pid: u32) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
    // The kernel counts in hundredths of a second here, whatever its own tick.
    Duration::from_millis(
        10 * fields.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum::<u64>(),
    )
}

/// What a process has had the system read from disks, and write to them.
pub struct DiskTraffic {
    pub read_bytes: u64,
    pub written_bytes: u64,
}

pub fn disk_traffic_of(pid: u32) -> DiskTraffic {
    let counts = fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
    let count =
        |name| counts.lines().find_map(|line| line.strip_prefix(name)?.parse().ok()).unwrap();
    DiskTraffic { read_bytes: count("read_bytes: "), written_bytes: count("write_bytes: ") }
}

pub(crate) fn append_to(path: &Path) -> File {
    File::options().create(true).append(true).open(path).unwrap()
}

pub(crate) fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}
