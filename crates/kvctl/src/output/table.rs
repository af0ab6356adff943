//! Aligned columns, for people.

use quorate_client::Value;
use unicode_width::UnicodeWidthStr;

use super::{printable, spell};

/// The first rows are held back to measure the columns. Later ones are printed as they come.
const HELD_ROWS: usize = 1000;
const HELD_BYTES: usize = 1 << 20;
/// One long value must not push every other row off the screen. It is still printed whole.
const WIDEST_COLUMN: usize = 60;

pub struct Table {
    held: Vec<Vec<String>>,
    held_bytes: usize,
    widths: Option<Vec<usize>>,
}

impl Table {
    pub fn new(names: &[String]) -> Self {
        let header = names.iter().map(|name| printable(name).into_owned()).collect();
        Self { held: vec![header], held_bytes: 0, widths: None }
    }

    pub fn push<'a>(&mut self, values: impl IntoIterator<Item = &'a Value>, out: &mut String) {
        let cell = |value| spell(value).map_or("NULL".into(), |text| printable(&text).into_owned());
        let cells: Vec<String> = values.into_iter().map(cell).collect();
        self.held_bytes += cells.iter().map(String::len).sum::<usize>();
        self.held.push(cells);
        if self.widths.is_some() || self.held.len() > HELD_ROWS || self.held_bytes > HELD_BYTES {
            self.release(out);
        }
    }

    pub fn release(&mut self, out: &mut String) {
        let widths = self.widths.get_or_insert_with(|| {
            let widest = |column: usize| self.held.iter().map(|row| row[column].width()).max();
            (0..self.held[0].len()).map(|at| widest(at).unwrap_or(0).min(WIDEST_COLUMN)).collect()
        });
        for row in self.held.drain(..) {
            let mut padding = 0;
            for (cell, width) in row.iter().zip(&*widths) {
                if !cell.is_empty() {
                    out.extend(std::iter::repeat_n(' ', std::mem::take(&mut padding)));
                    out.push_str(cell);
                }
                padding += width.saturating_sub(cell.width()) + 2;
            }
            out.push('\n');
        }
    }
}
