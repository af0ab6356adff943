//! A catalog is encoded as its feature level demands, so that every server can read it.
//!
//! | Level | Fields |
//! |---|---|
//! | 1 | version, relations, names, tokens |
//! | 2 | a mark, the level, the fields of level 1, layout, receipts, whether moves are paused |
//!
//! So ledgers and Raft logs of format 1 are read as they are. JSON names its fields, and needs no mark.

use std::fmt;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Catalog;

/// Stands where level 1 has the version, which never gets so far.
const MARK: u32 = u32::MAX;
const MOST_FIELDS: usize = 7;

impl Serialize for Catalog {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let Self { version, relations, names, tokens, cluster } = self;
        match cluster {
            _ if output.is_human_readable() => Self::serialize(self, output),
            None => (version, relations, names, tokens).serialize(output),
            Some(cluster) => {
                (MARK, self.level(), version, relations, names, tokens, cluster).serialize(output)
            }
        }
    }
}

impl<'de> Deserialize<'de> for Catalog {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            Self::deserialize(input)
        } else {
            input.deserialize_tuple(MOST_FIELDS, AnyLevel)
        }
    }
}

struct AnyLevel;

impl<'de> Visitor<'de> for AnyLevel {
    type Value = Catalog;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a catalog")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Catalog, A::Error> {
        let (level, version) = match next_field(&mut fields)? {
            MARK => (next_field(&mut fields)?, next_field(&mut fields)?),
            version => (1, version),
        };
        if level > Catalog::LATEST_LEVEL {
            return Err(Error::custom("the catalog needs a later release"));
        }

        Ok(Catalog {
            version,
            relations: next_field(&mut fields)?,
            names: next_field(&mut fields)?,
            tokens: next_field(&mut fields)?,
            cluster: (level >= 2).then(|| next_field(&mut fields)).transpose()?,
        })
    }
}

pub(crate) fn next_field<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(
    fields: &mut A,
) -> Result<T, A::Error> {
    fields.next_element()?.ok_or_else(|| Error::custom("the catalog is cut short"))
}
