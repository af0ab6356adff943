//! One contract for the real engine and its twin, and the rules of a node on either.

mod engine;
mod node;

use std::time::{Duration, Instant};

use quorate_storage::Disk;
use quorate_storage::engine::{FileDisk, MemoryDisk};

/// Runs a test on each kind of disk. It is given a way to reach the same disk again and again.
fn on_each_disk(test: impl Fn(&dyn Fn() -> Box<dyn Disk>)) {
    let memory = MemoryDisk::default();
    test(&|| Box::new(memory.clone()));
    let directory = tempfile::tempdir().unwrap();
    test(&|| Box::new(FileDisk::new(directory.path().into(), 16 << 20)));
}

fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(10));
    }
}
