//! What a server keeps in its ledger. This is a stored format.

use bytes::Bytes;
use quorate_model::{Failure, Reason};
use quorate_storage::{Batch, Ledger, StoreError, Table, decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

pub(crate) fn entry(table: Table, value: &impl Serialize) -> (Bytes, Option<Bytes>) {
    (vec![table as u8].into(), Some(encode(value)))
}

pub(crate) fn load<T: DeserializeOwned>(
    ledger: &Ledger,
    table: Table,
) -> Result<Option<T>, Failure> {
    let bytes = ledger.view().and_then(|view| view.get(&[table as u8]));
    bytes.and_then(|bytes| bytes.map(|bytes| decode(&bytes)).transpose()).map_err(failure)
}

pub(crate) fn failure(error: StoreError) -> Failure {
    let reason = if error == StoreError::Full { Reason::DiskFull } else { Reason::Internal };
    Failure::new(reason, format!("the server's own store fails: {error}"))
}

/// Commits to the ledger. The batch takes its place in the order now, not when it is awaited.
pub fn commit(ledger: &Ledger, batch: Batch) -> impl Future<Output = Result<(), Failure>> + use<> {
    let (sender, receiver) = oneshot::channel();
    ledger.commit(batch, move |result| drop(sender.send(result)));
    async {
        receiver
            .await
            .unwrap_or_else(|_| Err(StoreError::Failed("it is closed".into())))
            .map_err(failure)
    }
}
