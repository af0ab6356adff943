//! The `Catalog` service.

use quorate_consensus::Change;
use quorate_model::{Layout, NodeId, Relation, RelationId};
use quorate_wire::status_from_failure;
use quorate_wire::v1::{self, catalog_server::Catalog};
use std::collections::BTreeMap;
use tonic::{Request, Response, Status};

use super::caller::denied;
use super::{Service, caller_of, respond};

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
        let found = home.relation(&request.name, 0, deadline).await;
        let catalog = home.server.catalog.current();
        let found = match caller.narrow_token(&catalog).map_err(status_from_failure)? {
            Some(token) => found
                .ok()
                .filter(|relation| token.sees(relation.id))
                .ok_or_else(|| denied(token, "use", &request.name)),
            None => found,
        };
        let layout = home.server.layout();
        respond(found.map(|relation| v1::Relation {
            placement: holdings(&relation, layout),
            ..v1::Relation::describe(&relation, layout)
        }))
    }

    async fn create_relation(
        &self,
        request: Request<v1::CreateRelationRequest>,
    ) -> Result<Response<v1::Relation>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        let spec = request.relation.unwrap_or_default().try_into().map_err(status_from_failure)?;
        respond(
            home.consensus
                .create_relation(spec, deadline)
                .await
                .map(|relation| v1::Relation::describe(&relation, home.server.layout())),
        )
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
