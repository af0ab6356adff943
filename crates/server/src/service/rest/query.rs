//! The parameters in a URL's query.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use quorate_model::{Failure, limits, suggest};
use quorate_wire::v1;
use tokio::time::Instant;

/// The only one that may be empty, or come more than once.
pub const KEY: &str = "key";
/// It is ample, and too short for the sums that would overflow the parser.
const DURATION_CHARS: usize = 20;

pub struct Query(Vec<(&'static str, String)>);

impl Query {
    pub fn parse(text: &str, known: &[&'static str]) -> Result<Self, Failure> {
        let mut query = Self(Vec::new());
        for pair in text.replace('+', " ").split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let (name, value) = (percent_decode(name)?, percent_decode(value)?);
            let Some(&name) = known.iter().find(|own| **own == name) else {
                let hint = suggest(&name, known.iter().copied());
                let why = format!("this request takes no parameter {name:.128}; {hint}");
                return Err(Failure::bad_input(why));
            };

            if name != KEY && query.text(name).is_some() {
                return Err(Failure::bad_input(format!("parameter {name} is there twice")));
            }
            // It most often comes from an unset variable, and an empty `where` would match everything.
            if name != KEY && value.trim().is_empty() {
                let why = format!("parameter {name} is empty; give it a value, or leave it out");
                return Err(Failure::bad_input(why));
            }
            query.0.push((name, value));
        }
        Ok(query)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|pair| pair.0 == name).map(|pair| pair.1.as_str())
    }

    /// As the messages have it: empty if it was not given.
    pub fn string(&self, name: &str) -> String {
        self.text(name).unwrap_or_default().to_owned()
    }

    pub fn all(&self, name: &str) -> Vec<String> {
        self.0.iter().filter(|pair| pair.0 == name).map(|pair| pair.1.clone()).collect()
    }

    pub fn parsed<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, Failure>,
    ) -> Result<Option<T>, Failure> {
        let parsed = self.text(name).map(parse).transpose();
        parsed.map_err(|why| why.within(format_args!("parameter {name}")))
    }

    pub fn flag(&self, name: &str) -> Result<bool, Failure> {
        // Python's clients write True.
        let parse = |text: &str| {
            let flag = text.to_ascii_lowercase().parse();
            flag.map_err(|_| Failure::bad_input("it must be true or false"))
        };
        self.parsed(name, parse).map(Option::unwrap_or_default)
    }

    pub fn predicate(&self) -> Option<v1::Predicate> {
        self.text("where").map(|text| v1::Predicate { text: text.to_owned(), params: Vec::new() })
    }

    pub fn ttl(&self) -> Result<Option<Duration>, Failure> {
        self.parsed("ttl", parse_duration)
    }

    pub fn timeout(&self) -> Result<Duration, Failure> {
        let timeout = self.parsed("timeout", parse_duration)?;
        Ok(timeout.unwrap_or(limits::DEFAULT_DEADLINE).min(limits::LONGEST_DEADLINE))
    }

    pub fn deadline(&self) -> Result<Instant, Failure> {
        Ok(Instant::now() + self.timeout()?)
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, Failure> {
    let parsed = (text.len() <= DURATION_CHARS).then(|| humantime::parse_duration(text).ok());
    parsed.flatten().filter(|duration| duration.as_millis() > 0).ok_or_else(|| {
        Failure::bad_input("it must be a duration of at least 1ms, such as 500ms, 30s or 7d")
    })
}

pub fn percent_decode(text: &str) -> Result<String, Failure> {
    let decoded = percent_decode_str(text).decode_utf8().map_err(|_| {
        Failure::bad_input(format!(
            "{text:.60} in the URL is not UTF-8; bytes are written in base64"
        ))
    })?;
    Ok(decoded.into_owned())
}
