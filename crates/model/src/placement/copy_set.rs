//! Sets of one shard's copies.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::DcId;

/// A set of one shard's copies, by their position in [`Shard::copies`](super::Shard::copies).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopySet(pub u128);

impl CopySet {
    pub const NONE: Self = Self(0);

    pub fn only(copy: usize) -> Self {
        Self(1 << copy)
    }

    pub(super) fn span(first: usize, count: usize) -> Self {
        Self(u128::MAX >> (128 - count) << first)
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, copy: usize) -> bool {
        self.0 >> copy & 1 == 1
    }

    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let copy = (!self.is_empty()).then(|| self.0.trailing_zeros() as usize)?;
            self.0 &= self.0 - 1;
            Some(copy)
        })
    }
}

impl BitOr for CopySet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for CopySet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for CopySet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for CopySet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<usize> for CopySet {
    fn from_iter<I: IntoIterator<Item = usize>>(copies: I) -> Self {
        copies.into_iter().fold(Self::NONE, |set, copy| set | Self::only(copy))
    }
}

/// The copies among which a policy is counted, by data centre.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaSet(SmallVec<[(DcId, CopySet); 3]>);

impl ReplicaSet {
    /// So many copies in each data centre, one data centre after another.
    pub(crate) fn regular(dcs: &[DcId], replicas: usize) -> Self {
        let group = |(place, &dc)| (dc, CopySet::span(place * replicas, replicas));
        Self(dcs.iter().enumerate().map(group).collect())
    }

    pub fn all(&self) -> CopySet {
        self.0.iter().fold(CopySet::NONE, |all, (_, copies)| all | *copies)
    }

    pub fn within(&self, dc: DcId) -> CopySet {
        self.0.iter().find(|(own, _)| *own == dc).map_or(CopySet::NONE, |(_, copies)| *copies)
    }

    pub fn by_dc(&self) -> &[(DcId, CopySet)] {
        &self.0
    }
}

impl FromIterator<(DcId, usize)> for ReplicaSet {
    fn from_iter<I: IntoIterator<Item = (DcId, usize)>>(copies: I) -> Self {
        let mut groups: SmallVec<[(DcId, CopySet); 3]> = SmallVec::new();
        for (dc, copy) in copies {
            match groups.binary_search_by_key(&dc, |(own, _)| *own) {
                Ok(place) => groups[place].1 |= CopySet::only(copy),
                Err(place) => groups.insert(place, (dc, CopySet::only(copy))),
            }
        }
        Self(groups)
    }
}
