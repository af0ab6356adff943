//! Errors, sorted by what the caller must do.

use std::fmt;

use quorate_model as model;
use quorate_wire::v1;
use tonic::Code;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What became of a request that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is wrong, and changed nothing. Sending it again won't help.
    BadInput,
    /// The cluster could not serve it now, and nothing was stored. It is safe to send again.
    NotApplied,
    /// The write may have taken effect, or may still do so. A read never fails this way.
    Unknown,
    /// The token is missing, wrong or too narrow. Nothing was changed.
    Denied,
}

/// Why a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// A wrong type, column, policy, predicate, token or option.
    BadInput,
    /// Something is too large. The message names the limit.
    LimitExceeded,
    /// No relation has that name.
    UnknownRelation,
    /// A relation, or a token, already has that name.
    AlreadyExists,
    /// The relation's name now belongs to another, or it has been altered since it was described.
    RelationChanged,
    /// The policy can't be met now. See [`Error::copies`].
    TooFewCopies,
    /// The cluster has more work than it can take.
    Overloaded,
    /// The deadline passed.
    Timeout,
    /// A data centre can't trust its clock, or refused a stamp from the future.
    Clock,
    /// Too many disks are full.
    DiskFull,
    /// The home is starting or stopping.
    NotReady,
    /// The request needs a majority of the data centres.
    NoMajority,
    /// The token is missing or not valid.
    Unauthenticated,
    /// The token does not allow this.
    Denied,
    /// No endpoint answered, or the connection broke.
    Unreachable,
    /// An update kept losing to other writers until its deadline.
    Conflict,
    /// A fault in the server, or a passing cause that this release does not know.
    Internal,
    /// A watch can't go on without missing changes. Start it again, with the initial rows.
    Gap,
}

/// One data centre's part in the tally of a fragment.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CopyCount {
    /// The data centre.
    pub dc: String,
    /// The copies that it is configured to hold.
    pub copies: u32,
    /// What the policy needs from it in particular. Zero if copies anywhere will do.
    pub needed: u32,
    /// The copies that took part or, for a request that was never sent, that could have.
    pub reached: u32,
    /// Why some did not.
    pub note: String,
}

impl CopyCount {
    pub(crate) fn from_wire(wire: v1::CopyCount) -> Self {
        let v1::CopyCount { dc, copies, needed, reached, note } = wire;
        Self { dc, copies, needed, reached, note }
    }
}

/// A failed call. [`kind`](Self::kind) says what became of it, and [`reason`](Self::reason) why.
#[derive(Clone, Debug)]
pub struct Error(Box<Detail>);

#[derive(Clone, Debug)]
struct Detail {
    reason: Reason,
    unknown: bool,
    message: String,
    needed: u32,
    copies: Vec<CopyCount>,
    request_id: Option<String>,
    trace_id: Option<u64>,
}

impl Error {
    /// What became of the request.
    pub fn kind(&self) -> ErrorKind {
        match self.0.reason {
            _ if self.0.unknown => ErrorKind::Unknown,
            Reason::BadInput
            | Reason::LimitExceeded
            | Reason::UnknownRelation
            | Reason::AlreadyExists
            | Reason::RelationChanged
            | Reason::Gap => ErrorKind::BadInput,
            Reason::Unauthenticated | Reason::Denied => ErrorKind::Denied,
            _ => ErrorKind::NotApplied,
        }
    }

    /// Why it failed.
    pub fn reason(&self) -> Reason {
        self.0.reason
    }

    /// The copies that the policy needs in all, if it was not met. Otherwise zero.
    pub fn copies_needed(&self) -> u32 {
        self.0.needed
    }

    /// The tally of a fragment for which the policy was not met.
    pub fn copies(&self) -> &[CopyCount] {
        &self.0.copies
    }

    /// The id of a request whose outcome is unknown, if it had one. Sent again with this id within
    /// the hour, it runs at most once.
    pub fn request_id(&self) -> Option<&str> {
        self.0.request_id.as_deref().filter(|_| self.0.unknown)
    }

    /// The id by which the attempt that failed is found in the data centres' logs, if it has one.
    pub fn trace_id(&self) -> Option<String> {
        self.0.trace_id.map(|id| format!("{id:016x}"))
    }

    pub(crate) fn traced(mut self, trace_id: Option<u64>) -> Self {
        self.0.trace_id = trace_id;
        self
    }

    pub(crate) fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self(Box::new(Detail {
            reason,
            unknown: false,
            message: message.into(),
            needed: 0,
            copies: Vec::new(),
            request_id: None,
            trace_id: None,
        }))
    }

    pub(crate) fn bad_input(message: impl Into<String>) -> Self {
        Self::new(Reason::BadInput, message)
    }

    /// An answer that breaks the protocol says nothing of what the request did.
    pub(crate) fn unexpected_answer() -> Self {
        Self::new(Reason::Internal, "the home's answer does not fit the request").unknown(true)
    }

    pub(crate) fn unknown(mut self, unknown: bool) -> Self {
        self.0.unknown = unknown;
        self
    }

    pub(crate) fn with_request_id(mut self, id: &str) -> Self {
        if self.0.unknown && !id.is_empty() {
            self.0.request_id = Some(id.to_owned());
        }
        self
    }

    pub(crate) fn with_advice(mut self, advice: &str) -> Self {
        self.0.message = format!("{}\n  {advice}", self.0.message);
        self
    }

    pub(crate) fn from_wire(failure: v1::Failure) -> Self {
        Self::from_model(failure.into())
    }

    pub(crate) fn from_model(failure: model::Failure) -> Self {
        let reason = match failure.reason {
            model::Reason::BadInput => Reason::BadInput,
            model::Reason::LimitExceeded => Reason::LimitExceeded,
            model::Reason::UnknownRelation => Reason::UnknownRelation,
            model::Reason::AlreadyExists => Reason::AlreadyExists,
            model::Reason::RelationChanged => Reason::RelationChanged,
            model::Reason::TooFewCopies => Reason::TooFewCopies,
            model::Reason::Overloaded => Reason::Overloaded,
            model::Reason::Timeout => Reason::Timeout,
            model::Reason::Clock => Reason::Clock,
            model::Reason::DiskFull => Reason::DiskFull,
            model::Reason::NotReady => Reason::NotReady,
            model::Reason::NoMajority => Reason::NoMajority,
            model::Reason::Unauthenticated => Reason::Unauthenticated,
            model::Reason::Denied => Reason::Denied,
            model::Reason::Internal => Reason::Internal,
            model::Reason::Gap => Reason::Gap,
        };
        let mut error = Self::new(reason, &failure.message);
        error.0.needed = failure.needed;
        error.0.copies =
            failure.copies.iter().map(|count| CopyCount::from_wire(count.clone().into())).collect();
        error.unknown(failure.outcome == model::Outcome::Unknown)
    }

    /// A status that the server did not explain can come after the request has run.
    pub(crate) fn from_status(status: &tonic::Status, endpoint: &str) -> Self {
        if let Some(failure) = quorate_wire::failure_from_status(status) {
            return Self::from_model(failure).traced(trace_id_in(status.metadata()));
        }
        let cause = match std::error::Error::source(status) {
            Some(source) => root_cause(source),
            None => status.message().to_owned(),
        };
        match status.code() {
            Code::Unauthenticated => Self::new(Reason::Unauthenticated, cause),
            Code::PermissionDenied => Self::new(Reason::Denied, cause),
            Code::Unimplemented => Self::new(
                Reason::Internal,
                format!(
                    "{endpoint} does not offer this call; is it Quorate, and as new as this client?"
                ),
            ),
            Code::DeadlineExceeded => Self::silence(endpoint).unknown(true),
            Code::Cancelled if cause == tonic::TimeoutExpired(()).to_string() => {
                Self::silence(endpoint).unknown(true)
            }
            _ => Self::broken(endpoint, &cause).unknown(true),
        }
    }

    pub(crate) fn silence(endpoint: &str) -> Self {
        Self::new(Reason::Timeout, format!("{endpoint} did not answer within the timeout"))
    }

    pub(crate) fn broken(endpoint: &str, cause: &str) -> Self {
        Self::new(Reason::Unreachable, format!("the connection to {endpoint} broke: {cause}"))
    }
}

pub(crate) fn trace_id_in(metadata: &tonic::metadata::MetadataMap) -> Option<u64> {
    u64::from_str_radix(metadata.get(quorate_wire::TRACE_ID_HEADER)?.to_str().ok()?, 16).ok()
}

/// The outer layers of a transport error only say "transport error".
pub(crate) fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}
