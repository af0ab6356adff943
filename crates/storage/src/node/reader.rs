//! A node's answers to reads: the paper's `HandleLocally(read)` at one replica.

mod get;
mod ordered;

use std::sync::Arc;

use quorate_model::predicate::Filter;
use quorate_model::{Entry, Key, KeyRange, Order, Page, ShardId, limits};

use super::audit::Audit;
use super::changes::{self, ChangeHistory};
use super::state::{Shared, Stop};
use super::{
    Answer, Counted, Floors, Job, Mark, Moment, Op, Refusal, Reply, Request, Session, compare, keys,
};
use crate::engine::unless_it_panics;
use crate::runner::Queue;
use crate::{Step, View, Work};

/// What one page may read from the disk, whether or not it matches.
const PAGE_EXAMINED_BYTES: usize = 32 * limits::MIB;
/// How often a request for changes tries to wait, while commits overtake it. Then it is answered with nothing.
const PARKINGS: usize = 4;

pub(super) struct Reader {
    pub shared: Arc<Shared>,
    pub queue: Arc<Queue<Job>>,
    pub audit: Option<Audit>,
}

impl Reader {
    fn audit<T: Default>(&mut self, step: fn(&mut Audit, &Shared) -> Result<T, Stop>) -> T {
        let Some(audit) = &mut self.audit else { return T::default() };
        let done = unless_it_panics(|| step(audit, &self.shared)).map_err(Stop::from).flatten();
        done.map_err(|stop| stop.settle(&self.shared)).unwrap_or_default()
    }

    fn serve(&self, mut job: Job) {
        for parkings in 0.. {
            let answered = unless_it_panics(|| answer(&self.shared, &job.request, Reach::Engine));
            let answered = answered.unwrap_or_else(|why| Some(self.shared.fail(why).into()));
            let answered = answered.unwrap_or_else(|| Refusal::Failed.into());
            let waits = matches!(job.request, Request::Shard(_, Op::Changes { wait: true, .. }, _));
            match &answered.result {
                Ok(Answer::Changed(page))
                    if waits && page.is_last && page.entries.is_empty() && parkings < PARKINGS =>
                {
                    let Some(overtaken) = self.shared.parked.park(job, page.next) else { return };
                    job = overtaken;
                }
                _ => return (job.reply)(answered),
            }
        }
    }
}

impl Work for Reader {
    fn step(&mut self) -> Step {
        let Some(jobs) = self.queue.take(limits::MIB, |_| true) else { return Step::Stopped };
        let is_idle = jobs.is_empty() && !self.audit(Audit::hurry);
        jobs.into_iter().for_each(|job| self.serve(job));
        if is_idle { Step::Idle } else { Step::Busy }
    }

    fn tick(&mut self) {
        if self.audit.is_some() {
            self.shared.parked.tick();
            self.audit(Audit::tick);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// Never blocks.
    CacheOnly,
    Engine,
}

/// The state in which a read ran.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Setting {
    floors: Floors,
    session: Session,
}

fn setting(shared: &Shared, shard: ShardId, op: &Op, moment: Moment) -> Result<Setting, Refusal> {
    let state = shared.state.read();
    let own = state.shard(shard);
    own.check_stage(moment.stage)?;
    match state.admits(shard, false).and_then(|()| own.check_whole(moment.since)) {
        // These two describe the node to itself, which is how it copies.
        Err(Refusal::Rebuilding | Refusal::Incomplete)
            if !state.lost && matches!(op, Op::Split { .. } | Op::List { .. }) => {}
        Err(Refusal::Incomplete) if matches!(op, Op::Progress) => {}
        admitted => admitted?,
    }
    Ok(Setting { floors: own.floors, session: state.session() })
}

/// `None` if the cache alone can't answer.
pub(super) fn answer(shared: &Shared, request: &Request, reach: Reach) -> Option<Reply> {
    let (shard, op, moment) = match request {
        Request::Shard(shard, op, moment) => (shard, op, moment),
        Request::Ordered(request) => return ordered::answer(shared, request, reach),
        Request::Node(_) => return None,
    };
    loop {
        let before = match setting(shared, *shard, op, *moment) {
            Ok(before) => before,
            Err(refusal) => return Some(refusal.into()),
        };
        let result = read(shared, *shard, op, *moment, before, reach)
            .transpose()?
            .map_err(|stop| stop.settle(shared));
        // What is missing means nothing without the sealed floor of the same moment.
        if result.is_err() || setting(shared, *shard, op, *moment) == Ok(before) {
            return Some(Reply { incarnation: before.session.0, result });
        }
    }
}

fn read(
    shared: &Shared,
    shard: ShardId,
    op: &Op,
    moment: Moment,
    setting: Setting,
    reach: Reach,
) -> Result<Option<Answer>, Stop> {
    let Setting { floors: floors @ Floors { sealed, dropped, .. }, session } = setting;
    let mut page = Page { sealed, dropped, ..Page::default() };
    Ok(Some(match op {
        Op::Floors => Answer::Floors(floors, session),
        Op::Progress => Answer::Progress(shared.state.read().progress(shard)),
        Op::Get { keys, bytes } => {
            let found = get::with_records(shared, (shard, keys), reach, |found| {
                get::page(keys, *bytes, found)
            })?;
            let Some(found) = found else { return Ok(None) };
            Answer::Page(Page { sealed, dropped, ..found })
        }
        Op::Greatest { keys } => {
            let greatest = get::with_records(shared, (shard, keys), reach, |found| {
                let (mut greatest, mut count) = (floors.fence, 0);
                for record in found {
                    greatest = record?.map_or(greatest, |record| greatest.max(record.stamp()));
                    count += 1;
                }
                Ok((count == keys.len()).then_some(greatest))
            })?;
            let Some(greatest) = greatest else { return Ok(None) };
            Answer::Stamp(greatest)
        }
        _ if reach == Reach::CacheOnly => return Ok(None),
        Op::Scan { ranges, order, filter, rows, bytes } => {
            let bounds = ScanBounds {
                order: *order,
                filter: filter.as_deref(),
                rows: *rows as usize,
                bytes: *bytes as usize,
                moment,
            };
            page.upto = scan(&*settled_view(shared)?, shard, ranges, &bounds, |entry| {
                page.entries.push(entry)
            })?;
            Answer::Page(page)
        }
        Op::Count { ranges, order, filter, rows } => {
            let bounds = ScanBounds {
                order: *order,
                filter: filter.as_deref(),
                rows: *rows as usize,
                bytes: usize::MAX,
                moment,
            };
            let mut counted = Counted::default();
            counted.upto =
                scan(&*settled_view(shared)?, shard, ranges, &bounds, |Entry { key, record }| {
                    counted.live += u32::from(record.is_live(moment.now));
                    counted.digest ^= record.digest(&key);
                })?;
            Answer::Counted(counted)
        }
        Op::Changes { after, interest, bytes, .. } => {
            let (run, state) =
                (shared.parked.checked().ok_or(Refusal::Interrupted)?, shared.state.read());
            let latest = Mark::latest(&state, shard)
                .filter(|latest| ChangeHistory::reaches(&state, shard, *after, *latest));
            let marks = (*after, latest.ok_or(Refusal::HistoryGone)?.at(run));
            drop(state);
            Answer::Changed(
                changes::page(shared, shard, marks, interest, *bytes as usize, floors)?.into(),
            )
        }
        _ => compare::answer(shared, shard, op, floors, session)?,
    }))
}

/// A view between two commits. What a scan shows, a later look-up in the cache then shows too.
pub(super) fn settled_view(shared: &Shared) -> Result<Box<dyn View>, Refusal> {
    let _between_commits = shared.committing.lock();
    shared.state.read().view()
}

struct ScanBounds<'a> {
    order: Order,
    filter: Option<&'a Filter>,
    rows: usize,
    bytes: usize,
    moment: Moment,
}

/// Gives the last key that it examined, if it stopped early.
fn scan(
    view: &dyn View,
    shard: ShardId,
    ranges: &[KeyRange],
    bounds: &ScanBounds<'_>,
    mut found: impl FnMut(Entry),
) -> Result<Option<Key>, Stop> {
    let most_examined = limits::PAGE_EXAMINED
        .min(limits::PAGE_TESTS / bounds.filter.map_or(1, Filter::cost).max(1));
    let (mut examined, mut examined_bytes, mut rows, mut bytes) = (0, 0, 0, 0);
    let mut last: Option<Key> = None;
    for entry in ranges.iter().flat_map(|range| keys::scan(view, shard, range, bounds.order)) {
        let entry = entry?;
        // Stopping only when there is a next entry saves an empty page at the end of a read.
        if last.is_some() {
            return Ok(last);
        }
        examined += 1;
        examined_bytes += entry.size();
        let matches = bounds.filter.is_none_or(|filter| filter.matches(&entry.key));
        if matches {
            rows += usize::from(entry.record.is_live(bounds.moment.now));
            bytes += entry.size();
        }
        if rows >= bounds.rows
            || bytes >= bounds.bytes
            || examined >= most_examined
            || examined_bytes >= PAGE_EXAMINED_BYTES
        {
            last = Some(entry.key.clone());
        }
        if matches {
            found(entry);
        }
    }
    Ok(None)
}
