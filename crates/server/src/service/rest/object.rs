//! JSON objects and lists in a request, read one level at a time.
//!
//! What lies below stays text until it is asked for. So no depth of nesting can exhaust the stack, no
//! number is rounded, and a body of many tiny items is refused before it has become a large tree.

use std::fmt;

use quorate_model::json::cause;
use quorate_model::limits::{self, Limit};
use quorate_model::{Failure, suggest};
use serde::de::{self, DeserializeOwned, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// Its members are in their order, repeated ones too.
pub struct Object<'a> {
    pub members: Vec<(String, &'a RawValue)>,
}

impl<'a> Object<'a> {
    pub fn of_body(text: &'a str) -> Result<Self, Failure> {
        read(text, "{", limits::JSON_MEMBERS, |error| format!("the body is not JSON: {error}"))
            .map(|members| Self { members })
    }

    pub fn of(json: &'a RawValue) -> Result<Self, Failure> {
        read(json.get(), "{", limits::JSON_MEMBERS, cause).map(|members| Self { members })
    }

    /// Refuses a field that is not among the `known`, or is there twice.
    pub fn only(self, known: &[&str]) -> Result<Self, Failure> {
        for (at, (name, _)) in self.members.iter().enumerate() {
            if !known.contains(&name.as_str()) {
                let hint = suggest(name, known.iter().copied());
                return Err(Failure::bad_input(format!("there is no field {name:.128}; {hint}")));
            }
            if self.members[..at].iter().any(|(earlier, _)| earlier == name) {
                return Err(Failure::bad_input(format!("field {name} is there twice")));
            }
        }
        Ok(self)
    }

    pub fn has(&self, name: &str) -> bool {
        self.members.iter().any(|member| member.0 == name)
    }

    /// Reads a field, and says which if that fails.
    pub fn field<T>(
        &self,
        name: &str,
        read: impl FnOnce(&'a RawValue) -> Result<T, Failure>,
    ) -> Result<Option<T>, Failure> {
        let found = self.members.iter().find(|member| member.0 == name);
        let value = found.map(|member| read(member.1)).transpose();
        value.map_err(|why| why.within(format_args!("\"{name}\"")))
    }

    pub fn required<T>(
        &self,
        name: &str,
        read: impl FnOnce(&'a RawValue) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let missing = || Failure::bad_input(format!("field \"{name}\" is missing"));
        self.field(name, read)?.ok_or_else(missing)
    }
}

/// Reads each item of a list, and says which if that fails.
pub fn list<'a, T>(
    json: &'a RawValue,
    mut read_item: impl FnMut(&'a RawValue) -> Result<T, Failure>,
) -> Result<Vec<T>, Failure> {
    let items = read(json.get(), "[", limits::REQUEST_ROWS, cause)?.into_iter().zip(1..);
    let placed = |number: usize| move |why: Failure| why.within(format_args!("item {number}"));
    items.map(|((_, item), number)| read_item(item).map_err(placed(number))).collect()
}

/// A string, a number or a bool.
pub fn scalar<T: DeserializeOwned>(json: &RawValue) -> Result<T, Failure> {
    let refuse = |error| Failure::bad_input(format!("{:.200}", cause(&error)));
    serde_json::from_str(json.get()).map_err(refuse)
}

/// The messages would take an empty one for none.
pub fn text(json: &RawValue) -> Result<String, Failure> {
    let text = Some(scalar::<String>(json)?).filter(|text| !text.trim().is_empty());
    text.ok_or_else(|| Failure::bad_input("it is empty"))
}

/// The members of an object, or the items of a list with no names, as `opening` says.
fn read<'a>(
    text: &'a str,
    opening: &str,
    limit: Limit,
    explain: impl FnOnce(&serde_json::Error) -> String,
) -> Result<Vec<(String, &'a RawValue)>, Failure> {
    if !text.trim_start().starts_with(opening) {
        let wanted = if opening == "{" { "an object" } else { "a list" };
        return Err(Failure::bad_input(format!(
            "expected {wanted} in JSON, and found `{text:.40}`"
        )));
    }
    let (mut parser, mut items) = (serde_json::Deserializer::from_str(text), Vec::new());
    let parsed = parser.deserialize_any(Collector { items: &mut items, most: limit.max });
    limit.check(items.len()).map_err(|mut refusal| {
        refusal.message.push_str(" or more");
        refusal
    })?;
    parsed.and_then(|()| parser.end()).map_err(|error| Failure::bad_input(explain(&error)))?;
    Ok(items)
}

/// It stops at the first item beyond the `most`.
struct Collector<'a, 'de> {
    items: &'a mut Vec<(String, &'de RawValue)>,
    most: usize,
}

impl<'de> Collector<'_, 'de> {
    fn push<E: de::Error>(&mut self, item: (String, &'de RawValue)) -> Result<(), E> {
        self.items.push(item);
        if self.items.len() > self.most { Err(E::custom("there are too many")) } else { Ok(()) }
    }
}

impl<'de> Visitor<'de> for Collector<'_, 'de> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or a list")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some(member) = map.next_entry()? {
            self.push::<A::Error>(member)?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        while let Some(item) = list.next_element()? {
            self.push::<A::Error>((String::new(), item))?;
        }
        Ok(())
    }
}
