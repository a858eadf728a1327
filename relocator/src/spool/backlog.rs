//! One cell's seals, and how far each cluster has come with them. No I/O.

use std::collections::VecDeque;
use std::sync::Arc;

use super::skipped::Skipped;
use super::{Seal, SpooledCell};

/// One push takes this many seconds, and at most one seal more.
const BATCH_SECONDS: u64 = 1024;

/// What waits for a cluster.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Load {
    pub events: u64,
    pub bytes: u64,
}

pub(super) struct Backlog {
    pub cell: Arc<SpooledCell>,
    /// For each cluster, the first second that it lacks.
    pub next: Vec<u64>,
    pub is_registered: Vec<bool>,
    /// For each cluster, the gaps that are still to be sent, and those that are being sent.
    pub skipped: Vec<(Skipped, Vec<u64>)>,
    /// Each seal comes with the total load of all before it. The newest is never removed, so that
    /// the next run knows where a crashed cell ended.
    seals: VecDeque<(Load, Seal)>,
    total: Load,
}

impl Backlog {
    pub fn new(cell: Arc<SpooledCell>, next: Vec<u64>) -> Self {
        let (is_registered, skipped) =
            (vec![false; next.len()], vec![Default::default(); next.len()]);
        Self { cell, next, is_registered, skipped, seals: VecDeque::new(), total: Load::default() }
    }

    /// If the new seal also covers the empty seal before it, removes and returns that one.
    pub fn push(&mut self, seal: Seal) -> Option<Seal> {
        let absorbed =
            self.seals.pop_back_if(|(_, before)| seal.seconds.contains(before.seconds.end()));
        let before = self.total;
        self.total = Load { events: before.events + seal.events, bytes: before.bytes + seal.bytes };
        self.seals.push_back((before, seal));
        absorbed.map(|(_, seal)| seal)
    }

    pub fn newest(&self) -> Option<&Seal> {
        self.seals.back().map(|(_, seal)| seal)
    }

    /// The first second that some cluster lacks, and the first that all do.
    pub fn lag(&self) -> (u64, u64) {
        let next = || self.next.iter().copied();
        (next().min().unwrap_or(0), next().max().unwrap_or(0))
    }

    pub fn is_finished(&self) -> bool {
        self.newest().is_some_and(|seal| seal.last && *seal.seconds.end() < self.lag().0)
    }

    fn index_of(&self, second: u64) -> usize {
        self.seals.partition_point(|(_, seal)| *seal.seconds.end() < second)
    }

    pub fn load_from(&self, second: u64) -> Load {
        let before =
            self.seals.get(self.index_of(second)).map_or(self.total, |(before, _)| *before);
        Load { events: self.total.events - before.events, bytes: self.total.bytes - before.bytes }
    }

    /// Takes out the oldest seal, if it ends before `second` and is not the newest.
    pub fn pop_before(&mut self, second: u64) -> Option<Seal> {
        let may_go = self.seals.len() > 1;
        let oldest = self.seals.pop_front_if(|(_, seal)| may_go && *seal.seconds.end() < second);
        oldest.map(|(_, seal)| seal)
    }

    /// The epochs that a cluster needs gaps for next.
    pub fn gaps(&mut self, cluster: usize) -> Vec<u64> {
        let (unsent, in_flight) = &mut self.skipped[cluster];
        if in_flight.is_empty() {
            *in_flight = unsent.take(BATCH_SECONDS as usize);
        }
        in_flight.clone()
    }

    /// The seals that a cluster needs next, up to `bytes_max` and one seal more. Seconds whose
    /// seals were shed are returned as one lost seal.
    pub fn batch(&self, cluster: usize, bytes_max: u64) -> Vec<Seal> {
        let (first, mut bytes) = (self.next[cluster], 0);
        let mut waiting = self.seals.range(self.index_of(first)..).map(|(_, seal)| seal).peekable();
        if let Some(seal) = waiting.peek().filter(|seal| *seal.seconds.start() > first) {
            let end = (*seal.seconds.start()).min(first + BATCH_SECONDS);
            return vec![Seal::lost(&self.cell, first..=end - 1)];
        }
        let mut next = first;
        let fitting = waiting.take_while(|seal| {
            let fits =
                *seal.seconds.start() <= next && next < first + BATCH_SECONDS && bytes < bytes_max;
            (next, bytes) = (seal.seconds.end() + 1, bytes + seal.bytes);
            fits
        });
        let unsent = |seal: &Seal| first.max(*seal.seconds.start())..=*seal.seconds.end();
        fitting.map(|seal| Seal { seconds: unsent(seal), ..seal.clone() }).collect()
    }
}
