//! Runs the engine's seeded workload in a directory, and prints the number of each acknowledged commit.
//!
//! After a failure it opens the store again, as a node would. It panics at any loss.

use std::path::PathBuf;
use std::time::Duration;

use quorate_storage::{Disk, StoreError};
use quorate_tests::engine_model::{COMMITS, check, commit_next, disk};

fn main() {
    let directory = PathBuf::from(std::env::args_os().nth(1).expect("a directory"));
    let mut acknowledged = 0;
    while acknowledged < COMMITS {
        let opened = match disk(&directory).open() {
            Err(StoreError::Damaged(why)) => panic!("a failed write made damage: {why}"),
            Err(_) => continue,
            Ok(opened) => opened,
        };
        let engine = opened.engine;
        assert!(!opened.lost_data && engine.commits() >= acknowledged, "it has lost a commit");
        check(&*engine).expect("no read fails");

        while acknowledged < COMMITS {
            match commit_next(&*engine) {
                Ok(()) => acknowledged = engine.commits(),
                Err(StoreError::Full) => continue,
                Err(_) => break,
            }
            println!("{acknowledged}");
            // Its workers get their turn, so that their steps are among those that fail.
            if acknowledged.is_multiple_of(8) {
                engine.reclaim();
                std::thread::sleep(Duration::from_millis(8));
            }
        }
        check(&*engine).expect("no read fails");
    }
}
