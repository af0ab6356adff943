//! The rows of a run. The key and the first value column are ints. Each column that an alteration adds
//! holds a mark of its own place, so a value that shows in another column is found out.

use std::sync::Arc;

use quorate_model::predicate::{Plan, Predicate};
use quorate_model::{
    Column, ColumnType, Entry, Key, Lifetime, Mutation, Relation, Selector, Value,
};

pub fn key(relation: &Relation, number: i64) -> Key {
    relation.schema.encode_key([Value::Int(number)].into_iter()).expect("the key is one int")
}

fn mark(place: usize, column: &Column) -> Value {
    match column.kind {
        ColumnType::Int => Value::Int(place as i64),
        _ => Value::String(place.to_string()),
    }
}

pub fn put(relation: &Relation, number: i64, value: i64, lifetime: Lifetime) -> Mutation {
    let columns = relation.schema.value.iter().enumerate();
    let values =
        columns.map(|(place, own)| if place == 0 { Value::Int(value) } else { mark(place, own) });
    Mutation::put(relation, key(relation, number), values, lifetime).expect("the row fits")
}

/// The keys from `first` up to but excluding `end`, by predicate.
pub fn keys_between(relation: &Relation, first: i64, end: i64) -> Selector {
    let text = format!("k >= {first} and k < {end}");
    let predicate = Predicate::parse(&text, Vec::new(), &relation.schema.key, &[]);
    Selector::Where(Arc::new(Plan::new(relation, predicate.expect("the predicate is well formed"))))
}

/// The key and the value of a live record.
pub fn row(relation: &Relation, entry: &Entry) -> (i64, i64) {
    let schema = &relation.schema;
    let is_in_place = |(value, place): (&Value, usize)| {
        let column = &schema.value[place];
        *value == Value::Null || (column.is_live() && *value == mark(place, column))
    };
    match (schema.decode_key(&entry.key).as_deref(), schema.decode_value(&entry.record).as_deref())
    {
        (Ok([Value::Int(key)]), Ok([Value::Int(value), added @ ..]))
            if added.iter().zip(1..).all(is_in_place) =>
        {
            (*key, *value)
        }
        other => panic!("a row does not fit {schema:?}: {other:?}"),
    }
}
