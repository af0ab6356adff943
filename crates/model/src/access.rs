//! Bearer tokens, and what they allow.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::RelationId;

/// What a token may do to the rows of a relation. Neither implies the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Read,
    Write,
}

/// A token as it is asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenSpec {
    pub name: String,
    /// Of the secret, in lower-case hexadecimal. The secret itself is stored nowhere.
    pub sha256: String,
    pub admin: bool,
    /// Names of relations.
    pub read: Vec<String>,
    pub write: Vec<String>,
}

/// Names of relations. A right that a token already has, or lacks, stays so.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RightsChange {
    pub token: String,
    pub allow_read: Vec<String>,
    pub allow_write: Vec<String>,
    pub deny_read: Vec<String>,
    pub deny_write: Vec<String>,
}

/// Rights are to relations and not to their names, so a later relation of a name inherits none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    pub name: String,
    pub admin: bool,
    pub read: BTreeSet<RelationId>,
    pub write: BTreeSet<RelationId>,
}

impl Token {
    pub fn allows(&self, right: Right, relation: RelationId) -> bool {
        self.admin
            || match right {
                Right::Read => self.read.contains(&relation),
                Right::Write => self.write.contains(&relation),
            }
    }

    /// Whether it may learn the relation's name and columns.
    pub fn sees(&self, relation: RelationId) -> bool {
        self.allows(Right::Read, relation) || self.allows(Right::Write, relation)
    }
}
