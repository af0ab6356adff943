//! How a home came to its answer.

use std::ops::RangeInclusive;
use std::time::Duration;

use quorate_wire::v1;

use crate::CopyCount;
use crate::status::server_or_dc;

/// The replies to one request, and their tally. It is empty for a serializable relation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trace {
    /// The policy that was applied.
    pub policy: String,
    /// In the order in which they came.
    pub replies: Vec<TraceReply>,
    /// The copies that the policy needs in all.
    pub needed: u32,
    /// The final tally of the fragment that the fewest copies answered for.
    pub copies: Vec<CopyCount>,
}

/// One node's reply.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TraceReply {
    /// The node's data centre.
    pub dc: String,
    /// The node's server.
    pub server: String,
    /// The node's number, from 1.
    pub node: u32,
    /// The fragments that it answered for.
    pub fragments: RangeInclusive<u32>,
    /// Since the request began.
    pub elapsed: Duration,
    /// Whether it counted toward the policy.
    pub counted: bool,
    /// What it said, for people.
    pub note: String,
    /// The verdict on the request once this reply was in: `met`, `pending` or `impossible`.
    pub verdict: String,
}

impl Trace {
    pub(crate) fn from_wire(trace: v1::Trace) -> Self {
        let replies = trace.replies.into_iter().map(|reply| TraceReply {
            server: server_or_dc(reply.server, &reply.dc),
            dc: reply.dc,
            node: reply.node,
            fragments: reply.first_fragment..=reply.last_fragment,
            elapsed: Duration::from_micros(reply.elapsed_us),
            counted: reply.counted,
            note: reply.note,
            verdict: reply.verdict,
        });
        Self {
            policy: trace.policy,
            replies: replies.collect(),
            needed: trace.needed,
            copies: trace.copies.into_iter().map(CopyCount::from_wire).collect(),
        }
    }
}
