//! Every limit on what a user may send. Whatever passes them fits every internal path.

use std::time::Duration;

use crate::{Failure, Reason};

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;

/// An upper bound, with the words that name it in a refusal.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub max: usize,
    what: &'static str,
}

impl Limit {
    pub fn check(self, actual: usize) -> Result<(), Failure> {
        if actual <= self.max {
            return Ok(());
        }
        let Limit { max, what } = self;
        Err(Failure::new(
            Reason::LimitExceeded,
            format!("the limit on {what} is {max}, and this has {actual}"),
        ))
    }
}

const fn limit(max: usize, what: &'static str) -> Limit {
    Limit { max, what }
}

pub const KEY_BYTES: Limit = limit(4 * KIB, "the bytes of an encoded key (4 KiB)");
pub const RECORD_BYTES: Limit = limit(MIB, "the bytes of a record (1 MiB)");
pub const REQUEST_BYTES: Limit = limit(16 * MIB, "the bytes of a request (16 MiB)");
pub const REQUEST_ROWS: Limit = limit(10_000, "the rows or keys of a request");
/// Each takes a condition and a write.
pub const UPDATE_KEYS: Limit = limit(REQUEST_ROWS.max / 2, "the keys of an update");
pub const PAGE_ROWS: Limit = limit(10_000, "the rows of a page");
pub const PREDICATE_DEPTH: Limit = limit(32, "the depth of a predicate");
pub const PREDICATE_TERMS: Limit = limit(10_000, "the terms of a predicate");
pub const TRANSACTION_BYTES: Limit =
    limit(36 * MIB, "the bytes of a transaction with its keys and predicates encoded (36 MiB)");
pub const EXAMINED_BYTES: Limit =
    limit(16 * MIB, "the bytes of the rows that a transaction tests or reads (16 MiB)");
pub const RESULT_BYTES: Limit =
    limit(3 * MIB, "the bytes of the rows that a transaction returns (3 MiB)");
pub const CATALOG_BYTES: Limit = limit(32 * MIB, "the bytes of the catalog (32 MiB)");
pub const COLUMNS: Limit = limit(256, "the columns of a relation");
pub const COLUMNS_EVER: Limit = limit(1_024, "the columns that a relation has ever had");
pub const JSON_DEPTH: Limit = limit(64, "the nesting of JSON");
pub const JSON_MEMBERS: Limit = limit(COLUMNS_EVER.max, "the fields of an object in a request");
pub const RELATIONS: Limit = limit(1_000, "the relations of a cluster");
pub const FRAGMENTS: Limit = limit(4_096, "the fragments of a relation");
pub const COPIES: Limit = limit(128, "the copies of a fragment");
pub const DATA_CENTRES: Limit = limit(32, "the data centres of a cluster");
/// Each needs a stamping id, which is one byte.
pub const SERVERS: Limit = limit(250, "the servers of a cluster");
pub const SERVERS_EVER: Limit = limit(60_000, "the servers that a cluster has ever had");
pub const DATA_CENTRES_EVER: Limit = limit(250, "the data centres that a cluster has ever had");
/// Those that were removed count too.
pub const NODES: Limit = limit(64, "the nodes of a server");
pub const TOKENS: Limit = limit(1_000, "the tokens of a cluster");
pub const NAME_BYTES: Limit = limit(128, "the bytes of a name");

pub const DEFAULT_PAGE_ROWS: usize = 1_000;
/// A page ends at the row that takes it past this, so a default gRPC client (4 MiB) receives it.
pub const PAGE_BYTES: usize = 2 * MIB;
/// The entries that one replica examines for a page, tombstones included.
pub const PAGE_EXAMINED: usize = 20_000;
/// The tests of a predicate that one page may take, at a replica and again after the merge.
pub const PAGE_TESTS: usize = 2_000_000;
/// The largest message on any stream. It is well above a request, so that the refusal of an
/// oversized one can name its limit and leave the stream open.
pub const MESSAGE_BYTES: usize = 48 * MIB;

pub const DEFAULT_DEADLINE: Duration = Duration::from_secs(5);
pub const LONGEST_DEADLINE: Duration = Duration::from_secs(600);
pub const LONGEST_TTL: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
