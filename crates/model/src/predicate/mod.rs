//! Predicates: the paper's φ on a read's rows, and conditions on value columns.

mod lex;
mod parse;
mod plan;

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

pub(crate) use self::plan::RowTest;
pub use plan::{Filter, Plan};

use crate::{Column, Failure, Value};

/// Which results of a comparison pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Accepts {
    less: bool,
    equal: bool,
    greater: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Test {
    Compare(Accepts, Value),
    /// Sorted.
    In(Vec<Value>),
    StartsWith(Value),
    IsNull,
}

impl Test {
    /// As in SQL, only `is null` has an answer for null.
    fn apply(&self, value: &Value) -> Option<bool> {
        match self {
            Self::IsNull => Some(*value == Value::Null),
            _ if *value == Value::Null => None,
            Self::Compare(accepts, other) => Some(match value.compare(other)? {
                Ordering::Less => accepts.less,
                Ordering::Equal => accepts.equal,
                Ordering::Greater => accepts.greater,
            }),
            Self::In(list) => Some(
                list.binary_search_by(|item| item.compare(value).unwrap_or(Ordering::Less)).is_ok(),
            ),
            Self::StartsWith(prefix) => Some(value.as_slice()?.starts_with(prefix.as_slice()?)),
        }
    }
}

/// An expression with every `not` pushed down to the tests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Expr {
    Test { column: usize, test: Test, expect: bool },
    All(Vec<Expr>),
    Any(Vec<Expr>),
}

impl Expr {
    fn negated(self) -> Self {
        match self {
            Self::Test { column, test, expect } => Self::Test { column, test, expect: !expect },
            Self::All(parts) => Self::Any(parts.into_iter().map(Self::negated).collect()),
            Self::Any(parts) => Self::All(parts.into_iter().map(Self::negated).collect()),
        }
    }

    fn matches(&self, row: &[Value]) -> bool {
        match self {
            Self::Test { column, test, expect } => {
                row.get(*column).and_then(|value| test.apply(value)) == Some(*expect)
            }
            Self::All(parts) => parts.iter().all(|part| part.matches(row)),
            Self::Any(parts) => parts.iter().any(|part| part.matches(row)),
        }
    }

    /// With every test on a column from `first` on taken to pass. It holds wherever this one does.
    fn relaxed(&self, first: usize) -> Self {
        let each = |parts: &[Self]| parts.iter().map(|part| part.relaxed(first)).collect();
        match self {
            Self::Test { column, .. } if *column >= first => Self::All(Vec::new()),
            Self::Test { .. } => self.clone(),
            Self::All(parts) => Self::All(each(parts)),
            Self::Any(parts) => Self::Any(each(parts)),
        }
    }

    fn tests_any(&self, is_meant: &impl Fn(usize) -> bool) -> bool {
        match self {
            Self::Test { column, .. } => is_meant(*column),
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().any(|part| part.tests_any(is_meant))
            }
        }
    }

    fn size(&self) -> usize {
        let of_value = |value: &Value| size_of::<Value>() + value.size();
        match self {
            Self::Test { test: Test::In(values), .. } => values.iter().map(of_value).sum(),
            Self::Test { test: Test::Compare(_, value) | Test::StartsWith(value), .. } => {
                of_value(value)
            }
            Self::Test { test: Test::IsNull, .. } => 0,
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().map(|part| size_of::<Self>() + part.size()).sum()
            }
        }
    }

    /// The tests that judging one row can take.
    fn cost(&self) -> usize {
        match self {
            Self::Test { .. } => 1,
            Self::All(parts) | Self::Any(parts) => parts.iter().map(Self::cost).sum(),
        }
    }
}

/// A predicate that has been checked against its columns.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Predicate(Expr);

impl Predicate {
    pub const EVERYTHING: Self = Self(Expr::All(Vec::new()));

    /// Parses `text` over `columns`. Each `?` takes the next of `params`. A condition's
    /// `key` columns serve only to explain a mistake.
    pub fn parse(
        text: &str,
        params: Vec<Value>,
        columns: &[Column],
        key: &[Column],
    ) -> Result<Self, Failure> {
        parse::parse(text, params, columns, key).map(Self)
    }

    pub fn matches(&self, row: &[Value]) -> bool {
        self.0.matches(row)
    }

    /// Whether it tests a column at one of some places.
    pub fn tests_any(&self, is_meant: impl Fn(usize) -> bool) -> bool {
        self.0.tests_any(&is_meant)
    }
}
