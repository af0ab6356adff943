//! The `Admin` service.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::BoxStream;
use quorate_model::{Entry, Failure, Guarantee, Relation};
use quorate_replication::Moved;
use quorate_replication::message::NodeAction;
use quorate_wire::v1::{self, admin_server::Admin};
use quorate_wire::{decode_key, encode_row, status_from_failure};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::{Home, Service, caller_of, respond};

#[tonic::async_trait]
impl Admin for Service {
    type RepairStream = BoxStream<'static, Result<v1::RepairProgress, Status>>;

    async fn status(
        &self,
        _: Request<v1::StatusRequest>,
    ) -> Result<Response<v1::StatusResponse>, Status> {
        Ok(Response::new(self.0.status().await))
    }

    async fn locate(
        &self,
        request: Request<v1::LocateRequest>,
    ) -> Result<Response<v1::LocateResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        respond(locate(home, request, deadline).await)
    }

    async fn explain(
        &self,
        request: Request<v1::ExplainRequest>,
    ) -> Result<Response<v1::ExplainResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        respond(home.explain(request, deadline).await)
    }

    async fn change_node(
        &self,
        request: Request<v1::ChangeNodeRequest>,
    ) -> Result<Response<v1::ChangeNodeResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        let layout = home.server.layout();
        let server = match request.server.as_str() {
            "" => layout.find_only_server(&request.dc),
            name => layout.find_server(name).or_else(|why| {
                layout.find_dc(name).map_or(Err(why), |_| layout.find_only_server(name))
            }),
        };
        let node = server.and_then(|server| layout.find_node(server, request.node));
        let node = node.map_err(status_from_failure)?;
        let action = match request.action() {
            v1::NodeAction::Disable => NodeAction::Disable,
            v1::NodeAction::Enable => NodeAction::Enable,
            v1::NodeAction::AcceptLoss => NodeAction::AcceptLoss,
            v1::NodeAction::Unspecified => {
                return respond(Err(Failure::bad_input("the request names no known action")));
            }
        };
        respond(
            home.server
                .change_node(node, action, deadline)
                .await
                .map(|()| v1::ChangeNodeResponse {}),
        )
    }

    async fn change_layout(
        &self,
        request: Request<v1::ChangeLayoutRequest>,
    ) -> Result<Response<v1::ChangeLayoutResponse>, Status> {
        let (home, request, deadline) = self.enter(request).await?;
        respond(home.change_layout(request, deadline).await)
    }

    async fn show_layout(
        &self,
        request: Request<v1::ShowLayoutRequest>,
    ) -> Result<Response<v1::ShowLayoutResponse>, Status> {
        let (home, _, deadline) = self.enter(request).await?;
        home.server.catalog.catch_up(deadline).await;
        Ok(Response::new(home.show_layout(&home.server.survey().await)))
    }

    async fn repair(
        &self,
        request: Request<v1::RepairRequest>,
    ) -> Result<Response<Self::RepairStream>, Status> {
        let caller = caller_of(&request);
        let (home, request, deadline) = self.enter(request).await?;
        let relations: Vec<Arc<Relation>> = match request.relation.as_str() {
            "" => home.server.catalog.current().relations().cloned().collect(),
            name => vec![home.relation(name, deadline).await.map_err(status_from_failure)?],
        };
        let (server, home, (sender, receiver)) = (&home.server, Arc::clone(home), mpsc::channel(4));
        server.tasks.spawn(async move {
            tokio::select! {
                () = repair(&home, &relations, &sender) => {}
                () = sender.closed() => {}
                failure = caller.revoked(&home.server) => drop(sender.send(Err(status_from_failure(failure))).await),
            }
        });
        Ok(Response::new(ReceiverStream::new(receiver).boxed()))
    }
}

async fn locate(
    home: &Home,
    request: v1::LocateRequest,
    deadline: Instant,
) -> Result<v1::LocateResponse, Failure> {
    let (server, relation) = (&home.server, home.relation(&request.relation, deadline).await?);
    let key = decode_key(&relation, request.key)?;
    let mut copies = Vec::new();
    for (node, holds) in server.locate(&relation, &key, deadline).await {
        let mut copy = v1::Copy {
            dc: server.layout().home_name(node.server).to_owned(),
            server: server.layout().name(node.server).to_owned(),
            node: u32::from(node.index) + 1,
            ..Default::default()
        };
        let state = match holds {
            Ok(Some(record)) => {
                copy.timestamp = record.stamp().0;
                let live = record.is_live(server.clock.now());
                copy.row = live
                    .then(|| encode_row(&relation, &Entry { key: key.clone(), record }))
                    .transpose()?;
                if live { v1::CopyState::Present } else { v1::CopyState::Deleted }
            }
            Ok(None) => v1::CopyState::Absent,
            Err(why) => {
                copy.note = why.to_string();
                v1::CopyState::Unreachable
            }
        };
        copy.set_state(state);
        copies.push(copy);
    }
    Ok(v1::LocateResponse { fragment: relation.fragment_of(&key), copies })
}

/// Goes on after a failure, so that everything that can be mended is.
async fn repair(
    home: &Home,
    relations: &[Arc<Relation>],
    sender: &mpsc::Sender<Result<v1::RepairProgress, Status>>,
) {
    let fragments = relations.iter().map(|relation| relation.placement.fragments()).sum();
    let mut progress = v1::RepairProgress { fragments, ..Default::default() };
    let mut result = Ok(());
    for mut relation in relations.iter().cloned() {
        // By hash, since shards may be split and fragments multiplied meanwhile.
        let (mut next, fragments) = (Some(0), relation.placement.fragments() as usize);
        while let Some(hash) = next {
            let mut report = |moved: Moved| {
                progress.rows_moved += moved.rows;
                progress.bytes_sent += moved.bytes;
                // These are running totals, so one that a slow client misses is no loss.
                sender.try_send(Ok(progress)).ok();
            };
            report(Moved::default());
            let placement = &relation.placement;
            let shard = &placement.shards()[placement.place_of(hash)];
            let repaired = match relation.guarantee {
                Guarantee::Serializable => {
                    home.consensus.repair(&relation, relation.at(shard).id).await
                }
                _ => home.server.repair.run(&relation, shard, &mut report).await,
            };
            if let Some(moved) = home.server.catalog.moved(&relation).filter(|_| repaired.is_err())
            {
                relation = moved;
                continue;
            }
            if repaired.is_ok() {
                let of_first =
                    |fragment: u32| fragment as usize * fragments / placement.fragments() as usize;
                progress.fragments_done +=
                    (of_first(shard.fragments.end) - of_first(shard.fragments.start)) as u32;
            }
            next = placement.hashes_in(&shard.fragments).end().checked_add(1);
            result = result.and(repaired.map_err(|why| why.within(&relation.name)));
        }
    }
    sender.send(Ok(progress)).await.ok();
    if let Err(mut failure) = result {
        failure.outcome = quorate_model::Outcome::NotApplied;
        sender.send(Err(status_from_failure(failure))).await.ok();
    }
}
