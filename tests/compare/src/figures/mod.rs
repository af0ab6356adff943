//! The measurements that are not ratios against etcd's rate.

mod everyday;
mod failover;
mod healing;
mod layout;
mod scale;
mod servers;
mod shapes;
mod speed;
mod transfer;
mod watch;

use clap::ValueEnum;

use crate::Effort;

#[derive(Clone, Copy, ValueEnum)]
pub enum Figure {
    /// Writes beside Redis with two replicas
    Redis,
    /// A full ordered read, beside paging through etcd
    Scan,
    /// What each policy costs with 40 ms between data centres
    Wan,
    /// Idle memory, and the time from a start to the first write
    Footprint,
    /// Rates, memory and stalls with more keys, also from a cold disk
    Scale,
    /// The bytes written to disk for rows in order, and for large values
    Amplification,
    /// 50,000,000 rows on one server: memory, rates, a restart and a rebuild
    Large,
    /// More copies, more data centres, TLS and a zipfian load
    Shapes,
    /// The longest pause between writes when a data centre is killed
    Failover,
    /// Several servers in a data centre: the pause when one is killed, and their load, busy and idle
    Servers,
    /// A fourth server joins, idle and under load; and a cluster that grew, beside one formed so
    Layout,
    /// The cost of finding 100 differing rows, and of finding none
    Repair,
    /// Rebuilding a node under load
    Rebuild,
    /// Memory while a peer is frozen under load
    Frozen,
    /// Writes with healing on and off
    Healing,
    /// Increments of one key, reverse reads, a count and an alteration
    Everyday,
    /// Import, export, backup and restore
    Transfer,
    /// Watches and locks, beside etcd's
    Watch,
}

impl Figure {
    pub async fn measure(self, effort: Effort) {
        match self {
            Self::Redis => speed::redis(effort).await,
            Self::Scan => speed::scan(effort).await,
            Self::Wan => speed::wan(effort).await,
            Self::Footprint => speed::footprint().await,
            Self::Scale => scale::beyond_memory(effort).await,
            Self::Amplification => scale::amplification(effort).await,
            Self::Large => scale::one_large_server(effort).await,
            Self::Shapes => shapes::shapes(effort).await,
            Self::Failover => failover::measure(effort).await,
            Self::Servers => servers::measure(effort).await,
            Self::Layout => layout::measure(effort).await,
            Self::Repair => healing::repair().await,
            Self::Rebuild => healing::rebuild(effort).await,
            Self::Frozen => healing::frozen(effort).await,
            Self::Healing => healing::overhead(effort).await,
            Self::Everyday => everyday::measure(effort).await,
            Self::Transfer => transfer::measure(effort).await,
            Self::Watch => watch::measure(effort).await,
        }
    }
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

fn peak_mib(cluster: &quorate_tests::Cluster) -> f64 {
    mib(cluster.servers().iter().map(|dc| dc.peak_rss_bytes()).max().unwrap_or_default())
}

/// The sizes beyond the usual one.
fn large_sizes(effort: Effort) -> &'static [u64] {
    if effort.quick { &[1_000_000] } else { &[1_000_000, 10_000_000] }
}
