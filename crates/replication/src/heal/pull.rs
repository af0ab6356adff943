//! One replica copies from another what it lacks. Repair and rebuild are both made of this.
//!
//! The puller splits its keys into ranges, and the source says whose digests differ. Those are split
//! again, until they are small enough to list. So the cost follows the difference, not the data.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use futures::future::join;
use quorate_model::limits::MIB;
use quorate_model::{Failure, Key, KeyRange, NodeId, ShardAt};
use quorate_storage::encoded_size;
use quorate_storage::node::{
    Answer, Fetched, Floors, Incarnation, Listed, Op, Part, Purpose, Refusal,
};
use tokio::time::Instant;

use super::{Moved, Repair};
use crate::message::Lane;
use crate::pending::unexpected;

/// The ranges dealt with in one round trip, and the most that the puller holds in them.
const WINDOW_RANGES: usize = 128;
const WINDOW_BYTES: u64 = 4 * MIB as u64;
/// A pull for another server reports back this often.
const WHILE: Duration = Duration::from_secs(1);

/// What a pull does with a row of its own that the source lacks, although it has sealed the row's stamp.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Between ready copies only a tombstone can be purged at one and not yet at the other. Any other
    /// row is a matter for [all the copies](super::dispute).
    Repair,
    /// It may be out of date, and takes the row for deleted.
    Rebuild,
    /// It keeps the row. So a rebuild gets back from one source what another wrongly made it discard.
    Restore,
}

/// Is told the further bytes that a pull has taken, and may end it.
pub(super) type Watcher<'a> = &'a (dyn Fn(u64) -> Result<(), Failure> + Sync);

pub(super) struct Pull<'a> {
    repair: &'a Repair,
    node: NodeId,
    incarnation: Incarnation,
    source: NodeId,
    shard: ShardAt,
    mode: Mode,
    /// It is for a move that is in no hurry.
    pub gives_way: bool,
    /// The ranges that may differ, in order.
    work: VecDeque<Part>,
    pub moved: Moved,
    pub discarded: bool,
    /// The source's floors, as last seen.
    pub floors: Floors,
}

impl<'a> Pull<'a> {
    pub fn new(
        repair: &'a Repair,
        (node, incarnation): (NodeId, Incarnation),
        source: NodeId,
        shard: ShardAt,
        from: Key,
        mode: Mode,
    ) -> Self {
        let all =
            Part { range: KeyRange { start: from, end: None }, digest: 0, bytes: 0, leaf: false };
        Self {
            repair,
            node,
            incarnation,
            source,
            shard,
            mode,
            gives_way: false,
            discarded: false,
            work: [all].into(),
            moved: Moved::default(),
            floors: Floors::default(),
        }
    }

    pub async fn finish(&mut self, watcher: Watcher<'_>) -> Result<(), Failure> {
        loop {
            let before = self.moved.bytes;
            let next = self.run(Some(Instant::now() + WHILE)).await?;
            watcher(self.moved.bytes - before)?;
            if next.is_none() {
                return Ok(());
            }
        }
    }

    /// Goes on until it is done or `until` has passed, and gives the key at which it stopped.
    pub async fn run(&mut self, until: Option<Instant>) -> Result<Option<Key>, Failure> {
        while !self.work.is_empty() {
            let mut window: Vec<Part> =
                self.work.drain(..self.work.len().min(WINDOW_RANGES)).collect();
            if window.iter().any(|part| !part.leaf) {
                window = self.narrow(window).await?;
                self.put_back(window);
                continue;
            }
            let mut bytes = 0;
            let fitting = window.iter().take_while(|part| {
                bytes += part.bytes;
                bytes <= WINDOW_BYTES
            });
            let later = window.split_off(fitting.count().max(1));
            self.put_back(later);
            self.copy(window, until).await?;
            if until.is_some_and(|until| Instant::now() >= until) {
                break;
            }
        }
        Ok(self.work.front().map(|part| part.range.start.clone()))
    }

    fn put_back(&mut self, parts: Vec<Part>) {
        parts.into_iter().rev().for_each(|part| self.work.push_front(part));
    }

    /// Replaces each wide range with those of its parts that differ.
    async fn narrow(&mut self, window: Vec<Part>) -> Result<Vec<Part>, Failure> {
        let (mut leaves, wide): (Vec<Part>, Vec<Part>) =
            window.into_iter().partition(|part| part.leaf);
        let ranges = wide.into_iter().map(|part| part.range).collect();
        let Answer::Parts(parts) = self.ask_own(Op::Split { ranges }).await? else {
            return Err(unexpected());
        };
        let ranges = parts.iter().map(|part| (part.range.clone(), part.digest)).collect();
        let (Answer::Differing(differing), bytes) = self.ask_source(Op::Compare { ranges }).await?
        else {
            return Err(unexpected());
        };
        self.moved.bytes += bytes;
        leaves.extend(
            parts.into_iter().zip(differing).filter(|(_, differs)| *differs).map(|(part, _)| part),
        );
        leaves.sort_by(|a, b| a.range.start.cmp(&b.range.start));
        Ok(leaves)
    }

    async fn copy(&mut self, window: Vec<Part>, until: Option<Instant>) -> Result<(), Failure> {
        let ranges = window.iter().map(|part| part.range.clone()).collect();
        let Answer::Listed(listed) = self.ask_own(Op::List { ranges }).await? else {
            return Err(unexpected());
        };
        let mut left: Vec<(Part, Vec<Listed>)> = window.into_iter().zip(listed).collect();
        let mut next = self.fetch(&left).await?;
        while let Some((fetched, wire_bytes)) = next {
            let began = Instant::now();
            let lacking = lacking(&fetched, self.mode, left.iter().flat_map(|(_, own)| own));
            left.retain_mut(|(part, own)| {
                let Some(upto) = &fetched.upto else { return false };
                part.range = part.range.after(upto);
                own.retain(|own| own.key > upto);
                !part.range.is_empty()
            });
            let more = !left.is_empty();
            if until.is_some_and(|until| began >= until) {
                self.put_back(left.drain(..).map(|(part, _)| part).collect());
            }
            self.floors = fetched.floors;
            self.discarded |= self.mode == Mode::Rebuild && !lacking.is_empty();
            // The source reads the next page while this one is stored.
            let (absorbed, following) =
                join(self.absorb(fetched, lacking), self.fetch(&left)).await;
            self.moved += Moved { bytes: wire_bytes, ..absorbed? };
            next = following?;
            // Until a rebuild ends the shard is a copy short, so it does not rest for the clients.
            if more && self.mode == Mode::Repair {
                self.repair.throttle.pace(began).await;
            } else if self.gives_way {
                self.repair.throttle.pace_move(began).await;
            }
        }
        Ok(())
    }

    /// The next page, unless nothing is left, and the bytes that it took on the wire.
    async fn fetch(&self, left: &[(Part, Vec<Listed>)]) -> Result<Option<(Fetched, u64)>, Failure> {
        if left.is_empty() {
            return Ok(None);
        }
        let marks = |own: &[Listed]| own.iter().map(|own| own.mark).collect();
        let ranges = left.iter().map(|(part, own)| (part.range.clone(), marks(own))).collect();
        match self.ask_source(Op::Fetch { ranges }).await? {
            (Answer::Fetched(fetched), bytes) => Ok(Some((*fetched, bytes))),
            _ => Err(unexpected()),
        }
    }

    async fn absorb(&self, fetched: Fetched, mut lacking: Vec<Listed>) -> Result<Moved, Failure> {
        let Fetched { mut entries, floors: floors @ Floors { dropped, .. }, .. } = fetched;
        let mut moved = Moved::default();
        if self.mode == Mode::Repair {
            self.check_own_seal(floors).await?;
            let unexplained = |own: &mut Listed| own.purgeable_at.is_none_or(|at| at > dropped);
            let disputed: Vec<Key> =
                lacking.extract_if(.., unexplained).map(|own| own.key).collect();
            moved.disputed = self.repair.settle_dispute(self.shard, &disputed).await? as u64;
        }
        if !lacking.is_empty() && self.mode != Mode::Restore {
            self.ask_own(Op::Discard { listed: lacking, dropped, incarnation: self.incarnation })
                .await?;
        }

        let (fetched_rows, horizon) = (entries.len(), self.repair.clock.moment().horizon);
        entries.retain(|entry| self.mode != Mode::Repair || entry.record.stamp() <= horizon);
        moved.refused = (fetched_rows - entries.len()) as u64;
        if !entries.is_empty() {
            let store =
                Op::Store { entries: entries.into(), purpose: Purpose::Repair(self.incarnation) };
            let Answer::Stored(rows) = self.ask_own(store).await? else { return Err(unexpected()) };
            moved.rows = rows.into();
        }
        Ok(moved)
    }

    /// Tombstones are dropped only once all have sealed, so a replica that has not was rolled back.
    async fn check_own_seal(&self, source: Floors) -> Result<(), Failure> {
        let Answer::Floors(own, _) = self.ask_own(Op::Floors).await? else {
            return Err(unexpected());
        };
        if own.sealed >= source.dropped {
            return Ok(());
        }
        Err(self.repair.supersede_for_missed_purge(self.node, self.incarnation))
    }

    async fn ask_own(&self, op: Op) -> Result<Answer, Failure> {
        self.repair.replicas.ask_or_fail(self.node, self.shard, op).await
    }

    /// Also gives the bytes that it took on the wire.
    async fn ask_source(&self, op: Op) -> Result<(Answer, u64), Failure> {
        let asked_bytes = encoded_size(&op);
        let answer = self.repair.replicas.ask(self.source, self.shard, op, Lane::Bulk).await;
        let bytes = asked_bytes + encoded_size(&answer);
        Ok((answer.map_err(|why| self.repair.membership.node_failure(self.source, why))?, bytes))
    }
}

/// The rows that the source lacks altogether, although it has sealed their stamps. For a rebuild, also
/// those of which it has only an older version: a new copy may have taken a late hint before it had the fence.
fn lacking<'a>(
    fetched: &Fetched,
    mode: Mode,
    own: impl Iterator<Item = &'a Listed>,
) -> Vec<Listed> {
    let Fetched { entries, unmatched, upto, floors } = fetched;
    let lacks = |own: &Listed| match entries.binary_search_by(|entry| entry.key.cmp(&own.key)) {
        Ok(place) => mode == Mode::Rebuild && entries[place].record.stamp() < own.stamp,
        Err(_) => true,
    };
    let unmatched: BTreeSet<u64> = unmatched.iter().copied().collect();
    let lacking = own.filter(|own| {
        own.stamp <= floors.sealed
            && unmatched.contains(&own.mark)
            && upto.as_ref().is_none_or(|upto| own.key <= *upto)
            && lacks(own)
    });
    lacking.cloned().collect()
}

impl Repair {
    pub(super) fn supersede_for_missed_purge(
        &self,
        node: NodeId,
        incarnation: Incarnation,
    ) -> Failure {
        tracing::warn!(
            "{} has missed a purge, and must rebuild",
            self.membership.layout().node_name(node)
        );
        self.incarnations.supersede(node, incarnation);
        self.membership.node_failure(node, Refusal::Rebuilding)
    }

    /// Has one of this server's nodes pull for a short while.
    pub(crate) async fn pull_awhile(
        &self,
        node: NodeId,
        source: NodeId,
        shard: ShardAt,
        from: Key,
    ) -> Result<(Moved, Option<Key>), Failure> {
        if !self.membership.layout().contains(source) {
            return Err(unexpected());
        }
        let mut pull = Pull::new(
            self,
            (node, self.local.node(node).report().incarnation),
            source,
            shard,
            from,
            Mode::Repair,
        );
        let next = pull.run(Some(Instant::now() + WHILE)).await?;
        Ok((pull.moved, next))
    }
}
