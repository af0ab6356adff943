//! An update: a change to some columns of a row, which the leader works out from the row as it is.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Column, ColumnType, Failure, Key, Lifetime, Mutation, Record, Relation, Value};

/// An update as it is asked for.
#[derive(Clone, Debug, Default)]
pub struct UpdateSpec {
    pub set: Vec<(String, Value)>,
    pub add: Vec<(String, Value)>,
    /// An int column that gets the index in the log.
    pub index_column: Option<String>,
    /// `None` keeps the row's expiry.
    pub lifetime: Option<Lifetime>,
}

/// It names value columns by their places.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    set: Vec<(usize, Value)>,
    add: Vec<(usize, Value)>,
    index_place: Option<usize>,
    lifetime: Option<Lifetime>,
}

impl Update {
    pub fn new(relation: &Relation, spec: UpdateSpec) -> Result<Self, Failure> {
        let (UpdateSpec { set, add, index_column, lifetime }, schema) = (spec, &relation.schema);
        if set.is_empty() && add.is_empty() && index_column.is_none() && lifetime.is_none() {
            return Err(Failure::bad_input(
                "the update changes nothing; set a column, add to a number, or give a TTL",
            ));
        }
        let mut seen = BTreeSet::new();
        let mut check = |(name, value): (String, Value), adding: bool| {
            let place = schema.find(&name)?.ok_or_else(|| {
                Failure::bad_input(format!(
                    "{name} is a key column, which no update can change; write the row under its new key, and delete the old"
                ))
            })?;
            if !seen.insert(place) {
                return Err(Failure::bad_input(format!(
                    "column {name} is changed twice; name it once"
                )));
            }
            let column = &schema.value[place];
            if adding {
                check_addend(column, &value)?;
            }
            Ok((place, column.admit(value)?))
        };
        let set = set.into_iter().map(|pair| check(pair, false)).collect::<Result<_, _>>()?;
        let add = add.into_iter().map(|pair| check(pair, true)).collect::<Result<_, _>>()?;
        let index = index_column.map(|name| check((name, Value::Int(0)), true)).transpose()?;
        Ok(Self { set, add, index_place: index.map(|(place, _)| place), lifetime })
    }

    pub fn takes_index(&self) -> bool {
        self.index_place.is_some()
    }

    /// The row that takes the place of `row`, at an `index` in the log. `relation` may be of a later version than the update.
    pub fn apply(
        &self,
        relation: &Relation,
        key: Key,
        row: Option<&Record>,
        index: u64,
    ) -> Result<Mutation, Failure> {
        let columns = &relation.schema.value;
        let mut values = match row {
            Some(row) => relation.schema.decode_value(row)?,
            None => vec![Value::Null; columns.len()],
        };
        for (place, value) in &self.set {
            relation.schema.check_live(*place)?;
            values[*place] = value.clone();
        }
        for (place, addend) in &self.add {
            relation.schema.check_live(*place)?;
            values[*place] = sum(&columns[*place], &values[*place], addend)?;
        }
        if let Some(place) = self.index_place {
            relation.schema.check_live(place)?;
            values[place] = Value::Int(index as i64);
        }
        let kept = row.and_then(Record::expiry).map_or(Lifetime::Forever, Lifetime::Until);
        Mutation::put(relation, key, values.into_iter(), self.lifetime.unwrap_or(kept))
    }
}

fn check_addend(Column { name, kind, .. }: &Column, addend: &Value) -> Result<(), Failure> {
    let why = match (kind, addend) {
        (ColumnType::Int | ColumnType::Float, Value::Null) => {
            format!("null can't be added to column {name}; to empty it, set it")
        }
        (ColumnType::Int | ColumnType::Float, _) => return Ok(()),
        _ => format!(
            "column {name} has type {kind}, and only an int or a float can be added to; set it instead"
        ),
    };
    Err(Failure::bad_input(why))
}

/// Null counts as zero.
fn sum(
    Column { name, kind, .. }: &Column,
    value: &Value,
    addend: &Value,
) -> Result<Value, Failure> {
    let sum = match (value, addend) {
        (Value::Int(a), Value::Int(b)) => a.checked_add(*b).map(Value::Int),
        (Value::Float(a), Value::Float(b)) => {
            Some(a + b).filter(|sum| sum.is_finite()).map(Value::Float)
        }
        _ => Some(addend.clone()),
    };
    sum.ok_or_else(|| {
        Failure::bad_input(format!(
            "adding {addend} to column {name} would overflow its {kind}, which holds {value}; add less, or set it"
        ))
    })
}
