//! A failure as HTTP tells it: a status, and a body with the reason and the outcome.

use hyper::header::{self, HeaderValue};
use hyper::{Response, StatusCode};
use quorate_model::{Failure, Outcome, Reason};
use quorate_wire::{failure_from_status, v1};
use serde_json::json;
use tonic::Status;
use tonic::body::Body;

use super::response;

pub type Result<T, E = Error> = std::result::Result<T, E>;

pub struct Error {
    pub failure: Failure,
    /// The service has had the request, and so the metrics have it.
    pub is_counted: bool,
    status: StatusCode,
    /// In place of the failure's, for what gRPC has no reason for.
    reason: Option<&'static str>,
    /// The methods that the path has.
    allow: Option<String>,
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::with_status(status_of(&failure), failure)
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let failure = failure_from_status(&status)
            .unwrap_or_else(|| Failure::new(Reason::Internal, status.message()).unknown());
        Self::counted(failure)
    }
}

fn status_of(failure: &Failure) -> StatusCode {
    match failure.reason {
        Reason::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        // Clients and proxies take 4xx and 503 to mean that nothing has happened.
        _ if failure.outcome == Outcome::Unknown => StatusCode::GATEWAY_TIMEOUT,
        Reason::BadInput | Reason::LimitExceeded => StatusCode::BAD_REQUEST,
        Reason::Unauthenticated => StatusCode::UNAUTHORIZED,
        Reason::Denied => StatusCode::FORBIDDEN,
        Reason::UnknownRelation => StatusCode::NOT_FOUND,
        Reason::AlreadyExists | Reason::RelationChanged => StatusCode::CONFLICT,
        Reason::Gap => StatusCode::GONE,
        Reason::Overloaded => StatusCode::TOO_MANY_REQUESTS,
        Reason::TooFewCopies | Reason::Clock | Reason::NotReady | Reason::NoMajority => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        Reason::Timeout => StatusCode::GATEWAY_TIMEOUT,
        Reason::DiskFull => StatusCode::INSUFFICIENT_STORAGE,
    }
}

impl Error {
    pub fn with_status(status: StatusCode, failure: Failure) -> Self {
        Self { failure, is_counted: false, status, reason: None, allow: None }
    }

    pub fn counted(failure: Failure) -> Self {
        Self { is_counted: true, ..failure.into() }
    }

    fn not_found(reason: &'static str, message: String) -> Self {
        let error = Self::with_status(StatusCode::NOT_FOUND, Failure::bad_input(message));
        Self { reason: Some(reason), ..error }
    }

    pub fn no_row(relation: &str) -> Self {
        let message = format!("{relation} has no row with this key");
        Self { is_counted: true, ..Self::not_found("no_row", message) }
    }

    pub fn no_route(path: &str) -> Self {
        Self::not_found("no_route", format!("{path:.128} is no route; /v1/openapi.json lists them"))
    }

    pub fn wrong_method(allowed: &[&str]) -> Self {
        let allow = allowed.join(", ");
        let failure = Failure::bad_input(format!("this path takes only {allow}"));
        Self { allow: Some(allow), ..Self::with_status(StatusCode::METHOD_NOT_ALLOWED, failure) }
    }

    /// For a delete by predicate whose earlier pages have taken effect.
    pub fn after_deleting(self, rows: u64) -> Self {
        if rows == 0 {
            return self;
        }
        let mut failure = self.failure.unknown();
        failure.message +=
            &format!("\n  at least {rows} rows are deleted; send it again for the rest");
        Self { is_counted: self.is_counted, ..failure.into() }
    }

    /// Whether the request may work if it is translated again.
    pub fn is_stale_schema(&self) -> bool {
        (self.failure.reason, self.failure.outcome)
            == (Reason::RelationChanged, Outcome::NotApplied)
    }

    /// The members of its JSON object, without the braces. The names are those of gRPC.
    pub fn members(&self) -> String {
        let wire = v1::Failure::from(self.failure.clone());
        let reason = wire.reason().as_str_name().trim_start_matches("REASON_").to_lowercase();
        let outcome = wire.outcome().as_str_name().trim_start_matches("OUTCOME_").to_lowercase();
        let (reason, message) = (self.reason.unwrap_or(&reason), json!(wire.message));
        format!(r#""reason":"{reason}","outcome":"{outcome}","message":{message}"#)
    }

    pub fn into_response(self) -> Response<Body> {
        let mut response = response::json(self.status, format!("{{{}}}\n", self.members()));
        let headers = response.headers_mut();
        let advice = match self.status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some((header::RETRY_AFTER, "1"))
            }
            _ => self.allow.as_deref().map(|methods| (header::ALLOW, methods)),
        };
        if let Some((name, value)) = advice {
            headers.insert(name, HeaderValue::from_str(value).expect("words suit a header"));
        }
        response
    }
}
