//! Noticing what a float does not keep: as versions, 3.10 and 3.1 differ, and as floats they don't.

use std::collections::HashMap;

use xxhash_rust::xxh3::xxh3_64;

use super::Example;

/// A float keeps this many digits of any number, and a few more of those that it printed itself.
pub const SAFE_DIGITS: usize = 15;
/// Beyond these, a number that loses its spelling is still named, though perhaps not its twin.
const REMEMBERED_NUMBERS: usize = 256;

/// Those of one column.
#[derive(Default)]
pub struct Spellings {
    /// By the bits of each number, the hash of its first spelling.
    seen: HashMap<u64, (u64, Example)>,
    /// The first number that will print otherwise.
    altered: Option<(Example, f64)>,
    /// The first two spellings of one number.
    merged: Option<(Example, Example, f64)>,
    decimals: Option<usize>,
    decimals_vary: bool,
}

impl Spellings {
    /// `plain` is `text` as a program would write it.
    pub fn see(&mut self, text: &str, plain: &str, number: f64, line: u64) {
        if self.merged.is_some() {
            return;
        }
        let fraction = plain.split_once('.').map_or("", |(_, fraction)| fraction);
        self.decimals_vary |= *self.decimals.get_or_insert(fraction.len()) != fraction.len();

        let is_padded =
            fraction.len() > 1 && fraction.ends_with('0') && !fraction.contains(['e', 'E']);
        let is_first_altered = self.altered.is_none() && (is_padded || is_rounded(plain, number));
        if is_first_altered {
            self.altered = Some((Example::new(text, line), number));
        }

        let hash = xxh3_64(plain.as_bytes());
        match self.seen.get(&number.to_bits()) {
            Some((other, earlier)) if *other != hash => {
                self.merged = Some((earlier.clone(), Example::new(text, line), number));
            }
            None if is_first_altered || self.seen.len() < REMEMBERED_NUMBERS => {
                self.seen.insert(number.to_bits(), (hash, Example::new(text, line)));
            }
            _ => {}
        }
    }

    /// `flag` is the one that would keep the spellings.
    pub fn remark(&self, name: &str, flag: &str) -> Option<String> {
        if let Some((first, second, number)) = &self.merged {
            return Some(format!(
                "warning: {name} is a float, so {first} and {second} both become {number:?}; to keep them apart, give {flag}"
            ));
        }
        let (example, number) = self.altered.as_ref()?;
        // Numbers that all have as many decimals are most likely prices or measurements.
        let level = if self.decimals_vary { "warning" } else { "note" };
        Some(format!(
            "{level}: {name} is a float, so {example} becomes {number:?}; to keep it as written, give {flag}"
        ))
    }
}

/// Whether `plain` has more digits than its float keeps.
pub fn is_rounded(plain: &str, number: f64) -> bool {
    let digits = |text: &str| {
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        mantissa.replace(['.', '-'], "").trim_matches('0').to_owned()
    };
    plain.len() > SAFE_DIGITS && {
        let written = digits(plain);
        written.len() > SAFE_DIGITS && written != digits(&format!("{number:e}"))
    }
}
