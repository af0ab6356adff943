//! Read and write policies.

use std::fmt;
use std::str::FromStr;

use quorate_model::{self as model, Fraction};

use crate::Error;

/// Which copies must take part in a request on a tunable relation.
///
/// Other fractions than a half, and other data centres than the home, are spelt as text:
///
/// ```
/// use quorate_client::Policy;
///
/// let policy: Policy = "Local-Quorum(0.75)@eu".parse()?;
/// assert_eq!(policy.to_string(), "local_quorum(3/4)@eu");
/// # Ok::<(), quorate_client::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Policy(pub(crate) model::Policy);

impl Policy {
    /// One copy, anywhere.
    pub const ONE: Self = Self(model::Policy::One);
    /// Two copies, anywhere.
    pub const TWO: Self = Self(model::Policy::Two);
    /// Three copies, anywhere.
    pub const THREE: Self = Self(model::Policy::Three);
    /// Every copy.
    pub const ALL: Self = Self(model::Policy::All);
    /// More than half of all copies.
    pub const QUORUM: Self = Self(model::Policy::QUORUM);
    /// More than half of the copies in every data centre.
    pub const EACH_QUORUM: Self = Self(model::Policy::EachQuorum(Fraction::HALF));
    /// One copy in the home.
    pub const LOCAL_ONE: Self = Self(model::Policy::LocalOne(None));
    /// More than half of the copies in the home.
    pub const LOCAL_QUORUM: Self = Self(model::Policy::LocalQuorum(Fraction::HALF, None));
}

impl FromStr for Policy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse().map(Self).map_err(Error::from_model)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
