//! The types that are a format over another: how each is checked, read and shown.

use std::ops::RangeInclusive;

use chrono::{DateTime, SecondsFormat};
use serde::de::IgnoredAny;
use uuid::Uuid;

use crate::failure::excerpt;
use crate::{Failure, limits};

/// The years 1 to 9999, which RFC 3339 can spell, in microseconds since 1970.
pub const TIMES: RangeInclusive<i64> = -62_135_596_800_000_000..=253_402_300_799_999_999;

/// Microseconds since 1970, and the nanoseconds that are left over.
pub fn parse_precise_time(text: &str) -> Result<(i64, u32), &'static str> {
    let time = DateTime::parse_from_rfc3339(text).map_err(
        |_| "a time that exists, as in RFC 3339 and with its zone, such as 2026-01-31T09:30:00Z",
    )?;
    let micros = Some(time.timestamp_micros()).filter(|micros| TIMES.contains(micros));
    Ok((micros.ok_or("a time in the years 1 to 9999")?, time.timestamp_subsec_nanos() % 1000))
}

pub(crate) fn parse_time(text: &str) -> Result<i64, &'static str> {
    match parse_precise_time(text)? {
        (micros, 0) => Ok(micros),
        _ => Err("a time in whole microseconds, with at most 6 digits after the point"),
    }
}

/// In UTC. A time outside [`TIMES`] is shown as the nearest within.
pub fn show_time(micros: i64) -> String {
    let time = DateTime::from_timestamp_micros(micros.clamp(*TIMES.start(), *TIMES.end()));
    time.unwrap_or_default().to_rfc3339_opts(SecondsFormat::AutoSi, true)
}

pub(crate) fn parse_uuid(text: &str) -> Result<Vec<u8>, &'static str> {
    let uuid = Uuid::try_parse(text).map(|uuid| uuid.as_bytes().to_vec());
    uuid.map_err(|_| "a UUID, such as 67e55044-10b1-426f-9247-bb680e5fe0c8")
}

pub fn show_uuid(bytes: &[u8]) -> Option<String> {
    Uuid::from_slice(bytes).ok().map(|uuid| uuid.to_string())
}

pub(crate) fn check_json(text: &str) -> Result<(), Failure> {
    serde_json::from_str::<IgnoredAny>(text)
        .map_err(|why| Failure::bad_input(format!("{} is not JSON: {why}", excerpt(text))))?;
    let (mut depth, mut deepest) = (0, 0);
    for (_, c) in marking_strings(text).filter(|(in_string, _)| !in_string) {
        match c {
            '[' | '{' => (depth, deepest) = (depth + 1, deepest.max(depth + 1)),
            ']' | '}' => depth -= 1,
            _ => {}
        }
    }
    limits::JSON_DEPTH.check(deepest)
}

/// Sound JSON on one line. Its numbers and the order of its members stay as they were written.
pub fn compact_json(text: &str) -> String {
    let kept = marking_strings(text).filter(|(in_string, c)| *in_string || !c.is_whitespace());
    kept.map(|(_, c)| c).collect()
}

/// Each character of JSON, and whether it is within a string.
fn marking_strings(text: &str) -> impl Iterator<Item = (bool, char)> {
    let (mut in_string, mut escaped) = (false, false);
    text.chars().map(move |c| {
        in_string ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        (in_string, c)
    })
}
