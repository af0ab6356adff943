//! Request ids, and the receipts that make a request with one run only once.
//!
//! A receipt is a row of a hidden relation. Its key is the id, so receipts lie in the order of their
//! ids' times, and it expires when the id becomes too old to be accepted.

use std::str::FromStr;
use std::time::Duration;

use quorate_model::{Entry, Failure, Key, Micros, Reason, Record};
use quorate_storage::node::RECEIPTS;
use quorate_storage::{decode, encode};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::transaction::{Committed, RowId};

pub(crate) const LIFETIME: Duration = Duration::from_secs(3600);
/// How far ahead a client's clock may be.
const LEAD: Duration = Duration::from_secs(3600);

/// A version 7 UUID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId([u8; 16]);

impl FromStr for RequestId {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let digit = |number: u128, (at, byte): (usize, u8)| match at {
            8 | 13 | 18 | 23 => (byte == b'-').then_some(number),
            _ => Some(number << 4 | u128::from(char::from(byte).to_digit(16)?)),
        };
        let number = (text.len() == 36).then(|| text.bytes().enumerate().try_fold(0, digit));
        match number.flatten().map(u128::to_be_bytes) {
            Some(bytes) if bytes[6] >> 4 == 7 => Ok(Self(bytes)),
            _ => Err(Failure::bad_input(
                "the request id is not a version 7 UUID, such as 019b3a4c-5d6e-7f80-9a1b-2c3d4e5f6a7b; \
                 its first 12 digits must be the milliseconds since 1970 at which it was made",
            )),
        }
    }
}

impl RequestId {
    /// Above no id that was made at `time` or later, and above all that were made before.
    pub(crate) fn first_at(time: Micros) -> Self {
        Self((u128::from(time.0 / 1000) << 80).to_be_bytes())
    }

    /// Above every id that could have been accepted by `time`.
    pub(crate) fn beyond(time: Micros) -> Self {
        Self::first_at(time.plus(LEAD + Duration::from_millis(1)))
    }

    fn made(self) -> Micros {
        Micros((u128::from_be_bytes(self.0) >> 80) as u64 * 1000)
    }

    pub(crate) fn expiry(self) -> Micros {
        self.made().plus(LIFETIME)
    }

    pub(crate) fn key(self) -> Key {
        Key::copy_from_slice(&self.0)
    }

    pub(crate) fn row(self) -> RowId {
        RowId { relation: RECEIPTS, key: self.key() }
    }

    pub(crate) fn check(self, now: Micros, since: Micros) -> Result<(), Failure> {
        if self.expiry() <= now {
            return Err(Failure::bad_input(format!(
                "the request id was made {} minutes ago, and ids are remembered for an hour, so it is \
                 not known whether it has run before; read the rows to find out, or check the client's clock",
                now.since(self.made()).as_secs() / 60
            )));
        }
        if self < Self::first_at(since) {
            return Err(Failure::bad_input(
                "the request id was made before the cluster's clock was set back, so it is not known \
                 whether it has run before; read the rows to find out, or check the client's clock",
            ));
        }
        if self.made() > now.plus(LEAD) {
            return Err(Failure::bad_input(format!(
                "the request id says that it was made {} minutes from now; check the client's clock",
                self.made().since(now).as_secs() / 60
            )));
        }
        Ok(())
    }
}

type Fingerprint = [u8; 8];

pub(crate) fn fingerprint(request: &[u8]) -> Fingerprint {
    xxh3_64(request).to_le_bytes()
}

/// A request that is to run at most once.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Once {
    pub(crate) id: RequestId,
    as_sent: Option<Fingerprint>,
}

impl Once {
    /// By its bytes, a request is known again after an alteration has changed what they mean.
    pub fn as_sent(id: RequestId, request: &[u8]) -> Self {
        Self { id, as_sent: Some(fingerprint(request)) }
    }
}

impl From<RequestId> for Once {
    fn from(id: RequestId) -> Self {
        Self { id, as_sent: None }
    }
}

/// A request is the one that came with its id before, if it was sent alike or does the same.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub once: Once,
    /// Of the transaction. A request that means none any more only asks for its first answer.
    pub meaning: Option<Fingerprint>,
}

impl Claim {
    pub fn id(self) -> RequestId {
        self.once.id
    }

    /// What it encodes is a stored format. Format 1 ends after the stamp.
    pub fn receipt(self, answer: &Committed) -> Entry {
        let Committed { succeeded, reads, relations, stamp } = answer;
        let first = (self.meaning.unwrap_or_default(), succeeded, reads, stamp);
        let content = encode(&(first, self.once.as_sent, relations));
        Entry {
            key: self.id().key(),
            record: Record::expiring(&content, answer.stamp, self.id().expiry()),
        }
    }

    /// The answer that the first request with this id got.
    pub fn redeem(self, receipt: &Record) -> Result<Committed, Failure> {
        let content = receipt.columns();
        let ((meaning, succeeded, reads, stamp), as_sent, relations) =
            decode::<(_, Option<Fingerprint>, _)>(content)
                .or_else(|_| decode(content).map(|first| (first, None, Vec::new())))
                .map_err(|error| Failure::new(Reason::Internal, format!("a receipt is {error}")))?;
        if self.meaning == Some(meaning) || (as_sent.is_some() && as_sent == self.once.as_sent) {
            return Ok(Committed { succeeded, reads, relations, stamp });
        }
        Err(Failure::bad_input(
            "the request id has been used for a different request; make a new id for each request, \
             and repeat one only to retry",
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_version_7_uuid_is_an_id() {
        let id: RequestId = "019B3A4C-5d6e-7f80-9a1b-2c3d4e5f6a7b".parse().unwrap();
        assert_eq!(id.made(), Micros(0x019b_3a4c_5d6e * 1000));
        for bad in [
            "transfer-1",
            "019b3a4c-5d6e-4f80-9a1b-2c3d4e5f6a7b",
            "019b3a4c05d6e-7f80-9a1b-2c3d4e5f6a7b",
            "+19b3a4c-5d6e-7f80-9a1b-2c3d4e5f6a7b",
            "019b3a4c-5d6e-7f80-9a1b-2c3d4e5f6a\u{e9}",
        ] {
            assert_eq!(bad.parse::<RequestId>().unwrap_err().reason, Reason::BadInput, "{bad}");
        }
    }
}
