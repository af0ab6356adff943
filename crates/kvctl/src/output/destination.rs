//! A file that a command is told to write, which may be stdout under another name.
//!
//! A command whose file is stdout prints nothing else there.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

/// True of `-`, /dev/stdout, and any other path to what stdout is open on.
pub fn is_stdout(path: &Path) -> bool {
    path == "-" || leads_to_stdout(path)
}

/// Stdout is not opened again, which would truncate a file that it appends to, and fail on a socket.
pub fn create(path: &Path) -> io::Result<Box<dyn Write>> {
    Ok(if is_stdout(path) { Box::new(io::stdout()) } else { Box::new(File::create(path)?) })
}

#[cfg(unix)]
fn stdout_file() -> io::Result<File> {
    use std::os::fd::AsFd;

    io::stdout().as_fd().try_clone_to_owned().map(File::from)
}

#[cfg(unix)]
fn leads_to_stdout(path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;

    match (path.metadata(), stdout_file().and_then(|file| file.metadata())) {
        (Ok(named), Ok(stdout)) => (named.dev(), named.ino()) == (stdout.dev(), stdout.ino()),
        _ => false,
    }
}

/// If stdout is a regular file, lets only its owner read it, and gives it.
#[cfg(unix)]
pub fn make_stdout_private() -> Option<File> {
    use std::os::unix::fs::PermissionsExt;

    let file = stdout_file().ok().filter(|file| file.metadata().is_ok_and(|it| it.is_file()))?;
    // Another user's file keeps the mode that its owner chose.
    file.set_permissions(PermissionsExt::from_mode(0o600)).ok();
    Some(file)
}

#[cfg(not(unix))]
fn leads_to_stdout(_: &Path) -> bool {
    false
}

#[cfg(not(unix))]
pub fn make_stdout_private() -> Option<File> {
    None
}
