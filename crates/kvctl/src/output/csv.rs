//! Rows as CSV. As in PostgreSQL, null is an empty field and the empty string is `""`.

use quorate_client::Value;

use super::spell;

/// Whether a spreadsheet would run the text. Text that only looks guarded counts too, so that
/// taking one apostrophe off always undoes the guard.
fn needs_guard(text: &str) -> bool {
    text.trim_start_matches('\'').starts_with(['=', '+', '-', '@', '\t', '\r'])
}

pub fn without_guard(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(text)
}

/// It also quotes what another dialect would split or trim, and what could be taken for JSON.
fn needs_quotes(text: &str) -> bool {
    text.is_empty()
        || text.contains(|c: char| matches!(c, ',' | ';' | '|' | '"') || c.is_control())
        || text.starts_with(['{', '[', '\u{feff}'])
        || text.trim() != text
}

pub fn push_row<'a>(out: &mut String, values: impl IntoIterator<Item = &'a Value>, guard: bool) {
    for (index, value) in values.into_iter().enumerate() {
        if index > 0 {
            out.push(',');
        }
        let Some(text) = spell(value) else { continue };
        let is_text = matches!(value, Value::String(_) | Value::Bytes(_));
        let prefix = if guard && is_text && needs_guard(&text) { "'" } else { "" };
        if needs_quotes(&text) {
            out.extend(["\"", prefix, &text.replace('"', "\"\""), "\""]);
        } else {
            out.extend([prefix, &text]);
        }
    }
    out.push('\n');
}
