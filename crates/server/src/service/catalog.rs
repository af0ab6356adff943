//! The `Catalog` service.

use std::collections::{BTreeMap, BTreeSet};

use quorate_consensus::Change;
use quorate_model::{
    Alteration, Failure, Layout, NodeId, Relation, RelationId, RelationSpec, ServerId, Shard,
};
use quorate_wire::status_from_failure;
use quorate_wire::v1::{self, catalog_server::Catalog};
use tokio::time::Instant;
use tonic::{Request, Response, Status};

use super::{Home, Service, caller_of, respond};
use crate::peer::Network;

#[tonic::async_trait]
impl Catalog for Service {
    async fn list_relations(
        &self,
        request: Request<v1::ListRelationsRequest>,
    ) -> Result<Response<v1::ListRelationsResponse>, Status> {
        let caller = caller_of(&request);
        let (home, _, deadline) = self.enter(request).await?;
        home.server.catalog.catch_up(deadline).await;
        let catalog = home.server.catalog.current();
        let relations = catalog
            .relations()
            .filter(|relation| caller.sees(&catalog, relation))
            .map(|relation| v1::Relation::describe(relation, home.server.layout()))
            .collect();
        Ok(Response::new(v1::ListRelationsResponse { relations }))
    }

    async fn describe_relation(
        &self,
        request: Request<v1::DescribeRelationRequest>,
    ) -> Result<Response<v1::Relation>, Status> {
        let caller = caller_of(&request);
        let (home, request, deadline) = self.enter(request).await?;
        let found = home.relation(&request.name, deadline).await;
        let found = caller.reveal(&home.server.catalog.current(), &request.name, found);
        let layout = home.server.layout();
        respond(found.map(|relation| v1::Relation {
            placement: holdings(&relation, layout),
            routes: routes(&relation, layout, &self.0.network),
            ..v1::Relation::describe(&relation, layout)
        }))
    }

    async fn create_relation(
        &self,
        request: Request<v1::CreateRelationRequest>,
    ) -> Result<Response<v1::Relation>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        let spec = RelationSpec::try_from(request.relation.unwrap_or_default())
            .map_err(status_from_failure)?;
        let created = home.consensus.define(Change::CreateRelation(spec.into()), deadline).await;
        respond(
            created.map(|(relation, _)| v1::Relation::describe(&relation, home.server.layout())),
        )
    }

    async fn alter_relation(
        &self,
        request: Request<v1::AlterRelationRequest>,
    ) -> Result<Response<v1::AlterRelationResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        respond(home.alter(request, deadline).await)
    }

    async fn drop_relation(
        &self,
        request: Request<v1::DropRelationRequest>,
    ) -> Result<Response<v1::DropRelationResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        respond(
            home.consensus
                .change(Change::DropRelation(request.name), deadline)
                .await
                .map(|unconfirmed_dcs| v1::DropRelationResponse { unconfirmed_dcs }),
        )
    }

    async fn replace_relations(
        &self,
        request: Request<v1::ReplaceRelationsRequest>,
    ) -> Result<Response<v1::ReplaceRelationsResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        let pair = |v1::Replacement { name, relation_id }| (name, RelationId(relation_id));
        let change = Change::ReplaceRelations(request.replacements.into_iter().map(pair).collect());
        let replaced = home.consensus.change(change, deadline).await;
        respond(replaced.map(|unconfirmed_dcs| v1::ReplaceRelationsResponse { unconfirmed_dcs }))
    }
}

impl Home {
    async fn alter(
        &self,
        request: v1::AlterRelationRequest,
        deadline: Instant,
    ) -> Result<v1::AlterRelationResponse, Failure> {
        let (dry_run, alteration) = (request.dry_run, Alteration::try_from(request)?);
        let (relation, unconfirmed_dcs) = if dry_run {
            self.server.catalog.catch_up(deadline).await;
            let mut catalog = quorate_model::Catalog::clone(&self.server.catalog.current());
            (catalog.alter(&alteration, self.server.layout())?, Vec::new())
        } else {
            self.consensus.define(Change::AlterRelation(alteration.into()), deadline).await?
        };
        let relation = Some(v1::Relation::describe(&relation, self.server.layout()));
        Ok(v1::AlterRelationResponse { relation, unconfirmed_dcs })
    }
}

fn holdings(relation: &Relation, layout: &Layout) -> Vec<v1::Holding> {
    let mut held: BTreeMap<NodeId, u32> = BTreeMap::new();
    for shard in relation.placement.shards() {
        let nodes = shard.nodes(shard.serving().all());
        nodes.for_each(|node| *held.entry(node).or_default() += shard.fragments.len() as u32);
    }
    let holding = |(node, fragments): (NodeId, u32)| v1::Holding {
        server: layout.name(node.server).to_owned(),
        node: u32::from(node.index) + 1,
        fragments,
    };
    held.into_iter().map(holding).collect()
}

fn routes(relation: &Relation, layout: &Layout, network: &Network) -> Vec<v1::Route> {
    let route = |shard: &Shard| {
        let holders: BTreeSet<_> =
            shard.nodes(shard.serving().all()).map(|node| node.server).collect();
        let is_worth_it = |server: &&ServerId| {
            layout.dc_of(**server) == layout.dc_of(network.id) && !holders.contains(&network.id)
        };
        let addresses =
            holders.iter().filter(is_worth_it).map(|&server| network.address(server).to_owned());
        v1::Route { first_fragment: shard.fragments.start, addresses: addresses.collect() }
    };
    let mut routes: Vec<_> = relation.placement.shards().iter().map(route).collect();
    routes.dedup_by(|later, earlier| later.addresses == earlier.addresses);
    routes
}
