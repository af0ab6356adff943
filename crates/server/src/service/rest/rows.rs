//! The routes that read and write rows.

use std::num::NonZeroU32;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use futures::TryStreamExt;
use hyper::{Response, StatusCode};
use quorate_model::{Failure, Relation};
use quorate_wire::v1::{self, store_server::Store};
use serde_json::value::RawValue;
use tonic::body::Body;

use super::call::Call;
use super::error::{Error, Result};
use super::object::list;
use super::row_output::{RowWriter, timestamp};
use super::{response, retry, row_input};

pub async fn get(call: &Call) -> Result<Response<Body>> {
    let relation = call.find(&call.relation).await?;
    let columns = row_input::encode(row_input::key_of_url(&relation.schema, &call.key)?);
    let (read, writer) = begin_read(call, &relation)?;
    let read = v1::ReadRequest { keys: vec![v1::Key { columns }], ..read };

    let (_, mut page, charge) = call.service.read(call.request(read)).await?.into_parts();
    let row = page.rows.pop().ok_or_else(|| Error::no_row(&relation.name))?;
    Ok(response::charged(response::json(StatusCode::OK, writer.object(row) + "\n"), charge))
}

pub async fn page(call: &Call) -> Result<Response<Body>> {
    let (relation, query) = (call.find(&call.relation).await?, &call.query);
    let limit = query.parsed("limit", |text| {
        text.parse().map_err(|_| Failure::bad_input("it must be a number of rows, from 1"))
    })?;
    let token = query.parsed("page_token", |text| {
        let why = "it is malformed; pass it back exactly as it came";
        BASE64.decode(text).map_err(|_| Failure::bad_input(why))
    })?;
    let (read, writer) = begin_read(call, &relation)?;
    let read = v1::ReadRequest {
        predicate: query.predicate(),
        page_size: limit.map_or(0, NonZeroU32::get),
        page_token: token.unwrap_or_default(),
        reverse: query.flag("reverse")?,
        ..read
    };

    let (_, page, charge) = call.service.read(call.request(read)).await?.into_parts();
    let token = match &page.next_page_token[..] {
        [] => "null".to_owned(),
        token => format!("\"{}\"", BASE64.encode(token)),
    };
    let rows = page.rows.into_iter().map(move |row| writer.object(row));
    let after = format!("],\"next_page_token\":{token}}}\n");
    Ok(response::charged(response::json_list("{\"rows\":[".into(), rows, after), charge))
}

/// What every read of rows asks, and how its rows are written.
fn begin_read(call: &Call, relation: &Relation) -> Result<(v1::ReadRequest, RowWriter)> {
    let names: Option<Vec<String>> =
        call.query.text("select").map(|all| all.split(',').map(|own| own.trim().into()).collect());
    let mut writer = match &names {
        Some(names) => RowWriter::selected(&relation.schema, names)?,
        None => RowWriter::whole(&relation.schema),
    };
    writer.meta = call.query.flag("meta")?;
    let read = v1::ReadRequest {
        relation: relation.name.clone(),
        relation_id: relation.id.0,
        schema_version: relation.schema.version,
        policy: call.query.string("policy"),
        select: names.map(|names| v1::ColumnNames { names }),
        ..Default::default()
    };
    Ok((read, writer))
}

/// It may go through any number of rows, so the timeout is for each page.
pub async fn count(call: &Call) -> Result<Response<Body>> {
    let read = v1::ReadRequest {
        relation: call.relation.clone(),
        predicate: call.query.predicate(),
        policy: call.query.string("policy"),
        page_timeout_ms: call.query.timeout()?.as_millis() as u32,
        count: true,
        ..Default::default()
    };
    let (mut pages, mut count) = (call.service.scan(call.request(read)).await?.into_inner(), 0);
    while let Some(page) = pages.try_next().await? {
        count += page.count;
    }
    Ok(response::json(StatusCode::OK, format!("{{\"count\":{count}}}\n")))
}

pub async fn put(call: &Call) -> Result<Response<Body>> {
    let relation = call.find(&call.relation).await?;
    let key = row_input::key_of_url(&relation.schema, &call.key)?;
    let put = row_input::put(&relation.schema, key, &call.object()?, call.query.ttl()?);
    write(call, &relation, 1, put.map(|put| vec![put])).await
}

pub async fn delete(call: &Call) -> Result<Response<Body>> {
    let relation = call.find(&call.relation).await?;
    let key = row_input::key_of_url(&relation.schema, &call.key)?;
    write(call, &relation, 1, Ok(vec![row_input::delete(key)])).await
}

/// It goes through all the pages, since a client that overlooked a token would leave rows behind.
pub async fn delete_where(call: &Call) -> Result<Response<Body>> {
    let (relation, timeout) = (call.find(&call.relation).await?, call.query.timeout()?);
    let why =
        "this needs `where`, to say which rows to delete; for one row, add its key to the path";
    let mut delete = v1::DeleteWhereRequest {
        relation: relation.name.clone(),
        relation_id: relation.id.0,
        schema_version: relation.schema.version,
        predicate: Some(call.query.predicate().ok_or_else(|| Failure::bad_input(why))?),
        policy: call.query.string("policy"),
        ..Default::default()
    };

    let (mut deleted, mut skipped) = (0, 0);
    loop {
        let mut request = call.request(delete.clone());
        request.set_timeout(timeout);
        let page = call.service.delete_where(request).await;
        let page = page.map_err(|why| Error::from(why).after_deleting(deleted))?.into_inner();
        (deleted, skipped) = (deleted + page.rows, skipped + page.skipped);
        if page.next_page_token.is_empty() {
            let answer = format!("{{\"rows\":{deleted},\"skipped\":{skipped}}}\n");
            return Ok(response::json(StatusCode::OK, answer));
        }
        delete.page_token = page.next_page_token;
    }
}

pub async fn write_many(call: &Call) -> Result<Response<Body>> {
    let (relation, ttl) = (call.find(&call.relation).await?, call.query.ttl()?);
    let rows = call.object()?.only(&["rows"])?.required("rows", |rows| list(rows, Ok))?;
    let read_row = |(row, number): (&&RawValue, usize)| {
        row_input::mutation(&relation.schema, row, ttl)
            .map_err(|why| why.within(format_args!("\"rows\": item {number}")))
    };
    let mutations = rows.iter().zip(1..).map(read_row).collect();
    write(call, &relation, rows.len(), mutations).await
}

async fn write(
    call: &Call,
    relation: &Relation,
    rows: usize,
    mutations: Result<Vec<v1::Mutation>, Failure>,
) -> Result<Response<Body>> {
    let message = |schema_version, mutations| v1::WriteRequest {
        relation: relation.name.clone(),
        relation_id: relation.id.0,
        schema_version,
        mutations,
        policy: call.query.string("policy"),
        request_id: call.query.string("request_id"),
        ..Default::default()
    };
    let write = mutations.map(|mutations| message(relation.schema.version, mutations));
    let stand_in = || Ok(message(retry::FIRST_VERSION, Vec::new()));
    let (write, refusal) = retry::translated(call, &[relation], write, stand_in)?;

    let written = call.service.write(retry::request(call, &[relation], write)).await;
    let stamp = timestamp(retry::answer(written, refusal)?.get_ref().timestamp);
    Ok(response::json(StatusCode::OK, format!("{{\"rows\":{rows},\"timestamp\":{stamp}}}\n")))
}
