//! What a node can be asked, and what it answers. These cross the network between data centres.

use std::sync::Arc;
use std::time::Duration;

use quorate_model::predicate::Filter;
use quorate_model::{
    Entry, Interest, Key, KeyRange, Micros, Order, Page, Record, RelationId, ShardAt, ShardId,
    Timestamp,
};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Changed, Mark, Ordered, Position, ShardDigest, Split};

/// Tells a node from the one that had its name before it was lost. Founding nodes have zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Incarnation(pub u64);

/// One unbroken stretch of a node's life. Any restart or rebuild changes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session(pub(super) Incarnation, pub(super) u64);

/// How far the purging of a shard has come at one replica. Each floor is at or below the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Floors {
    /// It refuses writes and hints stamped at or below this.
    pub fence: Timestamp,
    /// It holds all that any replica does up to this, and adds no key at or below it.
    pub sealed: Timestamp,
    /// All replicas have sealed this, so tombstones up to it may be gone.
    pub dropped: Timestamp,
}

impl Floors {
    /// The higher of each.
    #[must_use]
    pub fn join(self, other: Self) -> Self {
        Self {
            fence: self.fence.max(other.fence),
            sealed: self.sealed.max(other.sealed),
            dropped: self.dropped.max(other.dropped),
        }
    }
}

/// When a request arrived: by the clock of the node's server, and in the life of its shard.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub now: Micros,
    /// No honest clock can have made a stamp above this yet.
    pub horizon: Timestamp,
    /// The stage that the sender went by. A write makes the node refuse all earlier ones.
    pub stage: u32,
    /// The stage from which the node has been a copy. It must have copied the rows since then.
    pub since: u32,
}

impl Moment {
    /// For a shard that has never moved.
    pub fn new(now: Micros, horizon: Timestamp) -> Self {
        Self { now, horizon, stage: 0, since: 0 }
    }
}

pub enum Request {
    Shard(ShardId, Op, Moment),
    Node(Command),
    Ordered(Ordered),
}

/// Why records are being stored, which decides the floors that stop them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// A client's write, a hint or a read repair. The fence stops it.
    Write,
    /// A linearizable read finishing a write that it saw. It passes the fence.
    WriteBack,
    /// The node's own copy from another replica. It passes the fence, in this incarnation only.
    Repair(Incarnation),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Op {
    /// Keeps the greater record for each key. Answers [`Answer::Stored`].
    Store { entries: Arc<[Entry]>, purpose: Purpose },
    /// Keys in the read's order. Answers [`Answer::Page`].
    Get { keys: SmallVec<[Key; 1]>, bytes: u32 },
    /// Ranges in that order. `rows` counts live rows. Answers [`Answer::Page`].
    Scan {
        ranges: Arc<[KeyRange]>,
        order: Order,
        filter: Option<Arc<Filter>>,
        rows: u32,
        bytes: u32,
    },
    /// The greatest of the keys' stamps and the fence. Answers [`Answer::Stamp`].
    Greatest { keys: SmallVec<[Key; 1]> },
    /// Answers [`Answer::Floors`], without waiting for the digests.
    Floors,
    /// Answers [`Answer::Summary`].
    Summarize,
    /// Cuts each range into smaller ones. Answers [`Answer::Parts`].
    Split { ranges: Vec<KeyRange> },
    /// Answers [`Answer::Differing`], with a flag for each range whose digest is not this node's.
    Compare { ranges: Vec<(KeyRange, u128)> },
    /// Answers [`Answer::Listed`], with what it holds in each range.
    List { ranges: Vec<KeyRange> },
    /// Sends what it holds in each range, except the records with the given marks. Answers
    /// [`Answer::Fetched`].
    Fetch { ranges: Vec<(KeyRange, Vec<u64>)> },
    /// Removes records, if they are still as listed, that others have purged up to `dropped`.
    Discard { listed: Vec<Listed>, dropped: Timestamp, incarnation: Incarnation },
    /// Raises the fence. Answers [`Answer::Floors`].
    Fence(Timestamp),
    /// Seals the floor, unless the session that fenced it has ended.
    Seal(Timestamp, Session),
    /// Removes some of the tombstones up to a floor that all have sealed, starting at a key. Answers
    /// [`Answer::Resume`].
    Drop(Timestamp, Key),
    /// During a rebuild: raises the floors to a source's, and declares the shard ready if `finished`.
    Adopt { floors: Floors, finished: bool, incarnation: Incarnation },
    /// Only makes the node refuse earlier stages, as any write does. Answers [`Answer::Floors`].
    FenceStage,
    /// Answers [`Answer::Progress`].
    Progress,
    /// Keeps the change history of the shard's relation for so long. Answers [`Answer::Mark`], with its end.
    Lease(Duration),
    /// Answers [`Answer::Changed`]. With `wait`, it waits up to two seconds for there to be some.
    Changes { after: Mark, interest: Interest, bytes: u32, wait: bool },
    /// A scan that sends no rows. Answers [`Answer::Counted`].
    Count { ranges: Arc<[KeyRange]>, order: Order, filter: Option<Arc<Filter>>, rows: u32 },
}

impl Op {
    /// One page of all the records in a range, for a copy.
    pub fn copy_page(range: KeyRange) -> Self {
        let (ranges, bytes) = ([range].into(), quorate_model::limits::MIB as u32);
        Self::Scan { ranges, order: Order::Ascending, filter: None, rows: u32::MAX, bytes }
    }

    /// Roughly what it takes in memory, to count against a bound.
    pub fn size(&self) -> usize {
        let of_range =
            |range: &KeyRange| 80 + range.start.len() + range.end.as_ref().map_or(0, Key::len);
        256 + match self {
            Self::Store { entries, .. } => entries.iter().map(Entry::size).sum(),
            Self::Get { keys, .. } | Self::Greatest { keys } => {
                keys.iter().map(|key| 32 + key.len()).sum()
            }
            Self::Scan { ranges, filter, .. }
            | Self::Count { ranges, filter, .. }
            | Self::Changes { interest: Interest { ranges, filter }, .. } => {
                ranges.iter().map(of_range).sum::<usize>()
                    + filter.as_ref().map_or(0, |filter| filter.size())
            }
            Self::Split { ranges } | Self::List { ranges } => ranges.iter().map(of_range).sum(),
            Self::Compare { ranges } => ranges.iter().map(|(range, _)| of_range(range)).sum(),
            Self::Fetch { ranges } => {
                ranges.iter().map(|(range, marks)| of_range(range) + 8 * marks.len()).sum()
            }
            Self::Discard { listed, .. } => listed.iter().map(|listed| 48 + listed.key.len()).sum(),
            _ => 0,
        }
    }

    /// Whether it changes what the node holds.
    pub fn writes(&self) -> bool {
        use Op::{Adopt, Discard, Drop, Fence, FenceStage, Lease, Seal, Store};
        matches!(
            self,
            Store { .. }
                | Discard { .. }
                | Fence(_)
                | Seal(..)
                | Drop(..)
                | Adopt { .. }
                | FenceStage
                | Lease(_)
        )
    }
}

/// What a data centre tells one of its own nodes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Makes an empty node a founding member, which has missed nothing.
    Found,
    /// Takes a new incarnation, in which no shard is ready.
    BeginRebuild(Incarnation),
    /// Every shard is ready again.
    FinishRebuild(Incarnation),
    SetPossibleLoss(bool),
    /// Removes a dropped relation's records, at a cost that does not grow with their number.
    Forget(RelationId),
    /// The shard's rows are incomplete, and its seal is void, until it is [`Command::Copied`].
    Join(ShardAt),
    /// The shard has all that its other copies had at the stage `as_of`.
    Copied {
        shard: ShardAt,
        as_of: u32,
        incarnation: Incarnation,
    },
    /// Removes a shard's floors and rows in one commit, unless a later stage has been stored.
    Clear(ShardAt),
    BeginSplit(ShardAt, Box<Split>),
    /// Copies some more of a shard's rows into its children.
    ContinueSplit(ShardId),
    /// Removes some of what is too old or too much in the change history.
    TrimChanges {
        now: Micros,
        oldest: Micros,
        most_bytes: u64,
    },
}

/// How far a node has come with one shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// The stage at which it last copied the rows, or zero. `None` while it lacks some.
    pub copied_at: Option<u32>,
    /// The stage of the split that the shard is in, and whether its children have all its rows.
    pub split: Option<(u32, bool)>,
}

impl Progress {
    /// Whether it has the rows, for a node that has been a copy `since` a stage.
    pub fn is_whole(self, since: u32) -> bool {
        self.copied_at >= Some(since)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Done,
    /// How many of the records were new to it.
    Stored(u32),
    Page(Page),
    Stamp(Timestamp),
    Floors(Floors, Session),
    Summary(Box<Summary>),
    Parts(Vec<Part>),
    Differing(Vec<bool>),
    Listed(Vec<Vec<Listed>>),
    Fetched(Box<Fetched>),
    /// The key at which to go on, if there is more to do.
    Resume(Option<Key>),
    PageAt(Page, Position),
    Digests(Vec<ShardDigest>),
    Progress(Progress),
    Mark(Mark, Floors),
    Changed(Box<Changed>),
    Counted(Counted),
}

/// Of the records that a scan has found. Copies that give the same have the same.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counted {
    pub live: u32,
    pub digest: u128,
    /// The last key that it examined, if it stopped early.
    pub upto: Option<Key>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub digest: u128,
    /// Rows and tombstones.
    pub records: u64,
    pub bytes: u64,
    /// The least floor at which it may have something to purge.
    pub purgeable_at: Option<Timestamp>,
    pub floors: Floors,
    pub session: Session,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    pub range: KeyRange,
    pub digest: u128,
    pub bytes: u64,
    /// It is too small to be split again.
    pub leaf: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub key: Key,
    pub stamp: Timestamp,
    pub purgeable_at: Option<Timestamp>,
    /// A short digest of the key and its record.
    pub mark: u64,
}

impl Listed {
    pub fn of(Entry { key, record }: &Entry) -> Self {
        Self {
            // A copy, since a slice of the key would pin its whole block, values and all.
            key: key.to_vec().into(),
            stamp: record.stamp(),
            purgeable_at: record.purgeable_at(),
            mark: Self::mark(key, record),
        }
    }

    pub(super) fn mark(key: &[u8], record: &Record) -> u64 {
        record.digest(key) as u64
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Fetched {
    pub entries: Vec<Entry>,
    /// The given marks that matched nothing here.
    pub unmatched: Vec<u64>,
    /// The last key that it examined, if it stopped early.
    pub upto: Option<Key>,
    pub floors: Floors,
}

/// Why a copy did not take part. A refusal never counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("unreachable")]
    Unreachable,
    #[error("no answer in time")]
    Silent,
    #[error("disabled")]
    Disabled,
    #[error("rebuilding")]
    Rebuilding,
    /// A rebuilding node has the write, but is not to be counted.
    #[error("rebuilding")]
    StoredWhileRebuilding,
    #[error("its disk has failed")]
    Failed,
    #[error("it can't use its files; `kvctl status` says why")]
    Blocked,
    #[error("its disk hangs")]
    Stalled,
    #[error("its disk is full")]
    Full,
    #[error("overloaded")]
    Busy,
    #[error("too many answers wait to be sent")]
    Backlogged,
    #[error("the stamp is below its purge fence")]
    Fenced(Timestamp),
    #[error("a stamp lies too far ahead of its clock")]
    Clock,
    #[error("it does not know the relation")]
    UnknownRelation,
    #[error("still reading its digests")]
    Indexing,
    #[error("it has restarted or been rebuilt meanwhile")]
    Interrupted,
    #[error(
        "it has ended its oldest snapshot, to free the memory and the disk that snapshots held"
    )]
    Evicted,
    #[error("it is catching up")]
    Behind,
    /// With the version of the catalog that the sender needs.
    #[error("the shard has moved on")]
    Stale(u32),
    #[error("it has yet to copy the shard")]
    Incomplete,
    #[error("its history of changes does not reach back so far")]
    HistoryGone,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    /// Who answered. The answer is void once a greater incarnation of the node is known.
    pub incarnation: Incarnation,
    pub result: Result<Answer, Refusal>,
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self { incarnation: Incarnation::default(), result: Err(refusal) }
    }
}

pub type ReplyTo = Box<dyn FnOnce(Reply) + Send>;
