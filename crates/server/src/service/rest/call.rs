//! A request that has been let in and received, and its way to the gRPC services.

use std::sync::Arc;

use hyper::{HeaderMap, Method};
use quorate_model::{Failure, Relation};
use tokio::time::Instant;

use super::body::Received;
use super::object::Object;
use super::query::Query;
use crate::service::Service;
use crate::service::caller::Caller;
use crate::service::named::Named;

pub struct Call {
    pub service: Service,
    pub caller: Caller,
    pub method: Method,
    /// The name in the path, or empty.
    pub relation: String,
    /// The text of each key column, from the path or from the query.
    pub key: Vec<String>,
    pub query: Query,
    pub headers: HeaderMap,
    pub body: Received,
    pub deadline: Instant,
}

impl Call {
    /// A message as it would have come through gRPC.
    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.set_timeout(self.deadline.saturating_duration_since(Instant::now()));
        request.extensions_mut().insert(self.caller.clone());
        request
    }

    /// JSON names its columns, and the messages go by their places, so each needs its relation.
    pub async fn find(&self, name: &str) -> Result<Arc<Relation>, Failure> {
        let home = self.service.0.home(self.deadline).await?;
        let found = home.named(Named { name, id: 0, version: 0 }, self.deadline).await;
        self.caller.reveal(&home.server.catalog.current(), name, found)
    }

    pub fn object(&self) -> Result<Object<'_>, Failure> {
        // Some Windows tools begin a file with a byte order mark.
        Object::of_body(self.body.text.trim_start_matches('\u{feff}'))
    }
}
