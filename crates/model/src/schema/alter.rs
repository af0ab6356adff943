//! Adding, dropping and renaming value columns. None of it changes a stored row.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Schema;
use crate::{Column, Failure, limits};

/// `drop` and `rename` go by the names from before the change, so a name may pass to another column.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnChanges {
    pub add: Vec<Column>,
    pub drop: Vec<String>,
    /// From the old name to the new.
    pub rename: Vec<(String, String)>,
}

impl Schema {
    /// After a failure the schema must be thrown away.
    pub(crate) fn alter(&mut self, changes: &ColumnChanges) -> Result<(), Failure> {
        let ColumnChanges { add, drop, rename } = changes;
        limits::COLUMNS_EVER.check(self.columns().count() + add.len())?;
        let (mut places, mut seen) = (Vec::new(), BTreeSet::new());
        for name in drop.iter().chain(rename.iter().map(|(old, _)| old)) {
            let place = self.find(name)?.ok_or_else(|| {
                Failure::bad_input(format!(
                    "{name} is a key column, and only value columns can be altered; \
                     for another key, export the rows and import them into a new relation"
                ))
            })?;
            if !seen.insert(place) {
                return Err(Failure::bad_input(format!(
                    "column {name} is changed twice; name it once"
                )));
            }
            places.push(place);
        }

        let (dropped, renamed) = places.split_at(drop.len());
        dropped.iter().for_each(|&place| self.value[place].history.dropped = true);
        for (&place, (_, new)) in renamed.iter().zip(rename) {
            let column = &mut self.value[place];
            column.history.former_name = Some(std::mem::replace(&mut column.name, new.clone()));
        }
        for (at, Column { name, kind, .. }) in add.iter().enumerate() {
            if add[..at].iter().any(|earlier| earlier.name == *name) {
                return Err(Failure::bad_input(format!(
                    "column {name} is added twice; name it once"
                )));
            }
            if self.columns().any(|own| own.is_live() && own.name == *name) {
                return Err(Failure::bad_input(format!(
                    "there is a column {name} already; for another type, drop it and add it again, which empties it"
                )));
            }
            let mut column = Column::new(name, *kind);
            column.history.added = true;
            self.value.push(column);
        }
        self.give_up_taken_names();
        self.check()
    }

    /// A dropped column keeps its name, for the clients that still write it, until a live one takes it.
    fn give_up_taken_names(&mut self) {
        let folded = |column: &Column| column.name.to_lowercase();
        let live: BTreeSet<String> =
            self.columns().filter(|own| own.is_live()).map(folded).collect();
        let exact: BTreeSet<String> =
            self.columns().filter(|own| own.is_live()).map(|own| own.name.clone()).collect();
        let mut used: BTreeSet<String> = self.columns().map(folded).collect();
        for column in &mut self.value {
            column.history.former_name.take_if(|name| exact.contains(name));
            if !column.is_live() && live.contains(&folded(column)) {
                let mut names = (1..).map(|number| format!("dropped_{number}"));
                column.name = names.find(|name| used.insert(name.clone())).unwrap_or_default();
            }
        }
    }
}
