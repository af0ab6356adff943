//! The paper's `Collect`: one answer from the answers of several replicas.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{CopySet, Entry, Key, Timestamp};

/// What one replica holds of a read, in key order, with its tombstones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub entries: SmallVec<[Entry; 1]>,
    /// The last key that it examined, if it stopped early. It says nothing of later keys.
    pub upto: Option<Key>,
    /// Its sealed floor when it read. A record at or below it that the page lacks was deleted.
    pub sealed: Timestamp,
}

/// The winner for one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Merged {
    pub entry: Entry,
    /// The copies that hold exactly this record.
    pub holders: CopySet,
    /// It lies at or below a sealed floor, so every replica has agreed on it.
    pub sealed: bool,
}

/// Merges one shard's pages, each with the copy that it came from, for the keys up to `frontier`.
///
/// The frontier must not pass any page's `upto`. Tombstones are among the winners.
pub fn merge_pages(pages: &[(usize, Page)], frontier: Option<&Key>, mut emit: impl FnMut(Merged)) {
    let mut rests: SmallVec<[&[Entry]; 4]> =
        pages.iter().map(|(_, page)| &page.entries[..]).collect();
    let sealed = pages.iter().map(|(_, page)| page.sealed).max().unwrap_or_default();
    loop {
        let heads = rests.iter().filter_map(|rest| rest.first());
        let next = heads.min_by(|a, b| a.key.cmp(&b.key).then_with(|| b.record.cmp(&a.record)));
        let Some(winner) = next.filter(|entry| frontier.is_none_or(|last| entry.key <= *last))
        else {
            return;
        };
        let stamp = winner.record.stamp();
        let (mut holders, mut purged) = (CopySet::NONE, false);
        for (rest, (copy, page)) in rests.iter_mut().zip(pages) {
            match rest.split_first() {
                Some((head, tail)) if head.key == winner.key => {
                    if head.record == winner.record {
                        holders |= CopySet::only(*copy);
                    }
                    *rest = tail;
                }
                // Without this, a reply that was slow enough to outlast a purge would revive the row.
                _ => purged |= stamp <= page.sealed,
            }
        }
        if !purged {
            emit(Merged { entry: winner.clone(), holders, sealed: stamp <= sealed });
        }
    }
}
