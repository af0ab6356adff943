//! Several relations, read as of one moment.

use std::time::Duration;

use futures::stream::{self, StreamExt, TryStreamExt};
use quorate_model::limits;

use crate::{Client, Error, Guarantee, Relation, Row, Scan};

impl Client {
    /// Reads all the rows of several serializable relations from one snapshot.
    pub fn snapshot(&self, relations: &[Relation]) -> Snapshot {
        Snapshot {
            client: self.clone(),
            relations: relations.to_vec(),
            timeout: None,
            unaltered: false,
        }
    }
}

/// A read of several relations. Finish it with [`pages`](Self::pages).
#[derive(Clone, Debug)]
#[must_use = "a snapshot does nothing until its pages are asked for"]
pub struct Snapshot {
    client: Client,
    relations: Vec<Relation>,
    timeout: Option<Duration>,
    unaltered: bool,
}

/// Some rows of one of a snapshot's relations, in key order.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SnapshotPage {
    /// The relation's place in the list that the snapshot was given.
    pub index: usize,
    /// There may be none.
    pub rows: Vec<Row>,
}

impl Snapshot {
    /// Overrides the client's timeout. It applies to each page.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Fails unless each relation is still as it was described. See
    /// [`Read::schema_version`](crate::Read::schema_version).
    pub fn unaltered(mut self) -> Self {
        self.unaltered = true;
        self
    }

    /// Streams the pages of one relation after another. Each relation has at least one.
    pub fn pages(self) -> Scan<SnapshotPage> {
        let Self { client, relations, timeout, unaltered } = self;
        if let Some(weak) = relations.iter().find(|of| of.guarantee != Guarantee::Serializable) {
            let refusal = Error::bad_input(format!(
                "{} is {}, and only a serializable relation has snapshots; read it on its own",
                weak.name, weak.guarantee
            ));
            return Scan(stream::iter([Err(refusal)]).boxed());
        }
        let mut reads = relations.iter().map(|of| {
            let version = if unaltered { of.schema_version } else { 0 };
            client
                .read(&of.name)
                .relation_id(of.id)
                .schema_version(version)
                .page_size(limits::PAGE_ROWS.max as u32)
        });
        let Some(mut read) = reads.next() else { return Scan(stream::empty().boxed()) };
        read.request.further_reads = reads.map(|further| further.request).collect();
        read.timeout = timeout;
        let mut next_index = 0;
        let pages = read.pages().map_ok(move |page| {
            let index = next_index;
            next_index += usize::from(page.next.is_none());
            SnapshotPage { index, rows: page.rows }
        });
        Scan(pages.boxed())
    }
}
