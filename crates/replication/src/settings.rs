//! What an operator may choose.

use std::time::Duration;

use quorate_model::limits::MIB;

#[derive(Clone, Debug)]
pub struct Settings {
    pub hints: bool,
    pub read_repair: bool,
    pub anti_entropy: bool,
    pub tombstone_grace: Duration,
    pub max_skew: Duration,
    /// The most that hints take on the disk.
    pub hint_bytes: u64,
    /// The most that may be unanswered by one peer.
    pub link_bytes: usize,
    /// With this much waiting to be sent to a peer, it gets a refusal in place of a large answer.
    pub backlog_bytes: usize,
    /// How long a watch's cursor stays good.
    pub history: Duration,
    /// The most that is kept on the disks for that: half for the log, and half for the nodes.
    pub history_bytes: u64,
}

impl Settings {
    /// How often a watch renews its lease on the history.
    pub fn lease_renewal(&self) -> Duration {
        (self.history / 16).clamp(Duration::from_secs(2), Duration::from_secs(60))
    }

    /// A lease outlasts every cursor that is given out before its next renewal.
    pub fn lease(&self) -> Duration {
        self.history.saturating_add(3 * self.lease_renewal())
    }

    /// Anything smaller is bounded well enough by the number of requests under way.
    pub(crate) fn large_answer_bytes(&self) -> usize {
        self.backlog_bytes / 512
    }

    /// For the pages of changes that are kept for further watchers of the same keys.
    pub(crate) fn shared_page_bytes(&self) -> usize {
        self.link_bytes / 4
    }

    /// For the large pages that delegates hold, until all that they need have come.
    pub(crate) fn page_room_bytes(&self) -> u32 {
        u32::try_from(2 * self.link_bytes).unwrap_or(u32::MAX)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            hints: true,
            read_repair: true,
            anti_entropy: true,
            tombstone_grace: Duration::from_secs(3600),
            max_skew: Duration::from_secs(5),
            hint_bytes: 256 * MIB as u64,
            link_bytes: 32 * MIB,
            backlog_bytes: 32 * MIB,
            history: Duration::from_secs(3600),
            history_bytes: 256 * MIB as u64,
        }
    }
}
