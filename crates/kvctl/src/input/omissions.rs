//! The value columns that JSON rows leave out. A write replaces the whole row, so they become null,
//! which surprises someone who meant to change only the others.

use std::collections::BTreeSet;

use quorate_client::Column;

use crate::output::counted;

/// Those of one relation.
#[derive(Default)]
pub struct Omissions {
    rows: u64,
    /// Where the first such row is.
    first: String,
    columns: BTreeSet<usize>,
}

impl Omissions {
    /// `left_out` has places among the value columns.
    pub fn add(&mut self, left_out: Vec<usize>, place: impl FnOnce() -> String) {
        if left_out.is_empty() {
            return;
        }
        if self.rows == 0 {
            self.first = place();
        }
        self.rows += 1;
        self.columns.extend(left_out);
    }

    pub fn warning(&self, value: &[Column]) -> Option<String> {
        let rows = match self.rows {
            0 => return None,
            1 => format!("the row at {} leaves", self.first),
            rows => format!("{}, the first at {}, leave", counted(rows, "row"), self.first),
        };
        let names: Vec<_> = self.columns.iter().map(|&at| value[at].name.as_str()).collect();
        Some(format!(
            "{rows} out {}: a write replaces the whole row, so a missing column becomes null",
            names.join(", ")
        ))
    }
}
