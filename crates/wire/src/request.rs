//! The parts of reads and writes, checked against their relation.

use std::sync::Arc;

use quorate_model::predicate::{Plan, Predicate};
use quorate_model::{
    Column, Entry, Failure, Key, Lifetime, Micros, Mutation, Policy, Query, Relation, Selector,
    Trace, Verdict, limits, token,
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
        Some(Expiry::ExpiresAtUs(0)) => {
            return Err(Failure::bad_input(
                "expires_at_us is 0; leave it out for a row that never expires",
            ));
        }
        Some(Expiry::ExpiresAtUs(time)) => Lifetime::Until(Micros(time)),
    };
    Mutation::put(relation, key, wire.value.into_iter().map(Into::into), lifetime)
}

/// A predicate on `columns`. The relation's `other` columns serve only to explain a mistake.
pub fn decode_predicate(
    wire: v1::Predicate,
    columns: &[Column],
    other: &[Column],
) -> Result<Predicate, Failure> {
    if wire.text.is_empty() && wire.params.is_empty() {
        return Ok(Predicate::EVERYTHING);
    }
    Predicate::parse(&wire.text, wire.params.into_iter().map(Into::into).collect(), columns, other)
}

/// The first page that `wire` asks for.
pub fn decode_query(relation: &Relation, wire: v1::ReadRequest) -> Result<Query, Failure> {
    limits::REQUEST_ROWS.check(wire.keys.len())?;
    limits::PAGE_ROWS.check(wire.page_size as usize)?;
    let selector = match wire.predicate {
        Some(_) if !wire.keys.is_empty() => {
            return Err(Failure::bad_input("a read takes keys or a predicate, not both"));
        }
        None if !wire.keys.is_empty() => Selector::keys(
            wire.keys
                .into_iter()
                .map(|key| decode_key(relation, key.columns))
                .collect::<Result<_, _>>()?,
        ),
        predicate => {
            let predicate = decode_predicate(
                predicate.unwrap_or_default(),
                &relation.schema.key,
                &relation.schema.value,
            )?;
            Selector::Where(Arc::new(Plan::new(relation, predicate)))
        }
    };
    let page =
        if wire.page_size == 0 { limits::DEFAULT_PAGE_ROWS } else { wire.page_size as usize };
    let rows = if wire.limit == 0 { page } else { wire.limit.min(page as u64) as usize };
    Ok(Query { selector, after: token::decode(relation.id, &wire.page_token)?, rows })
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
