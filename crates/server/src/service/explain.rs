//! `Admin.Explain`: the model's analysis, given this home's layout and link times.

use std::time::Duration;

use quorate_model::explain::{Anomaly, Choice, Cost, Finding, Links, explain};
use quorate_model::{Failure, Guarantee, Layout, Policy};
use quorate_replication::message::Details;
use quorate_wire::{decode_policy, v1};
use tokio::time::Instant;

use super::Home;

impl Home {
    pub(super) async fn explain(
        &self,
        request: v1::ExplainRequest,
        deadline: Instant,
    ) -> Result<v1::ExplainResponse, Failure> {
        let policies =
            [decode_policy(&request.read_policy)?, decode_policy(&request.write_policy)?];
        let relation = self.relation(&request.relation, deadline).await?;
        let (layout, links) = (self.server.layout(), self.links(relation.guarantee).await);
        let told = explain(&relation, policies, layout, self.server.membership.home(), &links)?;
        Ok(v1::ExplainResponse {
            home: layout.home_name(self.server.id()).to_owned(),
            guarantee: v1::Guarantee::from(relation.guarantee).into(),
            copies: relation.placement.wanted().all().count(),
            overlap: told.overlap,
            appropriate: told.appropriate,
            read: Some(encode_cost(&told.choice.read, &told.read, layout)),
            write: Some(encode_cost(&told.choice.write, &told.write, layout)),
            findings: told.findings.iter().map(encode_finding).collect(),
        })
    }

    async fn links(&self, guarantee: Guarantee) -> Links {
        let layout = self.server.layout();
        let times = |details: &Details| {
            let nearest =
                |dc| layout.servers_in(dc).filter_map(|to| *details.links.get(to.index())?).min();
            layout.dcs_ever().map(|dc| nearest(dc).map(Duration::from_micros)).collect()
        };
        let voters = Some(
            self.consensus.voters().into_iter().filter(|&own| layout.has_server(own)).collect(),
        );
        let mut links = Links { from_home: times(&self.server.details()), leader: None, voters };
        if let (Guarantee::Serializable, Some(leader)) = (guarantee, self.consensus.leader()) {
            let survey = self.server.survey().await;
            let details = survey.0.get(&leader).and_then(|own| own.details.as_ref().ok());
            let dc = layout.has_server(leader).then(|| layout.dc_of(leader));
            links.leader = dc.map(|dc| (dc, details.map(times).unwrap_or_default()));
        }
        links
    }
}

fn encode_cost(policy: &Policy, Cost { demand, wait }: &Cost, layout: &Layout) -> v1::Cost {
    v1::Cost {
        policy: policy.to_string(),
        copies: demand.copies,
        dcs: demand.dcs,
        depends_on: demand.depends_on.iter().map(|&dc| layout.dc_name(dc).to_owned()).collect(),
        survives_nodes: demand.survives_nodes,
        survives_servers: Some(demand.survives_servers),
        survives_dcs: demand.survives_dcs,
        wan_round_trips: wait.wan_round_trips,
        latency_us: wait.latency.map(|latency| latency.as_micros() as u64),
    }
}

fn encode_finding(finding: &Finding) -> v1::Finding {
    let anomaly = match finding.anomaly {
        Anomaly::StaleRead => v1::Anomaly::StaleRead,
        Anomaly::NewThenOld => v1::Anomaly::NewThenOld,
        Anomaly::IndependentReads => v1::Anomaly::IndependentReads,
        Anomaly::TornBulkWrite => v1::Anomaly::TornBulkWrite,
        Anomaly::LostWrite => v1::Anomaly::LostWrite,
    };
    let remedy = |choice: &Choice| v1::Remedy {
        guarantee: v1::Guarantee::from(choice.guarantee).into(),
        read_policy: choice.read.to_string(),
        write_policy: choice.write.to_string(),
    };
    v1::Finding {
        anomaly: anomaly.into(),
        possible: finding.is_possible(),
        why: finding.why.to_owned(),
        remedies: finding.remedies.iter().map(remedy).collect(),
    }
}
