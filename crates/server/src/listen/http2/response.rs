//! Sending a call's answer, no faster than its client takes it.

use std::convert::Infallible;
use std::future::poll_fn;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http_body_util::BodyExt;
use hyper::Response;
use hyper::body::Body as _;
use tonic::body::Body;

/// If the client gives the call up, `answer` or its body is dropped where it stands.
pub async fn send(
    answer: impl Future<Output = Result<Response<Body>, Infallible>>,
    mut reply: SendResponse<Bytes>,
) {
    let Ok(response) = tokio::select! {
        biased;
        _ = poll_fn(|context| reply.poll_reset(context)) => return,
        response = answer => response,
    };
    let (head, body) = response.into_parts();
    let is_whole = body.is_end_stream();
    let sent = match reply.send_response(Response::from_parts(head, ()), is_whole) {
        Ok(_) if is_whole => Ok(()),
        Ok(stream) => send_body(body, stream).await,
        Err(error) => Err(error),
    };
    if let Err(error) = sent {
        tracing::debug!("an answer was not sent whole: {error}");
        reply.send_reset(Reason::INTERNAL_ERROR);
    }
}

async fn send_body(mut body: Body, mut stream: SendStream<Bytes>) -> Result<(), h2::Error> {
    loop {
        let frame = tokio::select! {
            biased;
            reset = poll_fn(|context| stream.poll_reset(context)) => return Err(reset?.into()),
            frame = body.frame() => frame,
        };
        let Some(frame) = frame else { return stream.send_data(Bytes::new(), true) };
        match frame.map_err(|_| Reason::INTERNAL_ERROR)?.into_data() {
            Ok(data) => {
                // h2 would buffer any amount. It asks for the rest of the window by itself.
                stream.reserve_capacity(1);
                while stream.capacity() == 0 {
                    let granted = poll_fn(|context| stream.poll_capacity(context)).await;
                    granted.ok_or(Reason::CANCEL)??;
                }
                stream.send_data(data, false)?;
            }
            Err(frame) => {
                stream.reserve_capacity(0);
                return stream.send_trailers(frame.into_trailers().unwrap_or_default());
            }
        }
    }
}
