//! The arguments that several commands share.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ffi::OsString;
use std::sync::Mutex;
use std::time::Duration;

use quorate_client::{Column, Guarantee, Policy, Predicate, Relation, RelationSpec, Value};
use quorate_model::{Lifetime, suggest};

use crate::failure::{Failure, Result};
use crate::output::{counted, warn};

/// No argument can hold this character, so it is free to mark one.
const SHIELD: char = '\0';

/// clap takes -5 and -1.5 for numbers, but -1e-7 and -.5 for flags. This hides the latter from it.
pub fn shield_number(argument: OsString) -> OsString {
    let is_mistaken = |text: &&str| {
        text.strip_prefix('-')
            .is_some_and(|rest| rest.starts_with('.') || rest.contains(['-', '+']))
            && text.parse::<f64>().is_ok()
    };
    argument
        .to_str()
        .filter(is_mistaken)
        .map(|text| format!("{SHIELD}{text}").into())
        .unwrap_or(argument)
}

/// The parser of an argument that stands for a column.
pub fn unshielded(text: &str) -> Result<String, Infallible> {
    Ok(text.trim_start_matches(SHIELD).to_owned())
}

pub fn trimmed(text: &str) -> Result<String, Infallible> {
    Ok(text.trim().to_owned())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(Duration::ZERO) => Err("it must be more than zero".to_owned()),
        Ok(duration) => {
            warn_of_months(text, duration);
            Ok(duration)
        }
        Err(_) => Err("write a positive number and a unit, such as 500ms, 30s or 7d".to_owned()),
    }
}

/// `30M` is easily typed for `30m`, and is 43,834 times as long.
fn warn_of_months(text: &str, duration: Duration) {
    // A global flag is parsed for each level of the command, and a file may repeat a duration.
    static WARNED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

    let has_months = text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M");
    if has_months && WARNED.lock().is_ok_and(|mut warned| warned.insert(text.to_owned())) {
        let (days, minutes) = (counted(duration.as_secs() / 86_400, "day"), text.replace('M', "m"));
        warn(format!("M means months, so {text} is {days}; for minutes, write {minutes}"));
    }
}

pub fn ttl(text: &str) -> Result<Duration, String> {
    let ttl = positive_duration(text)?;
    let checked = Lifetime::from_ttl_ms(ttl.as_millis().try_into().unwrap_or(i64::MAX));
    checked.map(|_| ttl).map_err(|refusal| refusal.to_string())
}

/// An empty predicate would match everything, and most often comes from an unset variable.
pub fn predicate(text: &str) -> Result<Predicate, String> {
    if text.trim().is_empty() {
        return Err("it is empty; write a test such as \"id >= 5\"".to_owned());
    }
    Ok(Predicate::new(text))
}

/// A column's name, and what follows the first equals sign.
pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, rest) = text.split_once('=').ok_or("it has no =; write two parts, such as a=b")?;
    Ok((name.trim().to_owned(), rest.to_owned()))
}

/// Those that are not dropped.
pub fn live<'a>(
    columns: impl IntoIterator<Item = &'a Column, IntoIter: Clone>,
) -> impl Iterator<Item = &'a Column> + Clone {
    columns.into_iter().filter(|column| !column.dropped)
}

/// The place of a column that is not dropped.
pub fn find(columns: &[Column], name: &str) -> Result<usize> {
    columns.iter().position(|column| column.name == name && !column.dropped).ok_or_else(|| {
        let why = gone(columns, name)
            .unwrap_or_else(|| suggest(name, live(columns).map(|column| column.name.as_str())));
        Failure::bad_input(format!("there is no column {name}; {why}"))
    })
}

/// What has become of a column that once had a name.
pub fn gone(columns: &[Column], name: &str) -> Option<String> {
    let had_it = |own: &&Column| {
        (own.dropped && own.name == name) || own.former_name.as_deref() == Some(name)
    };
    let column = columns.iter().find(had_it)?;
    Some(if column.dropped {
        "it has been dropped".to_owned()
    } else {
        format!("it has been renamed {}", column.name)
    })
}

pub fn list<'a>(columns: impl IntoIterator<Item = &'a Column>) -> String {
    columns.into_iter().map(Column::to_string).collect::<Vec<_>>().join(", ")
}

pub fn parse(column: &Column, text: &str) -> Result<Value> {
    let parsed = column.kind.parse(text);
    parsed.map_err(|why| Failure::from(why).within(format!("column {}", column.name)))
}

/// A whole key, from one argument for each of its columns.
pub fn key(relation: &Relation, texts: &[String]) -> Result<Vec<Value>> {
    if texts.len() != relation.key.len() {
        return Err(Failure::bad_input(format!(
            "the key of {} has {} ({}), and the command gives {}",
            relation.name,
            counted(relation.key.len() as u64, "column"),
            list(&relation.key),
            texts.len()
        )));
    }
    relation.key.iter().zip(texts).map(|(column, text)| parse(column, text)).collect()
}

/// A key and a value, from one argument for each column that is not among `nulls`.
pub fn row(
    relation: &Relation,
    texts: &[String],
    nulls: &[String],
) -> Result<(Vec<Value>, Vec<Value>)> {
    let nullable = live(&relation.value).map(|column| column.name.as_str());
    if let Some(name) = nulls.iter().find(|&null| !nullable.clone().any(|name| name == null)) {
        let hint = suggest(name, nullable);
        return Err(Failure::bad_input(format!(
            "--null {name}: only a value column can be null; {hint}"
        )));
    }
    let is_given = |column: &Column| !column.dropped && !nulls.contains(&column.name);
    let given = relation.columns().filter(|column| is_given(column));
    // A script may leave out added columns, unless a drop has shifted the places that it counts on.
    let is_shifted = relation.value.iter().any(|column| column.dropped);
    let needed = given.clone().filter(|column| is_shifted || !column.added).count();
    if !(needed..=given.clone().count()).contains(&texts.len()) {
        let failure = Failure::bad_input(format!(
            "a row of {} takes {} ({}), and the command gives {}",
            relation.name,
            counted(given.clone().count() as u64, "argument"),
            list(given),
            texts.len()
        ));
        return Err(
            failure.and("quote text that has spaces, and use --null COLUMN in place of a null")
        );
    }
    let (key_texts, value_texts) = texts.split_at(relation.key.len());
    let mut value_texts = value_texts.iter();
    let value = relation.value.iter().map(|column| {
        let text = if is_given(column) { value_texts.next() } else { None };
        text.map_or(Ok(Value::Null), |text| parse(column, text))
    });
    Ok((key(relation, key_texts)?, value.collect::<Result<_>>()?))
}

/// What a new relation is like, apart from its columns.
#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "The new relation")]
pub struct Replication {
    /// tunable, linearizable or serializable [default: tunable]
    #[arg(long)]
    guarantee: Option<Guarantee>,
    /// The data centres that hold it [default: all]
    #[arg(long, value_delimiter = ',', value_name = "DC,...")]
    dcs: Vec<String>,
    /// Copies in each of those data centres [default: 1]
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,
    /// The parts that its keys are hashed into [default: 64]
    #[arg(long, value_name = "N")]
    fragments: Option<u32>,
    /// How many leading key columns decide a row's fragment [default: all]
    #[arg(long, value_name = "N")]
    hash_columns: Option<u32>,
    /// The policy of a read that names none [default: quorum]
    #[arg(long, value_name = "POLICY")]
    read: Option<Policy>,
    /// The policy of a write that names none [default: quorum]
    #[arg(long, value_name = "POLICY")]
    write: Option<Policy>,
}

impl Replication {
    pub fn spec(&self, name: &str, key: Vec<Column>, value: Vec<Column>) -> RelationSpec {
        let mut spec = RelationSpec::new(name).guarantee(self.guarantee.unwrap_or_default());
        (spec.key, spec.value, spec.dcs) = (key, value, self.dcs.clone());
        (spec.replicas, spec.fragments) = (self.replicas, self.fragments);
        spec.hash_columns = self.hash_columns;
        (spec.read_policy, spec.write_policy) = (self.read.clone(), self.write.clone());
        spec
    }
}
