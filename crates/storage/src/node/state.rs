//! What a node's writer and readers share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use quorate_model::{KeyRange, ShardId, Timestamp};
use serde::{Deserialize, Serialize};

use super::cache::Cache;
use super::changes::{ChangeHistory, Recent};
use super::digests::Digests;
use super::parked::Parked;
use super::pins::Pins;
use super::report::Condition;
use super::{
    Floors, Health, History, Incarnation, Position, Progress, Refusal, Session, Split, keys,
};
use crate::{Engine, StoreError, View, decode};

/// Stored, so its fields are a format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Identity {
    pub incarnation: Incarnation,
    pub history: History,
    pub rebuilding: bool,
    pub possible_loss: bool,
}

/// Stored, so its fields are a format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ShardState {
    pub floors: Floors,
    /// It has been copied again in this incarnation.
    pub rebuilt: bool,
    /// The seal that it had when a rebuild began, unless it had lost data by then.
    pub former_seal: Timestamp,
    /// Requests that go by an earlier stage are refused.
    pub stage: u32,
    /// It has given its rows up, or has yet to copy them.
    pub incomplete: bool,
    /// The stage at which it last copied them.
    pub copied_at: u32,
}

impl ShardState {
    fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        // Format 1 ends before the last four fields.
        decode(&[bytes, &[0; 4]].concat())
    }

    pub fn check_stage(&self, stage: u32) -> Result<(), Refusal> {
        if stage < self.stage { Err(Refusal::Stale(self.stage)) } else { Ok(()) }
    }

    pub fn check_whole(&self, since: u32) -> Result<(), Refusal> {
        if self.incomplete || self.copied_at < since { Err(Refusal::Incomplete) } else { Ok(()) }
    }
}

/// Only what has been synced is in here.
#[derive(Default)]
pub(super) struct State {
    pub engine: Option<Arc<dyn Engine>>,
    /// Why the node serves nothing.
    pub trouble: Option<StoreError>,
    pub full: bool,
    /// Why its store takes no commits for now.
    pub congestion: Option<StoreError>,
    /// It was found empty or damaged.
    pub lost: bool,
    /// Differs at every opening.
    pub nonce: u64,
    pub identity: Identity,
    pub shards: BTreeMap<ShardId, ShardState>,
    pub splits: BTreeMap<ShardId, Split>,
    pub changes: ChangeHistory,
    pub recent_changes: Recent,
    pub disk_bytes: u64,
    pub spare_bytes: Option<u64>,
    /// It runs ahead of the synced one only over entries that changed no row here.
    pub position: Position,
    pub synced_position: Position,
}

impl State {
    pub fn load(engine: Arc<dyn Engine>, lost_data: bool, nonce: u64) -> Result<Self, StoreError> {
        let view = engine.view();
        let stored: Option<Identity> =
            view.get(keys::IDENTITY)?.map(|bytes| decode(&bytes)).transpose()?;
        let lost = lost_data || stored.is_none();
        let mut identity = stored.unwrap_or_default();
        identity.history.reach(engine.commits());
        let shards = view.range(&KeyRange::prefixed(&[keys::SHARD_STATES]));
        let shards = shards.map(|pair| {
            pair.and_then(|(key, bytes)| Ok((keys::shard_of(&key)?, ShardState::decode(&bytes)?)))
        });
        let shards = shards.collect::<Result<_, _>>()?;
        let splits = view.range(&KeyRange::prefixed(&[keys::SPLITS]));
        let splits = splits
            .map(|pair| pair.and_then(|(key, bytes)| Ok((keys::shard_of(&key)?, decode(&bytes)?))));
        let splits = splits.collect::<Result<_, _>>()?;
        let position = view
            .get(keys::POSITION)?
            .map(|bytes| Position::decode(&bytes))
            .transpose()?
            .unwrap_or_default();
        let disk_bytes = engine.disk_bytes();
        Ok(Self {
            engine: Some(engine),
            trouble: None,
            full: false,
            congestion: None,
            lost,
            nonce,
            identity,
            shards,
            splits,
            changes: ChangeHistory::load(&*view)?,
            recent_changes: Recent::default(),
            disk_bytes,
            spare_bytes: None,
            position,
            synced_position: position,
        })
    }

    pub fn health(&self) -> Health {
        match self {
            Self { trouble: Some(_), .. } | Self { engine: None, .. } => Health::Failed,
            Self { lost: true, .. } => Health::Lost,
            Self { identity: Identity { rebuilding: true, .. }, .. } => Health::Rebuilding,
            _ => Health::Ready,
        }
    }

    pub fn shard(&self, shard: ShardId) -> ShardState {
        self.shards.get(&shard).copied().unwrap_or_default()
    }

    pub fn progress(&self, shard: ShardId) -> Progress {
        let (own, split) = (self.shard(shard), self.splits.get(&shard));
        Progress {
            copied_at: (!own.incomplete).then_some(own.copied_at),
            split: split.map(|split| (split.stage, split.next.is_none())),
        }
    }

    pub fn admits(&self, shard: ShardId, writing: bool) -> Result<(), Refusal> {
        let (congested, blocked) = (self.congestion.is_some(), self.is_blocked());
        let condition = Condition { health: self.health(), full: self.full, congested, blocked };
        condition.admits(writing, || self.shard(shard).rebuilt)
    }

    pub fn is_blocked(&self) -> bool {
        matches!(self.trouble, Some(StoreError::Blocked(_)))
    }

    /// Why it takes no part, once it has failed.
    pub fn failure(&self) -> Refusal {
        if self.is_blocked() { Refusal::Blocked } else { Refusal::Failed }
    }

    pub fn session(&self) -> Session {
        Session(self.identity.incarnation, self.nonce)
    }

    pub fn view(&self) -> Result<Box<dyn View>, Refusal> {
        self.engine.as_ref().map(|engine| engine.view()).ok_or_else(|| self.failure())
    }
}

/// The locks are taken in the order of the fields.
pub(super) struct Shared {
    pub name: String,
    /// Held from the start of a commit until its effects are in all the fields below. Whoever holds
    /// it sees the engine, the floors, the digests and the cache agree.
    pub committing: Mutex<()>,
    pub state: RwLock<State>,
    pub digests: Mutex<Digests>,
    pub pins: Mutex<Pins>,
    pub cache: Cache,
    pub parked: Parked,
    /// The digests' count as of the last tick, for those who must not wait for them.
    pub records: AtomicU64,
    pub on_commit: Box<dyn Fn(Duration) + Send + Sync>,
}

impl Shared {
    /// Takes the node out of service. Its writer opens it again.
    pub fn fail(&self, error: StoreError) -> Refusal {
        let mut state = self.state.write();
        if state.trouble.is_none() {
            tracing::error!(node = self.name, "the node is out of service: {error}");
            state.trouble = Some(error);
        }
        state.failure()
    }
}

/// Why a request to a node has no answer.
pub(super) enum Stop {
    Refused(Refusal),
    Broken(StoreError),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Broken(error)
    }
}

impl Stop {
    pub fn settle(self, shared: &Shared) -> Refusal {
        match self {
            Self::Refused(refusal) => refusal,
            Self::Broken(error) => shared.fail(error),
        }
    }
}
