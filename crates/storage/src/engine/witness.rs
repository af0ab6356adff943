//! A count of the synced commits, kept outside the engine.
//!
//! A journal whose end is missing or garbled looks like one that a crash cut short. The
//! witness is written after each sync, so a store whose own count is behind it has lost data. It is
//! not itself synced: after a power cut it may lag, which only leaves the check to the peers.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

pub(super) struct Witness(File);

impl Witness {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        File::options().read(true).write(true).create(true).truncate(false).open(path).map(Self)
    }

    /// Zero if the file is new or torn.
    pub(super) fn read(&self) -> u64 {
        let mut words = [[0; 8]; 2];
        let sound = self.0.read_exact_at(words.as_flattened_mut(), 0).is_ok();
        if sound && xxh3_64(&words[0]).to_le_bytes() == words[1] {
            u64::from_le_bytes(words[0])
        } else {
            0
        }
    }

    pub(super) fn write(&self, commits: u64) -> io::Result<()> {
        let count = commits.to_le_bytes();
        self.0.write_all_at([count, xxh3_64(&count).to_le_bytes()].as_flattened(), 0)
    }
}
