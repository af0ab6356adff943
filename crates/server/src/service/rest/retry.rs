//! A request that is sent again with its id gets its first answer, even if its columns have been altered.
//!
//! Its message changes with the schema, so the service is told to know it by its URL and body. If it
//! can't be translated any more, a *stand-in* goes in its place: a message that needs the same rights
//! and names the same rows to read, with a version of the schema that is out of date. The service never
//! runs such a message, and answers it only from a receipt.

use quorate_consensus::Once;
use quorate_model::{Failure, Outcome, Reason, Relation};
use tonic::Status;

use super::call::Call;
use super::error::{Error, Result};

/// That of a stand-in. It is out of date for every relation that has been altered.
pub const FIRST_VERSION: u32 = 1;

/// As [`Call::request`], for a message that may have a request id.
pub fn request<T>(call: &Call, relations: &[&Relation], message: T) -> tonic::Request<T> {
    let mut request = call.request(message);
    // The service refuses an id that is malformed.
    if let Some(Ok(id)) = call.query.text("request_id").map(str::parse) {
        // A name may pass to another relation, whose columns and rights do not fit the first answer.
        let mut named: Vec<_> = relations.iter().map(|own| (&own.name, own.id.0)).collect();
        named.sort_unstable();
        let head = (call.method.as_str(), named, &call.key, call.query.text("ttl"));
        let mut sent = serde_json::to_vec(&head).expect("it has only strings and numbers");
        sent.extend_from_slice(call.body.text.as_bytes());
        request.extensions_mut().insert(Once::as_sent(id, &sent));
    }
    request
}

/// The message, or else its stand-in with the refusal that holds unless it has run before.
pub fn translated<T>(
    call: &Call,
    relations: &[&Relation],
    message: Result<T, Failure>,
    stand_in: impl FnOnce() -> Result<T, Failure>,
) -> Result<(T, Option<Failure>), Failure> {
    let may_have_run = call.query.text("request_id").is_some()
        && relations.iter().all(|own| own.is_ordered())
        && relations.iter().any(|own| own.schema.version > FIRST_VERSION);
    match message {
        Ok(message) => Ok((message, None)),
        Err(refusal) => match may_have_run.then(stand_in) {
            Some(Ok(stand_in)) => Ok((stand_in, Some(refusal))),
            _ => Err(refusal),
        },
    }
}

/// The service's answer, with the request's own `refusal` in place of that of its stand-in.
pub fn answer<T>(answer: Result<T, Status>, refusal: Option<Failure>) -> Result<T> {
    answer.map_err(|status| {
        let error = Error::from(status);
        let has_not_run = error.is_stale_schema()
            || (error.failure.reason, error.failure.outcome)
                == (Reason::BadInput, Outcome::NotApplied);
        refusal.filter(|_| has_not_run).map_or(error, Error::counted)
    })
}
