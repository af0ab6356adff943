//! What a key holds: a JSON scalar, compared exactly.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::value::RawValue;

/// A JSON number, string or boolean, or null for an absent key.
///
/// Numbers are exact decimals of any size: `1` equals `1.0`, and no two integers are conflated.
/// `Display` gives JSON.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Value(Cow<'static, str>); // One spelling for each value, so text equality is enough.

impl Value {
    /// What a key holds before its first write, and after a delete.
    pub const NULL: Value = Value(Cow::Borrowed("null"));

    /// Whether this stands for an absent key.
    pub fn is_null(&self) -> bool {
        *self == Self::NULL
    }

    /// `json` is one well-formed JSON value.
    fn from_json(json: &str) -> Result<Self, &'static str> {
        match json.as_bytes().first() {
            Some(b'n') => Ok(Self::NULL),
            Some(b't' | b'f') => Ok(Self::from(json == "true")),
            Some(b'"') => serde_json::from_str::<String>(json)
                .map(Self::from)
                .map_err(|_| "a string has an escape that is not valid Unicode"),
            Some(b'-' | b'0'..=b'9') => canonical_number(json)
                .map(|text| Self(text.into()))
                .ok_or("a number's exponent is out of range"),
            _ => Err("a value must be a number, a string, a boolean or null"),
        }
    }
}

fn canonical_number(json: &str) -> Option<String> {
    /// Numbers that need more padding than this are spelt with an exponent.
    const MAX_ZEROS: i64 = 40;

    let (sign, unsigned) = json.strip_prefix('-').map_or(("", json), |rest| ("-", rest));
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let padded = [whole, fraction].concat();
    let significant = padded.trim_start_matches('0');
    let digits = significant.trim_end_matches('0');
    if digits.is_empty() {
        return Some("0".into());
    }
    let shift = (significant.len() - digits.len()) as i64 - fraction.len() as i64;
    let exponent = i64::from(exponent.parse::<i32>().ok()?) + shift;
    let point = digits.len() as i64 + exponent;
    Some(if exponent > MAX_ZEROS || point < -MAX_ZEROS {
        format!("{sign}{digits}e{}", i32::try_from(exponent).ok()?)
    } else if exponent >= 0 {
        format!("{sign}{digits}{}", "0".repeat(exponent as usize))
    } else if point > 0 {
        let (whole, fraction) = digits.split_at(point as usize);
        format!("{sign}{whole}.{fraction}")
    } else {
        format!("{sign}0.{}{digits}", "0".repeat(-point as usize))
    })
}

macro_rules! from_display {
    ($($source:ty),*) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self(value.to_string().into())
            }
        }
    )*};
}
from_display!(bool, i32, i64, i128, u32, u64, u128, usize);

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self(serde_json::Value::String(text).to_string().into())
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::NULL, Into::into)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let raw: &RawValue = serde_json::from_str(&self.0).map_err(ser::Error::custom)?;
        raw.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // The raw text, because a parsed number would be rounded to 64 bits.
        let raw = Box::<RawValue>::deserialize(deserializer)?;
        Self::from_json(raw.get()).map_err(de::Error::custom)
    }
}
