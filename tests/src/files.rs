//! Directories as a whole, and damage to their files.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Every file below `directory`, sorted. A running server may remove some at any time.
pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = entries
        .flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] })
        .collect();
    files.sort();
    files
}

/// The room that `files` take on the disk, which leaves out the holes in sparse ones.
pub fn used_bytes(files: impl IntoIterator<Item = PathBuf>) -> u64 {
    files.into_iter().flat_map(fs::metadata).map(|file| file.blocks() * 512).sum()
}

/// Makes `to` a copy of `from`, in place of whatever it was. Sparse files stay sparse.
pub fn copy_directory(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

/// In place, so that a server that has the file open sees it.
pub fn flip_bit(path: &Path, bit: u64) {
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, bit / 8).unwrap();
    file.write_all_at(&[byte[0] ^ 1 << (bit % 8)], bit / 8).unwrap();
}
