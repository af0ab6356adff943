//! etcd's watch, and its lock.

use futures::stream::{self, BoxStream, StreamExt};
use prost::Message;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;
use tonic_prost::ProstCodec;

use super::{Etcd, call};

#[derive(Clone, Message)]
struct WatchRequest {
    #[prost(message, optional, tag = "1")]
    create: Option<Range>,
}

#[derive(Clone, Message)]
struct Range {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    range_end: String,
}

#[derive(Clone, Message)]
struct WatchResponse {
    #[prost(message, repeated, tag = "11")]
    events: Vec<Event>,
}

#[derive(Clone, Message)]
struct Event {
    #[prost(message, optional, tag = "2")]
    pair: Option<super::Pair>,
}

#[derive(Clone, Message)]
struct LeaseRequest {
    #[prost(int64, tag = "1")]
    ttl_s: i64,
}

#[derive(Clone, Message)]
struct Lease {
    #[prost(int64, tag = "2")]
    id: i64,
}

#[derive(Clone, Message)]
struct LockRequest {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(int64, tag = "2")]
    lease: i64,
}

#[derive(Clone, Message)]
struct Locked {
    #[prost(string, tag = "2")]
    key: String,
}

#[derive(Clone, Message)]
struct UnlockRequest {
    #[prost(string, tag = "1")]
    key: String,
}

impl Etcd {
    /// A connection to the leader.
    pub fn channel(&self) -> Channel {
        self.members[0].connect()
    }
}

/// Watches every key, and gives the number of events in each message. It returns once it is in place.
pub async fn watch(channel: Channel) -> BoxStream<'static, u64> {
    let mut grpc = tonic::client::Grpc::new(channel).max_decoding_message_size(usize::MAX);
    grpc.ready().await.expect("etcd answers");
    let create = Some(Range { key: "\0".into(), range_end: "\0".into() });
    let requests = stream::iter([WatchRequest { create }]).chain(stream::pending());
    let (path, codec) = (
        PathAndQuery::from_static("/etcdserverpb.Watch/Watch"),
        ProstCodec::<_, WatchResponse>::default(),
    );
    let mut messages = grpc
        .streaming(tonic::Request::new(requests), path, codec)
        .await
        .expect("the watch opens")
        .into_inner();
    messages.next().await;
    messages.map(|message| message.expect("the watch goes on").events.len() as u64).boxed()
}

/// One contender for a lock, with a lease of its own.
pub struct Contender(Channel, i64);

impl Contender {
    pub async fn new(channel: Channel) -> Self {
        let lease: Lease =
            call(&channel, "/etcdserverpb.Lease/LeaseGrant", LeaseRequest { ttl_s: 600 })
                .await
                .expect("a lease is granted");
        Self(channel, lease.id)
    }

    /// Calls `held` while it has the lock.
    pub async fn take_and_release(&self, held: impl FnOnce()) {
        let request = LockRequest { name: "lock".into(), lease: self.1 };
        let Locked { key } =
            call(&self.0, "/v3lockpb.Lock/Lock", request).await.expect("the lock is granted");
        held();
        call::<()>(&self.0, "/v3lockpb.Lock/Unlock", UnlockRequest { key })
            .await
            .expect("the lock is released");
    }
}
