//! How a command ends when it does not simply succeed.

use std::fmt::Display;
use std::io;

use quorate_client::{Error, ErrorKind, Reason};

use crate::output::say;

pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

/// The exit codes, which scripts rely on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    /// No such key, or a condition was false.
    No = 1,
    BadInput = 2,
    Unavailable = 3,
    Unknown = 4,
    Denied = 5,
    /// A check ran out of time or memory.
    Undecided = 6,
    /// A long job was partly done, or a local file failed.
    Partial = 7,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
}

impl Failure {
    pub fn new(exit: Exit, message: impl Display) -> Self {
        Self { exit, message: message.to_string() }
    }

    pub fn bad_input(message: impl Display) -> Self {
        Self::new(Exit::BadInput, message)
    }

    /// The failure of a request that changes something, which must say what became of it.
    pub fn of_write(error: Error) -> Self {
        match error.kind() {
            ErrorKind::NotApplied => Self::from(error).within("write not applied"),
            ErrorKind::Unknown => Self::from(error).within("write outcome unknown"),
            _ => error.into(),
        }
    }

    /// The same, for a command that takes `--request-id`.
    pub fn of_repeatable(error: Error) -> Self {
        match error.request_id().map(str::to_owned) {
            Some(id) => Self::of_write(error).and(format!(
                "for an hour it is safe to run it again with --request-id {id}; it takes effect once"
            )),
            None => Self::of_write(error),
        }
    }

    pub fn of_file(name: impl Display, error: &io::Error) -> Self {
        Self::new(Exit::Partial, format!("{name}: {error}"))
    }

    /// A reader that has seen enough, as `head` has, is no failure.
    pub fn of_stdout(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new(Exit::Done, ""),
            _ => Self::of_file("can't write to stdout", &error),
        }
    }

    #[must_use]
    pub fn within(self, place: impl Display) -> Self {
        Self::new(self.exit, format!("{place}: {}", self.message))
    }

    /// Adds a line that says how far the command got, or what to try.
    #[must_use]
    pub fn and(self, line: impl Display) -> Self {
        Self::new(self.exit, format!("{}\n  {line}", self.message))
    }

    /// The same failure, after a long job has done some of its work.
    #[must_use]
    pub fn partial(self, how_far: impl Display) -> Self {
        match self.exit {
            Exit::Done => self,
            _ => Self { exit: Exit::Partial, ..self.and(how_far) },
        }
    }

    /// Prints it, and gives its exit code.
    pub fn report(self) -> u8 {
        match self.exit {
            Exit::Done => {}
            Exit::No | Exit::Undecided => say(self.message),
            _ => say(format!("error: {}", self.message)),
        }
        self.exit as u8
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match error.kind() {
            _ if error.reason() == Reason::Gap => Exit::No,
            ErrorKind::BadInput => Exit::BadInput,
            ErrorKind::NotApplied => Exit::Unavailable,
            ErrorKind::Denied => Exit::Denied,
            _ => Exit::Unknown,
        };
        let mut failure = Self::new(exit, &error);
        // Only where the logs may know more than the message does.
        if let Some(id) = error.trace_id().filter(|_| {
            exit == Exit::Unknown || matches!(error.reason(), Reason::Timeout | Reason::Internal)
        }) {
            failure = failure.and(format!("its trace id is {id}"));
        }
        match error.reason() {
            Reason::Unauthenticated => failure.and("give a token with --token or KVCTL_TOKEN"),
            Reason::Unreachable if exit == Exit::Unavailable && is_about_tls(&failure.message) => {
                failure.and("a cluster with TLS needs its ca.pem in --cacert or KVCTL_CACERT, and one without needs neither set")
            }
            Reason::Unreachable if exit == Exit::Unavailable => {
                failure.and("check --endpoint, or start a local cluster with `quorate dev`")
            }
            _ => failure,
        }
    }
}

fn is_about_tls(message: &str) -> bool {
    ["certificate", "corrupt message"].iter().any(|words| message.contains(words))
}

impl From<quorate_model::Failure> for Failure {
    fn from(refusal: quorate_model::Failure) -> Self {
        Self::bad_input(refusal)
    }
}
