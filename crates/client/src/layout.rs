//! Changing which servers a cluster has, and where its rows are.

use std::fmt;

use quorate_wire::v1;
use quorate_wire::v1::change_layout_request::Change;

use crate::status::given;
use crate::transport::Repeat;
use crate::{Client, Policy, Result};

impl Client {
    /// Records how the layout should be, and returns. The cluster then works toward it, and
    /// [`layout`](Self::layout) tells how far it is. What can't be done is refused, and changes nothing.
    pub async fn change_layout(&self, change: &LayoutChange) -> Result<LayoutPlan> {
        self.send_layout_change(change, false).await
    }

    /// Checks and plans a change, and does not make it.
    pub async fn plan_layout(&self, change: &LayoutChange) -> Result<LayoutPlan> {
        self.send_layout_change(change, true).await
    }

    async fn send_layout_change(&self, change: &LayoutChange, dry_run: bool) -> Result<LayoutPlan> {
        let message = v1::ChangeLayoutRequest { change: Some(change.0.clone()), dry_run };
        let (repeat, deadline) =
            (if dry_run { Repeat::Read } else { Repeat::OnlyIfNotApplied }, self.deadline(None));
        let plan = self.unary(repeat, deadline, |home| {
            let (mut admin, request) = (home.admin(), home.request(message.clone(), deadline));
            async move { admin.change_layout(request).await }
        });
        let v1::ChangeLayoutResponse { moves, policies, possible_losses } = plan.await?;
        let need = |v1::PolicyNeed { relation, policy, needed, copies }| PolicyNeed {
            relation,
            policy,
            needed: (needed > 0).then_some(needed),
            copies,
        };
        Ok(LayoutPlan {
            moves: moves.into_iter().map(Move::from_wire).collect(),
            policies: policies.into_iter().map(need).collect(),
            possible_losses,
        })
    }

    /// What has yet to move, and what holds it up.
    pub async fn layout(&self) -> Result<LayoutStatus> {
        let deadline = self.deadline(None);
        let shown = self.unary(Repeat::Read, deadline, |home| {
            let (mut admin, request) =
                (home.admin(), home.request(v1::ShowLayoutRequest {}, deadline));
            async move { admin.show_layout(request).await }
        });
        let v1::ShowLayoutResponse { settled, paused, moves, waiting_for } = shown.await?;
        Ok(LayoutStatus {
            settled,
            paused,
            moves: moves.into_iter().map(Move::from_wire).collect(),
            waiting_for,
        })
    }

    /// The nodes that serve a relation now.
    pub async fn placement(&self, relation: &str) -> Result<Vec<Holding>> {
        let described = self.describe_on_wire(relation, self.deadline(None)).await?;
        let holding = |v1::Holding { server, node, fragments }| Holding { server, node, fragments };
        Ok(described.placement.into_iter().map(holding).collect())
    }
}

/// How the layout should change. Nodes are numbered from 1.
#[derive(Clone, Debug, PartialEq)]
pub struct LayoutChange(Change);

impl LayoutChange {
    /// A server with so many nodes, which gets rows once it has been started. A new `dc` makes a data
    /// centre, to which no relation spreads until it is altered.
    pub fn add_server(name: &str, dc: &str, address: &str, nodes: u32) -> Self {
        Self(Change::AddServer(v1::AddServer {
            name: name.into(),
            dc: dc.into(),
            address: address.into(),
            nodes,
        }))
    }

    /// Drains a server, which then stops by itself.
    pub fn remove_server(name: &str) -> Self {
        Self(Change::RemoveServer(v1::RemoveServer { name: name.into(), lost: false }))
    }

    /// Goes on without a server that is gone for good. Make sure that it is off.
    pub fn lose_server(name: &str) -> Self {
        Self(Change::RemoveServer(v1::RemoveServer { name: name.into(), lost: true }))
    }

    /// Calls off the draining of a server, and of its nodes.
    pub fn keep_server(name: &str) -> Self {
        Self(Change::KeepServer(v1::KeepServer { name: name.into() }))
    }

    /// Has the others look for a server at another address.
    pub fn readdress_server(name: &str, address: &str) -> Self {
        Self(Change::AlterServer(v1::AlterServer { name: name.into(), address: address.into() }))
    }

    /// Gives a server one more node.
    pub fn add_node(server: &str) -> Self {
        Self(Change::AddNode(v1::AddNode { server: server.into() }))
    }

    /// Drains a node.
    pub fn remove_node(server: &str, node: u32) -> Self {
        Self(Change::RemoveNode(v1::RemoveNode { server: server.into(), node, lost: false }))
    }

    /// Goes on without a node that is gone for good.
    pub fn lose_node(server: &str, node: u32) -> Self {
        Self(Change::RemoveNode(v1::RemoveNode { server: server.into(), node, lost: true }))
    }

    /// Changes where a relation's copies are. What is empty or `None` stays as it is, and `fragments`
    /// must be a multiple of the present number.
    pub fn place(
        relation: &str,
        dcs: &[String],
        replicas: Option<u32>,
        fragments: Option<u32>,
    ) -> Self {
        let (relation, dcs) = (relation.into(), dcs.into());
        Self(Change::AlterPlacement(v1::AlterPlacement {
            relation,
            dcs,
            replicas,
            fragments,
            ..Default::default()
        }))
    }

    /// With [`place`](Self::place): also changes the default policies that are not `None`, in the same step.
    #[must_use]
    pub fn policies(mut self, read: Option<&Policy>, write: Option<&Policy>) -> Self {
        if let Change::AlterPlacement(own) = &mut self.0 {
            [own.read_policy, own.write_policy] =
                [read, write].map(|own| own.map(Policy::to_string).unwrap_or_default());
        }
        self
    }

    /// Stops all copying.
    pub fn pause() -> Self {
        Self(Change::PauseMoves(v1::PauseMoves { paused: true }))
    }

    /// Lets it go on.
    pub fn resume() -> Self {
        Self(Change::PauseMoves(v1::PauseMoves { paused: false }))
    }
}

/// What follows from a change.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LayoutPlan {
    /// All that will have to move, once whatever is joining has joined.
    pub moves: Vec<Move>,
    /// For the relations that are among them.
    pub policies: Vec<PolicyNeed>,
    /// The relations in which a write that was acknowledged at their own policy may be lost.
    pub possible_losses: Vec<String>,
}

/// What a policy will need of each fragment.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PolicyNeed {
    /// The relation's name.
    pub relation: String,
    /// As users spell it.
    pub policy: String,
    /// `None` if it can never be met.
    pub needed: Option<u32>,
    /// All that there will be.
    pub copies: u32,
}

/// How far the cluster is from the layout that it should have.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LayoutStatus {
    /// Nothing joins, leaves or moves.
    pub settled: bool,
    /// Nothing is copied until moves are resumed.
    pub paused: bool,
    /// Those under way, and those to come.
    pub moves: Vec<Move>,
    /// What else is under way, such as a server that has yet to join. For people.
    pub waiting_for: Vec<String>,
}

/// Some fragments on their way to other nodes.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Move {
    /// The relation's name.
    pub relation: String,
    /// Which of its fragments.
    pub fragments: std::ops::Range<u32>,
    /// The nodes that give them up, such as `eu-1/2`.
    pub sources: Vec<String>,
    /// The nodes that get them.
    pub targets: Vec<String>,
    /// How far it is.
    pub step: MoveStep,
    /// An estimate of what all the targets must copy. Zero if it is not known.
    pub bytes: u64,
    /// What they have copied.
    pub copied_bytes: u64,
    /// What holds it up.
    pub waits_for: Option<String>,
}

impl Move {
    fn from_wire(wire: v1::Move) -> Self {
        Self {
            step: match wire.step() {
                v1::MoveStep::Planned | v1::MoveStep::Unspecified => MoveStep::Planned,
                v1::MoveStep::Splitting => MoveStep::Splitting,
                v1::MoveStep::Copying => MoveStep::Copying,
                v1::MoveStep::Switching => MoveStep::Switching,
            },
            relation: wire.relation,
            fragments: wire.first_fragment..wire.first_fragment.saturating_add(wire.fragments),
            sources: wire.sources,
            targets: wire.targets,
            bytes: wire.bytes,
            copied_bytes: wire.copied_bytes,
            waits_for: given(wire.waits_for),
        }
    }
}

/// The steps of a move, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MoveStep {
    /// It has not begun.
    Planned,
    /// The nodes that hold the fragments are setting them apart from those that stay.
    Splitting,
    /// The targets are copying.
    Copying,
    /// Reads ask the new copies, and the old ones are about to be let go.
    Switching,
}

impl fmt::Display for MoveStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Planned => "planned",
            Self::Splitting => "splitting",
            Self::Copying => "copying",
            Self::Switching => "switching",
        })
    }
}

/// One node's share of a relation.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Holding {
    /// The node's server.
    pub server: String,
    /// The node's number, from 1.
    pub node: u32,
    /// How many fragments it has a copy of.
    pub fragments: u32,
}
