//! Rows as `serde` structs.

mod de;
mod fields;
mod put_if;
mod ser;

use std::fmt;
use std::marker::PhantomData;
use std::time::SystemTime;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::de::decode;
pub(crate) use self::fields::Fields;
pub use self::put_if::PutIf;
use crate::read::Decoder;
use crate::{
    Client, DeleteWhere, Error, Get, IntoValues, Mutation, Patch, Patching, Predicate, Read,
    Relation, Result, Row, Timestamp, Update, Value, Write,
};

impl Client {
    /// The relation `name`, with its rows as `T`.
    pub fn table<T>(&self, name: &str) -> Table<T> {
        Table { client: self.clone(), name: name.to_owned(), rows: PhantomData }
    }
}

/// A relation whose rows are a struct, with a field for each column, matched by name.
///
/// | Column | Field |
/// |---|---|
/// | `string` | `String`, `char`, or an enum of unit variants |
/// | `int` | any integer; one that does not fit is an error |
/// | `bytes` | `Vec<u8>`, `[u8; N]`, or whatever serializes as bytes |
/// | `float` | `f64` or `f32` |
/// | `bool` | `bool` |
/// | `timestamp` | `SystemTime`, whatever serializes as RFC 3339 text, such as chrono's `DateTime`, or microseconds |
/// | `uuid` | `Uuid`, its text, or 16 bytes |
/// | `json` | anything, as `serde_json` has it; `Box<RawValue>` is the text itself |
/// | null | `Option` |
///
/// A struct that is only read may leave columns out. One that is written may not, since a write
/// replaces the whole row. Times are cut to whole microseconds.
///
/// A struct goes on working when its relation is altered. An added column that it lacks is null in what it
/// puts, a field for a dropped column is ignored, and one with a column's last name stands for that column.
/// To be read after a drop, a field must be an `Option` or have a default. A map, or a struct with a
/// flattened field, knows no former names, and is refused if it writes one.
///
/// ```
/// use quorate_client::{Client, ColumnType, Guarantee, RelationSpec};
///
/// #[derive(serde::Serialize, serde::Deserialize, Debug, PartialEq)]
/// struct Page {
///     path: String,
///     visits: u32,
///     title: Option<String>,
/// }
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let cluster = quorate::DevCluster::start_temporary().await?;
/// # let client = Client::connect(cluster.endpoints()).await?;
/// let spec = RelationSpec::new("pages")
///     .key("path", ColumnType::String)
///     .value("visits", ColumnType::Int)
///     .value("title", ColumnType::String)
///     .guarantee(Guarantee::Serializable);
/// client.create_relation(&spec).await?;
///
/// let pages = client.table::<Page>("pages");
/// let front = Page { path: "/".into(), visits: 0, title: None };
/// assert!(pages.put_if_absent(&front).await?.succeeded);
/// pages.update(["/"], |rows| rows.iter_mut().flatten().for_each(|page| page.visits += 1)).await?;
/// assert_eq!(pages.get("/").await?.map(|page| page.visits), Some(1));
/// # Ok(())
/// # }
/// ```
pub struct Table<T> {
    client: Client,
    name: String,
    rows: PhantomData<fn(T) -> T>,
}

/// A row, with what the store knows about it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stamped<T> {
    /// Its columns.
    pub record: T,
    /// The stamp of the write that made it.
    pub timestamp: Timestamp,
    /// When it expires, if it does.
    pub expires_at: Option<SystemTime>,
}

impl<T> Table<T> {
    /// Deletes the row at `key`. It succeeds if there is none.
    pub fn delete(&self, key: impl IntoValues) -> Write {
        self.client.delete(&self.name, key)
    }

    /// See [`Client::delete_where`].
    pub fn delete_where(&self, predicate: Predicate) -> DeleteWhere {
        self.client.delete_where(&self.name, predicate)
    }
}

impl<T: DeserializeOwned> Table<T> {
    /// Reads the row at `key`.
    pub fn get(&self, key: impl IntoValues) -> Get<T> {
        Get(self.read().keys([key]))
    }

    /// Reads rows in key order: all of them, unless the read is narrowed.
    pub fn read(&self) -> Read<T> {
        Read::new(&self.client, &self.name, Decoder::ByName(decode))
    }

    /// As [`read`](Self::read), with each row's stamp and expiry.
    pub fn read_stamped(&self) -> Read<Stamped<T>> {
        let stamped = Decoder::ByName(|relation, row| {
            let (timestamp, expires_at) = (row.timestamp, row.expires_at);
            Ok(Stamped { record: decode(relation, row)?, timestamp, expires_at })
        });
        Read::new(&self.client, &self.name, stamped)
    }

    /// As [`get`](Self::get), with the row's stamp and expiry.
    pub fn get_stamped(&self, key: impl IntoValues) -> Get<Stamped<T>> {
        Get(self.read_stamped().keys([key]))
    }

    /// See [`Client::patch`].
    pub fn patch(&self, key: impl IntoValues, patch: Patch) -> Patching<T> {
        Patching::always(&self.client, &self.name, key, patch, Decoder::ByName(decode))
    }

    /// See [`Client::patch_if`].
    pub fn patch_if(
        &self,
        key: impl IntoValues,
        patch: Patch,
        predicate: Predicate,
    ) -> Patching<Option<T>> {
        let decoder = Decoder::ByName(|relation, row| decode(relation, row).map(Some));
        Patching::only_if(&self.client, &self.name, key, (patch, predicate), decoder)
    }
}

impl<T: Serialize> Table<T> {
    /// Replaces the row that has the key of `record`.
    pub fn put(&self, record: &T) -> Write {
        self.put_all([record])
    }

    /// Writes up to 10,000 rows in one request. See [`Client::write`].
    pub fn put_all<'a>(&self, records: impl IntoIterator<Item = &'a T>) -> Write
    where
        T: 'a,
    {
        self.client.write(&self.name, records.into_iter().map(Mutation::put_record))
    }

    /// Writes `record` unless its key has a row. The relation must be serializable.
    pub fn put_if_absent(&self, record: &T) -> PutIf {
        PutIf::new(self, record, None)
    }

    /// Writes `record` if its key has a row whose value columns pass `predicate`. The relation must
    /// be serializable.
    pub fn put_if(&self, record: &T, predicate: Predicate) -> PutIf {
        PutIf::new(self, record, Some(predicate))
    }
}

impl<T: Serialize + DeserializeOwned> Table<T> {
    /// Changes some rows of a serializable relation atomically, as [`Client::update`] does.
    /// `change` must not alter a row's key.
    pub fn update<'a, R>(
        &self,
        keys: impl IntoIterator<Item = impl IntoValues>,
        mut change: impl FnMut(&mut [Option<T>]) -> R + Send + 'a,
    ) -> Update<'a, R> {
        Update::new(&self.client, &self.name, keys, move |relation, keys, rows| {
            let decoded = |row: &Option<Row>| row.clone().map(|row| decode(relation, row));
            let mut records: Vec<Option<T>> =
                rows.iter().map(|row| decoded(row).transpose()).collect::<Result<_>>()?;
            let result = change(&mut records);
            let wanted = records.iter().zip(keys).zip(rows).map(|((record, key), row)| {
                let before = row.as_ref().map_or(&[][..], |row| &row.value);
                record.as_ref().map(|record| value_at(relation, key, record, before)).transpose()
            });
            Ok((result, wanted.collect::<Result<_>>()?))
        })
    }
}

fn value_at(
    relation: &Relation,
    key: &[Value],
    record: &impl Serialize,
    before: &[Value],
) -> Result<Vec<Value>> {
    let (found, value) = Fields::of(record)?.arrange(relation, before)?;
    let meant = relation
        .key
        .iter()
        .zip(key)
        .map(|(column, value)| fields::parse_text(column.kind, value.clone()));
    if meant.collect::<Result<Vec<_>>>()? != found {
        return Err(Error::bad_input(format!(
            "an update can't change a key, and the row for {key:?} has the key {found:?}"
        )));
    }
    Ok(value)
}

impl<T> Clone for Table<T> {
    fn clone(&self) -> Self {
        self.client.table(&self.name)
    }
}

impl<T> fmt::Debug for Table<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.name).finish()
    }
}
