//! Why the program fails.

use std::io;
use std::path::Path;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The flags, the cluster file or the directory are wrong. Nothing was changed.
    #[error("{0}")]
    Refused(String),
    /// A running server was needed, and nothing was changed.
    #[error("{0}")]
    Unavailable(String),
    /// A running server may have made the change.
    #[error("{0}")]
    Unknown(String),
    /// A local file failed.
    #[error("{0}")]
    Broken(String),
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Broken(format!("{}: {error}", path.display()))
    }

    pub(crate) fn exit_code(&self) -> u8 {
        match self {
            Self::Refused(_) => 2,
            Self::Unavailable(_) => 3,
            Self::Unknown(_) => 4,
            Self::Broken(_) => 7,
        }
    }
}
