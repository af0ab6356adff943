//! When the process may use transparent huge pages.
//!
//! They make writes about a tenth faster, and cost some 30 MiB. So they are used only while the
//! process is neither idle nor near its budget.

use std::time::Duration;

use tokio::time::sleep;

const IDLE_BYTES: usize = 32 << 20;
const INTERVAL: Duration = Duration::from_millis(200);

/// It only concerns memory that is first touched afterwards.
pub fn allow(allowed: bool) {
    #[cfg(target_os = "linux")]
    rustix::thread::disable_transparent_huge_pages(!allowed).ok();
}

/// Ends at once on a system that does not tell a process its size.
pub async fn govern(budget_bytes: usize) {
    while let Some(bytes) = resident_bytes() {
        allow((IDLE_BYTES..budget_bytes / 2).contains(&bytes));
        sleep(INTERVAL).await;
    }
}

fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    kib.trim().strip_suffix(" kB")?.parse().ok().map(|kib: usize| kib << 10)
}
