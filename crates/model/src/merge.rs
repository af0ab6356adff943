//! The paper's `Collect`: one answer from the answers of several replicas.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{CopySet, Entry, Key, Order, Timestamp};

/// What one replica holds of a read, in the read's order, with its tombstones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub entries: SmallVec<[Entry; 1]>,
    /// The last key that it examined, if it stopped early. It says nothing of later keys.
    pub upto: Option<Key>,
    /// Up to this floor it had all that any replica had, when it read.
    pub sealed: Timestamp,
    /// Up to this floor it may have removed tombstones.
    pub dropped: Timestamp,
}

/// The winner for one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Merged {
    pub entry: Entry,
    /// The copies that hold exactly this record.
    pub holders: CopySet,
    /// It lies at or below a sealed floor, so every replica has agreed on it.
    pub sealed: bool,
    /// The copies that lack the key although they have sealed its stamp, and that no purge excuses.
    /// Either they have lost the row, or its holders have lost its tombstone.
    pub disputed_by: CopySet,
}

impl Merged {
    /// Whether more copies lack it than hold it. In a tie the row stays.
    pub fn is_outvoted(&self) -> bool {
        self.disputed_by.count() > self.holders.count()
    }
}

/// Merges one shard's pages, each with the copy that it came from, for the keys up to `frontier`.
///
/// The frontier must not pass any page's `upto`. Tombstones are among the winners.
pub fn merge_pages(
    pages: &[(usize, Page)],
    order: Order,
    frontier: Option<&Key>,
    mut emit: impl FnMut(Merged),
) {
    let mut rests: SmallVec<[&[Entry]; 4]> =
        pages.iter().map(|(_, page)| &page.entries[..]).collect();
    let sealed = pages.iter().map(|(_, page)| page.sealed).max().unwrap_or_default();
    loop {
        let heads = rests.iter().filter_map(|rest| rest.first());
        let next = heads
            .min_by(|a, b| order.compare(&a.key, &b.key).then_with(|| b.record.cmp(&a.record)));
        let Some(winner) = next.filter(|entry| order.reaches(&entry.key, frontier)) else {
            return;
        };
        let stamp = winner.record.stamp();
        let (mut holders, mut lacking) = (CopySet::NONE, CopySet::NONE);
        let (mut holders_sealed, mut dropped) = (Timestamp::ZERO, Timestamp::ZERO);
        for (rest, (copy, page)) in rests.iter_mut().zip(pages) {
            match rest.split_first() {
                Some((head, tail)) if head.key == winner.key => {
                    if head.record == winner.record {
                        holders |= CopySet::only(*copy);
                        holders_sealed = holders_sealed.max(page.sealed);
                    }
                    *rest = tail;
                }
                _ if stamp <= page.sealed => {
                    lacking |= CopySet::only(*copy);
                    dropped = dropped.max(page.dropped);
                }
                _ => {}
            }
        }

        // A reply that was slow enough to outlast a purge must not revive the row. But a holder that
        // has sealed all that the others have dropped would have had the row's tombstone.
        let outlasted = stamp <= dropped && holders_sealed < dropped;
        let purged = outlasted || winner.record.purgeable_at().is_some_and(|at| at <= dropped);
        if !purged {
            let entry = winner.clone();
            emit(Merged { entry, holders, sealed: stamp <= sealed, disputed_by: lacking });
        }
    }
}
