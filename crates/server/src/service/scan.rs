//! A read of many pages, on one stream.

use std::collections::VecDeque;
use std::sync::Arc;

use quorate_model::{Entry, Failure, Guarantee, Rows, Trace, limits};
use quorate_replication::Read;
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

type Fetched = Result<(Rows, Option<Box<Trace>>), Failure>;

/// It keeps at most one page ahead of what the client has room for.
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
    /// The next page, which the replicas read while the last is encoded.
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
            read,
            shown,
            further,
            snapshot,
            page_timeout_ms,
            rows_left,
            pages_to_merge: 0,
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
        if scan.read.query.after.is_none() || scan.rows_left == 0 {
            let Some(next) = scan.further.pop_front() else { return Ok(Some((page, None))) };
            (scan.read, scan.shown, scan.rows_left) = next;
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
        let (rows, trace) = match self.ahead.take() {
            Some((fetched, _room)) => fetched.await.unwrap_or_else(|_| Err(delegate_gone()))?,
            None => home.read_page(read, snapshot.as_ref()).await?,
        };
        self.rows_left -= rows.entries.len() as u64;
        read.query.rows = self.rows_left.min(read.query.rows as u64) as usize;
        read.query.after.clone_from(&rows.more_after);
        let reads_on = snapshot.is_none() && (!is_plain_count || self.pages_to_merge > 0);
        if reads_on && read.query.after.is_some() && self.rows_left > 0 {
            let (sender, receiver) = oneshot::channel();
            let next = Read { deadline: deadline_in(self.page_timeout_ms), ..read.clone() };
            home.server.delegates.start_read(next, caller.trace_id, |page| drop(sender.send(page)));
            let bytes = rows.entries.iter().map(Entry::size).sum();
            let room = frontend.scanned.overdraw(&caller.connection.holdings.scanned, bytes);
            self.ahead = Some((receiver, room));
        }
        let mut page = home.empty_page(&read.relation, read.query.order, &rows, trace);
        for entries in rows.entries.chunks(TURN_ROWS) {
            shown.encode(&read.relation, entries, &mut page)?;
            tokio::task::yield_now().await;
        }
        Ok(page)
    }
}
