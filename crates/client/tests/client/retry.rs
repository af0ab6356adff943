//! What is sent again, and what is not.

use std::time::Duration;

use futures::future::join_all;
use quorate_client::{ErrorKind, Reason, RelationSpec};
use quorate_model::Reason as Refusal;
use quorate_wire::v1::pipeline_request::Request;

use crate::mock::{Act, Mock, client, client_at_first};

#[tokio::test]
async fn a_write_whose_answer_is_lost_is_unknown_and_is_not_sent_again() {
    for act in
        [Act::Cut, Act::FailUnknown(Refusal::TooFewCopies), Act::FailUnknown(Refusal::NotReady)]
    {
        let (eu, us) = (Mock::start("eu", [act]).await, Mock::start("us", []).await);
        let client = client_at_first(&[&eu, &us], |builder| builder).await;
        let error = client.put("r", 1, 1).await.unwrap_err();
        assert_eq!((error.kind(), error.request_id()), (ErrorKind::Unknown, None));
        assert_eq!((eu.writes().len(), us.writes().len()), (1, 0));
    }
}

#[tokio::test]
async fn a_serializable_write_whose_answer_is_lost_is_sent_again_with_its_id() {
    let eu = Mock::start("eu", [Act::Cut]).await.serializable();
    let us = Mock::start("us", []).await.serializable();
    client_at_first(&[&eu, &us], |builder| builder).await.put("r", 1, 1).await.unwrap();
    let (first, second) = (&eu.writes()[0], &us.writes()[0]);
    assert_eq!(first.request_id, second.request_id);
    assert_eq!((first.request_id.len(), &first.request_id[14..15]), (36, "7"));
}

#[tokio::test]
async fn a_refusal_after_an_unknown_attempt_stays_unknown() {
    for reason in [Refusal::DiskFull, Refusal::BadInput, Refusal::Denied] {
        let eu = Mock::start("eu", [Act::Cut, Act::Refuse(reason)]).await.serializable();
        let error = client(&[&eu]).put_if_absent("r", 1, 1).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unknown);
        let [Request::Transact(first), Request::Transact(second)] = &eu.state.lock().requests[..]
        else {
            panic!("it was not sent exactly twice");
        };
        assert_eq!(first, second);
        assert_eq!(error.request_id(), Some(&*first.request_id));
    }
}

#[tokio::test]
async fn a_read_is_sent_again_and_never_fails_as_unknown() {
    let eu = Mock::start("eu", [Act::Cut, Act::Succeed, Act::Ignore]).await;
    let client = client(&[&eu]);
    assert_eq!(client.get("r", 1).await.unwrap(), None);
    let error = client.get("r", 1).timeout(Duration::from_millis(100)).await.unwrap_err();
    assert_eq!((error.kind(), error.reason()), (ErrorKind::NotApplied, Reason::Timeout));
}

#[tokio::test]
async fn a_write_that_is_refused_for_a_passing_reason_is_sent_again() {
    let eu = Mock::start("eu", [Refusal::Overloaded, Refusal::NotReady].map(Act::Refuse)).await;
    client(&[&eu]).put("r", 1, 1).await.unwrap();
    assert_eq!(eu.writes().len(), 3);
}

#[tokio::test]
async fn a_request_that_cannot_succeed_is_sent_once() {
    let expected = [
        (Refusal::TooFewCopies, ErrorKind::NotApplied),
        (Refusal::DiskFull, ErrorKind::NotApplied),
        (Refusal::BadInput, ErrorKind::BadInput),
        (Refusal::Denied, ErrorKind::Denied),
    ];
    for (reason, kind) in expected {
        let eu = Mock::start("eu", [Act::Refuse(reason)]).await;
        assert_eq!(client(&[&eu]).put("r", 1, 1).await.unwrap_err().kind(), kind);
        assert_eq!(eu.writes().len(), 1);
    }
}

#[tokio::test]
async fn retries_of_an_overloaded_home_run_out() {
    let eu = Mock::start("eu", (0..10_000).map(|_| Act::Refuse(Refusal::Overloaded))).await;
    let client = client(&[&eu]);
    for result in join_all((0..200).map(|key| client.get("r", key).into_future())).await {
        assert_eq!(result.unwrap_err().reason(), Reason::Overloaded);
    }
    assert_eq!(eu.reads().len(), 300);
}

#[tokio::test]
async fn an_unexplained_failure_of_a_catalog_change_is_unknown() {
    let eu = Mock::start("eu", []).await;
    let error = client(&[&eu]).create_relation(&RelationSpec::new("r")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unknown);
}
