//! The real storage engine against a plain map, while each of its steps fails, and each file is damaged.

use std::fs;
use std::process::Command;

use quorate_storage::{Disk, StoreError};
use quorate_tests::engine_model::{COMMITS, check, disk};
use quorate_tests::{Shim, StepFault, built, copy_directory, files_under, flip_bit};
use tempfile::TempDir;

/// Runs the workload with a fault at each write, sync and rename in turn.
fn at_each_step(fault: StepFault) {
    for step in 1.. {
        let root = TempDir::new().unwrap();
        let directory = root.path().canonicalize().unwrap().join("store");
        fs::create_dir(&directory).unwrap();
        let (shim, mut command) =
            (Shim::new(directory.clone()), Command::new(built("engine-under-test")));
        shim.inject_at_step(fault, step);
        shim.preload(&mut command);
        let output = command.arg(&directory).output().unwrap();
        let cut_off = fault == StepFault::IsCutOff && shim.has_reached_step();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(
            output.status.code(),
            Some(if cut_off { 99 } else { 0 }),
            "step {step}: {stderr}"
        );

        if step % 2 == 0 {
            shim.discard_unsynced(&directory);
        }
        let stdout = String::from_utf8(output.stdout).unwrap();
        let acknowledged = stdout.lines().last().map_or(0, |line| line.parse().unwrap());
        let opened = disk(&directory).open().unwrap_or_else(|why| panic!("step {step}: {why}"));
        assert!(!opened.lost_data && opened.engine.commits() >= acknowledged, "step {step}");
        check(&*opened.engine).unwrap();
        if !shim.has_reached_step() {
            return assert!(step > 5 * COMMITS as i64, "the workload took only {step} steps");
        }
    }
}

#[test]
fn a_step_that_fails_loses_nothing() {
    at_each_step(StepFault::Fails);
}

#[test]
fn a_step_that_finds_no_room_loses_nothing() {
    at_each_step(StepFault::FindsNoRoom);
}

#[test]
fn a_crash_at_any_step_loses_nothing() {
    at_each_step(StepFault::IsCutOff);
}

#[test]
fn a_flipped_bit_in_any_file_is_noticed_or_harmless() {
    let root = TempDir::new().unwrap();
    let [sound, damaged] = ["sound", "damaged"].map(|name| root.path().join(name));
    fs::create_dir(&sound).unwrap();
    assert!(
        Command::new(built("engine-under-test")).arg(&sound).output().unwrap().status.success()
    );
    // A clean opening leaves only the files that the store relies on.
    drop(disk(&sound).open().unwrap());
    let (mut random, mut noticed) = (fastrand::Rng::with_seed(1), Vec::new());

    for file in files_under(&sound) {
        let name = file.strip_prefix(&sound).unwrap();
        let bytes = fs::read(&file).unwrap().len() as u64;
        for _ in 0..if bytes == 0 { 0 } else { 24 } {
            copy_directory(&sound, &damaged);
            let bit = random.u64(..8 * bytes);
            flip_bit(&damaged.join(name), bit);
            let whole = disk(&damaged).open().and_then(|opened| {
                if opened.lost_data {
                    return Ok(false);
                }
                assert_eq!(opened.engine.commits(), COMMITS, "{name:?}, bit {bit}");
                check(&*opened.engine).map(|()| true)
            });
            match whole {
                Ok(true) => {}
                Ok(false) | Err(StoreError::Damaged(_)) => noticed.push(name.to_owned()),
                Err(other) => panic!("{name:?}, bit {bit}: {other}"),
            }
        }
    }
    for kind in ["db/tree/current", "db/tree/v", "db/tree/tables/"] {
        assert!(noticed.iter().any(|name| name.to_str().unwrap().starts_with(kind)), "{kind}");
    }
}
