//! How long a request waits for the links between data centres.

use std::time::Duration;

use super::Site;
use crate::{CopySet, DcId, Requirement};

/// Measured round trips, by data centre. A link that is down has none.
#[derive(Clone, Debug, Default)]
pub struct Links {
    pub from_home: Vec<Option<Duration>>,
    /// The leader, if one is known, and its own round trips.
    pub leader: Option<(DcId, Vec<Option<Duration>>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    /// One after another, when nothing fails and no write is under way.
    pub wan_round_trips: u32,
    /// What those take, unless a link that they need is down.
    pub latency: Option<Duration>,
}

impl Wait {
    /// A delegate asks the data centres together, so it waits for the furthest of those it needs.
    pub(super) fn of_round(site: Site<'_>, requirement: &Requirement, links: &Links) -> Self {
        let mut answered = CopySet::NONE;
        let enough = nearest_first(&links.from_home).into_iter().find(|(_, dc)| {
            answered |= site.placement.within(*dc);
            requirement.met_by(answered)
        });
        let stays_home = requirement.met_by(site.placement.within(site.home));
        Self { wan_round_trips: (!stays_home).into(), latency: enough.map(|(time, _)| time) }
    }

    /// To the leader, and from there to a majority.
    pub(super) fn of_leader(site: Site<'_>, links: &Links) -> Self {
        let others_needed = site.layout.dcs().len() / 2;
        let leads = links.leader.as_ref().is_some_and(|(leader, _)| *leader == site.home);
        let latency = links.leader.as_ref().and_then(|(leader, from_leader)| {
            let (to_majority, _) = *nearest_first(from_leader).get(others_needed)?;
            Some((*links.from_home.get(leader.index())?)? + to_majority)
        });
        Self { wan_round_trips: if others_needed == 0 { 0 } else { 2 - u32::from(leads) }, latency }
    }

    pub(super) fn then(self, next: Self) -> Self {
        Self {
            wan_round_trips: self.wan_round_trips + next.wan_round_trips,
            latency: self.latency.zip(next.latency).map(|(first, second)| first + second),
        }
    }
}

fn nearest_first(round_trips: &[Option<Duration>]) -> Vec<(Duration, DcId)> {
    let reached = round_trips.iter().zip(0..).filter_map(|(time, dc)| Some(((*time)?, DcId(dc))));
    let mut reached: Vec<_> = reached.collect();
    reached.sort();
    reached
}
