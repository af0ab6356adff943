//! A scripted data centre, behind a relay that can cut or swallow its connections.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use quorate_client::Client;
use quorate_model::{Failure, Reason};
use quorate_wire::v1::admin_server::{Admin, AdminServer};
use quorate_wire::v1::catalog_server::{Catalog, CatalogServer};
use quorate_wire::v1::pipeline_request::Request;
use quorate_wire::v1::pipeline_response::Response;
use quorate_wire::v1::store_server::{Store, StoreServer};
use quorate_wire::v1::{self, value::Kind};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::{TcpListenerStream, UnboundedReceiverStream};
use tonic::{Status, Streaming};

/// Long enough that no call of a test times out on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const STAMP: u64 = 1 << 40;
/// The keys that a scan finds, one on each page.
pub const KEYS: i64 = 5;

/// What to do with a request.
pub enum Act {
    Succeed,
    Refuse(Reason),
    FailUnknown(Reason),
    /// Take it, and lose the connection before the answer.
    Cut,
    /// Take it, and never answer.
    Ignore,
    /// Say farewell, and answer it once the client has closed its side.
    Farewell,
}

#[derive(Clone, Copy, PartialEq)]
enum Wire {
    Cut,
    Swallowed,
}

pub struct State {
    pub cluster_id: String,
    pub relation: v1::Relation,
    /// For the next requests. Those after them succeed.
    pub script: Vec<Act>,
    pub requests: Vec<Request>,
    pub timeouts_ms: Vec<u32>,
    pub describes: usize,
    pub formed: bool,
    pub authorization: Option<String>,
    /// A scan breaks after this many pages.
    pub scan_pages: usize,
}

#[derive(Clone)]
pub struct Mock {
    name: &'static str,
    pub endpoint: String,
    pub state: Arc<Mutex<State>>,
    wire: watch::Sender<Wire>,
}

pub fn client(mocks: &[&Mock]) -> Client {
    Client::builder(mocks.iter().map(|mock| &mock.endpoint)).timeout(PATIENCE).build().unwrap()
}

/// A client whose home is the first mock, however slowly that one answers.
pub async fn client_at_first(
    mocks: &[&Mock],
    set_up: fn(quorate_client::ClientBuilder) -> quorate_client::ClientBuilder,
) -> Client {
    for _ in 0..20 {
        let builder = Client::builder(mocks.iter().map(|mock| &mock.endpoint)).timeout(PATIENCE);
        let client = set_up(builder).connect().await.unwrap();
        if client.home().as_deref() == Some(mocks[0].name) {
            return client;
        }
    }
    panic!("the first endpoint never became the home");
}

pub async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

pub fn column(name: &str, kind: v1::ColumnType) -> v1::Column {
    v1::Column { name: name.to_owned(), r#type: kind.into(), ..Default::default() }
}

impl Mock {
    pub async fn start(name: &'static str, script: impl IntoIterator<Item = Act>) -> Self {
        let ((inner, inner_address), (outer, endpoint)) = (listen().await, listen().await);
        let relation = v1::Relation {
            name: "r".to_owned(),
            key: vec![column("k", v1::ColumnType::Int)],
            value: vec![column("v", v1::ColumnType::Int)],
            id: 1,
            ..Default::default()
        };
        let state = State {
            cluster_id: "ours".to_owned(),
            relation,
            script: script.into_iter().collect(),
            requests: Vec::new(),
            timeouts_ms: Vec::new(),
            describes: 0,
            formed: true,
            authorization: None,
            scan_pages: usize::MAX,
        };
        let mock = Self {
            name,
            endpoint,
            state: Arc::new(Mutex::new(state)),
            wire: watch::channel(Wire::Cut).0,
        };
        let server = tonic::transport::Server::builder()
            .add_service(StoreServer::new(mock.clone()))
            .add_service(AdminServer::new(mock.clone()))
            .add_service(CatalogServer::new(mock.clone()));
        tokio::spawn(server.serve_with_incoming(TcpListenerStream::new(inner)));
        tokio::spawn(relay(outer, inner_address, mock.wire.clone()));
        mock
    }

    pub fn serializable(self) -> Self {
        self.state.lock().relation.guarantee = v1::Guarantee::Serializable.into();
        self
    }

    /// Closes the open connections.
    pub fn cut(&self) {
        self.wire.send_replace(Wire::Cut);
    }

    /// The open connections go silent, while new ones work.
    pub fn swallow(&self) {
        self.wire.send_replace(Wire::Swallowed);
    }

    pub fn writes(&self) -> Vec<v1::WriteRequest> {
        let write = |request| if let Request::Write(write) = request { Some(write) } else { None };
        self.state.lock().requests.clone().into_iter().filter_map(write).collect()
    }

    pub fn reads(&self) -> Vec<v1::ReadRequest> {
        let read = |request| if let Request::Read(read) = request { Some(read) } else { None };
        self.state.lock().requests.clone().into_iter().filter_map(read).collect()
    }

    fn take(&self, request: &Request, timeout_ms: u32) -> Act {
        let mut state = self.state.lock();
        state.requests.push(request.clone());
        state.timeouts_ms.push(timeout_ms);
        match request {
            Request::Write(write) if write.relation_id != state.relation.id => {
                Act::Refuse(Reason::RelationChanged)
            }
            _ if state.script.is_empty() => Act::Succeed,
            _ => state.script.remove(0),
        }
    }

    async fn serve(
        self,
        mut requests: Streaming<v1::PipelineRequest>,
        send: impl Fn(u64, Response),
    ) {
        let cluster_id = self.state.lock().cluster_id.clone();
        send(
            0,
            Response::Welcome(v1::Welcome {
                home: self.name.to_owned(),
                cluster_id,
                neighbours: Vec::new(),
            }),
        );
        let mut held = Vec::new();
        while let Ok(Some(v1::PipelineRequest { id, timeout_ms, request })) =
            requests.message().await
        {
            let request = request.unwrap();
            let failure = |reason| Failure::new(reason, format!("{} says no", self.name));
            match self.take(&request, timeout_ms) {
                Act::Succeed => send(id, success(&request)),
                Act::Refuse(reason) => send(id, Response::Failure(failure(reason).into())),
                Act::FailUnknown(reason) => {
                    send(id, Response::Failure(failure(reason).unknown().into()))
                }
                Act::Cut => self.cut(),
                Act::Ignore => {}
                Act::Farewell => {
                    send(0, Response::Farewell(v1::Farewell::default()));
                    held.push((id, success(&request)));
                }
            }
        }
        held.into_iter().for_each(|(id, response)| send(id, response));
    }
}

async fn relay(listener: TcpListener, server: String, wire: watch::Sender<Wire>) {
    while let Ok((mut near, _)) = listener.accept().await {
        let (mut far, mut wire) = (TcpStream::connect(&server).await.unwrap(), wire.subscribe());
        near.set_nodelay(true).and(far.set_nodelay(true)).unwrap();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = wire.changed() => {}
                _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
            }
            if *wire.borrow() == Wire::Swallowed {
                std::future::pending::<()>().await;
            }
        });
    }
}

fn success(request: &Request) -> Response {
    match request {
        Request::Read(_) => {
            Response::Read(v1::ReadResponse { clock: STAMP + 1, ..Default::default() })
        }
        Request::Write(_) => Response::Write(v1::WriteResponse { timestamp: STAMP, trace: None }),
        Request::Transact(_) => {
            Response::Transact(v1::TransactResponse { succeeded: true, ..Default::default() })
        }
    }
}

fn page(key: i64) -> v1::ReadResponse {
    let columns = vec![v1::Value { kind: Some(Kind::IntValue(key)) }];
    v1::ReadResponse {
        rows: vec![v1::Row { key: columns.clone(), value: columns, ..Default::default() }],
        next_page_token: if key < KEYS { vec![key as u8] } else { Vec::new() },
        ..Default::default()
    }
}

type Answer<T> = Result<tonic::Response<T>, Status>;

fn unscripted<T>() -> Answer<T> {
    Err(Status::unimplemented("the mock has no script for this"))
}

#[tonic::async_trait]
impl Store for Mock {
    type ScanStream = BoxStream<'static, Result<v1::ReadResponse, Status>>;
    type WatchStream = BoxStream<'static, Result<v1::WatchResponse, Status>>;
    type PipelineStream = BoxStream<'static, Result<v1::PipelineResponse, Status>>;

    async fn pipeline(
        &self,
        call: tonic::Request<Streaming<v1::PipelineRequest>>,
    ) -> Answer<Self::PipelineStream> {
        let authorization = call.metadata().get("authorization");
        self.state.lock().authorization =
            authorization.map(|value| value.to_str().unwrap().to_owned());
        if authorization.is_some_and(|value| value == "Bearer revoked") {
            return Err(Status::unauthenticated("the token was revoked"));
        }
        if !self.state.lock().formed {
            return Err(quorate_wire::status_from_failure(Failure::new(
                Reason::NotReady,
                "no cluster",
            )));
        }
        let (sender, responses) = mpsc::unbounded_channel();
        tokio::spawn(self.clone().serve(call.into_inner(), move |id, response| {
            sender.send(Ok(v1::PipelineResponse { id, response: Some(response) })).ok();
        }));
        Ok(UnboundedReceiverStream::new(responses).boxed().into())
    }

    async fn watch(&self, _: tonic::Request<v1::WatchRequest>) -> Answer<Self::WatchStream> {
        Err(Status::unimplemented(""))
    }

    async fn scan(&self, call: tonic::Request<v1::ReadRequest>) -> Answer<Self::ScanStream> {
        let request = call.into_inner();
        let first = i64::from(request.page_token.first().copied().unwrap_or(0)) + 1;
        let mut state = self.state.lock();
        state.requests.push(Request::Read(request));
        Ok(stream::iter((first..=KEYS).take(state.scan_pages).map(page).map(Ok)).boxed().into())
    }

    async fn read(&self, _: tonic::Request<v1::ReadRequest>) -> Answer<v1::ReadResponse> {
        unscripted()
    }

    async fn write(&self, _: tonic::Request<v1::WriteRequest>) -> Answer<v1::WriteResponse> {
        unscripted()
    }

    async fn delete_where(
        &self,
        _: tonic::Request<v1::DeleteWhereRequest>,
    ) -> Answer<v1::DeleteWhereResponse> {
        unscripted()
    }

    async fn transact(
        &self,
        _: tonic::Request<v1::TransactRequest>,
    ) -> Answer<v1::TransactResponse> {
        unscripted()
    }
}

#[tonic::async_trait]
impl Catalog for Mock {
    async fn describe_relation(
        &self,
        _: tonic::Request<v1::DescribeRelationRequest>,
    ) -> Answer<v1::Relation> {
        let mut state = self.state.lock();
        state.describes += 1;
        Ok(state.relation.clone().into())
    }

    async fn list_relations(
        &self,
        _: tonic::Request<v1::ListRelationsRequest>,
    ) -> Answer<v1::ListRelationsResponse> {
        unscripted()
    }

    async fn create_relation(
        &self,
        _: tonic::Request<v1::CreateRelationRequest>,
    ) -> Answer<v1::Relation> {
        Err(Status::unavailable("a proxy lost the answer"))
    }

    async fn alter_relation(
        &self,
        _: tonic::Request<v1::AlterRelationRequest>,
    ) -> Answer<v1::AlterRelationResponse> {
        unscripted()
    }

    async fn drop_relation(
        &self,
        _: tonic::Request<v1::DropRelationRequest>,
    ) -> Answer<v1::DropRelationResponse> {
        unscripted()
    }

    async fn replace_relations(
        &self,
        _: tonic::Request<v1::ReplaceRelationsRequest>,
    ) -> Answer<v1::ReplaceRelationsResponse> {
        unscripted()
    }
}

#[tonic::async_trait]
impl Admin for Mock {
    type RepairStream = BoxStream<'static, Result<v1::RepairProgress, Status>>;

    async fn status(&self, _: tonic::Request<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        Ok(v1::StatusResponse { home: self.name.to_owned(), ..Default::default() }.into())
    }

    async fn explain(&self, _: tonic::Request<v1::ExplainRequest>) -> Answer<v1::ExplainResponse> {
        unscripted()
    }

    async fn locate(&self, _: tonic::Request<v1::LocateRequest>) -> Answer<v1::LocateResponse> {
        unscripted()
    }

    async fn change_layout(
        &self,
        _: tonic::Request<v1::ChangeLayoutRequest>,
    ) -> Answer<v1::ChangeLayoutResponse> {
        unscripted()
    }

    async fn show_layout(
        &self,
        _: tonic::Request<v1::ShowLayoutRequest>,
    ) -> Answer<v1::ShowLayoutResponse> {
        unscripted()
    }

    async fn change_node(
        &self,
        _: tonic::Request<v1::ChangeNodeRequest>,
    ) -> Answer<v1::ChangeNodeResponse> {
        unscripted()
    }

    async fn repair(&self, _: tonic::Request<v1::RepairRequest>) -> Answer<Self::RepairStream> {
        unscripted()
    }
}
