//! Receiving a request's body, within bounds on its size, its time and the memory of all of them.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use hyper::{HeaderMap, StatusCode};
use quorate_model::limits::{self, KIB};
use quorate_model::{Failure, Reason};
use tokio::time::{Instant, timeout_at};
use tonic::body::Body;

use super::error::{Error, Result};
use super::response::JSON;
use super::routes::Route;
use crate::listen::{Connection, STALL_PATIENCE};
use crate::service::Frontend;
use crate::service::buffers::LARGE_BYTES;
use crate::service::pool::Held;

/// On average. Without it, a byte now and then would keep a body's room taken for ever.
const LEAST_BYTES_A_SECOND: usize = 32 * KIB;

pub struct Received {
    pub text: String,
    _room: Option<Held>,
}

/// Leaves `body` at its end only if all of it has come.
pub async fn receive(
    frontend: &Frontend,
    connection: &Connection,
    headers: &HeaderMap,
    body: &mut Body,
    route: &Route,
) -> Result<Received> {
    let check_size = |bytes| match route.takes_body() {
        false if bytes > 0 => Err(Failure::bad_input("this request takes no body").into()),
        _ => limits::REQUEST_BYTES
            .check(bytes)
            .map_err(|why| Error::with_status(StatusCode::PAYLOAD_TOO_LARGE, why)),
    };
    let declared = headers.get(CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
    check_size(declared.unwrap_or(0))?;
    if route.takes_body() {
        check_type(headers)?;
    }

    let (began, mut bytes, mut room) = (Instant::now(), Vec::new(), None);
    loop {
        let earned = Duration::from_secs((bytes.len() / LEAST_BYTES_A_SECOND) as u64);
        let deadline = Instant::now().min(began + earned) + STALL_PATIENCE;
        let Some(frame) = timeout_at(deadline, body.frame()).await.map_err(|_| too_slow())? else {
            break;
        };
        let frame = frame.map_err(|_| Failure::bad_input("the body is cut short or garbled"))?;
        let Some(chunk) = frame.data_ref() else { continue };
        check_size(bytes.len() + chunk.len())?;
        if room.is_none() && bytes.len() + chunk.len() >= LARGE_BYTES {
            let most = declared.unwrap_or(limits::REQUEST_BYTES.max);
            room = Some(frontend.room_to_arrive(connection, most).await?);
            bytes.reserve_exact(declared.unwrap_or(0).saturating_sub(bytes.len()));
        }
        bytes.extend_from_slice(chunk);
    }
    *body = Body::empty();

    // One that had not declared its length may need far less than it was given.
    let room = room.map(|_| frontend.arriving.overdraw(&connection.holdings.arriving, bytes.len()));
    let text = String::from_utf8(bytes).map_err(|_| Failure::bad_input("the body is not UTF-8"))?;
    Ok(Received { text, _room: room })
}

fn check_type(headers: &HeaderMap) -> Result<()> {
    let given = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    let why = if !given.is_some_and(|given| given.trim().eq_ignore_ascii_case(JSON)) {
        "the body must be JSON, with the header `content-type: application/json`"
    } else if headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        "the body must not be compressed"
    } else {
        return Ok(());
    };
    Err(Error::with_status(StatusCode::UNSUPPORTED_MEDIA_TYPE, Failure::bad_input(why)))
}

fn too_slow() -> Error {
    let failure = Failure::new(Reason::Timeout, "the body has stalled, or arrives too slowly");
    Error::with_status(StatusCode::REQUEST_TIMEOUT, failure)
}
