//! A read of many pages, on one stream.

use std::collections::VecDeque;
use std::sync::Arc;

use quorate_model::{Entry, Failure, Guarantee, Rows, Trace, limits};
use quorate_replication::{Read, RowSource};
use quorate_wire::{Shown, v1};
use tokio::sync::oneshot;

use super::admission::Admission;
use super::caller::Caller;
use super::pool::Held;
use super::rows::{PAGE_ALLOWANCE_BYTES, delegate_gone};
use super::{Frontend, Home, deadline_in};
use crate::consensus::Snapshot;
use crate::metrics::Series;

/// After encoding this many rows, it lets other tasks run.
const TURN_ROWS: usize = 128;
/// Once the copies could not count a page themselves, so many are read before they are asked again.
const MERGED_PAGES: u32 = 8;
/// Each shard that is asked costs as much as many rows, so the later pages of a relation are read several
/// at a time: one for every so many shards.
const SHARDS_PER_PAGE: usize = 2;

type Fetched = Result<(Rows, Option<Box<Trace>>), Failure>;

/// It keeps at most one read ahead of what the client has room for, which is no larger than a page may be.
pub(super) struct Scan {
    frontend: Arc<Frontend>,
    home: Arc<Home>,
    caller: Caller,
    series: Arc<Series>,
    read: Read,
    shown: Shown,
    /// The reads that follow it from the same snapshot, each with its limit.
    further: VecDeque<(Read, Shown, u64)>,
    snapshot: Option<Snapshot>,
    page_timeout_ms: u32,
    rows_left: u64,
    /// Of a count. The copies may count the next one themselves at zero.
    pages_to_merge: u32,
    /// The most rows in a page of the present read.
    page_rows: usize,
    /// The further pages of the last read.
    unsent: Option<(VecDeque<Rows>, Held)>,
    /// The next read, which the replicas answer while the last is encoded.
    ahead: Option<(oneshot::Receiver<Fetched>, Held)>,
}

impl Scan {
    pub async fn begin(
        frontend: Arc<Frontend>,
        home: Arc<Home>,
        caller: Caller,
        admission: &Admission,
        mut request: v1::ReadRequest,
    ) -> Result<Self, Failure> {
        if !frontend.scanned.has_room(&caller.connection.holdings.scanned) {
            return Err(super::admission::too_many_unsent());
        }
        let rows_of = |limit| if limit == 0 { u64::MAX } else { limit };
        let (page_timeout_ms, rows_left) = (request.page_timeout_ms, rows_of(request.limit));
        let (deadline, requests) =
            (deadline_in(page_timeout_ms), std::mem::take(&mut request.further_reads));
        limits::RELATIONS.check(requests.len() + 1)?;
        let (read, shown) = home.begin_read(request, deadline).await?;
        let mut further = VecDeque::new();
        for request in requests {
            let rows = rows_of(request.limit);
            let (next, shown) = home.begin_read(request, deadline).await?;
            let pair = [&read.relation, &next.relation];
            if let Some(weak) = pair.iter().find(|r| r.guarantee != Guarantee::Serializable) {
                return Err(Failure::bad_input(format!(
                    "{} is {}, and only serializable relations share a snapshot; read it on its own",
                    weak.name, weak.guarantee
                )));
            }
            further.push_back((next, shown, rows));
        }
        let snapshot = match read.relation.guarantee {
            Guarantee::Serializable => Some(
                home.consensus
                    .snapshot(&read, further.iter().map(|next| &next.0).collect())
                    .await?,
            ),
            _ => None,
        };
        let series = Arc::clone(&admission.series);
        Ok(Self {
            frontend,
            home,
            caller,
            series,
            page_rows: read.query.rows,
            read,
            shown,
            further,
            snapshot,
            page_timeout_ms,
            rows_left,
            pages_to_merge: 0,
            unsent: None,
            ahead: None,
        })
    }

    pub async fn next(
        scan: Option<Self>,
    ) -> Result<Option<(v1::ReadResponse, Option<Self>)>, Failure> {
        let Some(mut scan) = scan else { return Ok(None) };
        let admission =
            scan.frontend.readmit(&scan.caller, Arc::clone(&scan.series), PAGE_ALLOWANCE_BYTES);
        let page = scan.caller.trace_id.follow(scan.next_page()).await;
        let mut page = scan.frontend.finish(&admission, page)?;
        if scan.unsent.is_none() && (scan.read.query.after.is_none() || scan.rows_left == 0) {
            let Some(next) = scan.further.pop_front() else { return Ok(Some((page, None))) };
            (scan.read, scan.shown, scan.rows_left) = next;
            scan.page_rows = scan.read.query.rows;
            // It is all that tells this read's pages from the next one's.
            page.next_page_token.clear();
        }
        Ok(Some((page, Some(scan))))
    }

    async fn next_page(&mut self) -> Result<v1::ReadResponse, Failure> {
        let Self { frontend, home, caller, read, shown, snapshot, .. } = self;
        read.deadline = deadline_in(self.page_timeout_ms);
        caller.check_still_reads(&home.server.catalog.current(), &read.relation)?;
        // A snapshot can't be resumed elsewhere, so it is given the time that the drain leaves.
        if snapshot.is_none() {
            frontend.home(read.deadline).await?;
        }
        let has_no_limit = self.rows_left > u64::MAX / 2;
        let is_plain_count =
            matches!(shown, Shown::Count) && snapshot.is_none() && has_no_limit && !read.trace;
        if is_plain_count && self.pages_to_merge == 0 {
            if let Some((count, more_after)) = home.server.delegates.count(read).await {
                read.query.after.clone_from(&more_after);
                let rows = Rows { more_after, ..Rows::default() };
                return Ok(v1::ReadResponse {
                    count,
                    ..home.empty_page(&read.relation, read.query.order, &rows, None)
                });
            }
            self.pages_to_merge = MERGED_PAGES;
        }
        self.pages_to_merge = self.pages_to_merge.saturating_sub(1);
        let (rows, trace) = match self.unsent.as_mut().and_then(|(pages, _)| pages.pop_front()) {
            Some(rows) => (rows, None),
            None => self.fetch(is_plain_count).await?,
        };
        self.unsent.take_if(|(pages, _)| pages.is_empty());

        let Self { home, read, shown, .. } = self;
        let mut page = home.empty_page(&read.relation, read.query.order, &rows, trace);
        for entries in rows.entries.chunks(TURN_ROWS) {
            shown.encode(&read.relation, entries, &mut page)?;
            tokio::task::yield_now().await;
        }
        Ok(page)
    }

    /// Gives the first page of the next read, and starts the read after that.
    async fn fetch(&mut self, is_plain_count: bool) -> Fetched {
        let Self { frontend, home, caller, read, snapshot, .. } = self;
        let (rows, trace) = match self.ahead.take() {
            Some((fetched, _room)) => fetched.await.unwrap_or_else(|_| Err(delegate_gone()))?,
            None => home.read_page(read, snapshot.as_ref()).await?,
        };
        self.rows_left -= rows.entries.len() as u64;
        let pages = match snapshot.is_some() || is_plain_count || read.trace {
            true => 1,
            false => read.relation.placement.shards().len().div_ceil(SHARDS_PER_PAGE),
        };
        let most = (pages * self.page_rows).min(limits::PAGE_ROWS.max);
        read.query.rows = self.rows_left.min(most as u64) as usize;
        read.query.after.clone_from(&rows.more_after);

        let bytes: usize = rows.entries.iter().map(Entry::size).sum();
        let next_bytes = bytes / rows.entries.len().max(1) * read.query.rows;
        let room = |bytes| frontend.scanned.overdraw(&caller.connection.holdings.scanned, bytes);
        let reads_on = snapshot.is_none() && (!is_plain_count || self.pages_to_merge > 0);
        if reads_on && read.query.after.is_some() && self.rows_left > 0 {
            let (sender, receiver) = oneshot::channel();
            let next = Read { deadline: deadline_in(self.page_timeout_ms), ..read.clone() };
            home.server.delegates.start_read(next, caller.trace_id, |page| drop(sender.send(page)));
            self.ahead = Some((receiver, room(next_bytes.min(limits::PAGE_BYTES))));
        }
        let mut pages = cut(rows, self.page_rows);
        let first = pages.pop_front().unwrap_or_default();
        self.unsent = (!pages.is_empty()).then(|| (pages, room(bytes)));
        Ok((first, trace))
    }
}

/// At least one page, of which each but the last is full.
fn cut(Rows { entries, more_after }: Rows, page_rows: usize) -> VecDeque<Rows> {
    let (mut entries, mut pages) = (entries.into_iter(), VecDeque::new());
    while entries.len() > page_rows {
        let mut page =
            Rows { entries: entries.by_ref().take(page_rows).collect(), more_after: None };
        page.more_after = page.entries.last().map(|last| last.key.clone());
        pages.push_back(page);
    }
    pages.push_back(Rows { entries: entries.collect(), more_after });
    pages
}
