//! Relations on the wire.

use quorate_model::{
    Alteration, Column, ColumnChanges, ColumnType, Failure, Guarantee, Layout, Relation,
    RelationSpec, Schema,
};

use crate::{decode_policy, v1};

const TYPES: [(ColumnType, v1::ColumnType, v1::ColumnFormat); 8] = {
    use v1::ColumnFormat::{Json, Timestamp, Unspecified, Uuid};
    [
        (ColumnType::String, v1::ColumnType::String, Unspecified),
        (ColumnType::Int, v1::ColumnType::Int, Unspecified),
        (ColumnType::Bytes, v1::ColumnType::Bytes, Unspecified),
        (ColumnType::Float, v1::ColumnType::Float, Unspecified),
        (ColumnType::Bool, v1::ColumnType::Bool, Unspecified),
        (ColumnType::Timestamp, v1::ColumnType::Int, Timestamp),
        (ColumnType::Uuid, v1::ColumnType::Bytes, Uuid),
        (ColumnType::Json, v1::ColumnType::String, Json),
    ]
};

impl From<&Column> for v1::Column {
    fn from(Column { name, kind, history }: &Column) -> Self {
        let (base, format) = TYPES
            .into_iter()
            .find(|row| row.0 == *kind)
            .map(|row| (row.1, row.2))
            .unwrap_or_default();
        Self {
            name: name.clone(),
            r#type: base.into(),
            format: format.into(),
            dropped: history.dropped,
            added: history.added,
            former_name: history.former_name.clone().unwrap_or_default(),
        }
    }
}

/// It leaves out the column's history.
impl TryFrom<v1::Column> for Column {
    type Error = Failure;

    fn try_from(column: v1::Column) -> Result<Self, Failure> {
        let is_it = |&(_, base, format): &(ColumnType, v1::ColumnType, v1::ColumnFormat)| {
            column.format == i32::from(format)
                && (column.r#type == i32::from(base) || (column.r#type == 0 && column.format != 0))
        };
        match TYPES.into_iter().find(is_it) {
            Some((kind, ..)) => Ok(Self::new(column.name, kind)),
            None => Err(Failure::bad_input(format!(
                "column {:?} has no known type, or a format that does not go with it",
                column.name
            ))),
        }
    }
}

fn decode_with_history(mut wire: v1::Column) -> Result<Column, Failure> {
    let (added, dropped, former) =
        (wire.added, wire.dropped, std::mem::take(&mut wire.former_name));
    let mut column = Column::try_from(wire)?;
    (column.history.added, column.history.dropped) = (added, dropped);
    column.history.former_name = Some(former).filter(|name| !name.is_empty());
    Ok(column)
}

fn decode_columns(list: Vec<v1::Column>) -> Result<Vec<Column>, Failure> {
    list.into_iter().map(Column::try_from).collect()
}

impl From<Guarantee> for v1::Guarantee {
    fn from(guarantee: Guarantee) -> Self {
        match guarantee {
            Guarantee::Tunable => Self::Tunable,
            Guarantee::Linearizable => Self::Linearizable,
            Guarantee::Serializable => Self::Serializable,
        }
    }
}

pub fn decode_guarantee(number: i32) -> Result<Guarantee, Failure> {
    match v1::Guarantee::try_from(number) {
        Ok(v1::Guarantee::Unspecified | v1::Guarantee::Tunable) => Ok(Guarantee::Tunable),
        Ok(v1::Guarantee::Linearizable) => Ok(Guarantee::Linearizable),
        Ok(v1::Guarantee::Serializable) => Ok(Guarantee::Serializable),
        Err(_) => Err(Failure::bad_input(format!("{number} is not a known guarantee"))),
    }
}

impl v1::Relation {
    pub fn describe(relation: &Relation, layout: &Layout) -> Self {
        let placement = &relation.placement;
        Self {
            name: relation.name.clone(),
            key: relation.schema.key.iter().map(Into::into).collect(),
            value: relation.schema.value.iter().map(Into::into).collect(),
            guarantee: v1::Guarantee::from(relation.guarantee).into(),
            dcs: placement.dcs().iter().map(|&dc| layout.dc_name(dc).to_owned()).collect(),
            replicas: placement.replicas(),
            fragments: placement.fragments(),
            hash_columns: relation.hash_columns,
            read_policy: relation.read.to_string(),
            write_policy: relation.write.to_string(),
            id: relation.id.0,
            placement: Vec::new(),
            routes: Vec::new(),
            schema_version: relation.schema.version,
        }
    }
}

impl TryFrom<v1::Relation> for RelationSpec {
    type Error = Failure;

    fn try_from(wire: v1::Relation) -> Result<Self, Failure> {
        let guarantee = decode_guarantee(wire.guarantee)?;
        let given = |number: u32| (number != 0).then_some(number);
        Ok(Self {
            name: wire.name,
            schema: Schema::new(
                decode_columns(wire.key)?,
                wire.value.into_iter().map(decode_with_history).collect::<Result<_, _>>()?,
            ),
            guarantee,
            dcs: wire.dcs,
            replicas: given(wire.replicas),
            fragments: given(wire.fragments),
            hash_columns: given(wire.hash_columns),
            read: decode_policy(&wire.read_policy)?,
            write: decode_policy(&wire.write_policy)?,
        })
    }
}

impl TryFrom<v1::AlterRelationRequest> for Alteration {
    type Error = Failure;

    fn try_from(wire: v1::AlterRelationRequest) -> Result<Self, Failure> {
        let rename = wire.rename.into_iter().map(|v1::Renaming { from, to }| (from, to)).collect();
        Ok(Self {
            relation: wire.name,
            columns: ColumnChanges { add: decode_columns(wire.add)?, drop: wire.drop, rename },
            name: Some(wire.new_name).filter(|name| !name.is_empty()),
            read: decode_policy(&wire.read_policy)?,
            write: decode_policy(&wire.write_policy)?,
        })
    }
}
