//! What can go wrong with a store, sorted by what must be done about it.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use rustix::io::Errno;

/// A store whose reads have failed this often, with an opening after each, counts as damaged.
pub(crate) const PERSISTENT_READ_ERRORS: u32 = 10;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// Nothing was written, and the store is as it was.
    #[error("the disk is full")]
    Full,
    /// Its buffer can't be emptied for now. Nothing was written, and the store is as it was.
    #[error("writes are held back, since {0}")]
    Congested(String),
    /// The trouble is in its surroundings, such as permissions or a limit on open files.
    #[error("{0}; the disk and the data are sound")]
    Blocked(String),
    /// The disk has failed a read. If that persists, it is damage.
    #[error("a read failed: {0}")]
    Unreadable(String),
    /// What is stored can't be trusted.
    #[error("damaged: {0}")]
    Damaged(String),
    /// What is stored can be trusted, and is not all that it should be.
    #[error("it lacks rows that it once had: {0}")]
    Incomplete(String),
    /// It must be opened again, to find out what it holds.
    #[error("{0}")]
    Failed(String),
}

impl StoreError {
    /// For a file that the store has written, and relies on.
    pub(super) fn reading(error: impl Into<lsm_tree::Error>) -> Self {
        use io::ErrorKind::{InvalidData, IsADirectory, NotFound, UnexpectedEof};
        match error.into() {
            lsm_tree::Error::Io(cause) => match cause.kind() {
                InvalidData | IsADirectory | NotFound | UnexpectedEof => {
                    Self::Damaged(cause.to_string())
                }
                _ => match cause.into() {
                    Self::Failed(why) => Self::Unreadable(why),
                    other => other,
                },
            },
            error => Self::Damaged(error.to_string()),
        }
    }

    /// For a file that nothing relies on yet.
    pub(super) fn writing(error: lsm_tree::Error) -> Self {
        match error {
            lsm_tree::Error::Io(cause) => cause.into(),
            error => Self::Failed(error.to_string()),
        }
    }

    /// Whether a store that has refused a commit for this is as it was.
    pub(crate) fn keeps_it_open(&self) -> bool {
        matches!(self, Self::Full | Self::Congested(_))
    }

    /// Whether the same work may succeed later, on the same opening.
    pub(super) fn passes(&self) -> bool {
        matches!(self, Self::Full | Self::Blocked(_))
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        let remedy = match Errno::from_io_error(&error) {
            Some(Errno::NOSPC | Errno::DQUOT) => return Self::Full,
            Some(Errno::ACCESS | Errno::PERM) => "check the owner and the modes of its files",
            Some(Errno::ROFS) => "its file system must be mounted for writing",
            Some(Errno::MFILE | Errno::NFILE) => "raise the limit on open files",
            Some(Errno::FBIG) => "raise the limit on the size of a file",
            Some(Errno::NOMEM | Errno::AGAIN) => "the system is short of memory or threads",
            _ => return Self::Failed(error.to_string()),
        };
        Self::Blocked(format!("{error}: {remedy}"))
    }
}

/// Makes a failure of a panic, so that the store is opened again rather than left without a worker.
pub(crate) fn unless_it_panics<T>(work: impl FnOnce() -> T) -> Result<T, StoreError> {
    catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| StoreError::Failed("one of its workers panicked; the log says where".into()))
}
