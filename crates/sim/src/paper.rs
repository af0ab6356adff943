//! The paper's abstract machines, CM0 and CM1, for one relation from an int to an int.
//!
//! Both answer a request in one step. The production code is their refinement, CM2.

use std::collections::BTreeMap;

use quorate_model::{CopySet, Layout, Relation, ServerId};

use crate::world::key;

#[derive(Clone, Debug)]
pub enum Request {
    /// The keys that the predicate selects, in order.
    Read(Vec<i64>),
    /// `None` is the paper's undef: a delete.
    Write(Vec<(i64, Option<i64>)>),
}

/// The rows that a read found, in key order. An acknowledgement has none.
pub type Answer = Vec<(i64, i64)>;

/// One memory, with no copies and no clocks.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cm0(BTreeMap<i64, Option<i64>>);

impl Cm0 {
    pub fn handle(&mut self, request: &Request) -> Answer {
        match request {
            Request::Read(keys) => {
                keys.iter().filter_map(|k| Some((*k, (*self.0.get(k)?)?))).collect()
            }
            Request::Write(rows) => {
                self.0.extend(rows.iter().copied());
                Answer::new()
            }
        }
    }
}

/// A whole number, and the data centre that breaks ties.
type Stamp = (u64, ServerId);

/// A request, and what CM1 may choose for it.
#[derive(Clone, Debug)]
pub struct Move {
    pub home: ServerId,
    pub request: Request,
    /// The paper's G, for each fragment. The caller sees to it that they comply with its policy.
    pub chosen: Vec<CopySet>,
}

/// Copies and clocks, but no messages: a home reads or writes all its chosen copies at once.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cm1 {
    /// By key and copy. What is missing is undef at minus infinity.
    replicas: BTreeMap<(i64, usize), (Stamp, Option<i64>)>,
    clocks: Vec<u64>,
}

impl Cm1 {
    pub fn new(layout: &Layout) -> Self {
        Self { replicas: BTreeMap::new(), clocks: vec![0; layout.servers().count()] }
    }

    /// The paper says that a clock advances, but not when.
    pub fn tick(&mut self, dc: ServerId) {
        self.clocks[dc.index()] += 1;
    }

    /// Puts every clock past every stamp so far, as if all showed the true time.
    pub fn synchronise(&mut self) {
        let latest = self.clocks.iter().max().copied().unwrap_or(0);
        self.clocks.fill(latest + 1);
    }

    pub fn handle(&mut self, relation: &Relation, Move { home, request, chosen }: &Move) -> Answer {
        let chosen = |k: i64| chosen[relation.fragment_of(&key(relation, k)) as usize];
        match request {
            Request::Read(keys) => keys
                .iter()
                .filter_map(|&k| Some((k, self.answer_read_req(k, chosen(k))?)))
                .collect(),
            Request::Write(rows) => {
                let current = (self.clocks[home.index()], *home);
                for &(k, value) in rows {
                    self.perform_write_req(relation, k, (current, value), chosen(k));
                }
                Answer::new()
            }
        }
    }

    fn answer_read_req(&self, k: i64, chosen: CopySet) -> Option<i64> {
        let versions = chosen.iter().filter_map(|copy| self.replicas.get(&(k, copy)));
        versions.max_by_key(|(stamp, _)| stamp)?.1
    }

    fn perform_write_req(
        &mut self,
        relation: &Relation,
        k: i64,
        new: (Stamp, Option<i64>),
        chosen: CopySet,
    ) {
        for copy in chosen.iter() {
            if self.replicas.get(&(k, copy)).is_none_or(|old| old.0 < new.0) {
                self.replicas.insert((k, copy), new);
            }
            // Every fragment has its copies in the same data centres.
            self.adjust_clock(relation.placement.copies(0)[copy].server, new.0);
        }
    }

    /// To the least stamp of `dc` that is not below `stamp`.
    fn adjust_clock(&mut self, dc: ServerId, stamp: Stamp) {
        let clock = &mut self.clocks[dc.index()];
        *clock = (*clock).max(stamp.0 + u64::from(dc < stamp.1));
    }
}
