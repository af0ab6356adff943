//! The oracle of increments that have no condition.
//!
//! Each adds a power of four that no other adds to its counter. So a sum tells which increments it
//! holds, and how often.

use std::cell::RefCell;

use quorate_model::RelationId;
use tokio::time::Instant;

/// Above the keys of other transactions.
const FIRST_KEY: i64 = 1000;
const PER_KEY: usize = 30;

#[derive(Clone, Copy, Debug)]
pub(super) enum Fate {
    Unknown,
    NotApplied,
    /// With the sum that it left, and the time of the answer.
    Answered(i64, Instant),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Increment {
    relation: RelationId,
    pub key: i64,
    pub addend: i64,
    called: Instant,
    fate: Fate,
}

#[derive(Default)]
pub(super) struct Counters(RefCell<Vec<Increment>>);

impl Counters {
    /// Gives the next increment of a relation, and the number by which to end it.
    pub fn begin(&self, relation: RelationId) -> (usize, Increment) {
        let mut all = self.0.borrow_mut();
        let count = all.iter().filter(|own| own.relation == relation).count();
        let (key, addend) = (FIRST_KEY + (count / PER_KEY) as i64, 1 << (2 * (count % PER_KEY)));
        let increment =
            Increment { relation, key, addend, called: Instant::now(), fate: Fate::Unknown };
        all.push(increment);
        (all.len() - 1, increment)
    }

    pub fn end(&self, number: usize, fate: Fate) {
        self.0.borrow_mut()[number].fate = fate;
    }

    pub fn judge(&self) -> Result<(), String> {
        let all = self.0.borrow();
        for own in all.iter() {
            let Fate::Answered(sum, returned) = own.fate else { continue };
            let mut unexplained = sum;
            for other in all.iter().filter(|it| (it.relation, it.key) == (own.relation, own.key)) {
                let counts = sum & other.addend != 0;
                unexplained &= !other.addend;
                let fits = match other.fate {
                    _ if other.addend == own.addend => counts,
                    _ if other.called > returned => !counts,
                    Fate::NotApplied => !counts,
                    Fate::Unknown => true,
                    Fate::Answered(earlier, _) if counts => {
                        sum & earlier == earlier && sum != earlier
                    }
                    Fate::Answered(later, at) => later & sum == sum && at >= own.called,
                };
                if !fits {
                    return Err(format!("no order of increments has both {own:x?} and {other:x?}"));
                }
            }
            if unexplained != 0 {
                return Err(format!("{own:x?} found that an increment had run twice"));
            }
        }
        Ok(())
    }
}
