//! Bad rows as they were written, under the file's header, so that they can be mended and imported.

use std::io::Write;
use std::path::Path;

use crate::failure::{Failure, Result};
use crate::input::RowReader;
use crate::output::destination;

const BYTE_ORDER_MARK: &str = "\u{feff}";

pub struct Rejects {
    pub name: String,
    pub is_stdout: bool,
    file: Box<dyn Write>,
    started: bool,
}

impl Rejects {
    pub fn create(path: &Path, input: &Path) -> Result<Self> {
        let is_stdout = destination::is_stdout(path);
        let name = if is_stdout { "stdout".to_owned() } else { path.display().to_string() };
        if is_same_file(path, input) {
            return Err(Failure::bad_input(format!(
                "--rejects {name} would overwrite the file to import"
            )));
        }
        let file = destination::create(path).map_err(|error| Failure::of_file(&name, &error))?;
        Ok(Self { name, is_stdout, file, started: false })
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
        // An interruption ends the process at once, so nothing may wait in a buffer.
        let written = self.file.write_all(&bytes).and_then(|()| self.file.flush());
        written.map_err(|error| Failure::of_file(&self.name, &error))
    }
}

#[cfg(unix)]
fn is_same_file(path: &Path, input: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;

    let input = if input == Path::new("-") { Path::new("/dev/stdin") } else { input };
    let path = if path == Path::new("-") { Path::new("/dev/stdout") } else { path };
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    path.is_file() && identity(path) == identity(input)
}

#[cfg(not(unix))]
fn is_same_file(path: &Path, input: &Path) -> bool {
    path.is_file() && path.canonicalize().ok() == input.canonicalize().ok()
}
