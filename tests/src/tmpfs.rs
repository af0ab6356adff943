//! A small file system that a test can fill.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{FallocateFlags, fallocate, statvfs};

pub struct Tmpfs(PathBuf);

impl Tmpfs {
    /// Makes the directory, and mounts one there. Only root may, so others get `None`.
    pub fn mount(path: &Path, size_mib: usize) -> Option<Self> {
        fs::create_dir_all(path).unwrap();
        let (mut mount, size) = (Command::new("mount"), format!("size={size_mib}m"));
        let output = mount.args(["-t", "tmpfs", "-o", &size, "tmpfs"]).arg(path).output();
        output.ok()?.status.success().then(|| Self(path.into()))
    }

    /// Takes all that is free but `left_bytes`, with a file of its own.
    pub fn fill(&self, left_bytes: usize) {
        let ballast =
            File::options().append(true).create(true).open(self.0.join("ballast")).unwrap();
        // The server may take some between the look and the taking.
        while let Some(excess) = self.free_bytes().checked_sub(left_bytes as u64).filter(|&n| n > 0)
        {
            fallocate(&ballast, FallocateFlags::empty(), ballast.metadata().unwrap().len(), excess)
                .ok();
        }
    }

    pub fn make_room(&self) {
        fs::remove_file(self.0.join("ballast")).unwrap();
    }

    fn free_bytes(&self) -> u64 {
        let disk = statvfs(&self.0).unwrap();
        disk.f_bavail * disk.f_frsize
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.0).status().ok();
    }
}
