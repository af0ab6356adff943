//! Read and write policies, as users spell them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Failure;
use crate::failure::excerpt;

/// An exact fraction in (0, 1], in lowest terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fraction {
    numerator: u64,
    denominator: u64,
}

impl Fraction {
    pub const HALF: Self = Self { numerator: 1, denominator: 2 };

    pub fn new(numerator: u64, denominator: u64) -> Option<Self> {
        if numerator == 0 || numerator > denominator {
            return None;
        }
        let (mut divisor, mut rest) = (denominator, numerator);
        while rest != 0 {
            (divisor, rest) = (rest, divisor % rest);
        }
        Some(Self { numerator: numerator / divisor, denominator: denominator / divisor })
    }

    /// The copies out of `n` that a quorum needs: more than this fraction of them, and at most all.
    pub fn need(self, n: u32) -> u32 {
        let below = u128::from(n) * u128::from(self.numerator) / u128::from(self.denominator);
        (below as u32 + 1).min(n)
    }

    /// Whether the two add up to one or more.
    pub fn complements(self, other: Self) -> bool {
        u128::from(self.numerator) * u128::from(other.denominator)
            >= u128::from(other.denominator - other.numerator) * u128::from(self.denominator)
    }

    fn parse(text: &str) -> Option<Self> {
        let number = |digits: &str| {
            digits.bytes().all(|b| b.is_ascii_digit()).then(|| digits.parse::<u64>().ok())?
        };
        if let Some((numerator, denominator)) = text.split_once('/') {
            return Self::new(number(numerator.trim())?, number(denominator.trim())?);
        }
        let (whole, decimals) = text.split_once('.').unwrap_or((text, ""));
        let scale = 10_u64.checked_pow(decimals.len().try_into().ok()?)?;
        Self::new(number(&[whole, decimals].concat())?, scale)
    }
}

/// Which copies must take part in a request. A local policy without a data centre means the home.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Policy {
    One,
    Two,
    Three,
    All,
    Quorum(Fraction),
    EachQuorum(Fraction),
    LocalOne(Option<String>),
    LocalQuorum(Fraction, Option<String>),
}

impl Policy {
    pub const QUORUM: Self = Self::Quorum(Fraction::HALF);

    /// The eight policies without arguments, from the most demanding down.
    pub const PLAIN: [Self; 8] = [
        Self::All,
        Self::EachQuorum(Fraction::HALF),
        Self::QUORUM,
        Self::LocalQuorum(Fraction::HALF, None),
        Self::Three,
        Self::Two,
        Self::LocalOne(None),
        Self::One,
    ];

    /// The name without its arguments.
    pub fn name(&self) -> &'static str {
        match self {
            Self::One => "one",
            Self::Two => "two",
            Self::Three => "three",
            Self::All => "all",
            Self::Quorum(_) => "quorum",
            Self::EachQuorum(_) => "each_quorum",
            Self::LocalOne(_) => "local_one",
            Self::LocalQuorum(..) => "local_quorum",
        }
    }

    /// Whether its meaning depends on the home.
    pub fn follows_home(&self) -> bool {
        matches!(self, Self::LocalOne(None) | Self::LocalQuorum(_, None))
    }

    /// The policy that means at every home what this one means at `home`.
    #[must_use]
    pub fn pinned_to(&self, home: &str) -> Self {
        match self {
            Self::LocalOne(None) => Self::LocalOne(Some(home.to_owned())),
            Self::LocalQuorum(q, None) => Self::LocalQuorum(*q, Some(home.to_owned())),
            other => other.clone(),
        }
    }
}

impl FromStr for Policy {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let refuse =
            |why: &str| Failure::bad_input(format!("{} is not a policy: {why}", excerpt(text)));
        let (rest, dc) = match text.split_once('@') {
            Some((_, dc)) if dc.trim().is_empty() => {
                return Err(refuse("name a data centre after the @"));
            }
            Some((rest, dc)) => (rest.trim(), Some(dc.trim().to_owned())),
            None => (text.trim(), None),
        };
        let (name, q) = match rest.split_once('(') {
            Some((name, argument)) => {
                let q = argument.strip_suffix(')').and_then(|q| Fraction::parse(q.trim()));
                let q = q.ok_or_else(|| {
                    refuse("the fraction must be above 0 and at most 1, such as (2/3) or (0.75)")
                })?;
                (name.trim(), Some(q))
            }
            None => (rest, None),
        };
        let spelt = |policy: &Self| {
            let letters =
                name.bytes().map(|b| if b == b'-' { b'_' } else { b.to_ascii_lowercase() });
            policy.name().bytes().eq(letters)
        };
        let plain = Self::PLAIN.into_iter().find(spelt).ok_or_else(|| {
            refuse(
                "choose from one, two, three, all, quorum, each_quorum, local_one and local_quorum",
            )
        })?;
        match (plain, q, dc) {
            (Self::LocalQuorum(half, _), q, dc) => Ok(Self::LocalQuorum(q.unwrap_or(half), dc)),
            (Self::LocalOne(_), None, dc) => Ok(Self::LocalOne(dc)),
            (Self::Quorum(_), Some(q), None) => Ok(Self::Quorum(q)),
            (Self::EachQuorum(_), Some(q), None) => Ok(Self::EachQuorum(q)),
            (plain, None, None) => Ok(plain),
            (Self::Quorum(_) | Self::EachQuorum(_), _, Some(_)) | (_, None, Some(_)) => {
                Err(refuse("only local_one and local_quorum take a data centre"))
            }
            (_, Some(_), _) => Err(refuse("only the quorum policies take a fraction")),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        if let Self::Quorum(q) | Self::EachQuorum(q) | Self::LocalQuorum(q, _) = self {
            match *q {
                Fraction::HALF => {}
                Fraction { denominator: 1, .. } => f.write_str("(1)")?,
                Fraction { numerator, denominator } => write!(f, "({numerator}/{denominator})")?,
            }
        }
        match self {
            Self::LocalOne(Some(dc)) | Self::LocalQuorum(_, Some(dc)) => write!(f, "@{dc}"),
            _ => Ok(()),
        }
    }
}
