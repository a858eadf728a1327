//! Puts the datagrams of several sockets back in the order of their arrival.
//!
//! The sockets are read in rounds. Whatever arrived before the newest datagram of one round is in
//! hand after the next round, so that much is then in its final order.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Arrival, BATCH_DATAGRAMS_MAX, Batch, SLOT_BYTES};

#[derive(Default)]
pub(super) struct Merge {
    held: VecDeque<(Arrival, Vec<u8>)>,
    /// How many of those are in their final order.
    ready: usize,
    /// The newest arrival of the last round.
    newest: Duration,
}

impl Merge {
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn needs_a_round(&self) -> bool {
        self.ready == 0
    }

    pub fn add(&mut self, batch: &Batch) {
        self.held.extend(batch.arrivals().map(|(bytes, arrival)| (*arrival, bytes.to_vec())));
    }

    pub fn end_round(&mut self) {
        self.held.make_contiguous().sort_by_key(|(arrival, _)| arrival.time);
        self.ready = self.held.partition_point(|(arrival, _)| arrival.time <= self.newest);
        self.newest = self.held.back().map_or(Duration::ZERO, |(arrival, _)| arrival.time);
    }

    /// Replaces the content of a batch with what is ready.
    pub fn fill(&mut self, batch: &mut Batch) {
        let count = self.ready.min(BATCH_DATAGRAMS_MAX);
        self.ready -= count;
        batch.filled.clear();
        let slots = batch.slots.chunks_mut(SLOT_BYTES);
        for ((arrival, bytes), slot) in self.held.drain(..count).zip(slots) {
            slot[..bytes.len()].copy_from_slice(&bytes);
            batch.filled.push(arrival);
        }
    }
}
