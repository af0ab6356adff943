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
        }
    }
}
