//! Looking at copies, and looking after nodes.

use std::fmt;

use futures::stream::{self, StreamExt};
use quorate_wire::v1;

use crate::status::{given, server_or_dc};
use crate::transport::Repeat;
use crate::{Client, Error, IntoValues, Result, Row, Scan, Timestamp, value};

impl Client {
    /// What every copy of one row holds. It mends nothing.
    pub async fn locate(&self, relation: &str, key: impl IntoValues) -> Result<Location> {
        let message = v1::LocateRequest { relation: relation.to_owned(), key: value::to_wire(key) };
        let deadline = self.deadline(None);
        let located = self.unary(Repeat::Read, deadline, |home| {
            let (mut admin, request) = (home.admin(), home.request(message.clone(), deadline));
            async move { admin.locate(request).await }
        });
        let v1::LocateResponse { fragment, copies } = located.await?;
        Ok(Location { fragment, copies: copies.into_iter().map(RowCopy::from_wire).collect() })
    }

    /// Acts on a node, numbered from 1, of a data centre that has only one server.
    pub async fn change_node(&self, dc: &str, node: u32, action: NodeAction) -> Result<()> {
        self.send_node_action((dc, ""), node, action).await
    }

    /// Acts on a node, numbered from 1, of any server that the home reaches.
    pub async fn change_server_node(
        &self,
        server: &str,
        node: u32,
        action: NodeAction,
    ) -> Result<()> {
        // A release without servers knows each by its data centre's name.
        self.send_node_action((server, server), node, action).await
    }

    async fn send_node_action(
        &self,
        (dc, server): (&str, &str),
        node: u32,
        action: NodeAction,
    ) -> Result<()> {
        let action = match action {
            NodeAction::Disable => v1::NodeAction::Disable,
            NodeAction::Enable => v1::NodeAction::Enable,
            NodeAction::AcceptLoss => v1::NodeAction::AcceptLoss,
        };
        let message = v1::ChangeNodeRequest {
            dc: dc.to_owned(),
            server: server.to_owned(),
            node,
            action: action.into(),
        };
        let deadline = self.deadline(None);
        let changed = self.unary(Repeat::OnlyIfNotApplied, deadline, |home| {
            let (mut admin, request) = (home.admin(), home.request(message.clone(), deadline));
            async move { admin.change_node(request).await }
        });
        changed.await.map(drop)
    }

    /// Makes all the copies of a relation, or of every relation, agree now. The stream gives
    /// running totals, and has no deadline. If some copy is absent, it mends the others and ends
    /// with an error.
    pub async fn repair(&self, relation: Option<&str>) -> Result<Scan<RepairProgress>> {
        let message = v1::RepairRequest { relation: relation.unwrap_or_default().to_owned() };
        let opened = self.unary(Repeat::Read, self.deadline(None), |home| {
            let (mut admin, request) = (home.admin(), home.open_request(message.clone()));
            let endpoint = home.endpoint().to_owned();
            async move { Ok(admin.repair(request).await?.map(|steps| (steps, endpoint))) }
        });
        let steps = stream::try_unfold(opened.await?, |(mut steps, endpoint)| async {
            let step = steps.message().await;
            let step =
                step.map_err(|status| Error::from_status(&status, &endpoint).unknown(false))?;
            Ok(step.map(|step| (RepairProgress::from_wire(step), (steps, endpoint))))
        });
        Ok(Scan(steps.fuse().boxed()))
    }
}

/// Where a row lives.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Location {
    /// The fragment that its key hashes to.
    pub fragment: u32,
    /// Every copy of that fragment.
    pub copies: Vec<RowCopy>,
}

/// What one node holds at a key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RowCopy {
    /// The node's data centre.
    pub dc: String,
    /// The node's server.
    pub server: String,
    /// The node's number, from 1.
    pub node: u32,
    /// What it holds.
    pub state: CopyState,
    /// The stamp of the row or the tombstone.
    pub timestamp: Option<Timestamp>,
    /// The row, if it is present.
    pub row: Option<Row>,
    /// Why the node is unreachable.
    pub note: Option<String>,
}

impl RowCopy {
    fn from_wire(copy: v1::Copy) -> Self {
        Self {
            state: match copy.state() {
                v1::CopyState::Present => CopyState::Present,
                v1::CopyState::Deleted => CopyState::Deleted,
                v1::CopyState::Absent => CopyState::Absent,
                v1::CopyState::Unreachable | v1::CopyState::Unspecified => CopyState::Unreachable,
            },
            server: server_or_dc(copy.server, &copy.dc),
            dc: copy.dc,
            node: copy.node,
            timestamp: (copy.timestamp != 0).then_some(Timestamp(copy.timestamp)),
            row: copy.row.map(Row::from_wire),
            note: given(copy.note),
        }
    }
}

/// The state of one copy of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CopyState {
    /// It holds a row.
    Present,
    /// It holds a tombstone, or a row that has expired.
    Deleted,
    /// It holds nothing at that key.
    Absent,
    /// It could not be asked.
    Unreachable,
}

impl fmt::Display for CopyState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Present => "present",
            Self::Deleted => "deleted",
            Self::Absent => "absent",
            Self::Unreachable => "unreachable",
        })
    }
}

/// What to do with a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum NodeAction {
    /// Takes it out of service, across restarts too.
    Disable,
    /// Puts it back in service.
    Enable,
    /// Lets a rebuilding node finish without the sources that are absent. On a node that is ready,
    /// it clears [`NodeStatus::possible_loss`](crate::NodeStatus::possible_loss).
    AcceptLoss,
}

/// The running totals of a repair.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct RepairProgress {
    /// The fragments whose copies agree.
    pub fragments_done: u32,
    /// All the fragments to repair.
    pub fragments: u32,
    /// The rows and tombstones that were copied to a replica that lacked them.
    pub rows_moved: u64,
    /// What the comparison and the copying sent between nodes.
    pub bytes_sent: u64,
}

impl RepairProgress {
    fn from_wire(step: v1::RepairProgress) -> Self {
        let v1::RepairProgress { fragments_done, fragments, rows_moved, bytes_sent } = step;
        Self { fragments_done, fragments, rows_moved, bytes_sent }
    }
}
