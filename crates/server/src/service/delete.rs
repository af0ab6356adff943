//! Deleting by predicate, one page at a time.

use quorate_consensus::{Branch, Edit, RowId, Transaction};
use quorate_model::{Entry, Failure, Mutation, Timestamp};
use quorate_replication::{Read, Write};
use quorate_wire::v1;
use tokio::time::Instant;

use super::Home;

impl Home {
    pub(super) async fn delete_where(
        &self,
        request: v1::DeleteWhereRequest,
        deadline: Instant,
    ) -> Result<v1::DeleteWhereResponse, Failure> {
        let v1::DeleteWhereRequest {
            relation,
            predicate,
            policy,
            page_size,
            page_token,
            relation_id,
            schema_version,
        } = request;
        if predicate.as_ref().is_none_or(|predicate| predicate.text.is_empty()) {
            return Err(Failure::bad_input(
                "the predicate is empty, and would delete every row; to empty a relation, drop it and create it again",
            ));
        }
        let page = v1::ReadRequest {
            relation,
            predicate,
            policy,
            page_size,
            page_token,
            relation_id,
            schema_version,
            ..Default::default()
        };
        let (read, _) = self.begin_read(page, deadline).await?;
        let (rows, _) = self.read_page(&read, None).await?;
        let next_page_token =
            self.empty_page(&read.relation, read.query.order, &rows, None).next_page_token;
        let matched = rows.entries.len() as u64;
        let (deleted, stamp) = match &rows.entries[..] {
            [] => (0, Timestamp::ZERO),
            entries if read.relation.is_ordered() => self.delete_versions(&read, entries).await?,
            entries => (matched, self.delete_keys(read, entries).await?),
        };
        Ok(v1::DeleteWhereResponse {
            rows: deleted,
            skipped: matched - deleted,
            next_page_token,
            timestamp: stamp.0,
        })
    }

    async fn delete_keys(&self, read: Read, entries: &[Entry]) -> Result<Timestamp, Failure> {
        let Read { relation, policy, deadline, .. } = read;
        let mutations = entries.iter().map(|entry| Mutation::delete(entry.key.clone())).collect();
        let after = entries.iter().map(|entry| entry.record.stamp()).max().unwrap_or_default();
        let write = Write { relation, mutations, policy, after, deadline, trace: false };
        Ok(self.server.delegates.write(write).await?.stamp)
    }

    /// Counts the rows that were still as they had been read.
    async fn delete_versions(
        &self,
        read: &Read,
        entries: &[Entry],
    ) -> Result<(u64, Timestamp), Failure> {
        let edit = |Entry { key, record }: &Entry| {
            (
                RowId { relation: read.relation.id, key: key.clone() },
                Edit::DeleteVersion(record.stamp()),
            )
        };
        let on_success = Branch { edits: entries.iter().map(edit).collect(), ..Branch::default() };
        let transaction = Transaction { on_success, ..Transaction::default() };
        let done = self.consensus.transact(transaction, None, read.deadline).await?;
        Ok((done.reads.iter().flatten().count() as u64, done.stamp))
    }
}
