//! The routes of the catalog. A relation's fields are named as in the cluster file.

use std::num::NonZeroU32;

use hyper::{Response, StatusCode};
use quorate_model::{Column, Failure, Guarantee, RelationSpec};
use quorate_wire::v1::{self, catalog_server::Catalog};
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;
use tonic::body::Body;

use super::call::Call;
use super::error::Result;
use super::object::{self, Object, scalar, text};
use super::response;

const DEFINITION: &[&str] = &[
    "name",
    "key",
    "value",
    "guarantee",
    "dcs",
    "replicas",
    "read",
    "write",
    "fragments",
    "hash_columns",
];
const ALTERATION: &[&str] = &["add", "drop", "rename", "name", "read", "write"];

pub async fn list(call: &Call) -> Result<Response<Body>> {
    let all = call.service.list_relations(call.request(v1::ListRelationsRequest {})).await?;
    let relations = all.into_inner().relations.into_iter().map(|own| Ok(Shown::of(own)?.text()));
    let relations = relations.collect::<Result<Vec<_>, Failure>>()?.into_iter();
    Ok(response::json_list("{\"relations\":[".into(), relations, "]}\n".into()))
}

pub async fn describe(call: &Call) -> Result<Response<Body>> {
    let request = call.request(v1::DescribeRelationRequest { name: call.relation.clone() });
    let relation = call.service.describe_relation(request).await?.into_inner();
    let holding = |own: &v1::Holding| json!({"server": own.server, "node": own.node, "fragments": own.fragments});
    let placement = Some(relation.placement.iter().map(holding).collect());
    Ok(response::json(StatusCode::OK, Shown { placement, ..Shown::of(relation)? }.text() + "\n"))
}

pub async fn create(call: &Call) -> Result<Response<Body>> {
    let fields = call.object()?.only(DEFINITION)?;
    let number = |name| fields.field(name, scalar).map(|own| own.map_or(0, NonZeroU32::get));
    let guarantee = fields.field("guarantee", |json| text(json)?.parse::<Guarantee>())?;
    let relation = v1::Relation {
        name: fields.required("name", text)?,
        key: fields.required("key", columns)?,
        value: fields.field("value", columns)?.unwrap_or_default(),
        guarantee: v1::Guarantee::from(guarantee.unwrap_or_default()).into(),
        dcs: fields.field("dcs", names)?.unwrap_or_default(),
        replicas: number("replicas")?,
        fragments: number("fragments")?,
        hash_columns: number("hash_columns")?,
        read_policy: fields.field("read", text)?.unwrap_or_default(),
        write_policy: fields.field("write", text)?.unwrap_or_default(),
        ..Default::default()
    };

    let request = call.request(v1::CreateRelationRequest { relation: Some(relation) });
    let created = call.service.create_relation(request).await?.into_inner();
    let shown = Shown::of(created).map_err(Failure::unknown)?;
    Ok(response::json(StatusCode::CREATED, shown.text() + "\n"))
}

pub async fn alter(call: &Call) -> Result<Response<Body>> {
    let fields = call.object()?.only(ALTERATION)?;
    let alteration = v1::AlterRelationRequest {
        name: call.relation.clone(),
        add: fields.field("add", columns)?.unwrap_or_default(),
        drop: fields.field("drop", names)?.unwrap_or_default(),
        rename: fields.field("rename", renamings)?.unwrap_or_default(),
        new_name: fields.field("name", text)?.unwrap_or_default(),
        read_policy: fields.field("read", text)?.unwrap_or_default(),
        write_policy: fields.field("write", text)?.unwrap_or_default(),
        dry_run: false,
    };

    let altered = call.service.alter_relation(call.request(alteration)).await?.into_inner();
    let shown = Shown::of(altered.relation.unwrap_or_default()).map_err(Failure::unknown)?;
    let shown = Shown { unconfirmed_dcs: Some(altered.unconfirmed_dcs), ..shown };
    Ok(response::json(StatusCode::OK, shown.text() + "\n"))
}

pub async fn drop(call: &Call) -> Result<Response<Body>> {
    // A client that resolves dots turns the delete of the row `..` into a request for this path.
    let name = &call.relation;
    if call.query.text("confirm") != Some(name) {
        let why =
            format!("this would drop the relation and all its rows; add ?confirm={name:.128}");
        return Err(Failure::bad_input(why).into());
    }
    let request = call.request(v1::DropRelationRequest { name: name.clone() });
    let dropped = call.service.drop_relation(request).await?.into_inner();
    let answer = json!({"name": name, "unconfirmed_dcs": dropped.unconfirmed_dcs});
    Ok(response::json(StatusCode::OK, format!("{answer}\n")))
}

fn columns(json: &RawValue) -> Result<Vec<v1::Column>, Failure> {
    object::list(json, |item| Ok((&text(item)?.parse::<Column>()?).into()))
}

fn names(json: &RawValue) -> Result<Vec<String>, Failure> {
    object::list(json, text)
}

fn renamings(json: &RawValue) -> Result<Vec<v1::Renaming>, Failure> {
    let pairs = Object::of(json)?.members.into_iter();
    pairs.map(|(from, to)| Ok(v1::Renaming { from, to: text(to)? })).collect()
}

/// A relation as `kvctl -o json` prints it.
#[derive(Serialize)]
struct Shown {
    name: String,
    key: Vec<String>,
    value: Vec<String>,
    guarantee: String,
    dcs: Vec<String>,
    replicas: u32,
    read: String,
    write: String,
    fragments: u32,
    hash_columns: u32,
    id: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    placement: Option<serde_json::Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unconfirmed_dcs: Option<Vec<String>>,
}

impl Shown {
    fn of(wire: v1::Relation) -> Result<Self, Failure> {
        let RelationSpec { schema, guarantee, .. } = wire.clone().try_into()?;
        let live = |columns: &[Column]| {
            columns.iter().filter(|column| column.is_live()).map(Column::to_string).collect()
        };
        Ok(Self {
            name: wire.name,
            key: live(&schema.key),
            value: live(&schema.value),
            guarantee: guarantee.to_string(),
            dcs: wire.dcs,
            replicas: wire.replicas,
            read: wire.read_policy,
            write: wire.write_policy,
            fragments: wire.fragments,
            hash_columns: wire.hash_columns,
            id: wire.id,
            placement: None,
            unconfirmed_dcs: None,
        })
    }

    fn text(&self) -> String {
        serde_json::to_string(self).expect("it has only strings and numbers")
    }
}
