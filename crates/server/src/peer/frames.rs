//! Frames out of an outbox, and frames into the server.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use quorate_model::{ServerId, Standing};
use quorate_replication::message::{Header, Lane, Message};
use quorate_wire::peer::{Frame, Hello};
use tokio::sync::mpsc;
use tonic::Streaming;

use super::Member;
use super::outbox::Drain;

/// The frames that an added latency can hold back at once.
const DELAYED_FRAMES: usize = 4096;
/// About what it takes to wake a sleeping thread, and then the task that waits for it.
const WAKING: Duration = Duration::from_micros(400);

impl Member {
    pub fn outgoing(
        &self,
        to: ServerId,
        hello: Hello,
        drain: Drain,
    ) -> impl Stream<Item = Frame> + use<> {
        let cluster_id = Bytes::copy_from_slice(&self.cluster.0);
        let template = Frame { cluster_id, receiver: to.0.into(), ..Frame::default() };
        let batches = stream::unfold(drain, |drain| async { Some((drain.next().await?, drain)) });
        let (server, mut told) = (Arc::clone(&self.server), Arc::default());
        let frames = batches.map(move |messages| {
            let mut header = server.header();
            if Arc::ptr_eq(
                &std::mem::replace(&mut told, Arc::clone(&header.incarnations)),
                &header.incarnations,
            ) {
                header.incarnations = Arc::default();
            }
            Frame {
                header: quorate_storage::encode(&header),
                messages: messages.into(),
                ..template.clone()
            }
        });
        stream::iter([Frame { hello: Some(hello), ..Frame::default() }]).chain(frames)
    }

    /// Delivers frames, each after half of `latency`, until the stream ends. Says why it did.
    pub async fn take_in(
        &self,
        from: ServerId,
        lane: Lane,
        mut frames: Streaming<Frame>,
        latency: Duration,
    ) -> String {
        let (delay, mut delayed) = mpsc::channel::<(Instant, Frame)>(DELAYED_FRAMES);
        let read = async {
            loop {
                let frame = frames
                    .message()
                    .await
                    .map_err(|status| describe(&status))?
                    .ok_or("it closed the stream")?;
                if latency.is_zero() {
                    self.deliver(from, lane, &frame)?;
                } else {
                    delay.send((Instant::now() + latency / 2, frame)).await.ok();
                }
            }
        };
        let release = async {
            while let Some((due, frame)) = delayed.recv().await {
                wait_until(due, delayed.is_empty()).await;
                self.deliver(from, lane, &frame)?;
            }
            Ok(())
        };
        let ended: Result<((), ()), String> = futures::future::try_join(read, release).await;
        ended.err().unwrap_or_default()
    }

    fn deliver(&self, from: ServerId, lane: Lane, frame: &Frame) -> Result<(), String> {
        let meant = (&frame.cluster_id[..], frame.receiver);
        if meant != (&self.cluster.0[..], self.server.id().0.into()) {
            return Err("it sent a frame meant for another cluster or server".into());
        }
        // So it dials again, and learns what has become of it.
        if self.server.layout().standing(from) == Standing::Lost {
            return Err("it has been removed".into());
        }
        let malformed = |error| format!("it sent a malformed frame: {error}");
        let header: Header = postcard::from_bytes(&frame.header).map_err(malformed)?;
        let mut rest = &frame.messages[..];
        let encoded = std::iter::from_fn(|| {
            let (length, after) = rest.split_first_chunk()?;
            let (message, after) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
            rest = after;
            Some(message)
        });
        let skip = || {
            let name = self.server.layout().name(from);
            tracing::debug!("{name} sent a message that this release does not know");
            None
        };
        self.server.receive(
            from,
            lane,
            &header,
            encoded.filter_map(|own| Message::decode(own).or_else(skip)),
        );
        if rest.is_empty() { Ok(()) } else { Err("it sent a frame that is cut short".into()) }
    }
}

/// The runtime's timers would add up to two milliseconds each way, so a thread sleeps. To be `exact`
/// it polls for the last moment, which a busy link can't afford.
async fn wait_until(due: Instant, exact: bool) {
    let wake = if exact { due - WAKING } else { due };
    if wake > Instant::now() {
        let sleep = move || std::thread::sleep(wake.saturating_duration_since(Instant::now()));
        tokio::task::spawn_blocking(sleep).await.ok();
    }
    while due > Instant::now() {
        tokio::task::yield_now().await;
    }
}

/// The innermost cause, which is the only one that says anything.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    cause
        .downcast_ref::<tonic::Status>()
        .map_or_else(|| cause.to_string(), |status| status.message().to_owned())
}
