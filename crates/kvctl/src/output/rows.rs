//! A relation's rows, with each value as people write it.

use std::borrow::Cow;

use quorate_client::{Column, ColumnType, Relation, Row, Value};
use quorate_model::format::compact_json;

use super::{Format, Printer};
use crate::arguments;
use crate::failure::{Failure, Result};
use crate::input::{EXPIRES_AT, TIMESTAMP};

/// CSV keeps JSON as it was written.
pub(super) fn shown(format: Format, kind: ColumnType, value: &Value) -> Cow<'_, Value> {
    let text = match (kind, value) {
        (ColumnType::Json, Value::String(json)) if format != Format::Csv => {
            Some(compact_json(json))
        }
        _ => kind.show(value),
    };
    text.map_or(Cow::Borrowed(value), |text| Cow::Owned(text.into()))
}

/// An expiry beyond the year 9999 shows as that year's end.
pub fn expiry(row: &Row) -> Option<String> {
    ColumnType::Timestamp.show(&row.expires_at?.into())
}

pub struct RowPrinter {
    printer: Printer,
    /// For each column that is printed, its place among a row's key and value.
    places: Vec<(usize, ColumnType)>,
    meta: bool,
}

impl RowPrinter {
    /// With `selected` columns, it takes the rows of a read that selects them. `meta` adds the stamp and the expiry.
    pub fn new(
        format: Format,
        relation: &Relation,
        selected: &[String],
        meta: bool,
    ) -> Result<Self> {
        let all: Vec<Column> = relation.columns().cloned().collect();
        let mut columns: Vec<(usize, &Column)> = Vec::new();
        let mut value_places = relation.key.len()..;
        for (at, name) in selected.iter().enumerate() {
            if selected[..at].contains(name) {
                return Err(Failure::bad_input(format!("--select has column {name} twice")));
            }
            let place = arguments::find(&all, name).map_err(|why| why.within("--select"))?;
            let shifted = if place < relation.key.len() { None } else { value_places.next() };
            columns.push((shifted.unwrap_or(place), &all[place]));
        }
        if selected.is_empty() {
            columns.extend(all.iter().enumerate().filter(|(_, column)| !column.dropped));
        }
        let names = columns.iter().map(|(_, column)| column.name.as_str());
        let nested: Vec<_> = columns
            .iter()
            .filter(|own| own.1.kind == ColumnType::Json)
            .map(|own| own.1.name.as_str())
            .collect();
        let printer =
            Printer::new(format, names.chain([TIMESTAMP, EXPIRES_AT].into_iter().filter(|_| meta)))
                .nesting(&nested);
        Ok(Self {
            printer,
            places: columns.iter().map(|(place, column)| (*place, column.kind)).collect(),
            meta,
        })
    }

    /// Turns off the guard against formulas in CSV.
    pub fn raw(mut self, raw: bool) -> Self {
        self.printer.guard_formulas = !raw;
        self
    }

    pub fn row(&mut self, row: &Row) -> Result {
        let cell = |&(place, kind): &(usize, ColumnType)| {
            let value = row.key.get(place).or_else(|| row.value.get(place - row.key.len()));
            shown(self.printer.format, kind, value.unwrap_or(&Value::Null))
        };
        let mut cells: Vec<Cow<'_, Value>> = self.places.iter().map(cell).collect();
        if self.meta {
            cells.extend([row.timestamp.to_string().into(), expiry(row).into()].map(Cow::Owned));
        }
        self.printer.row(cells.iter().map(|cell| &**cell))
    }

    pub fn finish(self) -> Result {
        self.printer.finish()
    }
}
