//! One line of a history.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::Value;

/// How a request ended, as its client saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It took effect between its call and its return.
    Ok,
    /// It had no effect, and what it read is not judged.
    NotApplied,
    /// It took effect at some point after its call where its conditions held, or never.
    Unknown,
}

/// One atomic request. Times are in any unit, from one clock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// Who sent it.
    #[serde(deserialize_with = "whole")]
    pub client: u64,
    /// When it was sent.
    #[serde(deserialize_with = "whole")]
    pub call: u64,
    /// When the answer came. `None` if the outcome is unknown.
    #[serde(rename = "return", default, deserialize_with = "whole_or_null")]
    pub returned: Option<u64>,
    /// How it ended.
    pub outcome: Outcome,
    /// The values that it saw.
    #[serde(default, deserialize_with = "cells", skip_serializing_if = "BTreeMap::is_empty")]
    pub read: BTreeMap<String, Value>,
    /// Values that it saw a key not hold.
    #[serde(default, deserialize_with = "cells", skip_serializing_if = "BTreeMap::is_empty")]
    pub differs: BTreeMap<String, Value>,
    /// What it then wrote.
    #[serde(default, deserialize_with = "cells", skip_serializing_if = "BTreeMap::is_empty")]
    pub write: BTreeMap<String, Value>,
}

impl Request {
    /// A request that succeeded. Add what it did with the `with_` methods.
    pub fn ok(client: u64, call: u64, returned: u64) -> Self {
        Self { returned: Some(returned), outcome: Outcome::Ok, ..Self::unknown(client, call) }
    }

    /// A request that is known to have had no effect.
    pub fn not_applied(client: u64, call: u64, returned: u64) -> Self {
        Self { outcome: Outcome::NotApplied, ..Self::ok(client, call, returned) }
    }

    /// A request that got no definite answer.
    pub fn unknown(client: u64, call: u64) -> Self {
        let (read, differs, write) = Default::default();
        Self { client, call, returned: None, outcome: Outcome::Unknown, read, differs, write }
    }

    /// Records that it saw `key` hold `value`.
    #[must_use]
    pub fn with_read(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.read.insert(key.into(), value.into());
        self
    }

    /// Records that it saw `key` hold something other than `value`.
    #[must_use]
    pub fn with_differs(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.differs.insert(key.into(), value.into());
        self
    }

    /// Records that it wrote `value` to `key`. [`Value::NULL`] is a delete.
    #[must_use]
    pub fn with_write(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.write.insert(key.into(), value.into());
        self
    }

    pub(crate) fn validate(&self) -> Result<(), String> {
        match (self.outcome, self.returned) {
            (Outcome::Ok, None) => Err("an `ok` request needs a `return` time".into()),
            (Outcome::Unknown, Some(_)) => {
                Err("an `unknown` request never returned, so its `return` must be null".into())
            }
            (_, Some(returned)) if returned < self.call => {
                Err(format!("`return` ({returned}) is before `call` ({})", self.call))
            }
            _ => Ok(()),
        }
    }
}

/// A `u64` whose parse error does not speak Rust.
struct Whole(u64);

impl<'de> Deserialize<'de> for Whole {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Whole;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a whole number from 0 to 2^64 - 1")
            }

            fn visit_u64<E>(self, number: u64) -> Result<Whole, E> {
                Ok(Whole(number))
            }
        }
        deserializer.deserialize_u64(Visitor)
    }
}

fn whole<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    Ok(Whole::deserialize(deserializer)?.0)
}

fn whole_or_null<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    Ok(Option::<Whole>::deserialize(deserializer)?.map(|whole| whole.0))
}

/// Refuses a repeated key, where a plain map would silently keep the last.
fn cells<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<String, Value>, D::Error> {
    struct Visitor;
    impl<'de> de::Visitor<'de> for Visitor {
        type Value = BTreeMap<String, Value>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object of keys and their values")
        }

        fn visit_unit<E>(self) -> Result<Self::Value, E> {
            Ok(BTreeMap::new())
        }

        fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let mut cells = BTreeMap::new();
            while let Some(key) = map.next_key::<String>()? {
                if cells.contains_key(&key) {
                    return Err(de::Error::custom(format_args!("duplicate key `{key}`")));
                }
                cells.insert(key, map.next_value()?);
            }
            Ok(cells)
        }
    }
    deserializer.deserialize_any(Visitor)
}
