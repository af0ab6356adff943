//! Going through a JSON file, to choose the types of its columns. JSON has types of its own, so
//! `"1"` is text, and a column with values of several types is `json`.

use quorate_client::{Column, ColumnType};
use quorate_model::json::without_point_zero;
use quorate_model::limits;

use super::spellings::Spellings;
use super::{Example, Inferred, Role, Wanted, value_flag};
use crate::failure::{Failure, Result};
use crate::input::json::Object;
use crate::input::json_records::JsonRecords;
use crate::input::numbers::is_int;
use crate::input::text::{Text, as_str};
use crate::input::{same_name, shell_word};

/// Not jq, which may round the large integers of other columns.
const UNWRAP_OBJECT_IDS: &str = r#"sed -E 's/\{"\$oid":("[0-9a-f]+")\}/\1/g'"#;

/// Every column of the file. It adds its remarks to `inferred`.
pub fn columns(
    text: &mut Text,
    wanted: &Wanted<'_>,
    inferred: &mut Inferred,
) -> Result<Vec<Column>> {
    let (found, objects) = survey(text)?;
    let has = |name: &str| found.iter().any(|column| same_name(&column.name, name));
    if objects == 1
        && let Some(missing) = wanted.key.iter().find(|named| !has(&named.name))
        && let Some(inner) = found.iter().find(|column| column.has_rows)
    {
        let filter = shell_word(&format!(".[{}]", serde_json::json!(inner.name)));
        return Err(Failure::bad_input(format!(
            "{} is one object, which has no member {}; if the rows are in {}, pipe the file through jq {filter}",
            text.name, missing.name, inner.name
        )));
    }
    let choose = |column: &JsonColumn| {
        let kind = match wanted.role(&column.name) {
            Role::Key => column.choose_as_key(wanted, inferred),
            Role::Value => column.choose_as_value(inferred),
            Role::Settled => ColumnType::String,
        };
        Column::new(&column.name, kind)
    };
    Ok(found.iter().map(choose).collect())
}

/// The columns, and how many objects they come from.
fn survey(text: &mut Text) -> Result<(Vec<JsonColumn>, u64)> {
    let mut records = JsonRecords::new(text);
    let mut found: Vec<JsonColumn> = Vec::new();
    let (mut objects, mut first_fault) = (0, None);
    while let Some(line) = records.next(text)? {
        let object = match as_str(&line.bytes).and_then(Object::parse) {
            Ok(object) => object,
            Err(why) => {
                first_fault.get_or_insert_with(|| text.refuse(line.number, records.locate(why)));
                continue;
            }
        };
        objects += 1;
        for (name, raw) in object.0 {
            let known = found.iter().position(|column| same_name(&column.name, &name));
            let at = known.unwrap_or_else(|| {
                found.push(JsonColumn { name: name.trim().to_owned(), ..JsonColumn::default() });
                found.len() - 1
            });
            limits::COLUMNS.check(found.len())?;
            found[at].see(raw.get(), line.number);
        }
    }
    first_fault.filter(|_| found.is_empty()).map_or(Ok((found, objects)), Err)
}

#[derive(Clone, Copy, PartialEq)]
enum JsonType {
    Text,
    Bool,
    Number,
    Nested,
}

impl JsonType {
    fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Bool => "a bool",
            Self::Number => "a number",
            Self::Nested => "an array or an object",
        }
    }
}

#[derive(Default)]
struct JsonColumn {
    name: String,
    /// Each type among its values, with the line where it first comes.
    types: Vec<(JsonType, u64)>,
    first_non_int: Option<Example>,
    /// The first number that is no int even without a fraction of zeros.
    first_non_whole: Option<Example>,
    first_non_float: Option<Example>,
    spellings: Spellings,
    has_whole: bool,
    has_object_id: bool,
    /// Some value is an array that starts with an object.
    has_rows: bool,
}

impl JsonColumn {
    fn see(&mut self, raw: &str, line: u64) {
        let found = match raw.as_bytes().first() {
            Some(b'n') | None => return,
            Some(b'"') => JsonType::Text,
            Some(b't' | b'f') => JsonType::Bool,
            Some(b'[' | b'{') => JsonType::Nested,
            Some(_) => JsonType::Number,
        };
        if self.types.iter().all(|&(known, _)| known != found) {
            self.types.push((found, line));
        }
        self.has_object_id |= raw.starts_with(r#"{"$oid":""#);
        self.has_rows |=
            raw.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{'));
        if found != JsonType::Number {
            return;
        }
        self.has_whole = self.has_whole || is_int(without_point_zero(raw));
        let example = || Example::new(raw, line);
        if !is_int(raw) {
            self.first_non_int.get_or_insert_with(example);
            if !is_int(without_point_zero(raw)) {
                self.first_non_whole.get_or_insert_with(example);
            }
        }
        match ColumnType::Float.parse(raw).ok().and_then(|value| value.as_float()) {
            Some(number) => self.spellings.see(raw, raw, number, line),
            None => _ = self.first_non_float.get_or_insert_with(example),
        }
    }

    fn choose_as_value(&self, inferred: &mut Inferred) -> ColumnType {
        let name = &self.name;
        let (kind, remark) = match (&self.types[..], &self.first_non_float) {
            ([] | [(JsonType::Text, _)], _) => (ColumnType::String, None),
            ([(JsonType::Bool, _)], _) => (ColumnType::Bool, None),
            ([(JsonType::Nested, _)], _) => (ColumnType::Json, None),
            ([(JsonType::Number, _)], _) if self.first_non_int.is_none() => (ColumnType::Int, None),
            ([(JsonType::Number, _)], None) => {
                let flag = value_flag(name, ColumnType::Json);
                (ColumnType::Float, self.spellings.remark(name, &flag))
            }
            ([(JsonType::Number, _)], Some(number)) => {
                let note = format!("note: {name} is json because a float can't hold {number}");
                (ColumnType::Json, Some(note))
            }
            _ => {
                let note = format!("note: {name} is json because it has {}", self.list_types());
                (ColumnType::Json, Some(note))
            }
        };
        inferred.remarks.extend(remark);
        kind
    }

    fn choose_as_key(&self, wanted: &Wanted<'_>, inferred: &mut Inferred) -> ColumnType {
        let name = &self.name;
        let found = match (&self.types[..], &self.first_non_whole) {
            ([] | [(JsonType::Text, _)], _) => return ColumnType::String,
            ([(JsonType::Number, _)], None) => {
                let note = |id| format!("note: {name} is an int, since {id} is a whole number");
                inferred.remarks.extend(self.first_non_int.as_ref().map(note));
                return ColumnType::Int;
            }
            ([(JsonType::Number, _)], Some(number)) => format!("the number {number}"),
            _ => self.list_types(),
        };
        inferred.key_conflict.get_or_insert(format!(
            "a key column is all text or all whole numbers within 64 bits, and {name} has {found}\n  {}",
            self.ways_to_a_key(wanted).join("\n  ")
        ));
        ColumnType::String
    }

    fn ways_to_a_key(&self, wanted: &Wanted<'_>) -> Vec<String> {
        let only = |what: &str, kind| {
            let flag = wanted.key_flag(&self.name, kind);
            format!("to take only the rows where it is {what}, give {flag} --rejects FILE")
        };
        let has_text = self.types.iter().any(|&(found, _)| found == JsonType::Text);
        let ways = [
            self.has_object_id.then(|| {
                format!("to make MongoDB's ids text, pipe the file through {UNWRAP_OBJECT_IDS}")
            }),
            has_text.then(|| only("text", ColumnType::String)),
            self.has_whole.then(|| only("a whole number", ColumnType::Int)),
            Some("another column may do as --key".to_owned()),
        ];
        ways.into_iter().flatten().collect()
    }

    fn list_types(&self) -> String {
        let each =
            self.types.iter().map(|(found, line)| format!("{} on line {line}", found.name()));
        each.collect::<Vec<_>>().join(" and ")
    }
}
