//! A fake wall clock and a faulty disk for an unchanged server, through `shim.c`.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::SystemTime;

use crate::files_under;

// Where the fields of `control` in shim.c are.
const OFFSET_NS: u64 = 0;
const STILL_AT_NS: u64 = 8;
const SYNCS_TO_FAIL: u64 = 16;
const FULL: u64 = 24;
const FAULT: u64 = 32;
const STEPS_LEFT: u64 = 40;
const STEP_FAULT: u64 = 48;
const SYNC_UNDER: u64 = 56;
const FULL_UNDER: u64 = SYNC_UNDER + PATH_BYTES;
const FAULT_UNDER: u64 = FULL_UNDER + PATH_BYTES;
const PATH_BYTES: u64 = 2048;

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    // Beside the test, since the temporary directory may forbid running code.
    let library = std::env::current_exe().unwrap().with_file_name("quorate-shim.so");
    let staging = tempfile::tempdir_in(library.parent().unwrap()).unwrap();
    let [source, built] = ["shim.c", "shim.so"].map(|name| staging.path().join(name));
    fs::write(&source, include_str!("shim.c")).unwrap();
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", "-O1", "-o"]).args([&built, &source]).arg("-ldl");
    assert!(cc.status().expect("a C compiler is installed").success());
    fs::rename(built, &library).unwrap();
    library
});

/// A fault that lasts until it is mended.
#[derive(Clone, Copy)]
pub enum DiskFault {
    SyncsHang = 1,
    /// Only the writes of compaction do.
    CompactionHangs,
    ReadsFail,
    OpensAreDenied,
}

/// A fault of one write, sync or rename.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StepFault {
    Fails = 1,
    FindsNoRoom,
    /// The process ends there, with the code 99.
    IsCutOff,
}

/// The controls of one server's clock and disk. They act at once, and outlast its restarts.
pub struct Shim {
    control: File,
    stem: PathBuf,
}

impl Shim {
    /// Its files are `stem` with an extension.
    pub fn new(stem: PathBuf) -> Self {
        let control = File::create_new(stem.with_extension("control")).unwrap();
        control.set_len(FAULT_UNDER + PATH_BYTES).unwrap();
        Self { control, stem }
    }

    pub fn preload(&self, command: &mut Command) {
        command.env("LD_PRELOAD", &*LIBRARY);
        command.env("SHIM_CONTROL", self.stem.with_extension("control"));
        command.env("SHIM_TRACE", self.stem.with_extension("trace"));
    }

    fn set(&self, field: u64, value: i64) {
        self.control.write_all_at(&value.to_ne_bytes(), field).unwrap();
    }

    fn get(&self, field: u64) -> i64 {
        let mut bytes = [0; 8];
        self.control.read_exact_at(&mut bytes, field).unwrap();
        i64::from_ne_bytes(bytes)
    }

    fn set_path(&self, field: u64, path: &Path) {
        self.control.write_all_at(format!("{}\0", path.display()).as_bytes(), field).unwrap();
    }

    /// Makes the wall clock run this far ahead of the true time. Zero mends it.
    pub fn set_clock_ahead_s(&self, seconds: i64) {
        self.set(OFFSET_NS, seconds * 1_000_000_000);
        self.set(STILL_AT_NS, 0);
    }

    /// Makes the wall clock stand still.
    pub fn stop_clock_at(&self, time: SystemTime) {
        let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
        self.set(STILL_AT_NS, since_epoch.as_nanos() as i64);
    }

    /// The next `count` syncs of files in `directory` fail with EIO.
    pub fn fail_syncs(&self, directory: &Path, count: i64) {
        self.set_path(SYNC_UNDER, directory);
        self.set(SYNCS_TO_FAIL, count);
    }

    /// How many of those have yet to happen.
    pub fn syncs_to_fail(&self) -> i64 {
        self.get(SYNCS_TO_FAIL).max(0)
    }

    /// For the files whose paths begin with `prefix`, in place of any earlier one.
    pub fn inject(&self, fault: DiskFault, prefix: &Path) {
        self.set_path(FAULT_UNDER, prefix);
        self.set(FAULT, fault as i64);
    }

    pub fn mend_disk(&self) {
        self.set(FAULT, 0);
    }

    /// Steps are counted from 1.
    pub fn inject_at_step(&self, fault: StepFault, step: i64) {
        self.set(STEPS_LEFT, step);
        self.set(STEP_FAULT, fault as i64);
    }

    pub fn has_reached_step(&self) -> bool {
        self.get(STEPS_LEFT) <= 0
    }

    /// Writes to files in `directory` fail with ENOSPC. The disk still claims to have room.
    pub fn fill_disk(&self, directory: &Path) {
        self.set_path(FULL_UNDER, directory);
        self.set(FULL, 1);
    }

    pub fn free_disk(&self) {
        self.set(FULL, 0);
    }

    /// Undoes every write that no sync has covered. Names of files are left as they are.
    pub fn discard_unsynced(&self, directory: &Path) {
        let trace = self.stem.with_extension("trace");
        let mut unsynced: HashMap<u64, Vec<[u64; 3]>> = HashMap::new();
        for event in fs::read(&trace).unwrap_or_default().as_chunks::<8>().0.as_chunks::<4>().0 {
            let [at_ns, inode, offset, length] = event.map(u64::from_ne_bytes);
            let writes = unsynced.entry(inode).or_default();
            match length {
                0 => writes.retain(|&[written_ns, ..]| written_ns > at_ns),
                _ => writes.push([at_ns, offset, length]),
            }
        }
        for path in files_under(directory) {
            let file = File::options().write(true).open(path).unwrap();
            let writes = unsynced.remove(&file.metadata().unwrap().ino()).unwrap_or_default();
            for [_, offset, length] in writes.into_iter().rev() {
                let size = file.metadata().unwrap().len();
                if offset + length >= size {
                    file.set_len(offset.min(size)).unwrap();
                } else {
                    file.write_all_at(&vec![0; length as usize], offset).unwrap();
                }
            }
        }
        fs::write(trace, []).unwrap();
    }
}
