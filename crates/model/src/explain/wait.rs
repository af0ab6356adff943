//! How long a request waits for the links between data centres.

use std::time::Duration;

use super::Site;
use crate::voters::{Voters, count_in, majority};
use crate::{CopySet, DcId, Requirement};

/// Measured round trips, by data centre. A link that is down has none.
#[derive(Clone, Debug, Default)]
pub struct Links {
    pub from_home: Vec<Option<Duration>>,
    /// The leader, if one is known, and its own round trips.
    pub leader: Option<(DcId, Vec<Option<Duration>>)>,
    /// Without them, those of a new cluster are assumed.
    pub voters: Option<Voters>,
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
            answered |= site.copies.within(*dc);
            requirement.met_by(answered)
        });
        let stays_home = requirement.met_by(site.copies.within(site.home));
        Self { wan_round_trips: (!stays_home).into(), latency: enough.map(|(time, _)| time) }
    }

    /// To the leader, and from there to a majority.
    pub(super) fn of_leader(site: Site<'_>, links: &Links, voters: &Voters) -> Self {
        let (needed, in_dc) = (majority(voters.len()), |dc| count_in(site.layout, voters, dc));
        let latency = links.leader.as_ref().and_then(|(leader, from_leader)| {
            let mut answered = 0;
            let (to_majority, _) = nearest_first(from_leader).into_iter().find(|(_, dc)| {
                answered += in_dc(*dc);
                answered >= needed
            })?;
            Some((*links.from_home.get(leader.index())?)? + to_majority)
        });

        let wan_round_trips = match links.leader {
            _ if site.layout.dcs().count() == 1 => 0,
            Some((leader, _)) => u32::from(leader != site.home) + u32::from(in_dc(leader) < needed),
            None => 2,
        };
        Self { wan_round_trips, latency }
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
