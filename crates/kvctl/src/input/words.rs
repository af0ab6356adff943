//! The words that other programs write in CSV for null, true and false, and in lines that are no rows.

use quorate_client::ColumnType;

use super::csv::Field;
use super::shell_word;

/// Those of PostgreSQL, MySQL, R, pandas, Python and spreadsheets. None is null unless the user says
/// so, since each could be text.
const COMMON_NULLS: [&str; 10] =
    [POSTGRES_NULL, "null", "(null)", "na", "n/a", "#n/a", "nan", "none", "nil", "-"];
pub const POSTGRES_NULL: &str = "\\N";
const LONGEST_NULL_BYTES: usize = 20;
const FOOTERS: [&str; 8] = ["total", "totals", "subtotal", "sum", "count", "average", "end", "eof"];

pub fn is_null(field: &Field, null_words: &[String]) -> bool {
    null_words.iter().any(|word| word.trim() == field.text.trim())
}

pub fn is_common_null(text: &str) -> bool {
    COMMON_NULLS.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// Whether text that does not fit its column is more like a word for null than a mistyped value.
pub fn may_be_null(text: &str) -> bool {
    let is_bool = || short_bool(text).is_some() || ColumnType::Bool.parse(text).is_ok();
    text.len() <= LONGEST_NULL_BYTES && !text.contains(char::is_numeric) && !is_bool()
}

pub fn null_flag(word: &str) -> String {
    // After a space, a word such as `--` would be taken for a flag.
    let joint = if word.len() > 1 && word.starts_with('-') { '=' } else { ' ' };
    format!("--null-word{joint}{}", shell_word(word))
}

pub fn is_comment(text: &str) -> bool {
    ["# ", "-- ", "// "].iter().any(|mark| text.starts_with(mark))
}

/// Whether it could start a footer, as `Total` and `Source: the census` could.
pub fn is_label(text: &str) -> bool {
    text.contains([' ', ':']) && text.contains(char::is_alphabetic)
        || FOOTERS.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// PostgreSQL's `t` and `f`.
pub fn short_bool(text: &str) -> Option<bool> {
    match text {
        "t" | "T" => Some(true),
        "f" | "F" => Some(false),
        _ => None,
    }
}
