//! Relations: their columns, guarantee and placement.

use std::fmt;
use std::str::FromStr;

use quorate_model as model;
use quorate_wire::v1;
use serde::de::DeserializeOwned;

use crate::{Column, ColumnType, Error, Policy, Reason, Result, Row, typed};

/// What a relation promises about concurrent requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Guarantee {
    /// Each request chooses how many copies take part.
    #[default]
    Tunable,
    /// Each key behaves as if it had one copy.
    Linearizable,
    /// Every request is a strictly serializable transaction.
    Serializable,
}

impl Guarantee {
    fn to_model(self) -> model::Guarantee {
        match self {
            Self::Tunable => model::Guarantee::Tunable,
            Self::Linearizable => model::Guarantee::Linearizable,
            Self::Serializable => model::Guarantee::Serializable,
        }
    }

    pub(crate) fn from_model(guarantee: model::Guarantee) -> Self {
        match guarantee {
            model::Guarantee::Tunable => Self::Tunable,
            model::Guarantee::Linearizable => Self::Linearizable,
            model::Guarantee::Serializable => Self::Serializable,
        }
    }
}

impl fmt::Display for Guarantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_model().fmt(f)
    }
}

impl FromStr for Guarantee {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse().map(Self::from_model).map_err(Error::from_model)
    }
}

/// A relation to create. What is left out takes its default.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct RelationSpec {
    /// Its name.
    pub name: String,
    /// The key columns: at least one.
    pub key: Vec<Column>,
    /// The value columns.
    pub value: Vec<Column>,
    /// Default: tunable.
    pub guarantee: Guarantee,
    /// The data centres that hold it. Empty means all.
    pub dcs: Vec<String>,
    /// The copies in each of those data centres. Default: 1.
    pub replicas: Option<u32>,
    /// Default: 64.
    pub fragments: Option<u32>,
    /// How many leading key columns decide a row's fragment. Default: all.
    pub hash_columns: Option<u32>,
    /// Default: quorum.
    pub read_policy: Option<Policy>,
    /// Default: quorum.
    pub write_policy: Option<Policy>,
}

impl RelationSpec {
    /// A relation with no columns yet.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// Adds a key column.
    #[must_use]
    pub fn key(mut self, name: impl Into<String>, kind: ColumnType) -> Self {
        self.key.push(Column::new(name, kind));
        self
    }

    /// Adds a value column.
    #[must_use]
    pub fn value(mut self, name: impl Into<String>, kind: ColumnType) -> Self {
        self.value.push(Column::new(name, kind));
        self
    }

    /// Sets the guarantee.
    #[must_use]
    pub fn guarantee(mut self, guarantee: Guarantee) -> Self {
        self.guarantee = guarantee;
        self
    }

    pub(crate) fn to_wire(&self) -> Result<v1::Relation> {
        // On the wire, a zero would silently ask for the default.
        if [self.replicas, self.fragments, self.hash_columns].contains(&Some(0)) {
            return Err(Error::bad_input(
                "replicas, fragments and hash_columns must each be at least 1",
            ));
        }
        let columns = |list: &[Column]| list.iter().map(Column::to_wire).collect();
        let spelt = |policy: &Option<Policy>| policy.iter().map(Policy::to_string).collect();
        Ok(v1::Relation {
            name: self.name.clone(),
            key: columns(&self.key),
            value: columns(&self.value),
            guarantee: v1::Guarantee::from(self.guarantee.to_model()).into(),
            dcs: self.dcs.clone(),
            replicas: self.replicas.unwrap_or(0),
            fragments: self.fragments.unwrap_or(0),
            hash_columns: self.hash_columns.unwrap_or(0),
            read_policy: spelt(&self.read_policy),
            write_policy: spelt(&self.write_policy),
            id: 0,
            schema_version: 0,
            placement: Vec::new(),
            routes: Vec::new(),
        })
    }
}

/// A relation as the catalog has it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Relation {
    /// Never reused within a cluster, so it tells a relation from an earlier one of its name.
    pub id: u32,
    /// Its name.
    pub name: String,
    /// The key columns.
    pub key: Vec<Column>,
    /// The value columns, in the order of a row's values. One that is [dropped](Column::dropped) keeps its
    /// place, so no value ever lands in another column.
    pub value: Vec<Column>,
    /// It rises whenever the columns or the name are altered.
    pub schema_version: u32,
    /// What it promises.
    pub guarantee: Guarantee,
    /// The data centres that hold it.
    pub dcs: Vec<String>,
    /// The copies in each of those data centres.
    pub replicas: u32,
    /// The parts that its keys are hashed into.
    pub fragments: u32,
    /// How many leading key columns decide a row's fragment.
    pub hash_columns: u32,
    /// The policy of a read that names none.
    pub read_policy: Policy,
    /// The policy of a write that names none.
    pub write_policy: Policy,
}

impl Relation {
    /// The key columns, and then the value columns, also those that are dropped.
    pub fn columns(&self) -> impl Iterator<Item = &Column> + Clone {
        self.key.iter().chain(&self.value)
    }

    /// Turns one of this relation's whole rows into a struct. See [`Table`](crate::Table), which also
    /// reads chosen columns.
    pub fn decode<T: DeserializeOwned>(&self, row: Row) -> Result<T> {
        if row.value.len() < self.value.iter().filter(|column| !column.added).count() {
            return Err(Error::bad_input(format!(
                "the row lacks columns of {}; to decode chosen columns, select them through a table",
                self.name
            )));
        }
        typed::decode(self, row)
    }

    /// Whether it is the relation that a caller knows by `id`. Zero stands for any.
    pub(crate) fn check_id(&self, id: u32) -> Result<()> {
        self.check_is(id, self.id, "was dropped and created again")
    }

    pub(crate) fn check_version(&self, version: u32) -> Result<()> {
        self.check_is(version, self.schema_version, "has been altered since it was described")
    }

    fn check_is(&self, meant: u32, actual: u32, otherwise: &str) -> Result<()> {
        if [0, actual].contains(&meant) {
            return Ok(());
        }
        Err(Error::new(Reason::RelationChanged, format!("relation {} {otherwise}", self.name)))
    }

    /// Whether a request that was shaped for `earlier` may need another shape.
    pub(crate) fn differs_from(&self, earlier: &Self) -> bool {
        (self.id, self.schema_version) != (earlier.id, earlier.schema_version)
    }

    pub(crate) fn from_wire(wire: v1::Relation) -> Result<Self> {
        let too_old = |why: model::Failure| {
            let message = format!("this client is too old to understand the relation: {why}");
            Error::new(Reason::Internal, message)
        };
        let columns = |list: &[v1::Column]| {
            list.iter().map(Column::from_wire).collect::<Result<Vec<_>, _>>().map_err(too_old)
        };
        let (id, schema_version) = (wire.id, wire.schema_version);
        let (key, value) = (columns(&wire.key)?, columns(&wire.value)?);
        let spec = model::RelationSpec::try_from(wire).map_err(too_old)?;
        Ok(Self {
            id,
            name: spec.name,
            hash_columns: spec.hash_columns.unwrap_or(spec.schema.key.len() as u32),
            key,
            value,
            schema_version,
            guarantee: Guarantee::from_model(spec.guarantee),
            dcs: spec.dcs,
            replicas: spec.replicas.unwrap_or_default(),
            fragments: spec.fragments.unwrap_or_default(),
            read_policy: spec.read.map_or(Policy::QUORUM, Policy),
            write_policy: spec.write.map_or(Policy::QUORUM, Policy),
        })
    }
}
