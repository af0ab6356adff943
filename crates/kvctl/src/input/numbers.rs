//! Numbers as spreadsheets write them: with a decimal comma, or with marks between thousands.

use std::borrow::Cow;

/// The spaces that may come between thousands.
pub const SPACES: [char; 3] = [' ', '\u{a0}', '\u{202f}'];

/// Whether it is an int that prints as it is written, which `007` and `+7` are not.
pub fn is_int(text: &str) -> bool {
    let is_bare = !matches!(text.as_bytes(), [b'+', ..] | [b'0', _, ..] | [b'-', b'0', ..]);
    is_bare && text.parse::<i64>().is_ok()
}

/// `7` for `7.0` or `7.00`, as pandas and spreadsheets save a whole number. `7.000` could be 7000.
pub fn without_zero_fraction(plain: &str) -> &str {
    plain.strip_suffix(".0").or(plain.strip_suffix(".00")).unwrap_or(plain)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Decimal {
    #[value(alias = ".")]
    Point,
    #[value(alias = ",")]
    Comma,
}

impl Decimal {
    pub fn symbol(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }

    pub fn flag(self) -> &'static str {
        if self == Self::Point { "--decimal point" } else { "--decimal comma" }
    }

    /// The text as a program would write it, if it is well formed under this mark.
    pub fn plain(self, text: &str) -> Option<Cow<'_, str>> {
        let (mark, other) = if self == Self::Point { ('.', ',') } else { (',', '.') };
        let between_thousands =
            |c: char| c == other || SPACES.contains(&c) || matches!(c, '\'' | '’');
        let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
        let is_plain = |c: char| c.is_ascii_digit() || matches!(c, '+' | '-' | 'e' | 'E');
        if !fraction.chars().all(is_plain) {
            return None;
        }
        if whole.chars().all(is_plain) {
            return Some(if self == Self::Point {
                text.into()
            } else {
                text.replace(mark, ".").into()
            });
        }
        let mut groups = whole.trim_start_matches(['+', '-']).split(between_thousands);
        let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
        let leads = |group: &str| (1..=3).contains(&group.len()) && !group.starts_with('0');
        let grouped = groups.next().is_some_and(|first| digits(first) && leads(first))
            && groups.all(|group| digits(group) && group.len() == 3);
        grouped.then(|| text.replace(between_thousands, "").replace(mark, ".").into())
    }

    /// The mark that this number shows, if only one can read it.
    pub fn shown_by(text: &str) -> Option<Self> {
        match (Self::Point.plain(text), Self::Comma.plain(text)) {
            (Some(_), None) => Some(Self::Point),
            (None, Some(_)) => Some(Self::Comma),
            _ => None,
        }
    }
}

/// Reads the numbers of one file, which has one decimal mark.
pub struct Numbers {
    mark: Option<Decimal>,
    /// Whether the mark is certain enough to settle a number that both marks can read.
    trusted: bool,
    given: bool,
    delimiter: char,
    /// The first number that lost its only mark on the word of other numbers, and what it became.
    first_thousands: Option<(String, String)>,
}

impl Numbers {
    /// Unless a mark is `given`, it is the one that most of the `sample` of numbers show.
    pub fn new(given: Option<Decimal>, delimiter: char, sample: &[String]) -> Self {
        let count =
            |mark| sample.iter().filter(|text| Decimal::shown_by(text) == Some(mark)).count();
        let (points, commas) = (count(Decimal::Point), count(Decimal::Comma));
        let usual = if commas > points { Decimal::Comma } else { Decimal::Point };
        Self {
            mark: given.or((points + commas > 0).then_some(usual)),
            trusted: given.is_some() || points == 0 || commas == 0,
            given: given.is_some(),
            delimiter,
            first_thousands: None,
        }
    }

    /// The text as a program would write it. What is no number at all is left for its type to refuse.
    pub fn plain<'a>(&mut self, text: &'a str) -> Result<Cow<'a, str>, String> {
        if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') {
            return Ok(text.into());
        }
        self.mark = self.mark.or_else(|| Decimal::shown_by(text));
        match (Decimal::Point.plain(text), Decimal::Comma.plain(text)) {
            (None, None) => Ok(text.into()),
            (Some(point), Some(comma)) if point == comma => Ok(point),
            (Some(point), None) if self.mark == Some(Decimal::Point) => Ok(point),
            (None, Some(comma)) if self.mark == Some(Decimal::Comma) => Ok(comma),
            (Some(point), Some(_)) if self.settles(Decimal::Point, text, &point) => Ok(point),
            (Some(_), Some(comma)) if self.settles(Decimal::Comma, text, &comma) => Ok(comma),
            // Semicolons are the delimiter where the comma is the decimal mark.
            (Some(point), Some(_))
                if point == text && self.delimiter != ';' && self.mark != Some(Decimal::Comma) =>
            {
                self.mark = Some(Decimal::Point);
                Ok(point)
            }
            (Some(point), Some(comma)) => Err(format!(
                "{text:?} could be {point} or {comma}; give --decimal point or --decimal comma"
            )),
            (point, _) => Err(format!(
                "{text:?} is not a number with a decimal {}, which this file is read with; see --decimal",
                if point.is_some() { "comma" } else { "point" }
            )),
        }
    }

    /// Whether a number that both marks can read is taken as `reading`, which is that of `mark`.
    fn settles(&mut self, mark: Decimal, text: &str, reading: &str) -> bool {
        if self.mark != Some(mark) || !self.trusted {
            return false;
        }
        if self.given || reading.contains('.') {
            return true;
        }
        // Between commas, one odd cell is likelier than points that mark thousands.
        if mark == Decimal::Comma && self.delimiter == ',' {
            return false;
        }
        self.first_thousands.get_or_insert_with(|| (text.to_owned(), reading.to_owned()));
        true
    }

    pub fn mark(&self) -> Option<Decimal> {
        self.mark
    }

    pub fn warning(&self) -> Option<String> {
        self.first_thousands.as_ref().map(|(text, reading)| {
            format!(
                "read {text:?} as {reading}, going by the file's other numbers; if that is wrong, give --decimal"
            )
        })
    }
}
