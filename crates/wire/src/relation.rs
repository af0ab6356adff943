//! Relations on the wire.

use quorate_model::{
    Column, ColumnType, Failure, Guarantee, Layout, Relation, RelationSpec, Schema,
};

use crate::{decode_policy, v1};

impl From<&Column> for v1::Column {
    fn from(column: &Column) -> Self {
        let kind = match column.kind {
            ColumnType::String => v1::ColumnType::String,
            ColumnType::Int => v1::ColumnType::Int,
            ColumnType::Bytes => v1::ColumnType::Bytes,
            ColumnType::Float => v1::ColumnType::Float,
            ColumnType::Bool => v1::ColumnType::Bool,
        };
        Self { name: column.name.clone(), r#type: kind.into() }
    }
}

impl TryFrom<v1::Column> for Column {
    type Error = Failure;

    fn try_from(column: v1::Column) -> Result<Self, Failure> {
        let kind = match column.r#type() {
            v1::ColumnType::String => ColumnType::String,
            v1::ColumnType::Int => ColumnType::Int,
            v1::ColumnType::Bytes => ColumnType::Bytes,
            v1::ColumnType::Float => ColumnType::Float,
            v1::ColumnType::Bool => ColumnType::Bool,
            v1::ColumnType::Unspecified => {
                return Err(Failure::bad_input(format!(
                    "column {:?} has no known type",
                    column.name
                )));
            }
        };
        Ok(Self { name: column.name, kind })
    }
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
        }
    }
}

impl TryFrom<v1::Relation> for RelationSpec {
    type Error = Failure;

    fn try_from(wire: v1::Relation) -> Result<Self, Failure> {
        let guarantee = decode_guarantee(wire.guarantee)?;
        let columns = |list: Vec<v1::Column>| {
            list.into_iter().map(Column::try_from).collect::<Result<_, _>>()
        };
        let given = |number: u32| (number != 0).then_some(number);
        Ok(Self {
            name: wire.name,
            schema: Schema { key: columns(wire.key)?, value: columns(wire.value)? },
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
