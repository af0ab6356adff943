//! The grammar of a predicate.
//!
//! ```text
//! any   = all { "or" all }
//! all   = unary { "and" unary }
//! unary = "not" unary | "(" any ")" | "starts_with" "(" column "," value ")" | column test
//! test  = comparison value | ["not"] "in" "(" values ")" | ["not"] "starts_with" value | "is" ["not"] "null"
//! ```

use std::cmp::Ordering;

use super::lex::{self, Token};
use super::{Accepts, Expr, Test};
use crate::{Column, ColumnType, Failure, Value, limits};

pub(super) fn parse(
    text: &str,
    params: Vec<Value>,
    columns: &[Column],
    key: &[Column],
) -> Result<Expr, Failure> {
    let params = params.into_iter();
    let mut parser =
        Parser { text, rest: text, at: 0, token: Token::End, params, columns, key, terms: 0 };
    parser.advance()?;
    let expr = parser.any(1)?;
    if parser.token != Token::End {
        return Err(parser.expected("and, or, or the end"));
    }
    match parser.params.len() {
        0 => Ok(expr),
        spare => Err(Failure::bad_input(format!(
            "the predicate has {spare} more parameters than question marks"
        ))),
    }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    /// Where `token` starts in `text`.
    at: usize,
    token: Token<'a>,
    params: std::vec::IntoIter<Value>,
    columns: &'a [Column],
    key: &'a [Column],
    terms: usize,
}

impl Parser<'_> {
    fn advance(&mut self) -> Result<(), Failure> {
        self.rest = self.rest.trim_start();
        self.at = self.text.len() - self.rest.len();
        self.token = lex::take(&mut self.rest).map_err(|why| self.refuse(why))?;
        Ok(())
    }

    fn refuse(&self, why: impl std::fmt::Display) -> Failure {
        Failure::bad_input(format!(
            "in the predicate at character {}: {why}",
            self.text[..self.at].chars().count() + 1
        ))
    }

    fn expected(&self, what: &str) -> Failure {
        self.refuse(format!("expected {what}, and found {}", self.token.describe()))
    }

    fn sees(&self, word: &str) -> bool {
        matches!(self.token, Token::Word(seen) | Token::Symbol(seen) if seen.eq_ignore_ascii_case(word))
    }

    fn eat(&mut self, word: &str) -> Result<bool, Failure> {
        let seen = self.sees(word);
        if seen {
            self.advance()?;
        }
        Ok(seen)
    }

    fn demand(&mut self, word: &str) -> Result<(), Failure> {
        if self.eat(word)? { Ok(()) } else { Err(self.expected(word)) }
    }

    fn any(&mut self, depth: usize) -> Result<Expr, Failure> {
        self.joined("or", Expr::Any, |parser| {
            parser.joined("and", Expr::All, |parser| parser.unary(depth))
        })
    }

    fn joined(
        &mut self,
        word: &str,
        join: fn(Vec<Expr>) -> Expr,
        part: impl Fn(&mut Self) -> Result<Expr, Failure>,
    ) -> Result<Expr, Failure> {
        let mut parts = vec![part(self)?];
        while self.eat(word)? {
            parts.push(part(self)?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { join(parts) })
    }

    fn unary(&mut self, depth: usize) -> Result<Expr, Failure> {
        limits::PREDICATE_DEPTH.check(depth)?;
        if self.eat("not")? {
            return Ok(self.unary(depth + 1)?.negated());
        }
        if self.eat("(")? {
            let inner = self.any(depth + 1)?;
            return self.demand(")").map(|()| inner);
        }
        if self.eat("starts_with")? {
            self.demand("(")?;
            let column = self.column()?;
            self.demand(",")?;
            let test = self.prefix(column)?;
            return self.demand(")").map(|()| Expr::Test { column, test, expect: true });
        }
        let column = self.column()?;
        let (test, expect) = self.test(column)?;
        Ok(Expr::Test { column, test, expect })
    }

    fn column(&mut self) -> Result<usize, Failure> {
        let name = match &self.token {
            Token::Word(name) => *name,
            Token::Quoted(name) => name.as_str(),
            _ => return Err(self.expected("a column")),
        };
        if self.key.iter().any(|column| column.name == name) {
            return Err(self.refuse(format!(
                "{name} is a key column, and a condition tests only value columns"
            )));
        }
        let index = Column::find(self.columns, name).map_err(|why| self.refuse(why))?;
        self.advance().map(|()| index)
    }

    fn test(&mut self, column: usize) -> Result<(Test, bool), Failure> {
        if self.eat("is")? {
            let expect = !self.eat("not")?;
            self.demand("null")?;
            return self.count_term().map(|()| (Test::IsNull, expect));
        }
        let expect = !self.eat("not")?;
        if self.eat("in")? {
            return Ok((self.list(column)?, expect));
        }
        if self.eat("starts_with")? {
            return Ok((self.prefix(column)?, expect));
        }
        let (less, equal, greater) = match self.token {
            _ if !expect => return Err(self.expected("in or starts_with")),
            Token::Symbol("=" | "==") => (false, true, false),
            Token::Symbol("!=" | "<>") => (true, false, true),
            Token::Symbol("<") => (true, false, false),
            Token::Symbol("<=") => (true, true, false),
            Token::Symbol(">") => (false, false, true),
            Token::Symbol(">=") => (false, true, true),
            _ => return Err(self.expected("a comparison, in, starts_with or is")),
        };
        self.advance()?;
        Ok((
            Test::Compare(Accepts { less, equal, greater }, self.value(&self.columns[column])?),
            true,
        ))
    }

    fn list(&mut self, column: usize) -> Result<Test, Failure> {
        self.demand("(")?;
        let mut values = Vec::new();
        while !self.eat(")")? {
            if !values.is_empty() && !self.eat(",")? {
                return Err(self.expected("a comma or )"));
            }
            values.push(self.value(&self.columns[column])?);
        }
        if values.is_empty() {
            self.count_term()?;
        }
        values.sort_by(|a, b| a.compare(b).unwrap_or(Ordering::Equal));
        Ok(Test::In(values))
    }

    fn prefix(&mut self, column: usize) -> Result<Test, Failure> {
        let Column { name, kind, .. } = &self.columns[column];
        match kind.base() {
            _ if *kind == ColumnType::Uuid
                && matches!(&self.token, Token::Text(text) if ColumnType::Bytes.parse(text).is_err()) =>
            {
                Err(self.refuse(format!(
                    "a part of the uuid {name} is written in hex, such as x'67e5'"
                )))
            }
            // A part of a UUID, or of JSON, is none itself.
            base @ (ColumnType::String | ColumnType::Bytes) => {
                self.value(&Column::new(name, base)).map(Test::StartsWith)
            }
            _ => Err(self.refuse(format!(
                "starts_with needs a string or bytes column, and {name} has type {kind}"
            ))),
        }
    }

    fn value(&mut self, column: &Column) -> Result<Value, Failure> {
        self.count_term()?;
        let Column { name, kind, .. } = column;
        let is_text = !matches!(kind, ColumnType::Int | ColumnType::Float | ColumnType::Bool);
        let value = match (&self.token, kind) {
            (Token::Symbol("?"), _) => self
                .params
                .next()
                .ok_or_else(|| Failure::bad_input("no parameter is left for this question mark")),
            (Token::Word(word), _) if word.eq_ignore_ascii_case("null") => Ok(Value::Null),
            // A client that knows only the base types writes base64, and microseconds.
            (Token::Text(text) | Token::Quoted(text), ColumnType::Uuid) if text.ends_with("==") => {
                kind.base().parse(text)
            }
            (Token::Number(text), ColumnType::Timestamp) if text.parse::<i64>().is_ok() => {
                if [10, 13].contains(&text.len()) {
                    return Err(self.refuse(format!(
                        "{text} looks like seconds or milliseconds; give {name} in microseconds, or as a time in single quotes"
                    )));
                }
                kind.base().parse(text)
            }
            (Token::Number(text), ColumnType::Int | ColumnType::Float)
            | (Token::Word(text), ColumnType::Bool) => kind.parse(text),
            (Token::Hex(bytes), ColumnType::Bytes | ColumnType::Uuid) => {
                Ok(Value::Bytes(bytes.clone()))
            }
            (Token::Text(text) | Token::Quoted(text), _) if is_text => kind.parse(text),
            _ if is_text => {
                return Err(
                    self.expected(&format!("text in single quotes for the {kind} column {name}"))
                );
            }
            _ => return Err(self.expected(&format!("a value of type {kind} for column {name}"))),
        };
        match value.and_then(|value| column.admit(value)).map_err(|why| self.refuse(why))? {
            Value::Null => {
                Err(self.refuse(format!("nothing compares with null; write {name} is null")))
            }
            value => self.advance().map(|()| value),
        }
    }

    fn count_term(&mut self) -> Result<(), Failure> {
        self.terms += 1;
        limits::PREDICATE_TERMS.check(self.terms)
    }
}
