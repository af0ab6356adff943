//! From a row to a struct.

use std::cell::Cell;
use std::io::Cursor;

use serde::de::value::{Error as Mismatch, MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, Error as _, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

use crate::{Column, ColumnType, Error, Relation, Result, Row, Value};

pub(crate) fn decode<T: DeserializeOwned>(relation: &Relation, row: Row) -> Result<T> {
    let reading = Cell::new(None);
    T::deserialize(Record { relation, row, reading: &reading }).map_err(|why| {
        let place = reading.get().map(|name| format!(" at column {name}")).unwrap_or_default();
        let (relation, wanted) = (&relation.name, std::any::type_name::<T>());
        Error::bad_input(format!("a row of {relation} does not fit {wanted}{place}: {why}"))
    })
}

struct Record<'a> {
    relation: &'a Relation,
    row: Row,
    /// serde's errors don't name the field, so this remembers which column is being read.
    reading: &'a Cell<Option<&'a str>>,
}

impl<'a> Record<'a> {
    /// A column goes by its former name if that is the one among `wanted`.
    fn fields<'de>(
        self,
        wanted: &'static [&'static str],
    ) -> MapDeserializer<'de, impl Iterator<Item = (&'a str, Field)>, Mismatch> {
        let name = move |column: &'a Column| match column.former_name.as_deref() {
            Some(former) if wanted.contains(&former) && !wanted.contains(&&*column.name) => former,
            _ => &column.name,
        };
        let values = self.row.key.into_iter().chain(self.row.value);
        let mut columns = self.relation.columns().zip(values).filter(|(column, _)| !column.dropped);
        MapDeserializer::new(std::iter::from_fn(move || {
            let field =
                columns.next().map(|(column, value)| (name(column), Field(column.kind, value)));
            self.reading.set(field.as_ref().map(|field| field.0));
            field
        }))
    }
}

impl<'de> Deserializer<'de> for Record<'_> {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.fields(&[]).deserialize_any(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        self.fields(fields).deserialize_any(visitor)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        self.fields(&[]).deserialize_seq(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        self.deserialize_seq(visitor)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct tuple_struct map enum identifier ignored_any
    }
}

struct Field(ColumnType, Value);

impl IntoDeserializer<'_, Mismatch> for Field {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl Field {
    /// As its base type has it.
    fn visit_stored<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.1 {
            Value::Null => visitor.visit_none(),
            Value::String(text) => visitor.visit_string(text),
            Value::Int(number) => visitor.visit_i64(number),
            Value::Bytes(bytes) => visitor.visit_byte_buf(bytes),
            Value::Float(number) => visitor.visit_f64(number),
            Value::Bool(flag) => visitor.visit_bool(flag),
        }
    }

    /// A time or a UUID as its text.
    fn visit_shown<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.0.show(&self.1) {
            Some(text) => visitor.visit_string(text),
            None => self.visit_stored(visitor),
        }
    }

    fn visit_list<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.1 {
            Value::Bytes(bytes) => SeqDeserializer::new(bytes.into_iter()).deserialize_any(visitor),
            _ => self.visit_stored(visitor),
        }
    }

    /// `SystemTime` is a struct of seconds and nanoseconds.
    fn visit_struct<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        let Self(ColumnType::Timestamp, Value::Int(micros)) = self else {
            return self.visit_stored(visitor);
        };
        if micros < 0 {
            return Err(Mismatch::custom(
                "serde has no SystemTime before 1970; use chrono's DateTime",
            ));
        }
        SeqDeserializer::new([micros / 1_000_000, micros % 1_000_000 * 1000].into_iter())
            .deserialize_any(visitor)
    }

    fn visit_variant<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.1 {
            Value::String(variant) => visitor.visit_enum(variant.into_deserializer()),
            _ => self.visit_stored(visitor),
        }
    }

    fn visit_inner<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_newtype_struct(self)
    }
}

/// Each method goes to `serde_json` for a json column, and otherwise to the one that is named.
macro_rules! methods {
    ($($visit:ident: $($method:ident($($name:ident: $type:ty),*))*;)*) => {$($(
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, Mismatch> {
            let text = match self {
                Self(ColumnType::Json, Value::String(text)) => text,
                Self(ColumnType::Json, _) => "null".to_owned(),
                plain => return plain.$visit(visitor),
            };
            let mut json = serde_json::Deserializer::from_reader(Cursor::new(text));
            json.$method($($name,)* visitor).map_err(Mismatch::custom)
        }
    )*)*};
}

impl<'de> Deserializer<'de> for Field {
    type Error = Mismatch;

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if self.1.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_unit()
    }

    methods! {
        visit_shown: deserialize_any() deserialize_str() deserialize_string();
        visit_stored: deserialize_i64() deserialize_u64() deserialize_i128() deserialize_u128()
            deserialize_bytes() deserialize_byte_buf() deserialize_map();
        visit_list: deserialize_seq() deserialize_tuple(length: usize);
        visit_struct: deserialize_struct(name: &'static str, fields: &'static [&'static str]);
        visit_variant: deserialize_enum(name: &'static str, variants: &'static [&'static str]);
        visit_inner: deserialize_newtype_struct(name: &'static str);
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 u8 u16 u32 f32 f64 char unit unit_struct tuple_struct identifier
    }
}
