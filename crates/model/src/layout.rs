//! The data centres of a cluster and their nodes. Addresses are no part of it.

use serde::{Deserialize, Serialize};

use crate::failure::excerpt;
use crate::{Failure, limits, suggest};

/// A data centre's place in the [`Layout`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DcId(pub u8);

impl DcId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A node. Users count nodes from 1, and `index` from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId {
    pub dc: DcId,
    pub index: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DcLayout {
    pub name: String,
    pub nodes: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub epoch: u64,
    dcs: Vec<DcLayout>,
}

impl Layout {
    /// The first layout of a cluster. Ids follow the names' order, whatever the order of a file.
    pub fn new<'a>(dcs: impl IntoIterator<Item = (&'a str, usize)>) -> Result<Self, Failure> {
        let mut checked: Vec<DcLayout> = Vec::new();
        for (name, nodes) in dcs {
            check_name("data centre", name)?;
            limits::NODES.check(nodes)?;
            if nodes == 0 {
                return Err(Failure::bad_input(format!(
                    "data centre {name} needs at least one node"
                )));
            }
            if checked.iter().any(|dc| dc.name.eq_ignore_ascii_case(name)) {
                return Err(Failure::bad_input(format!("data centre {name} is named twice")));
            }
            checked.push(DcLayout { name: name.to_owned(), nodes: nodes as u8 });
        }
        if checked.is_empty() {
            return Err(Failure::bad_input("a cluster needs at least one data centre"));
        }
        limits::DATA_CENTRES.check(checked.len())?;
        checked.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Self { epoch: 1, dcs: checked })
    }

    pub fn dcs(&self) -> &[DcLayout] {
        &self.dcs
    }

    pub fn ids(&self) -> impl Iterator<Item = DcId> + use<> {
        (0..self.dcs.len() as u8).map(DcId)
    }

    pub fn nodes(&self, dc: DcId) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.dcs[dc.index()].nodes).map(move |index| NodeId { dc, index })
    }

    pub fn contains(&self, node: NodeId) -> bool {
        self.dcs.get(node.dc.index()).is_some_and(|dc| node.index < dc.nodes)
    }

    pub fn name(&self, dc: DcId) -> &str {
        self.dcs.get(dc.index()).map_or("?", |dc| &dc.name)
    }

    /// A node as users write it, such as `eu/2`.
    pub fn node_name(&self, node: NodeId) -> String {
        format!("{}/{}", self.name(node.dc), u32::from(node.index) + 1)
    }

    pub fn find(&self, name: &str) -> Result<DcId, Failure> {
        self.ids().find(|&dc| self.name(dc).eq_ignore_ascii_case(name)).ok_or_else(|| {
            let hint = suggest(name, self.dcs.iter().map(|dc| dc.name.as_str()));
            Failure::bad_input(format!("no data centre is named {}; {hint}", excerpt(name)))
        })
    }

    /// The node that users know as `dc/number`.
    pub fn find_node(&self, dc: &str, number: u32) -> Result<NodeId, Failure> {
        let dc = self.find(dc)?;
        self.nodes(dc).find(|node| u32::from(node.index) + 1 == number).ok_or_else(|| {
            let DcLayout { name, nodes } = &self.dcs[dc.index()];
            Failure::bad_input(format!(
                "{name} has no node {number}; its nodes are numbered 1 to {nodes}"
            ))
        })
    }

    /// How `other` differs from this layout, in words, if it does.
    pub fn difference(&self, other: &Self) -> Option<String> {
        let mut changes = Vec::new();
        for DcLayout { name, nodes } in &self.dcs {
            match other.dcs.iter().find(|dc| dc.name == *name) {
                None => changes.push(format!("data centre {name} is missing")),
                Some(dc) if dc.nodes != *nodes => {
                    changes.push(format!(
                        "data centre {name} has {} nodes instead of {nodes}",
                        dc.nodes
                    ));
                }
                Some(_) => {}
            }
        }
        let added = other.dcs.iter().filter(|dc| self.dcs.iter().all(|own| own.name != dc.name));
        changes.extend(added.map(|dc| format!("data centre {} is new", dc.name)));
        if self.epoch != other.epoch {
            changes.push(format!("the epoch is {} instead of {}", other.epoch, self.epoch));
        }
        (!changes.is_empty()).then(|| changes.join(", "))
    }
}

/// Names of data centres and relations are safe in paths, policies and metric labels.
pub(crate) fn check_name(kind: &str, name: &str) -> Result<(), Failure> {
    limits::NAME_BYTES.check(name.len())?;
    let starts_well = name.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_');
    if starts_well
        && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.'))
    {
        return Ok(());
    }
    Err(Failure::bad_input(format!(
        "{} can't name a {kind}: use letters, digits and _, and after the first character also - and .",
        excerpt(name)
    )))
}
