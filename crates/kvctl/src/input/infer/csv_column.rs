//! The types that the values of one CSV column fit, and why it got no other.

use std::net::Ipv4Addr;

use quorate_client::ColumnType;

use super::spellings::{SAFE_DIGITS, Spellings, is_rounded};
use super::{Example, Wanted, value_flag};
use crate::input::numbers::{SPACES, is_int, without_zero_fraction};
use crate::input::{Decimal, words};

const MARKS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];

/// What is known of a file's decimal mark.
#[derive(Clone, Copy)]
pub enum Mark {
    /// Only this makes a number of digits in groups, such as `1,200`, which could be a list.
    Given(Decimal),
    Shown(Decimal),
    Unknown,
}

impl Mark {
    pub fn known(self) -> Option<Decimal> {
        match self {
            Self::Given(mark) | Self::Shown(mark) => Some(mark),
            Self::Unknown => None,
        }
    }

    fn or_point(self) -> Decimal {
        self.known().unwrap_or(Decimal::Point)
    }

    /// The marks that the file could be read with.
    fn candidates(self) -> impl Iterator<Item = Decimal> {
        MARKS.into_iter().filter(move |&mark| self.known().is_none_or(|known| known == mark))
    }
}

/// What all the values so far are, under one decimal mark and with any marks between thousands.
struct Reading {
    int: bool,
    /// Ints, though perhaps saved as floats.
    whole: bool,
    float: bool,
    /// The first value that has its digits in groups, and no decimal mark.
    grouped: Option<Example>,
    /// The first value that ruled out a number.
    spoiler: Option<Example>,
    spellings: Spellings,
}

impl Reading {
    fn new() -> Self {
        let spellings = Spellings::default();
        Self { int: true, whole: true, float: true, grouped: None, spoiler: None, spellings }
    }

    fn see(&mut self, mark: Decimal, text: &str, line: u64) {
        if !(self.whole || self.float) {
            return;
        }
        let plain = mark.plain(text).unwrap_or_default();
        self.int = self.int && is_int(&plain);
        self.whole = self.whole && (self.int || is_int(without_zero_fraction(&plain)));
        if plain != text && !text.contains(mark.symbol()) {
            self.grouped.get_or_insert_with(|| Example::new(text, line));
        }
        match self.float.then(|| as_float(&plain)).flatten() {
            Some(number) => self.spellings.see(text, &plain, number, line),
            None => self.float = false,
        }
        if !(self.int || self.float) {
            self.spoiler.get_or_insert_with(|| Example::new(text, line));
        }
    }

    fn is_ungrouped_float(&self) -> bool {
        self.float && self.grouped.is_none()
    }

    fn kind(&self) -> Option<ColumnType> {
        self.int.then_some(ColumnType::Int).or(self.float.then_some(ColumnType::Float))
    }
}

/// The number, unless a float would lose digits of it, or it is more likely a code.
fn as_float(plain: &str) -> Option<f64> {
    let unsigned = plain.strip_prefix('-').unwrap_or(plain);
    let looks_like_a_code = matches!(unsigned.as_bytes(), [b'+', ..] | [b'0', b'0'..=b'9', ..])
        || unsigned.contains(['e', 'E']) && !unsigned.contains(['.', '+', '-'])
        || unsigned.len() > SAFE_DIGITS && !unsigned.contains(['.', 'e', 'E']);
    let number = ColumnType::Float.parse(plain).ok()?.as_float()?;
    (!looks_like_a_code && !is_rounded(plain, number)).then_some(number)
}

/// As `192.168.100.200` and `555 123 456` are.
fn is_address_or_phone(text: &str) -> bool {
    text.parse::<Ipv4Addr>().is_ok()
        || text.split(SPACES).count() > 2 && text.split(SPACES).all(|group| group.len() == 3)
}

pub struct CsvColumn {
    pub name: String,
    /// Common words for null. They make it text, and are kept out of all that follows, so that a
    /// note can say what it would be without them.
    null_words: Vec<Example>,
    values: u64,
    /// How many values look like numbers at a glance.
    numeric: u64,
    first_non_int: Option<Example>,
    first_non_bool: Option<Example>,
    /// Every value is a boolean, if `t` and `f` count.
    short_bools: bool,
    addresses_or_phones: bool,
    /// In the order of [`MARKS`].
    readings: [Reading; 2],
    shown: Option<Decimal>,
    /// A value that is another number under each decimal mark.
    ambiguous: Option<Example>,
}

impl CsvColumn {
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            null_words: Vec::new(),
            values: 0,
            numeric: 0,
            first_non_int: None,
            first_non_bool: None,
            short_bools: true,
            addresses_or_phones: true,
            readings: [Reading::new(), Reading::new()],
            shown: None,
            ambiguous: None,
        }
    }

    pub fn see(&mut self, text: &str, line: u64) {
        let example = || Example::new(text, line);
        if words::is_common_null(text) {
            if self.null_words.iter().all(|word| word.text != text) {
                self.null_words.push(example());
            }
            return;
        }
        self.values += 1;
        self.numeric += u64::from(text.chars().all(|c| c.is_numeric() || "-.,．，".contains(c)));
        self.addresses_or_phones = self.addresses_or_phones && is_address_or_phone(text);
        if self.first_non_int.is_none() && !is_int(text) {
            self.first_non_int = Some(example());
        }
        if self.short_bools && ColumnType::Bool.parse(text).is_err() {
            self.first_non_bool.get_or_insert_with(example);
            self.short_bools = words::short_bool(text).is_some();
        }

        for (reading, mark) in self.readings.iter_mut().zip(MARKS) {
            reading.see(mark, text, line);
        }
        if self.shown.is_none() && self.may_be_float() && text.contains(['.', ',']) {
            self.shown = Decimal::shown_by(text);
            self.ambiguous = Some(example());
        }
    }

    fn reading(&self, mark: Decimal) -> &Reading {
        &self.readings[usize::from(mark == Decimal::Comma)]
    }

    fn may_be_float(&self) -> bool {
        self.null_words.is_empty() && self.readings.iter().any(Reading::is_ungrouped_float)
    }

    /// Whether it is a column of floats that only this mark can read.
    pub fn shows(&self, mark: Decimal) -> bool {
        self.shown == Some(mark) && self.value_type(Mark::Shown(mark)) == ColumnType::Float
    }

    pub fn ambiguous(&self) -> Option<&Example> {
        self.ambiguous.as_ref().filter(|_| self.may_be_float())
    }

    pub fn key_type(&self) -> ColumnType {
        match self.value_type(Mark::Unknown) {
            ColumnType::Int => ColumnType::Int,
            _ => ColumnType::String,
        }
    }

    pub fn value_type(&self, mark: Mark) -> ColumnType {
        let kind = self.type_without_null_words(mark).filter(|_| self.null_words.is_empty());
        kind.unwrap_or(ColumnType::String)
    }

    /// `None` for text.
    fn type_without_null_words(&self, mark: Mark) -> Option<ColumnType> {
        let reading = self.reading(mark.or_point());
        match mark {
            _ if self.values == 0 => None,
            _ if self.first_non_int.is_none() => Some(ColumnType::Int),
            _ if self.first_non_bool.is_none() => Some(ColumnType::Bool),
            _ if reading.is_ungrouped_float() => Some(ColumnType::Float),
            Mark::Given(_) if !self.addresses_or_phones => reading.kind(),
            _ => None,
        }
    }

    pub fn key_remark(&self, mark: Mark, wanted: &Wanted<'_>) -> Option<String> {
        if let Some(word) = self.null_words.first() {
            return self.is_mostly_numeric().then(|| self.note(word, &[]));
        }
        let example = self.first_non_int.as_ref()?;
        let offer = |decimal: Decimal| {
            let mut flags = wanted.key_flag(&self.name, ColumnType::Int);
            if mark.known().is_none() && Decimal::shown_by(&example.text) != Some(Decimal::Point) {
                flags += &format!(" {}", decimal.flag());
            }
            let plain = decimal.plain(&example.text)?;
            Some(format!("to read that as {}, give {flags}", without_zero_fraction(&plain)))
        };
        let marks =
            mark.candidates().filter(|&mark| self.reading(mark).whole && !self.addresses_or_phones);
        let offers: Vec<_> = marks.filter_map(offer).collect();
        let is_surprising = !offers.is_empty() || self.is_mostly_numeric();
        is_surprising.then(|| self.note(example, &offers))
    }

    pub fn value_remark(&self, mark: Mark) -> Option<String> {
        let reading = self.reading(mark.or_point());
        match self.value_type(mark) {
            ColumnType::Float => {
                reading.spellings.remark(&self.name, &value_flag(&self.name, ColumnType::String))
            }
            ColumnType::String => self.why_text(mark),
            _ => None,
        }
    }

    fn why_text(&self, mark: Mark) -> Option<String> {
        let (example, mut offers) = match self.type_without_null_words(mark) {
            Some(_) => (self.null_words.first()?, Vec::new()),
            None if self.short_bools => {
                let flag = value_flag(&self.name, ColumnType::Bool);
                (self.first_non_bool.as_ref()?, vec![format!("for booleans, give {flag}")])
            }
            None => {
                let reading = self.reading(mark.or_point());
                let spoiler = reading.spoiler.as_ref().or(reading.grouped.as_ref())?;
                let offers = self.offers_for_numbers(spoiler, mark);
                if offers.is_empty() && !self.is_mostly_numeric() {
                    return None;
                }
                (spoiler, offers)
            }
        };
        let offer = |word: &Example| {
            format!("if {} stands for null, give {}", word.text, words::null_flag(&word.text))
        };
        offers.extend(self.null_words.iter().map(offer));
        if offers.is_empty() && words::may_be_null(&example.text) {
            offers.push(offer(example));
        }
        Some(self.note(example, &offers))
    }

    fn offers_for_numbers(&self, spoiler: &Example, mark: Mark) -> Vec<String> {
        let offer = |decimal: Decimal| {
            let kind = self.reading(decimal).kind()?;
            let flag = match mark {
                _ if !self.addresses_or_phones => decimal.flag().to_owned(),
                Mark::Given(_) => value_flag(&self.name, kind),
                _ => return None,
            };
            Some(format!("to read that as {}, give {flag}", decimal.plain(&spoiler.text)?))
        };
        mark.candidates().filter_map(offer).collect()
    }

    pub fn is_all_numeric(&self) -> bool {
        self.values > 0 && self.numeric == self.values
    }

    fn is_mostly_numeric(&self) -> bool {
        self.numeric * 2 > self.values
    }

    fn note(&self, example: &Example, offers: &[String]) -> String {
        let note = format!("note: {} is text because of {example}", self.name);
        offers.iter().fold(note, |note, offer| format!("{note}; {offer}"))
    }
}
