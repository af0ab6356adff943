//! A watch as server-sent events. The data of each is a line of `kvctl watch -o json`.

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use hyper::Response;
use prost::Message;
use quorate_model::{Failure, Reason, RelationSpec};
use quorate_wire::v1::{self, store_server::Store};
use tonic::Status;
use tonic::body::Body;

use super::call::Call;
use super::error::{Error, Result};
use super::row_output::{RowWriter, expiry, timestamp};
use super::{object, response};
use crate::service::buffers::Charge;

/// The charset is always this, but Python's `requests` takes text that names none for Latin-1.
const EVENT_STREAM: &str = "text/event-stream; charset=utf-8";
/// JSON allows them in a string, and clients that split lines by Unicode's rules would cut an event there.
const LINE_BREAKS: [(char, &str); 3] =
    [('\u{85}', r"\u0085"), ('\u{2028}', r"\u2028"), ('\u{2029}', r"\u2029")];

pub async fn get(call: &Call) -> Result<Response<Body>> {
    open(call, call.query.string("cursor")).await
}

/// A cursor grows with the copies of its relation, and may be too long for a URL or a header.
pub async fn post(call: &Call) -> Result<Response<Body>> {
    let cursor = call.object()?.only(&["cursor"])?.field("cursor", object::text)?;
    open(call, cursor.unwrap_or_default()).await
}

async fn open(call: &Call, cursor: String) -> Result<Response<Body>> {
    // A client that reconnects by itself sends its first URL again, so the header is the later.
    let last_id = call.headers.get("last-event-id").filter(|id| !id.is_empty());
    let last_id = last_id.map(|id| String::from_utf8_lossy(id.as_bytes()).into_owned());
    let watch = v1::WatchRequest {
        relation: call.relation.clone(),
        predicate: call.query.predicate(),
        policy: call.query.string("policy"),
        initial: call.query.flag("initial")?,
        cursor: last_id.unwrap_or(cursor),
        ..Default::default()
    };

    let (_, messages, extensions) = call.service.watch(call.request(watch)).await?.into_parts();
    let events = Events { messages, charge: extensions.get().cloned(), writers: None };
    let chunks = stream::unfold(Some(events), |events| async move {
        let mut events = events?;
        Some(match events.next().await.transpose()? {
            Ok(chunks) => (chunks, Some(events)),
            Err(error) => (stream::iter([last_event(&error)]).boxed(), None),
        })
    });
    Ok(response::charged(response::streamed(EVENT_STREAM, chunks.flatten()), extensions))
}

struct Events {
    messages: BoxStream<'static, Result<v1::WatchResponse, Status>>,
    charge: Option<Charge>,
    /// For the relation as the watch has last described it.
    writers: Option<Arc<Writers>>,
}

struct Writers {
    row: RowWriter,
    key: RowWriter,
}

impl Events {
    /// The text of the next message.
    async fn next(&mut self) -> Result<Option<BoxStream<'static, Bytes>>> {
        let Some(message) = self.messages.next().await.transpose()? else { return Ok(None) };
        let room = self.charge.as_ref().map(|charge| (charge.0)(message.encoded_len()));
        if let Some(relation) = message.relation {
            let RelationSpec { schema, .. } = relation.try_into()?;
            let writers = Writers { row: RowWriter::whole(&schema), key: RowWriter::key(&schema) };
            self.writers = Some(Arc::new(writers));
        }
        let undescribed = || Failure::new(Reason::Internal, "the watch has named no relation");
        let writers = self.writers.clone().ok_or_else(undescribed)?;

        // Even a message with nothing in it shows a proxy that the stream is alive.
        let is_empty = message.events.is_empty() && message.cursor.is_empty();
        let comment = is_empty.then(|| ":\n\n".to_owned());
        let bookmark = (!message.cursor.is_empty()).then(|| bookmark(&message.cursor));
        let changes = message.events.into_iter().map(move |event| {
            // The events that are yet to be written keep their room.
            let _room = &room;
            change(&writers, v1::Event::from_encoded(&event).expect("this server has encoded it"))
        });
        Ok(Some(stream::iter(response::chunks(changes.chain(bookmark).chain(comment))).boxed()))
    }
}

fn change(writers: &Writers, event: v1::Event) -> String {
    let row = event.row.unwrap_or_default();
    let (stamp, expiry) = (timestamp(row.timestamp), expiry(row.expires_at_us));
    if event.deleted {
        let key = writers.key.object(row);
        frame("delete", &format!(r#""timestamp":{stamp},"row":{key}"#))
    } else {
        let row = writers.row.object(row);
        frame("put", &format!(r#""timestamp":{stamp},"row":{row},"expires_at":{expiry}"#))
    }
}

/// Only a bookmark has an id, since a watch can go on from nowhere else.
fn bookmark(cursor: &str) -> String {
    format!("id: {cursor}\n{}", frame("bookmark", &format!(r#""cursor":"{cursor}""#)))
}

fn last_event(error: &Error) -> Bytes {
    frame("error", &error.members()).into()
}

fn frame(event: &str, members: &str) -> String {
    let mut text = format!("event: {event}\ndata: {{\"event\":\"{event}\",{members}}}\n\n");
    for (line_break, escape) in LINE_BREAKS {
        if text.contains(line_break) {
            text = text.replace(line_break, escape);
        }
    }
    text
}
