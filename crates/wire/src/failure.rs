//! Failures on the wire, with their outcome intact.

use prost::Message;
use quorate_model::{CopyCount, Failure, Outcome, Reason};
use tonic::{Code, Status};
use tonic_types::pb;

use crate::v1;

const FAILURE_URL: &str = "type.googleapis.com/quorate.v1.Failure";
const ERROR_INFO_URL: &str = "type.googleapis.com/google.rpc.ErrorInfo";
/// Clients cap a call's trailers at 8 KiB, and the message stands in them three times.
const MESSAGE_BYTES: usize = 900;

const REASONS: [(Reason, v1::Reason, Code); 16] = [
    (Reason::BadInput, v1::Reason::BadInput, Code::InvalidArgument),
    (Reason::LimitExceeded, v1::Reason::LimitExceeded, Code::InvalidArgument),
    (Reason::UnknownRelation, v1::Reason::UnknownRelation, Code::NotFound),
    (Reason::AlreadyExists, v1::Reason::AlreadyExists, Code::AlreadyExists),
    (Reason::RelationChanged, v1::Reason::RelationChanged, Code::FailedPrecondition),
    (Reason::TooFewCopies, v1::Reason::TooFewCopies, Code::Unavailable),
    (Reason::Overloaded, v1::Reason::Overloaded, Code::ResourceExhausted),
    (Reason::Timeout, v1::Reason::Timeout, Code::DeadlineExceeded),
    (Reason::Clock, v1::Reason::Clock, Code::Unavailable),
    (Reason::DiskFull, v1::Reason::DiskFull, Code::ResourceExhausted),
    (Reason::NotReady, v1::Reason::NotReady, Code::Unavailable),
    (Reason::NoMajority, v1::Reason::NoMajority, Code::Unavailable),
    (Reason::Unauthenticated, v1::Reason::Unauthenticated, Code::Unauthenticated),
    (Reason::Denied, v1::Reason::Denied, Code::PermissionDenied),
    (Reason::Internal, v1::Reason::Internal, Code::Internal),
    (Reason::Gap, v1::Reason::Gap, Code::OutOfRange),
];

fn on_the_wire(reason: Reason) -> (v1::Reason, Code) {
    let row = REASONS.into_iter().find(|row| row.0 == reason);
    row.map_or((v1::Reason::Internal, Code::Internal), |(_, reason, code)| (reason, code))
}

/// Stands in for a reason of a later release, and asks the same of the caller.
fn nearest_reason(code: Code) -> Reason {
    match code {
        Code::InvalidArgument
        | Code::NotFound
        | Code::AlreadyExists
        | Code::FailedPrecondition
        | Code::OutOfRange => Reason::BadInput,
        Code::Unauthenticated => Reason::Unauthenticated,
        Code::PermissionDenied => Reason::Denied,
        _ => Reason::Internal,
    }
}

impl From<CopyCount> for v1::CopyCount {
    fn from(CopyCount { dc, copies, needed, reached, note }: CopyCount) -> Self {
        Self { dc, copies, needed, reached, note }
    }
}

impl From<v1::CopyCount> for CopyCount {
    fn from(v1::CopyCount { dc, copies, needed, reached, note }: v1::CopyCount) -> Self {
        Self { dc, copies, needed, reached, note }
    }
}

impl From<Failure> for v1::Failure {
    fn from(failure: Failure) -> Self {
        let outcome = match failure.outcome {
            Outcome::NotApplied => v1::Outcome::NotApplied,
            Outcome::Unknown => v1::Outcome::Unknown,
        };
        let (reason, code) = on_the_wire(failure.reason);
        Self {
            reason: reason.into(),
            code: code.into(),
            outcome: outcome.into(),
            message: failure.message.clone(),
            needed: failure.needed,
            copies: failure.copies.iter().cloned().map(Into::into).collect(),
        }
    }
}

impl From<v1::Failure> for Failure {
    fn from(wire: v1::Failure) -> Self {
        let reason = REASONS
            .into_iter()
            .find(|row| row.1 == wire.reason())
            .map_or_else(|| nearest_reason(wire.code.into()), |row| row.0);
        let not_applied = wire.outcome() == v1::Outcome::NotApplied;
        let mut failure = Self::new(reason, wire.message);
        failure.needed = wire.needed;
        failure.copies = wire.copies.into_iter().map(Into::into).collect();
        if not_applied { failure } else { failure.unknown() }
    }
}

pub fn status_from_failure(mut failure: Failure) -> Status {
    let cut = failure.message.floor_char_boundary(MESSAGE_BYTES);
    failure.message.truncate(cut);
    let note_bytes = MESSAGE_BYTES / failure.copies.len().max(1);
    for count in &mut failure.copies {
        count.note.truncate(count.note.floor_char_boundary(note_bytes));
    }
    let (reason, code) = on_the_wire(failure.reason);
    let wire = v1::Failure::from(failure);
    let info = pb::ErrorInfo {
        reason: reason.as_str_name().trim_start_matches("REASON_").to_owned(),
        domain: "quorate".to_owned(),
        metadata: [(
            "outcome".to_owned(),
            wire.outcome().as_str_name().trim_start_matches("OUTCOME_").to_owned(),
        )]
        .into(),
    };
    let details = [(ERROR_INFO_URL, info.encode_to_vec()), (FAILURE_URL, wire.encode_to_vec())]
        .map(|(url, value)| prost_types::Any { type_url: url.to_owned(), value });
    let status = pb::Status { code: code.into(), message: wire.message, details: details.into() };
    let details = status.encode_to_vec();
    Status::with_details(code, status.message, details.into())
}

/// The failure that a server put in `status`. Without one, a write's outcome is unknown.
pub fn failure_from_status(status: &Status) -> Option<Failure> {
    let details = pb::Status::decode(status.details()).ok()?.details;
    let detail = details.into_iter().find(|detail| detail.type_url == FAILURE_URL)?;
    v1::Failure::decode(&*detail.value).ok().map(Into::into)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reason_and_outcome_survives_a_status() {
        for (reason, ..) in REASONS {
            for mut failure in [Failure::new(reason, "why"), Failure::new(reason, "why").unknown()]
            {
                failure.needed = 2;
                failure.copies = vec![CopyCount {
                    dc: "eu".into(),
                    copies: 3,
                    needed: 2,
                    reached: 1,
                    note: "x".into(),
                }];
                assert_eq!(
                    failure_from_status(&status_from_failure(failure.clone())),
                    Some(failure)
                );
            }
        }
    }

    #[test]
    fn a_reason_of_a_later_release_is_sorted_by_its_code() {
        let sorted = |known| {
            let later = v1::Failure { reason: 77, ..Failure::new(known, "why").into() };
            Failure::from(later).reason
        };
        assert_eq!(sorted(Reason::RelationChanged), Reason::BadInput);
        assert_eq!(sorted(Reason::Denied), Reason::Denied);
        assert_eq!(sorted(Reason::DiskFull), Reason::Internal);
    }

    #[test]
    fn an_outcome_that_is_not_stated_is_unknown() {
        assert_eq!(failure_from_status(&Status::unavailable("connection reset")), None);
        assert_eq!(
            Failure::from(v1::Failure { outcome: 77, ..Default::default() }).outcome,
            Outcome::Unknown
        );
    }
}
