//! The bodies of answers.

use std::convert::Infallible;

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use http_body_util::{Full, StreamBody};
use hyper::body::Frame;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};
use tonic::body::Body;

pub const JSON: &str = "application/json";
/// A chunk ends at the piece that takes it past this.
const CHUNK_BYTES: usize = 64 << 10;

pub fn json(status: StatusCode, text: impl Into<Bytes>) -> Response<Body> {
    let text = text.into();
    let length = HeaderValue::from(text.len());
    let mut response = typed(JSON, Body::new(Full::new(text)));
    response.headers_mut().insert(CONTENT_LENGTH, length);
    *response.status_mut() = status;
    response
}

/// JSON with a list between `before` and `after`. Every row repeats the columns' names, so it may be
/// a hundred times the size that was charged for: it is written only as the client takes it.
pub fn json_list(
    before: String,
    items: impl Iterator<Item = String> + Send + 'static,
    after: String,
) -> Response<Body> {
    let items =
        items.enumerate().flat_map(|(at, item)| [if at > 0 { "," } else { "" }.into(), item]);
    let mut chunks = chunks([before].into_iter().chain(items).chain([after])).peekable();
    let first = chunks.next().unwrap_or_default();
    match chunks.peek() {
        None => json(StatusCode::OK, first),
        Some(_) => streamed(JSON, stream::iter([first].into_iter().chain(chunks))),
    }
}

pub fn chunks(pieces: impl Iterator<Item = String>) -> impl Iterator<Item = Bytes> {
    let mut pieces = pieces.fuse();
    std::iter::from_fn(move || {
        let mut chunk = pieces.next()?;
        while chunk.len() < CHUNK_BYTES
            && let Some(piece) = pieces.next()
        {
            chunk.push_str(&piece);
        }
        Some(chunk.into())
    })
}

pub fn streamed(
    content_type: &'static str,
    chunks: impl Stream<Item = Bytes> + Send + 'static,
) -> Response<Body> {
    let frames = chunks.map(|chunk| Ok::<_, Infallible>(Frame::data(chunk)));
    typed(content_type, Body::new(StreamBody::new(frames)))
}

fn typed(content_type: &'static str, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// Keeps the room that the service has taken for its answer, until the client has this one.
pub fn charged(mut response: Response<Body>, of_service: tonic::Extensions) -> Response<Body> {
    *response.extensions_mut() = of_service;
    response
}
