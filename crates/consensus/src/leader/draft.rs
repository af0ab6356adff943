//! The entry that the leader is filling, and the answers that wait for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_model::{Catalog, Entry, ShardId};
use quorate_storage::encoded_size;
use tokio::sync::oneshot;

use crate::failure::not_leading;
use crate::message::Verdict;
use crate::step::{Step, Tip};

#[derive(Default)]
pub(super) struct Draft {
    catalog: Option<Arc<Catalog>>,
    effects: BTreeMap<ShardId, Vec<Entry>>,
    effect_bytes: usize,
    answers: Vec<(oneshot::Sender<Verdict>, Verdict)>,
    /// Of the rows in the answers.
    pub answer_bytes: usize,
    /// It is to be logged even with no answer waiting.
    pub wanted: bool,
    /// Its index has become a fencing token, which no later grant may share.
    pub is_closed: bool,
}

impl Draft {
    pub fn is_empty(&self) -> bool {
        self.answers.is_empty() && !self.wanted
    }

    pub fn bytes(&self) -> usize {
        self.effect_bytes + self.answer_bytes
    }

    pub fn has_catalog(&self) -> bool {
        self.catalog.is_some()
    }

    pub fn set_catalog(&mut self, catalog: Arc<Catalog>) {
        self.catalog = Some(catalog);
    }

    pub fn add(&mut self, shard: ShardId, entry: Entry) {
        self.effect_bytes += entry.size();
        self.effects.entry(shard).or_default().push(entry);
    }

    pub fn mark_loss(&mut self) {
        self.effects.entry(Step::LOSS).or_default();
    }

    pub fn answer(&mut self, to: oneshot::Sender<Verdict>, verdict: Verdict) {
        self.answers.push((to, verdict));
    }

    /// Empties it. Gives the step, and what to call once it is known whether that committed.
    pub fn finish(&mut self, tip: Tip) -> (Step, impl FnOnce(bool) + Send + use<>) {
        let (catalog, answers) = (self.catalog.take(), std::mem::take(&mut self.answers));
        let effects = std::mem::take(&mut self.effects).into_iter();
        let step = Step {
            tip,
            bytes: self.effect_bytes as u64 + encoded_size(&catalog),
            catalog,
            effects: effects.map(|(shard, entries)| (shard, entries.into())).collect(),
        };
        *self = Self::default();
        let settle = |committed| {
            for (to, verdict) in answers {
                to.send(if committed { verdict } else { Err(not_leading()) }).ok();
            }
        };
        (step, settle)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        for (to, _) in self.answers.drain(..) {
            to.send(Err(not_leading())).ok();
        }
    }
}
