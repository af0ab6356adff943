//! The values that the cluster file writes as text.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use quorate_model::limits::{KIB, MIB};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

/// A string that is parsed while the file is, so that a mistake in it has a line.
#[derive(Clone, Debug)]
pub struct Text<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            // The parser's refusal of a bare number shows how to write the unit.
            toml::Value::Integer(number) => number.to_string(),
            toml::Value::Float(number) => number.to_string(),
            other => {
                return Err(D::Error::custom(format!(
                    "expected text, not a TOML {}",
                    other.type_str()
                )));
            }
        };
        text.trim().parse().map(Self).map_err(D::Error::custom)
    }
}

#[derive(Clone, PartialEq)]
pub struct Address(pub String);

impl Address {
    pub fn host(&self) -> &str {
        self.0.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']))
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let authority = text.parse::<tonic::codegen::http::uri::Authority>().ok();
        let sound = authority.is_some_and(|authority| {
            !authority.host().is_empty() && authority.port_u16() > Some(0)
        });
        if sound && !text.contains('@') {
            Ok(Self(text.to_owned()))
        } else {
            Err(format!("{text:?} is not an address: write HOST:PORT"))
        }
    }
}

pub struct HostName(pub String);

impl FromStr for HostName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fits = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        if !text.is_empty() && text.chars().all(fits) {
            Ok(Self(text.to_owned()))
        } else {
            Err(format!(
                "{text:?} is not a host name: write one such as db.example.com, with no port"
            ))
        }
    }
}

pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let span = humantime::parse_duration(text)
            .ok()
            .filter(|span| *span <= quorate_model::limits::LONGEST_TTL);
        if span.is_some() && text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
            tracing::warn!(
                "M means months in {text}; for minutes, write {}",
                text.replace('M', "m")
            );
        }
        span.map(Self).ok_or_else(|| {
            format!("{text:?} is not a length of time: write one such as 500ms, 30s or 1h")
        })
    }
}

pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (number, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let unit = [("KiB", KIB), ("MiB", MIB), ("GiB", KIB * MIB)]
            .into_iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()));
        let bytes = number
            .parse::<u32>()
            .ok()
            .zip(unit)
            .map(|(number, (_, unit))| u64::from(number) * unit as u64);
        bytes.map(Self).ok_or_else(|| {
            format!("{text:?} is not a size: write one such as 512KiB, 256MiB or 2GiB")
        })
    }
}

#[derive(Clone, Debug)]
pub struct Sha256(pub String);

impl FromStr for Sha256 {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.len() == 64 && text.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            Ok(Self(text.to_ascii_lowercase()))
        } else {
            Err(
                "this takes the token's hash, 64 hexadecimal digits: printf %s \"$TOKEN\" | sha256sum",
            )
        }
    }
}
