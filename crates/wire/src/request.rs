//! The parts of reads and writes, checked against their relation.

use std::sync::Arc;

use quorate_model::predicate::{Plan, Predicate};
use quorate_model::{
    Column, Entry, Failure, Key, Lifetime, Micros, Mutation, Order, Policy, Query, Relation,
    Selector, Trace, Update, UpdateSpec, Verdict, limits, token,
};

use crate::v1::{self, mutation::Expiry};

pub fn decode_policy(text: &str) -> Result<Option<Policy>, Failure> {
    (!text.is_empty()).then(|| text.parse()).transpose()
}

pub fn decode_key(relation: &Relation, columns: Vec<v1::Value>) -> Result<Key, Failure> {
    relation.schema.encode_key(columns.into_iter().map(Into::into))
}

pub fn decode_mutation(relation: &Relation, wire: v1::Mutation) -> Result<Mutation, Failure> {
    let key = decode_key(relation, wire.key)?;
    if wire.delete {
        if !wire.value.is_empty() || wire.expiry.is_some() {
            return Err(Failure::bad_input("a delete takes only a key: no value and no TTL"));
        }
        return Ok(Mutation::delete(key));
    }
    let lifetime = match wire.expiry {
        None => Lifetime::Forever,
        Some(Expiry::TtlMs(ttl_ms)) => Lifetime::from_ttl_ms(ttl_ms)?,
        Some(Expiry::ExpiresAtUs(time)) => until(time)?,
    };
    Mutation::put(relation, key, wire.value.into_iter().map(Into::into), lifetime)
}

fn until(expires_at_us: u64) -> Result<Lifetime, Failure> {
    match expires_at_us {
        0 => {
            Err(Failure::bad_input("expires_at_us is 0; leave it out for a row that never expires"))
        }
        time => Ok(Lifetime::Until(Micros(time))),
    }
}

pub fn decode_update(relation: &Relation, wire: v1::Update) -> Result<(Key, Update), Failure> {
    let lifetime = match wire.expiry {
        None | Some(v1::update::Expiry::NeverExpires(false)) => None,
        Some(v1::update::Expiry::NeverExpires(true)) => Some(Lifetime::Forever),
        Some(v1::update::Expiry::TtlMs(ttl_ms)) => Some(Lifetime::from_ttl_ms(ttl_ms)?),
        Some(v1::update::Expiry::ExpiresAtUs(time)) => Some(until(time)?),
    };
    let [set, add] = [wire.set, wire.add].map(|list| {
        list.into_iter()
            .map(|v1::Assignment { column, value }| (column, value.unwrap_or_default().into()))
            .collect()
    });
    let index_column = Some(wire.index_column).filter(|name| !name.is_empty());
    Ok((
        decode_key(relation, wire.key)?,
        Update::new(relation, UpdateSpec { set, add, index_column, lifetime })?,
    ))
}

/// A predicate on `columns`. A condition's `key` columns serve only to explain a mistake.
pub fn decode_predicate(
    wire: v1::Predicate,
    columns: &[Column],
    key: &[Column],
) -> Result<Predicate, Failure> {
    if wire.text.is_empty() && wire.params.is_empty() {
        return Ok(Predicate::EVERYTHING);
    }
    Predicate::parse(&wire.text, wire.params.into_iter().map(Into::into).collect(), columns, key)
}

/// How to find the rows that pass a predicate, or all of them.
pub fn decode_plan(relation: &Relation, wire: Option<v1::Predicate>) -> Result<Arc<Plan>, Failure> {
    let columns: Vec<Column> = relation.schema.columns().cloned().collect();
    let predicate = decode_predicate(wire.unwrap_or_default(), &columns, &[])?;
    Ok(Arc::new(Plan::new(relation, predicate)))
}

/// The first page that `wire` asks for.
pub fn decode_query(relation: &Relation, wire: v1::ReadRequest) -> Result<Query, Failure> {
    limits::REQUEST_ROWS.check(wire.keys.len())?;
    limits::PAGE_ROWS.check(wire.page_size as usize)?;
    let by_keys = wire.by_keys || !wire.keys.is_empty();
    let selector = match wire.predicate {
        Some(_) if by_keys => {
            return Err(Failure::bad_input("a read takes keys or a predicate, not both"));
        }
        None if by_keys => Selector::keys(
            wire.keys
                .into_iter()
                .map(|key| decode_key(relation, key.columns))
                .collect::<Result<_, _>>()?,
        ),
        predicate => Selector::Where(decode_plan(relation, predicate)?),
    };
    let page =
        if wire.page_size == 0 { limits::DEFAULT_PAGE_ROWS } else { wire.page_size as usize };
    let rows = if wire.limit == 0 { page } else { wire.limit.min(page as u64) as usize };
    let order = if wire.reverse { Order::Descending } else { Order::Ascending };
    Ok(Query { selector, order, after: token::decode(relation.id, order, &wire.page_token)?, rows })
}

/// What a client gets of a read's rows.
#[derive(Clone, Debug)]
pub enum Shown {
    Whole,
    /// The places of some value columns.
    Columns(Arc<[usize]>),
    Count,
}

impl Shown {
    pub fn of(relation: &Relation, wire: &v1::ReadRequest) -> Result<Self, Failure> {
        let Some(v1::ColumnNames { names }) = &wire.select else {
            return Ok(if wire.count { Self::Count } else { Self::Whole });
        };
        limits::COLUMNS.check(names.len())?;
        if let Some(at) = (1..names.len()).find(|&at| names[..at].contains(&names[at])) {
            return Err(Failure::bad_input(format!("column {:.128} is selected twice", names[at])));
        }
        let places = names.iter().filter_map(|name| relation.schema.find(name).transpose());
        let places = places.collect::<Result<_, _>>()?;
        Ok(if wire.count { Self::Count } else { Self::Columns(places) })
    }

    /// Adds rows to a page.
    pub fn encode(
        &self,
        relation: &Relation,
        entries: &[Entry],
        page: &mut v1::ReadResponse,
    ) -> Result<(), Failure> {
        if let Self::Count = self {
            page.count += entries.len() as u64;
            return Ok(());
        }
        page.rows.reserve(entries.len());
        for entry in entries {
            let mut row = encode_row(relation, entry)?;
            if let Self::Columns(places) = self {
                row.value =
                    places.iter().map(|&place| std::mem::take(&mut row.value[place])).collect();
            }
            page.rows.push(row);
        }
        Ok(())
    }
}

pub fn encode_row(relation: &Relation, Entry { key, record }: &Entry) -> Result<v1::Row, Failure> {
    Ok(v1::Row {
        key: relation.schema.decode_key(key)?.into_iter().map(Into::into).collect(),
        value: relation.schema.decode_value(record)?.into_iter().map(Into::into).collect(),
        timestamp: record.stamp().0,
        expires_at_us: record.expiry().map_or(0, |expiry| expiry.0),
    })
}

impl From<Trace> for v1::Trace {
    fn from(trace: Trace) -> Self {
        let replies = trace.replies.into_iter().map(|reply| v1::TraceReply {
            dc: reply.dc,
            server: reply.server,
            node: reply.node,
            first_fragment: reply.fragments.start,
            last_fragment: reply.fragments.end - 1,
            elapsed_us: reply.elapsed.as_micros() as u64,
            counted: reply.counted,
            note: reply.note,
            verdict: match reply.verdict {
                Verdict::Met => "met",
                Verdict::Pending => "pending",
                Verdict::Impossible => "impossible",
            }
            .to_owned(),
        });
        Self {
            policy: trace.policy,
            replies: replies.collect(),
            needed: trace.needed,
            copies: trace.copies.into_iter().map(Into::into).collect(),
        }
    }
}
