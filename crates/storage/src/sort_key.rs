//! A key for ordered maps in memory, which compares without following a pointer.

use bytes::Bytes;

const WORDS: usize = 5;
/// The last byte of the words holds the length.
const INLINE_BYTES: usize = WORDS * 8 - 1;

/// It sorts as its bytes do.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SortKey {
    /// The first bytes, padded with zeros, and how many they are.
    head: [u64; WORDS],
    /// Boxed twice, so that the usual key spends only one word on it.
    tail: Option<Box<Box<[u8]>>>,
}

impl SortKey {
    pub fn new(key: &[u8]) -> Self {
        let (head, tail) = key.split_at(key.len().min(INLINE_BYTES));
        let mut words = [[0; 8]; WORDS];
        words.as_flattened_mut()[..head.len()].copy_from_slice(head);
        words[WORDS - 1][7] = head.len() as u8;
        let tail = (!tail.is_empty()).then(|| Box::new(tail.into()));
        Self { head: words.map(u64::from_be_bytes), tail }
    }

    pub fn to_bytes(&self) -> Bytes {
        let words = self.head.map(u64::to_be_bytes);
        let head = &words.as_flattened()[..usize::from(words[WORDS - 1][7])];
        [head, self.tail.as_ref().map_or(&[], |tail| &tail[..])].concat().into()
    }

    /// The first `N` bytes, padded with zeros.
    pub fn prefix<const N: usize>(&self) -> [u8; N] {
        let word = self.head[0].to_be_bytes();
        std::array::from_fn(|at| word[at])
    }

    /// What it takes on the heap.
    pub fn spilled_bytes(&self) -> usize {
        self.tail.as_ref().map_or(0, |tail| tail.len() + 32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_sorts_as_its_bytes_do_and_gives_them_back() {
        let mut keys = Vec::new();
        for (length, fill) in (0..45).flat_map(|length| [0, 1, 255].map(|fill| (length, fill))) {
            keys.extend(
                [&[][..], &[0], &[1], &[255]].map(|end| [&vec![fill; length], end].concat()),
            );
        }
        for a in &keys {
            assert_eq!(SortKey::new(a).to_bytes(), a);
            for b in &keys {
                assert_eq!(SortKey::new(a).cmp(&SortKey::new(b)), a.cmp(b), "{a:?} {b:?}");
            }
        }
    }
}
