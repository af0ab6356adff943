//! Forming, starting and stopping, and the standard gRPC services.

use std::time::Duration;

use quorate_client::{Policy, Reason, Status};
use quorate_tests::{Cluster, PATIENCE, Server, eventually, wait_until};
use tonic::transport::Channel;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1 as reflection;

use crate::support::*;

async fn channel(dc: &Server) -> Channel {
    let endpoint = Channel::from_shared(format!("http://{}", dc.address())).unwrap();
    eventually("it listens", async || endpoint.connect().await).await
}

async fn health(dc: &Server, service: &str) -> ServingStatus {
    let request = HealthCheckRequest { service: service.into() };
    HealthClient::new(channel(dc).await).check(request).await.unwrap().into_inner().status()
}

#[tokio::test]
async fn a_rolling_restart_by_sigterm_exits_zero_and_fails_no_write() {
    let cluster = Cluster::builder().start().await;
    let load = Load::start(&cluster.client(), 8, 100, Policy::QUORUM);
    for dc in cluster.servers() {
        load.progress(100).await;
        dc.stop().await;
        load.progress(100).await;
        cluster.start().await;
    }
    let outcomes = load.finish().await;
    assert!(outcomes.errors.is_empty(), "{:?}", outcomes.errors);
    outcomes.check(&cluster["c"], Policy::QUORUM).await;
}

#[tokio::test]
async fn a_cluster_forms_only_once_all_have_met_and_health_says_so() {
    let cluster = Cluster::builder().build();
    let [a, b, _] = cluster.servers() else { unreachable!() };
    a.spawn(&[]);
    b.spawn(&[]);
    let waits_for_c =
        |status: &Status| matches!(&status.waiting_for[..], [why] if why.starts_with("c "));
    assert_eq!(a.wait_for("only c is missing", waits_for_c).await.cluster_id, None);
    assert_eq!(health(a, "").await, ServingStatus::NotServing);
    let write = a.client().put("kv", "k", "v").policy(Policy::ONE).timeout(Duration::from_secs(3));
    assert_not_applied(write.await, Reason::NotReady);
    a.stop().await;

    cluster.start().await;
    a.kvctl(["wait"]).await.ok();
    for service in ["", "quorate.v1.Store"] {
        wait_until("it serves", async || health(a, service).await == ServingStatus::Serving).await;
    }
}

#[tokio::test]
async fn a_first_start_that_is_interrupted_at_any_step_resumes() {
    let steps =
        ["identity.json", "ledger/owner.json", "ledger/db", "node-1/owner.json", "node-1/db"];
    for (victim, step) in ["a", "b"].into_iter().cycle().zip(steps) {
        let cluster = Cluster::builder().dcs(&["a", "b"]).shimmed().build();
        cluster.servers().iter().for_each(|dc| dc.spawn(&[]));
        let (mark, began) = (cluster[victim].data().join(step), std::time::Instant::now());
        while !mark.exists() {
            assert!(began.elapsed() < PATIENCE, "{step} never appears");
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        cluster[victim].cut_power();
        if step.starts_with("ledger") {
            cluster.servers().iter().for_each(Server::cut_power);
        }
        cluster.start().await;
        put(&cluster[victim], "k", "v", Policy::ALL).await;
        assert!(!cluster[victim].log().contains("rebuild"), "after {step}");
    }
}

#[tokio::test]
async fn reflection_lists_the_public_services() {
    use reflection::server_reflection_request::MessageRequest;
    use reflection::server_reflection_response::MessageResponse;

    let cluster = Cluster::builder().dcs(&["a"]).start().await;
    let channel = channel(&cluster["a"]).await;
    let mut client = reflection::server_reflection_client::ServerReflectionClient::new(channel);
    let message_request = Some(MessageRequest::ListServices(String::new()));
    let request = reflection::ServerReflectionRequest { message_request, host: String::new() };
    let answers = client.server_reflection_info(futures::stream::iter([request])).await.unwrap();
    let answer = answers.into_inner().message().await.unwrap().unwrap().message_response;
    let Some(MessageResponse::ListServicesResponse(list)) = answer else { panic!("{answer:?}") };
    let names: Vec<_> = list.service.into_iter().map(|service| service.name).collect();
    for name in
        ["quorate.v1.Store", "quorate.v1.Catalog", "quorate.v1.Admin", "grpc.health.v1.Health"]
    {
        assert!(names.iter().any(|listed| listed == name), "{name} is not in {names:?}");
    }
}
