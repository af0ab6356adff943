//! Evening out copies among bins, with few moves and few cuts.
//!
//! A bin is a server within a data centre, or a node within a server. The fragments lie in *runs*,
//! each of which has the same copies throughout, and a run is cut only where no whole one will do.

use std::cmp::Reverse;
use std::ops::Range;

pub(super) struct Bin {
    /// The fewest and the most copies of any one fragment that it may have.
    pub bounds: (u32, u32),
    /// The copies that it should have in all.
    pub quota: u32,
    /// By each of its nodes: the copies that it has beyond its share of the quota.
    pub surplus: Vec<u32>,
}

#[derive(Clone)]
pub(super) struct Run {
    pub fragments: Range<u32>,
    /// How many copies the bins must have between them.
    pub need: u32,
    /// By bin: the copies that it has today, and those that it is to have.
    pub had: Vec<u32>,
    pub has: Vec<u32>,
    /// By bin: which of its nodes has a copy today, if any has.
    pub holders: Vec<usize>,
}

impl Run {
    fn len(&self) -> u32 {
        self.fragments.len() as u32
    }
}

pub(super) struct Balance {
    pub bins: Vec<Bin>,
    pub runs: Vec<Run>,
    pub may_cut: bool,
}

impl Balance {
    pub fn run(mut self) -> Vec<Run> {
        for run in &mut self.runs {
            let within = |(&had, bin): (&u32, &Bin)| had.clamp(bin.bounds.0, bin.bounds.1);
            run.has = run.had.iter().zip(&self.bins).map(within).collect();
        }
        let mut excess: Vec<i64> = self.bins.iter().map(|bin| -i64::from(bin.quota)).collect();
        for run in &self.runs {
            let loads = excess.iter_mut().zip(&run.has);
            loads.for_each(|(excess, has)| *excess += i64::from(has * run.len()));
        }
        self.meet_needs(&mut excess);
        while self.move_some(&mut excess) {}
        self.runs
    }

    /// Gives each run just as many copies as it needs.
    fn meet_needs(&mut self, excess: &mut [i64]) {
        let mut place = 0;
        while let Some(run) = self.runs.get(place) {
            let change = i64::from(run.need).cmp(&run.has.iter().sum::<u32>().into()) as i64;
            if change == 0 {
                place += 1;
                continue;
            }
            let may = |&bin: &usize| match change {
                1 => run.has[bin] < self.bins[bin].bounds.1,
                _ => run.has[bin] > self.bins[bin].bounds.0,
            };
            let room = |bin: usize| -change * excess[bin];
            let bin = (0..self.bins.len()).filter(may).max_by_key(|&bin| (room(bin), Reverse(bin)));
            let bin = bin.expect("the bounds allow what a run needs");
            if room(bin) > 0 {
                self.cut(place, room(bin) as u32);
            }
            let run = &mut self.runs[place];
            run.has[bin] = run.has[bin].saturating_add_signed(change as i32);
            excess[bin] += change * i64::from(run.len());
        }
    }

    /// Moves one run from a bin with too many to one with too few. Says whether it could.
    fn move_some(&mut self, excess: &mut [i64]) -> bool {
        let mut bins: Vec<usize> = (0..self.bins.len()).collect();
        bins.sort_by_key(|&bin| excess[bin]);
        let takers = bins.iter().copied().take_while(|&bin| excess[bin] < 0);
        let givers = || bins.iter().rev().copied().take_while(|&bin| excess[bin] > 0);
        let mut pairs = takers.flat_map(|taker| givers().map(move |giver| (giver, taker)));
        let found = pairs.find_map(|(giver, taker)| {
            let most = excess[giver].min(-excess[taker]) as u32;
            Some((giver, taker, most, self.best_run(giver, taker, most)?))
        });
        let Some((giver, taker, most, place)) = found else { return false };
        self.cut(place, self.surplus(&self.runs[place], giver).map_or(most, |own| own.min(most)));
        let run = &mut self.runs[place];
        let surplus = &mut self.bins[giver].surplus[run.holders[giver]];
        *surplus = surplus.saturating_sub(run.len());

        (run.has[giver], run.has[taker]) = (run.has[giver] - 1, run.has[taker] + 1);
        excess[giver] -= i64::from(run.len());
        excess[taker] += i64::from(run.len());
        true
    }

    /// How many copies the node that has a run can give away, without needing others in their place.
    fn surplus(&self, run: &Run, bin: usize) -> Option<u32> {
        Some(self.bins[bin].surplus[run.holders[bin]]).filter(|&copies| copies > 0)
    }

    /// First one that costs no further copying, then the longest that fits, and then the shortest.
    fn best_run(&self, giver: usize, taker: usize, most: u32) -> Option<usize> {
        let may = |run: &Run| {
            run.has[giver] > self.bins[giver].bounds.0
                && run.has[taker] < self.bins[taker].bounds.1
                && (self.may_cut || run.len() <= most)
        };
        let rank = |run: &Run| {
            let saved = u8::from(run.has[giver] > run.had[giver])
                + u8::from(run.has[taker] < run.had[taker]);
            let surplus = self.surplus(run, giver);
            let most = surplus.map_or(most, |own| own.min(most));
            (Reverse(saved), surplus.is_none(), run.len() > most, run.len().abs_diff(most))
        };
        let runs = self.runs.iter().enumerate().filter(|(_, run)| may(run));
        runs.min_by_key(|(_, run)| rank(run)).map(|(place, _)| place)
    }

    /// Leaves a run with at most so many fragments, and the rest after it.
    fn cut(&mut self, place: usize, most: u32) {
        if self.may_cut && self.runs[place].len() > most {
            let mut rest = self.runs[place].clone();
            rest.fragments.start += most;
            self.runs[place].fragments.end = rest.fragments.start;
            self.runs.insert(place + 1, rest);
        }
    }
}
