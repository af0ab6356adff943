//! From a row to a struct.

use std::cell::Cell;

use serde::de::value::{Error as Mismatch, MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

use crate::{Error, Relation, Result, Row, Value};

pub(crate) fn decode<T: DeserializeOwned>(relation: &Relation, row: Row) -> Result<T> {
    // serde's errors don't name the field, so remember which column is being read.
    let reading = Cell::new(None);
    let mut columns = relation.columns().zip(row.key.into_iter().chain(row.value));
    let fields = std::iter::from_fn(|| {
        let field = columns.next().map(|(column, value)| (column.name.as_str(), Field(value)));
        reading.set(field.as_ref().map(|field| field.0));
        field
    });
    T::deserialize(MapDeserializer::<_, Mismatch>::new(fields)).map_err(|why| {
        let place = reading.get().map(|name| format!(" at column {name}")).unwrap_or_default();
        let (relation, wanted) = (&relation.name, std::any::type_name::<T>());
        Error::bad_input(format!("a row of {relation} does not fit {wanted}{place}: {why}"))
    })
}

struct Field(Value);

impl IntoDeserializer<'_, Mismatch> for Field {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Field {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.0 {
            Value::Null => visitor.visit_none(),
            Value::String(text) => visitor.visit_string(text),
            Value::Int(number) => visitor.visit_i64(number),
            Value::Bytes(bytes) => visitor.visit_byte_buf(bytes),
            Value::Float(number) => visitor.visit_f64(number),
            Value::Bool(flag) => visitor.visit_bool(flag),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.0 {
            Value::Bytes(bytes) => SeqDeserializer::new(bytes.into_iter()).deserialize_any(visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        match self.0 {
            Value::String(variant) => visitor.visit_enum(variant.into_deserializer()),
            _ => self.deserialize_any(visitor),
        }
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct tuple_struct map struct identifier ignored_any
    }
}
