//! The failures that several parts of consensus give.

use quorate_model::{Failure, Reason};

/// The request was not applied, and another try may succeed.
pub(crate) fn not_leading() -> Failure {
    Failure::new(Reason::NoMajority, "the lead has changed, or the leader has no majority")
}

pub(crate) fn lost_track() -> Failure {
    Failure::new(Reason::NoMajority, "the lead changed while the request was under way").unknown()
}

pub(crate) fn overloaded() -> Failure {
    Failure::new(Reason::Overloaded, "too many transactions are waiting; try again later")
}

pub(crate) fn dropped() -> Failure {
    Failure::new(Reason::UnknownRelation, "a relation that the request names has been dropped")
}

pub(crate) fn garbled() -> Failure {
    Failure::new(Reason::Internal, "a peer's message makes no sense here").unknown()
}

/// Raft can't go on, or can't answer.
pub(crate) fn stopped(why: impl std::fmt::Display) -> Failure {
    Failure::new(Reason::NoMajority, why.to_string())
}
