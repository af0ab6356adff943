//! What needs consensus: serializable relations, transactions and changes to the catalog.

use std::sync::Arc;

use quorate_model::{DcId, Failure, Mutation, Relation, RelationSpec, Rows, Timestamp};
use quorate_replication::{DataCentre, Read};
use quorate_wire::v1;
use tokio::time::Instant;

pub struct Strong;

/// A serializable relation as it was at one moment.
pub struct Snapshot;

fn refuse<T>() -> Result<T, Failure> {
    Err(Failure::bad_input(
        "this release has no serializable relations, transactions or online catalog",
    ))
}

impl Strong {
    pub async fn start(_dc: &Arc<DataCentre>, _nonce: u64) -> Result<Self, Failure> {
        Ok(Self)
    }

    /// Called while the links are still up.
    pub async fn stop(&self) {}

    pub fn leader(&self) -> Option<DcId> {
        None
    }

    pub async fn create_relation(
        &self,
        _spec: RelationSpec,
        _deadline: Instant,
    ) -> Result<Arc<Relation>, Failure> {
        refuse()
    }

    pub async fn drop_relation(&self, _name: &str, _deadline: Instant) -> Result<(), Failure> {
        refuse()
    }

    pub async fn write(
        &self,
        _relation: &Arc<Relation>,
        _mutations: Vec<Mutation>,
        _request_id: &str,
        _deadline: Instant,
    ) -> Result<Timestamp, Failure> {
        refuse()
    }

    pub async fn transact(
        &self,
        _request: v1::TransactRequest,
        _deadline: Instant,
    ) -> Result<v1::TransactResponse, Failure> {
        refuse()
    }

    /// One page, on its own.
    pub async fn read(&self, _read: &Read) -> Result<Rows, Failure> {
        refuse()
    }

    pub async fn snapshot(&self, _read: &Read) -> Result<Snapshot, Failure> {
        refuse()
    }
}

impl Snapshot {
    pub async fn read(&self, _read: &Read) -> Result<Rows, Failure> {
        refuse()
    }
}
