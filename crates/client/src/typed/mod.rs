//! Rows as `serde` structs.

mod de;
mod put_if;
mod ser;

use std::fmt;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::de::decode;
pub use self::put_if::PutIf;
pub(crate) use self::ser::Fields;
use crate::read::Decoder;
use crate::{
    Client, Error, Get, IntoValues, Mutation, Predicate, Read, Relation, Result, Row, Update,
    Value, Write,
};

impl Client {
    /// The relation `name`, with its rows as `T`.
    pub fn table<T>(&self, name: &str) -> Table<T> {
        Table { client: self.clone(), name: name.to_owned(), rows: PhantomData }
    }
}

/// A relation whose rows are a flat struct, with a field for each column, matched by name.
///
/// | Column | Field |
/// |---|---|
/// | `string` | `String`, `char`, or an enum of unit variants |
/// | `int` | any integer; one that does not fit is an error |
/// | `bytes` | `Vec<u8>`, `[u8; N]`, or whatever serializes as bytes |
/// | `float` | `f64` or `f32` |
/// | `bool` | `bool` |
/// | null | `Option` |
///
/// A struct that is only read may leave columns out. One that is written may not, since a write
/// replaces the whole row.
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

impl<T> Table<T> {
    /// Deletes the row at `key`. It succeeds if there is none.
    pub fn delete(&self, key: impl IntoValues) -> Write {
        self.client.delete(&self.name, key)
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
            let wanted = records.iter().zip(keys).map(|(record, key)| {
                record.as_ref().map(|record| value_at(relation, key, record)).transpose()
            });
            Ok((result, wanted.collect::<Result<_>>()?))
        })
    }
}

fn value_at(relation: &Relation, key: &[Value], record: &impl Serialize) -> Result<Vec<Value>> {
    let (found, value) = Fields::of(record)?.arrange(relation)?;
    if found != key {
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
