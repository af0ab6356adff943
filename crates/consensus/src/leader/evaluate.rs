//! Deciding one request, against everything that was decided before it.

use std::sync::Arc;

use quorate_model::{Catalog, Entry, Failure, Layout, Micros, Record, Relation, Timestamp, limits};

use super::draft::Draft;
use super::fetch::Fetched;
use super::overlay::Overlay;
use crate::message::{Done, Submission};
use crate::receipt::Claim;
use crate::step::Tip;
use crate::transaction::find;
use crate::{Change, Committed, Edit, RowId};

/// The state at the end of the log and of the draft.
pub(super) struct Frontier {
    /// That the draft will have.
    pub index: u64,
    pub tip: Tip,
    pub catalog: Arc<Catalog>,
    /// Unless the catalog has them.
    pub receipts: Arc<Relation>,
    pub overlay: Overlay,
    pub draft: Draft,
}

impl Frontier {
    pub fn change(&mut self, change: &Change, layout: &Layout) -> Done {
        let mut catalog = Catalog::clone(&self.catalog);
        let changed = change.apply(&mut catalog, layout);
        if changed.is_ok() {
            self.catalog = Arc::new(catalog);
            self.draft.set_catalog(Arc::clone(&self.catalog));
        }
        Done::Changed(changed, self.catalog.version())
    }

    /// The rows that must be fetched before a submission can be decided.
    pub fn needs(&self, submission: &Submission) -> impl Iterator<Item = RowId> {
        let id = submission.claim.map(Claim::id).filter(|&id| !self.overlay.is_new(id));
        submission.transaction.examined().cloned().chain(id.map(|id| id.row()))
    }

    /// `None` if it needs a receipt that was not fetched. After a failure nothing has changed.
    pub fn transact(
        &mut self,
        submission: &Submission,
        fetched: &Fetched,
    ) -> Option<Result<Committed, Failure>> {
        if let Some(claim) = submission.claim {
            if let Err(refusal) = claim.id().check(self.tip.time, self.tip.ids_since) {
                return Some(Err(refusal));
            }
            if !self.overlay.is_new(claim.id()) {
                match self.look_up(&claim.id().row(), fetched)? {
                    Ok(None) => {}
                    Ok(Some(receipt)) => return Some(claim.redeem(receipt)),
                    Err(failure) => return Some(Err(failure)),
                }
            }
            if claim.meaning.is_none() {
                return Some(Err(Failure::bad_input("the request has not run before")));
            }
        }
        Some(self.run(submission, fetched))
    }

    fn look_up<'a>(
        &'a self,
        row: &RowId,
        fetched: &'a Fetched,
    ) -> Option<Result<Option<&'a Record>, Failure>> {
        let found =
            self.overlay.get(row).map(|record| Ok(Some(record))).or_else(|| fetched.get(row))?;
        Some(found.map(|record| record.filter(|record| record.is_live(self.tip.time))))
    }

    fn run(&mut self, submission: &Submission, fetched: &Fetched) -> Result<Committed, Failure> {
        let Submission { transaction, claim, .. } = submission;
        let catalog = Arc::clone(&self.catalog);
        transaction.targets().try_for_each(|row| find(&catalog, row.relation).map(drop))?;
        let row = |row: &RowId| {
            let relation = find(&catalog, row.relation)?;
            Ok::<_, Failure>((
                relation,
                self.look_up(row, fetched).ok_or_else(crate::failure::garbled)??,
            ))
        };
        let mut succeeded = true;
        for condition in &transaction.conditions {
            let (relation, record) = row(&condition.row)?;
            succeeded = succeeded && condition.test.holds(relation, record)?;
        }
        let branch = if succeeded { &transaction.on_success } else { &transaction.on_failure };
        let (stamp, mut edited) = (self.next_stamp(), Vec::new());
        let (mut reads, mut bytes) =
            (Vec::with_capacity(branch.reads.len() + branch.edits.len()), 0);
        let mut answer = |relation: &Relation, row: &RowId, record: Option<&Record>| {
            // The public encoding spends a few more bytes on each column than the stored one.
            let overhead = 32 + 6 * (relation.schema.key.len() + relation.schema.value.len());
            let shown = record.filter(|record| !record.is_tombstone());
            bytes += shown.map_or(0, |record| row.key.len() + record.as_bytes().len() + overhead);
            reads.push(record.cloned());
            limits::RESULT_BYTES.check(bytes)
        };
        for read in &branch.reads {
            let (relation, record) = row(read)?;
            answer(relation, read, record)?;
        }
        for (target, edit) in &branch.edits {
            let (relation, record) = row(target)?;
            let entry = edit
                .mutation(relation, &target.key, record, self.index)?
                .map(|row| row.stamp(stamp, self.tip.time));
            answer(relation, target, entry.as_ref().map(|entry| &entry.record))?;
            edited.extend(entry.map(|entry| (relation, entry)));
        }

        self.tip.stamp = stamp;
        self.draft.is_closed |= branch
            .edits
            .iter()
            .any(|(_, edit)| matches!(edit, Edit::Update(update) if update.takes_index()));
        edited.into_iter().for_each(|(relation, entry)| self.write(relation, entry));
        for (id, mutation) in &branch.writes {
            self.write(find(&catalog, *id)?, mutation.clone().stamp(stamp, self.tip.time));
        }
        let answered = branch.reads.iter().chain(branch.edits.iter().map(|(row, _)| row));
        let relations = answered.map(|row| row.relation).collect();
        let committed = Committed { succeeded, reads, relations, stamp };
        if let Some(claim) = claim {
            self.tip.last_id = self.tip.last_id.max(claim.id());
            self.overlay.remember(claim.id());
            self.record(
                &Arc::clone(catalog.receipts().unwrap_or(&self.receipts)),
                claim.receipt(&committed),
            );
        }
        Ok(committed)
    }

    fn next_stamp(&self) -> Timestamp {
        let last = self.tip.stamp;
        Timestamp::new(Micros(last.time().0 + 1), last.stamp_id())
    }

    fn write(&mut self, relation: &Relation, mut entry: Entry) {
        // Readers rely on every stored row having been live when it was written.
        if !entry.record.is_live(self.tip.time) {
            entry.record = Record::tombstone(entry.record.stamp());
        }
        if let Some(expiry) = entry.record.expiry() {
            // A node removes a row only once its stamp has passed too.
            self.tip.last_expiry =
                self.tip.last_expiry.max(expiry).max(entry.record.stamp().time());
        }
        self.record(relation, entry);
    }

    fn record(&mut self, relation: &Relation, entry: Entry) {
        self.overlay.insert(self.index, relation.id, &entry);
        self.draft.add(relation.shard_of(&entry.key), entry);
    }
}
