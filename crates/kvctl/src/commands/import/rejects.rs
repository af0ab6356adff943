//! Bad rows as they were written, under the file's header, so that they can be mended and imported.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use crate::failure::{Failure, Result};
use crate::input::RowReader;

const BYTE_ORDER_MARK: &str = "\u{feff}";

pub struct Rejects {
    pub name: String,
    /// Unbuffered, since an interruption ends the process at once.
    file: File,
    started: bool,
}

impl Rejects {
    pub fn create(path: &Path, input: &Path) -> Result<Self> {
        let name = path.display().to_string();
        if is_same_file(path, input) {
            return Err(Failure::bad_input(format!(
                "--rejects {name} would overwrite the file to import"
            )));
        }
        let file = File::create(path).map_err(|error| Failure::of_file(&name, &error))?;
        Ok(Self { name, file, started: false })
    }

    pub fn push(&mut self, row: &[u8], reader: &RowReader) -> Result {
        let mut bytes = Vec::new();
        if !std::mem::replace(&mut self.started, true) {
            // The rows are UTF-8 by now, and a mark outranks the --encoding of the first import.
            if reader.text.is_recoded() {
                bytes.extend(BYTE_ORDER_MARK.bytes());
            }
            bytes.extend(reader.header().into_iter().flat_map(|line| &line.bytes));
        }
        bytes.extend(row);
        if !row.ends_with(b"\n") && !row.ends_with(b"\r") {
            bytes.push(b'\n');
        }
        self.file.write_all(&bytes).map_err(|error| Failure::of_file(&self.name, &error))
    }
}

#[cfg(unix)]
fn is_same_file(path: &Path, input: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;

    let input = if input == Path::new("-") { Path::new("/dev/stdin") } else { input };
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    path.is_file() && identity(path) == identity(input)
}

#[cfg(not(unix))]
fn is_same_file(path: &Path, input: &Path) -> bool {
    path.is_file() && path.canonicalize().ok() == input.canonicalize().ok()
}
