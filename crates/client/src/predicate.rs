//! Predicates, from text or built in code.

use std::fmt;
use std::ops::Not;

use quorate_wire::v1;

use crate::{IntoValues, Value, value};

/// A test on a row's columns. That of a [`Condition`](crate::Condition) takes only value columns.
///
/// ```
/// use quorate_client::{Predicate, column};
///
/// let built = column("region").eq("eu").and(column("id").ge(-5));
/// let written = Predicate::new("region = 'eu' and id >= -5");
/// let bound = Predicate::with_params("region = ? and id >= ?", ("eu", -5));
/// assert_eq!(built.to_string(), r#""region" = ? and "id" >= ?"#);
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Predicate {
    text: String,
    params: Vec<Value>,
    form: Form,
}

/// The outermost operator. Parentheses are added only where they matter, since depth is limited.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Test,
    And,
    Or,
    Text,
}

impl Predicate {
    /// A predicate in the grammar of `kvctl read --where`. The home checks it.
    pub fn new(text: impl Into<String>) -> Self {
        Self::with_params(text, ())
    }

    /// The same, where each `?` stands for the next of `params`, which need no quoting.
    pub fn with_params(text: impl Into<String>, params: impl IntoValues) -> Self {
        Self { text: text.into(), params: params.into_values(), form: Form::Text }
    }

    /// Both hold.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        self.join(Form::And, " and ", other)
    }

    /// Either holds.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        self.join(Form::Or, " or ", other)
    }

    fn join(self, form: Form, word: &str, other: Self) -> Self {
        let (mut left, right) = (self.operand_of(form), other.operand_of(form));
        left.text.extend([word, &right.text]);
        left.params.extend(right.params);
        Self { form, ..left }
    }

    fn operand_of(self, outer: Form) -> Self {
        match (self.form, outer) {
            (Form::Test, _) | (Form::And, Form::And | Form::Or) | (Form::Or, Form::Or) => self,
            _ => Self { text: format!("({})", self.text), form: Form::Test, ..self },
        }
    }

    pub(crate) fn into_wire(self) -> v1::Predicate {
        v1::Predicate { text: self.text, params: value::to_wire(self.params) }
    }
}

impl Not for Predicate {
    type Output = Self;

    fn not(self) -> Self {
        let inner = self.operand_of(Form::Test);
        Self { text: format!("not {}", inner.text), ..inner }
    }
}

/// The text, with a `?` for each parameter.
impl fmt::Display for Predicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Starts a [`Predicate`] on the column `name`.
pub fn column(name: &str) -> ColumnRef {
    ColumnRef(format!("\"{}\"", name.replace('"', "\"\"")))
}

/// A column that is about to be tested. As in SQL, no comparison holds for a null column.
#[derive(Clone, Debug)]
pub struct ColumnRef(String);

impl ColumnRef {
    fn test(self, test: &str, params: Vec<Value>) -> Predicate {
        Predicate { text: format!("{} {test}", self.0), params, form: Form::Test }
    }

    /// It equals `value`.
    pub fn eq(self, value: impl Into<Value>) -> Predicate {
        self.test("= ?", vec![value.into()])
    }

    /// It differs from `value`.
    pub fn ne(self, value: impl Into<Value>) -> Predicate {
        self.test("!= ?", vec![value.into()])
    }

    /// It is less than `value`.
    pub fn lt(self, value: impl Into<Value>) -> Predicate {
        self.test("< ?", vec![value.into()])
    }

    /// It is at most `value`.
    pub fn le(self, value: impl Into<Value>) -> Predicate {
        self.test("<= ?", vec![value.into()])
    }

    /// It is greater than `value`.
    pub fn gt(self, value: impl Into<Value>) -> Predicate {
        self.test("> ?", vec![value.into()])
    }

    /// It is at least `value`.
    pub fn ge(self, value: impl Into<Value>) -> Predicate {
        self.test(">= ?", vec![value.into()])
    }

    /// It is one of `values`.
    pub fn is_in(self, values: impl IntoIterator<Item = impl Into<Value>>) -> Predicate {
        let params: Vec<Value> = values.into_iter().map(Into::into).collect();
        self.test(&format!("in ({})", vec!["?"; params.len()].join(", ")), params)
    }

    /// It is a string or bytes that begin with `prefix`.
    pub fn starts_with(self, prefix: impl Into<Value>) -> Predicate {
        self.test("starts_with ?", vec![prefix.into()])
    }

    /// It is null.
    pub fn is_null(self) -> Predicate {
        self.test("is null", Vec::new())
    }
}

#[cfg(test)]
mod tests {
    use quorate_model as model;

    use super::*;

    fn matching(predicate: Predicate) -> Vec<i64> {
        let columns = ["not \"n\":int".parse().unwrap()];
        let parsed = quorate_wire::decode_predicate(predicate.into_wire(), &columns, &[]).unwrap();
        (0..6).filter(|&n| parsed.matches(&[model::Value::Int(n)])).collect()
    }

    fn n() -> ColumnRef {
        column("not \"n\"")
    }

    #[test]
    fn a_built_predicate_keeps_its_grouping() {
        assert_eq!(matching(n().eq(1).or(n().eq(4)).and(n().gt(2))), [4]);
        assert_eq!(matching(n().eq(1).or(n().eq(4).and(n().gt(2)))), [1, 4]);
        assert_eq!(matching(!n().ge(1).and(n().le(4))), [0, 5]);
        assert_eq!(matching((!n().is_in([0, 1])).and(n().lt(4)).and(n().ne(2))), [3]);
        let text = Predicate::new(r#""not ""n""" = 1 or "not ""n""" = 4"#);
        assert_eq!(matching(text.and(n().gt(2))), [4]);
    }

    #[test]
    fn a_long_chain_does_not_count_as_deep() {
        let chain = (3..500).fold(n().is_null(), |chain, value| chain.or(n().eq(value)));
        assert_eq!(matching(chain), [3, 4, 5]);
    }
}
