//! `/metrics`. It is made from what this server knows already, and asks no peer.

use std::fmt::{self, Debug};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use quorate_model::{Guarantee, Micros, Shard, Timestamp};
use quorate_replication::Server;
use quorate_replication::message::{Details, ShardHealth};
use quorate_storage::node::{Health, NodeReport};

use super::histogram::{BOUNDS_US, Histogram};
use super::{Meters, OUTCOMES, REFUSALS, Series};
use crate::log;
use crate::service::{Frontend, Home};

const NODE_STATES: [&str; 5] = ["ready", "disabled", "rebuilding", "failed", "full"];

/// It asks the file systems for their free space, so it may block.
pub fn prometheus_text(frontend: Arc<Frontend>) -> Result<String, fmt::Error> {
    let (layout, id) = (frontend.network.layout(), frontend.network.id);
    let labels = [("dc", layout.home_name(id)), ("server", layout.name(id))];
    let labels = labels.map(|(name, value)| (name.into(), value.to_owned().into()));
    let mut registry = Registry::with_prefix_and_labels("quorate", labels.into_iter());
    registry.register_collector(Box::new(Scrape(frontend)));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry).map(|()| text)
}

struct Scrape(Arc<Frontend>);

impl Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let (frontend, out) = (&self.0, &mut Out(encoder));
        out.frontend(frontend)?;
        out.log()?;
        let Some(home) = frontend.opened_home() else { return Ok(()) };
        let details = home.server.details();
        out.requests(&frontend.meters, &home.server)?;
        out.links(&home.server)?;
        out.nodes(&frontend.meters, &home.server, &details)?;
        out.healing(&home.server, &details)?;
        out.relations(&frontend.meters, &home.server)?;
        out.layout(&home.server)?;
        out.watches(frontend, home)?;
        out.consensus(home)
    }
}

type Labels = Vec<(&'static str, String)>;

fn label(name: &'static str, value: impl ToString) -> Labels {
    vec![(name, value.to_string())]
}

fn flag(holds: bool) -> f64 {
    u8::from(holds).into()
}

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

struct Out<'a>(DescriptorEncoder<'a>);

impl Out<'_> {
    fn family<T>(
        &mut self,
        (name, help, kind): (&str, &str, MetricType),
        members: impl IntoIterator<Item = (Labels, T)>,
        encode: impl Fn(MetricEncoder, T) -> fmt::Result,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        members
            .into_iter()
            .try_for_each(|(labels, value)| encode(family.encode_family(&labels)?, value))
    }

    fn gauge(&mut self, name: &str, help: &str, value: f64) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)
    }

    fn gauges(
        &mut self,
        name: &str,
        help: &str,
        members: impl IntoIterator<Item = (Labels, f64)>,
    ) -> fmt::Result {
        self.family((name, help, MetricType::Gauge), members, |mut out, value| {
            out.encode_gauge(&value)
        })
    }

    /// The encoder adds `_total` to the name.
    fn counters(
        &mut self,
        name: &str,
        help: &str,
        members: impl IntoIterator<Item = (Labels, u64)>,
    ) -> fmt::Result {
        self.family((name, help, MetricType::Counter), members, |mut out, value| {
            out.encode_counter::<NoLabelSet, _, u64>(&value, None)
        })
    }

    fn histograms<'h>(
        &mut self,
        name: &str,
        help: &str,
        members: impl IntoIterator<Item = (Labels, &'h Histogram)>,
    ) -> fmt::Result {
        self.family((name, help, MetricType::Histogram), members, |mut out, histogram| {
            let counts = histogram.counts();
            let buckets: Vec<_> = BOUNDS_US.into_iter().map(seconds).zip(counts).collect();
            out.encode_histogram::<NoLabelSet>(
                seconds(histogram.sum_us()),
                counts.iter().sum(),
                &buckets,
                None,
            )
        })
    }

    fn watches(&mut self, frontend: &Frontend, home: &Home) -> fmt::Result {
        self.gauge("watchers", "Open watches.", frontend.watches.count() as f64)?;
        self.gauge(
            "watch_lag_seconds",
            "How far the slowest watch is behind.",
            frontend.watches.lag().as_secs_f64(),
        )?;
        let nodes: u64 =
            home.server.local.reports().iter().filter_map(|node| node.change_bytes).sum();
        let sizes = [("nodes", nodes), ("log", home.consensus.history_bytes())];
        self.gauges(
            "watch_history_bytes",
            "What is kept on disk for watches.",
            sizes.map(|(part, bytes)| (label("part", part), bytes as f64)),
        )
    }

    fn frontend(&mut self, frontend: &Frontend) -> fmt::Result {
        let version = label("version", env!("CARGO_PKG_VERSION"));
        self.gauges("build_info", "The release.", [(version, 1.0)])?;
        self.gauge(
            "start_time_seconds",
            "When the process started.",
            seconds(started(&frontend.meters).0),
        )?;
        self.gauge("ready", "Whether it takes requests.", flag(frontend.is_ready()))?;
        self.gauge(
            "client_connections",
            "Open connections of clients.",
            frontend.limiter.clients() as f64,
        )?;
        let buffered =
            frontend.buffered_bytes().map(|(stage, bytes)| (label("stage", stage), bytes as f64));
        self.gauges("client_buffer_bytes", "Memory held for clients' requests.", buffered)?;
        let refused = REFUSALS.iter().zip(&frontend.meters.refused_calls);
        let refused =
            refused.map(|((_, reason), count)| (label("reason", reason), count.load(Relaxed)));
        self.counters(
            "refused_calls",
            "gRPC calls and HTTP requests refused before they were read.",
            refused,
        )?;
        match frontend.network.tls.as_ref().and_then(|tls| tls.expires()) {
            Some(time) => self.gauge(
                "certificate_expiry_time_seconds",
                "When the certificate in use expires.",
                time as f64,
            ),
            None => Ok(()),
        }
    }

    fn log(&mut self) -> fmt::Result {
        let blocked = flag(log::problem().is_some());
        self.gauge("log_blocked", "Whether stderr fails to take the log.", blocked)?;
        let help = "Lines of the log that stderr did not take.";
        self.0
            .encode_descriptor("log_dropped_lines", help, None, MetricType::Counter)?
            .encode_counter::<NoLabelSet, _, u64>(&log::dropped_lines(), None)
    }

    fn requests(&mut self, meters: &Meters, server: &Server) -> fmt::Result {
        let (table, catalog) = (meters.table.load(), server.catalog.current());
        let live = || {
            let name = |id| catalog.by_id(id).map_or("", |relation| &relation.name);
            let current =
                table.iter().filter(move |((id, ..), series)| series.relation == name(*id));
            current.map(|(_, series)| series)
        };
        let labels = |Series { relation, kind, policy, .. }: &Series| {
            [label("relation", relation), label("op", kind.name()), label("policy", policy)]
                .concat()
        };
        let outcomes = live().flat_map(|series| {
            OUTCOMES.iter().zip(&series.outcomes).map(|(outcome, count)| {
                ([labels(series), label("outcome", outcome)].concat(), count.load(Relaxed))
            })
        });
        self.counters("requests", "Requests at this home.", outcomes)?;
        let latencies = live().map(|series| (labels(series), &series.latency));
        self.histograms("request_duration_seconds", "From admission to the answer.", latencies)
    }

    fn links(&mut self, server: &Server) -> fmt::Result {
        let peers = || {
            server.membership.others().map(|peer| (label("peer", server.layout().name(peer)), peer))
        };
        let reached = || peers().filter(|(_, peer)| server.links.reaches(*peer));
        let up = peers().map(|(labels, peer)| (labels, flag(server.links.reaches(peer))));
        self.gauges("link_up", "Whether the peer answers heartbeats.", up)?;
        let round_trips =
            reached().map(|(labels, peer)| (labels, server.links.round_trip(peer).as_secs_f64()));
        self.gauges("link_round_trip_seconds", "Of heartbeats, smoothed.", round_trips)?;
        let offsets = reached()
            .map(|(labels, peer)| (labels, server.links.clock_offset_us(peer) as f64 / 1e6));
        self.gauges("clock_offset_seconds", "How far the peer's clock is ahead.", offsets)?;
        self.gauge("clock_trusted", "Whether it stamps writes.", flag(server.clock.check().is_ok()))
    }

    fn nodes(&mut self, meters: &Meters, server: &Server, details: &Details) -> fmt::Result {
        let nodes = || server.local.ids().map(|node| (label("node", node.index + 1), node));
        let reports = || {
            nodes().filter_map(|own| {
                Some((own.clone(), details.report.nodes.get(usize::from(own.1.index))?))
            })
        };
        let each = |value: fn(&NodeReport) -> f64| {
            reports().map(move |((labels, _), report)| (labels, value(report)))
        };
        let states = reports().flat_map(|((labels, node), report)| {
            let now = match report.health {
                _ if server.local.is_disabled(node) => "disabled",
                _ if details.report.stalled >> node.index & 1 == 1 => "failed",
                Health::Failed => "failed",
                Health::Lost | Health::Rebuilding => "rebuilding",
                Health::Ready if report.full => "full",
                Health::Ready => "ready",
            };
            NODE_STATES
                .map(|state| ([labels.clone(), label("state", state)].concat(), flag(state == now)))
        });
        self.gauges("node_state", "1 for the state that the node is in.", states)?;
        self.gauges(
            "node_possible_loss",
            "Whether writes may be missing after a rebuild.",
            each(|node| flag(node.possible_loss)),
        )?;
        self.gauges("node_records", "Rows and tombstones.", each(|node| node.records as f64))?;
        self.gauges(
            "node_disk_bytes",
            "What its store takes.",
            each(|node| node.disk_bytes as f64),
        )?;
        let own = || nodes().map(|(labels, node)| (labels, &meters.nodes[usize::from(node.index)]));
        let free = own().filter_map(|(labels, node)| {
            let disk = rustix::fs::statvfs(node.directory.get()?).ok()?;
            Some((labels, disk.f_bavail as f64 * disk.f_frsize as f64))
        });
        self.gauges("node_disk_free_bytes", "What is free on its file system.", free)?;
        let syncs = own().map(|(labels, node)| (labels, &node.syncs));
        self.histograms("node_sync_duration_seconds", "Writing and syncing one batch.", syncs)?;
        self.gauge(
            "ledger_healthy",
            "Whether the server's own store takes writes.",
            flag(server.ledger.trouble().is_none() && !server.watchdog.ledger_is_slow()),
        )
    }

    fn healing(&mut self, server: &Server, details: &Details) -> fmt::Result {
        let backlogs = server.layout().servers().map(|target| {
            let own = details.hints.iter().filter(|(node, _)| node.server == target);
            (
                label("peer", server.layout().name(target)),
                own.map(|(_, bytes)| bytes).sum::<u64>() as f64,
            )
        });
        self.gauges("hint_bytes", "Hints kept here for a server's nodes.", backlogs)?;
        let rows = server.healed_rows();
        let hints = [("kept", &rows.hinted), ("dropped", &rows.not_hinted)];
        let hints = hints.map(|(outcome, count)| (label("outcome", outcome), count.load(Relaxed)));
        self.counters("hinted_rows", "Rows that a copy missed.", hints)?;
        let repairs = [("read", &rows.read_repaired), ("comparison", &rows.repaired)];
        let repairs = repairs.map(|(by, count)| (label("found_by", by), count.load(Relaxed)));
        self.counters("repaired_rows", "Rows sent to a copy that lacked them.", repairs)
    }

    /// Each server tells of the fragments that it looks after, so the greatest value counts.
    fn relations(&mut self, meters: &Meters, server: &Server) -> fmt::Result {
        let (catalog, now) = (server.catalog.current(), server.clock.now());
        let healed =
            catalog.relations().filter(|relation| relation.guarantee != Guarantee::Serializable);
        let tended: Vec<_> = healed
            .map(|relation| (relation, server.anti_entropy.tended_shards(relation)))
            .collect();
        let oldest = |time: &dyn Fn(&ShardHealth) -> Option<Micros>| -> Vec<(Labels, f64)> {
            let ages = tended.iter().filter_map(|(relation, shards)| {
                let oldest = shards.iter().filter_map(time).min()?;
                Some((label("relation", &relation.name), now.since(oldest).as_secs_f64()))
            });
            ages.collect()
        };
        let agreed = oldest(&|shard| Some(shard.agreed_at.unwrap_or(started(meters))));
        self.gauges("agreement_age_seconds", "Since all copies were last known to agree.", agreed)?;
        let floors =
            oldest(&|shard| (shard.purged_to > Timestamp::ZERO).then(|| shard.purged_to.time()));
        self.gauges("purge_floor_age_seconds", "The age up to which tombstones are gone.", floors)?;
        let overdue = oldest(&|shard| Some(shard.purge_due_since.unwrap_or(now)));
        self.gauges(
            "purge_overdue_seconds",
            "For how long tombstones have been due for purging.",
            overdue,
        )?;
        self.gauge(
            "catalog_version",
            "Rises with each change to relations, tokens or the layout.",
            catalog.version().into(),
        )
    }

    fn layout(&mut self, server: &Server) -> fmt::Result {
        let catalog = server.catalog.current();
        let left = catalog.relations().map(|relation| {
            let shards = relation.placement.shards().iter();
            let fragments: usize =
                shards.flat_map(Shard::moving_pieces).map(|piece| piece.fragments.len()).sum();
            (label("relation", &relation.name), fragments as f64)
        });
        self.gauges("fragments_to_move", "Those that are moving, or are to move.", left)?;
        let held_up =
            server.moves.notes().into_iter().filter(|(_, note)| !note.waits_for.is_empty());
        self.gauge(
            "moves_held_up",
            "The moves that wait for something here.",
            held_up.count() as f64,
        )?;
        self.gauge("moves_paused", "Whether moves are paused.", flag(catalog.moves_are_paused()))?;
        self.gauge(
            "layout_settled",
            "Whether nothing joins, leaves or moves.",
            flag(catalog.is_settled()),
        )
    }

    fn consensus(&mut self, home: &Home) -> fmt::Result {
        let leader = home.consensus.leader();
        self.gauge("raft_has_leader", "Whether it knows a leader.", flag(leader.is_some()))?;
        self.gauge("raft_is_leader", "Whether it leads.", flag(leader == Some(home.server.id())))?;
        let (server, voters) = (&home.server, home.consensus.voters());
        self.gauge("raft_is_voter", "Whether it votes.", flag(voters.contains(&server.id())))?;
        let absent = voters.iter().filter(|&&voter| !server.links.reaches(voter)).count();
        self.gauge("raft_unreached_voters", "The voters that it has no link to.", absent as f64)?;
        let (term, last, committed) = home.consensus.position();
        self.gauge("raft_term", "Rises with each election.", term as f64)?;
        self.gauge("raft_last_index", "The last entry of its log.", last as f64)?;
        self.gauge(
            "raft_committed_index",
            "The last entry that it knows to be committed.",
            committed as f64,
        )
    }
}

fn started(meters: &Meters) -> Micros {
    Micros::default()
        .plus(meters.started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}
