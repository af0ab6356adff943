//! The words of a predicate.

use crate::failure::excerpt;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token<'a> {
    /// A column or a keyword.
    Word(&'a str),
    Number(&'a str),
    /// In single quotes.
    Text(String),
    /// In double quotes: a column where one is due, and otherwise text.
    Quoted(String),
    /// `x'00ff'`
    Hex(Vec<u8>),
    Symbol(&'a str),
    End,
}

impl Token<'_> {
    pub(super) fn describe(&self) -> String {
        match self {
            Self::Word(text) | Self::Number(text) | Self::Symbol(text) => excerpt(text),
            Self::Text(text) | Self::Quoted(text) => format!("the text {}", excerpt(text)),
            Self::Hex(_) => "a byte string".to_owned(),
            Self::End => "the end".to_owned(),
        }
    }
}

const SYMBOLS: [&str; 12] = ["<=", ">=", "<>", "!=", "==", "=", "<", ">", "(", ")", ",", "?"];

/// Takes the token at the front of `rest`, which starts with no white space.
pub(super) fn take<'a>(rest: &mut &'a str) -> Result<Token<'a>, String> {
    let Some(first) = rest.chars().next() else { return Ok(Token::End) };
    if let Some(symbol) = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol)) {
        *rest = &rest[symbol.len()..];
        return Ok(Token::Symbol(symbol));
    }
    match first {
        '\'' => take_quoted(rest, first).map(Token::Text),
        '"' => take_quoted(rest, first).map(Token::Quoted),
        'x' | 'X' if rest[1..].starts_with('\'') => {
            *rest = &rest[1..];
            hex(&take_quoted(rest, '\'')?)
                .map(Token::Hex)
                .ok_or_else(|| "x'...' takes pairs of hex digits".to_owned())
        }
        '0'..='9' | '-' | '+' | '.' => Ok(Token::Number(take_while(rest, |c| {
            c.is_ascii_alphanumeric() || matches!(c, '-' | '+' | '.')
        }))),
        _ if first.is_alphabetic() || first == '_' => {
            Ok(Token::Word(take_while(rest, |c| c.is_alphanumeric() || c == '_')))
        }
        _ => Err(format!("{first:?} has no meaning here")),
    }
}

fn take_while<'a>(rest: &mut &'a str, keep: impl Fn(char) -> bool) -> &'a str {
    let (taken, after) = rest.split_at(rest.find(|c| !keep(c)).unwrap_or(rest.len()));
    *rest = after;
    taken
}

/// A quote inside the text is written twice.
fn take_quoted(rest: &mut &str, quote: char) -> Result<String, String> {
    let mut text = String::new();
    loop {
        let (run, after) = rest[1..]
            .split_once(quote)
            .ok_or_else(|| format!("the quote {quote} is never closed"))?;
        text.push_str(run);
        *rest = after;
        if !rest.starts_with(quote) {
            return Ok(text);
        }
        text.push(quote);
    }
}

fn hex(digits: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    digits
        .as_bytes()
        .chunks(2)
        .map(|pair| Some((digit(&pair[0])? * 16 + digit(pair.get(1)?)?) as u8))
        .collect()
}
