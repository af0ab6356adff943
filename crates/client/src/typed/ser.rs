//! From a struct to a row.

use std::borrow::Cow;

use serde::de::value::Error as Mismatch;
use serde::ser::{
    Error as _, Impossible, Serialize, SerializeMap, SerializeSeq, SerializeStruct, SerializeTuple,
    Serializer,
};

use super::fields::{Field, Fields};
use crate::{Error, Result, Value};

impl Fields {
    pub fn of<T: Serialize>(record: &T) -> Result<Self> {
        let why = match record.serialize(Flatten { is_field: false }) {
            Ok(Flat::Record(fields)) => return Ok(fields),
            Ok(Flat::Value(_)) => "it is not a struct or a map".to_owned(),
            Err(why) => why.to_string(),
        };
        Err(Error::bad_input(format!("{} can't be a row: {why}", std::any::type_name::<T>())))
    }
}

enum Flat {
    Value(Value),
    Record(Fields),
}

type Flattened = Result<Flat, Mismatch>;

fn not_flat<T>(what: &str) -> Result<T, Mismatch> {
    Err(Mismatch::custom(format!("only a json column can hold {what}")))
}

fn single<T: Serialize + ?Sized>(value: &T) -> Result<Value, Mismatch> {
    match value.serialize(Flatten { is_field: true })? {
        Flat::Value(value) => Ok(value),
        Flat::Record(_) => not_flat("a nested struct or map"),
    }
}

struct Flatten {
    /// It gives up at once on a struct or a map.
    is_field: bool,
}

impl Flatten {
    fn record(self) -> Result<Record, Mismatch> {
        if self.is_field { not_flat("a nested struct or map") } else { Ok(Record::default()) }
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) => $variant:ident),*) => {$(
        fn $method(self, value: $type) -> Flattened {
            Ok(Flat::Value(Value::$variant(value.into())))
        }
    )*};
}

macro_rules! wide_integers {
    ($($method:ident($type:ty)),*) => {$(
        fn $method(self, value: $type) -> Flattened {
            match value.try_into() {
                Ok(number) => self.serialize_i64(number),
                Err(_) => not_flat(&format!("{value}, which is beyond a signed 64-bit int")),
            }
        }
    )*};
}

impl Serializer for Flatten {
    type Ok = Flat;
    type Error = Mismatch;
    type SerializeSeq = ByteList;
    type SerializeTuple = ByteList;
    type SerializeTupleStruct = Impossible<Flat, Mismatch>;
    type SerializeTupleVariant = Impossible<Flat, Mismatch>;
    type SerializeMap = Record;
    type SerializeStruct = Record;
    type SerializeStructVariant = Impossible<Flat, Mismatch>;

    scalars!(
        serialize_bool(bool) => Bool, serialize_bytes(&[u8]) => Bytes,
        serialize_char(char) => String, serialize_str(&str) => String,
        serialize_f32(f32) => Float, serialize_f64(f64) => Float,
        serialize_i8(i8) => Int, serialize_i16(i16) => Int, serialize_i32(i32) => Int,
        serialize_i64(i64) => Int, serialize_u8(u8) => Int, serialize_u16(u16) => Int,
        serialize_u32(u32) => Int
    );
    wide_integers!(serialize_u64(u64), serialize_i128(i128), serialize_u128(u128));

    fn serialize_none(self) -> Flattened {
        Ok(Flat::Value(Value::Null))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Flattened {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Flattened {
        self.serialize_none()
    }

    fn serialize_unit_struct(self, name: &'static str) -> Flattened {
        not_flat(name)
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Flattened {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Flattened {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        _: &T,
    ) -> Flattened {
        not_flat("an enum with data")
    }

    fn serialize_seq(self, length: Option<usize>) -> Result<ByteList, Mismatch> {
        Ok(ByteList(Vec::with_capacity(length.unwrap_or(0))))
    }

    fn serialize_tuple(self, length: usize) -> Result<ByteList, Mismatch> {
        self.serialize_seq(Some(length))
    }

    fn serialize_tuple_struct(
        self,
        name: &'static str,
        _: usize,
    ) -> Result<Self::SerializeTupleStruct, Mismatch> {
        not_flat(name)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        _: usize,
    ) -> Result<Self::SerializeTupleVariant, Mismatch> {
        not_flat("an enum with data")
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Record, Mismatch> {
        self.record()
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Record, Mismatch> {
        self.record()
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        _: usize,
    ) -> Result<Self::SerializeStructVariant, Mismatch> {
        not_flat("an enum with data")
    }
}

/// serde presents a `Vec<u8>` as a list of numbers.
struct ByteList(Vec<u8>);

impl SerializeSeq for ByteList {
    type Ok = Flat;
    type Error = Mismatch;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Mismatch> {
        let byte = single(item)?.as_int().and_then(|number| u8::try_from(number).ok());
        byte.map_or_else(
            || not_flat("a list of anything but bytes"),
            |byte| {
                self.0.push(byte);
                Ok(())
            },
        )
    }

    fn end(self) -> Flattened {
        Ok(Flat::Value(Value::Bytes(self.0)))
    }
}

impl SerializeTuple for ByteList {
    type Ok = Flat;
    type Error = Mismatch;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Mismatch> {
        SerializeSeq::serialize_element(self, item)
    }

    fn end(self) -> Flattened {
        SerializeSeq::end(self)
    }
}

#[derive(Default)]
struct Record {
    fields: Fields,
    next_name: String,
}

impl Record {
    fn push<T: Serialize + ?Sized>(
        &mut self,
        name: Cow<'static, str>,
        value: &T,
    ) -> Result<(), Mismatch> {
        let field = single(value).map(Field::Plain).or_else(|why| {
            let json = serde_json::to_string(value)
                .map_err(|why| Mismatch::custom(format!("field {name}: {why}")))?;
            Ok(Field::Nested { json, why: why.to_string() })
        })?;
        self.fields.0.push((name, field));
        Ok(())
    }
}

impl SerializeStruct for Record {
    type Ok = Flat;
    type Error = Mismatch;

    fn serialize_field<T: Serialize + ?Sized>(
        &mut self,
        name: &'static str,
        value: &T,
    ) -> Result<(), Mismatch> {
        self.push(name.into(), value)
    }

    fn skip_field(&mut self, name: &'static str) -> Result<(), Mismatch> {
        self.push(name.into(), &())
    }

    fn end(self) -> Flattened {
        Ok(Flat::Record(self.fields))
    }
}

impl SerializeMap for Record {
    type Ok = Flat;
    type Error = Mismatch;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, name: &T) -> Result<(), Mismatch> {
        let Value::String(name) = single(name)? else {
            return Err(Mismatch::custom("a map's keys must be the names of columns"));
        };
        self.next_name = name;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Mismatch> {
        let name = std::mem::take(&mut self.next_name);
        self.push(name.into(), value)
    }

    fn end(self) -> Flattened {
        Ok(Flat::Record(self.fields))
    }
}
