//! Holds the events of all listeners, and cuts them off once a second for a seal.
//!
//! The batcher is a state machine. Its methods take the time as an argument, and leave their
//! messages to the packer in an outbox.

use std::sync::Arc;
use std::time::Duration;

use epochring_blob::{Cell, CellId, GROUP_BYTES_FULL, SEAL_DELAY, Tags};
use epochring_protocol::status::{Books, RelocatorStatus};
use epochring_runtime::random;

use super::collector::{Collector, Group, Rules};
use super::packer::Message;
use super::sealer::Work;
use crate::books::{Ledger, counted};
use crate::config::RelocatorConfig;
use crate::spool::Coverage;

/// After a longer jump of the clock, or as long a stall, a new cell starts.
const CLOCK_JUMP_SECONDS_MAX: u64 = 10;

pub(crate) struct Batcher {
    pub collector: Collector,
    /// Counts not yet posted to the ledger.
    pub books: Books,
    ledger: Arc<Ledger>,
    outbox: Vec<Message>,
    cell_name: String,
    /// The cells of one run differ only in their first second.
    cell: Cell,
    /// The second that the next seal is for.
    next_seal: u64,
    /// The first journal record that has not been added.
    next_record: u64,
    /// The first journal record with events of the epoch after the next seal.
    first_open_record: Option<u64>,
}

impl Batcher {
    /// Opens the first cell.
    pub fn new(
        config: &RelocatorConfig,
        rules: Arc<Rules>,
        ledger: Arc<Ledger>,
        now: Duration,
    ) -> Self {
        let (RelocatorStatus { udp, http, .. }, first) = (ledger.status(), now.as_secs());
        let mut batcher = Self {
            collector: Collector::new(rules),
            books: Books::default(),
            ledger,
            outbox: Vec::new(),
            cell_name: config.cell_name(),
            cell: Cell { dc: config.dc.clone(), first, last: None, udp, http },
            next_seal: first,
            next_record: 0,
            first_open_record: None,
        };
        batcher.open_cell(first);
        batcher
    }

    /// Adds events that an earlier run left in the journal's records below `next_record`.
    pub fn replay(&mut self, groups: Vec<Group>, next_record: u64) {
        let mut books = Books::default();
        groups.iter().for_each(|group| books.accept(counted(&group.tags, group.count).into()));
        self.ledger.post(&books);
        self.next_record = next_record;
        self.outbox
            .push(Message::Pack(groups.into_iter().map(|it| (self.next_seal, it)).collect()));
    }

    /// Records events that were damaged in the journal, so that readers are told of a gap.
    pub fn replay_loss(&mut self, tags: Tags, events: u32) {
        let (mut books, events) = (Books::default(), counted(&tags, events).into());
        books.accept(events);
        self.ledger.post(&books);
        self.ledger.lose(events, "journal_damaged");
        self.outbox.push(Message::Forward(Work::Lose(tags)));
    }

    /// Adds events that were parsed elsewhere. Acknowledged ones come with their journal `record`.
    pub fn add(&mut self, groups: Vec<Group>, books: &Books, record: Option<u64>) {
        self.books.merge(books);
        for mut group in groups {
            group.is_acknowledged = record.is_some();
            if group.tags.epoch == self.next_seal + 1 {
                self.first_open_record = self.first_open_record.or(record);
            }
            self.collector.merge(&group);
        }
        self.next_record = record.map_or(self.next_record, |record| record + 1);
    }

    /// When the next seal is due, as Unix time.
    pub fn seal_time(&self) -> Duration {
        Duration::from_secs(self.next_seal) + SEAL_DELAY
    }

    /// Makes the seals that are due.
    pub fn tick(&mut self, now: Duration) {
        if now.as_secs().abs_diff(self.next_seal) > CLOCK_JUMP_SECONDS_MAX {
            tracing::warn!("the clock jumped or this process stalled, so a new cell starts");
            // The new cell opens first, so that readers never find a moment without an open cell.
            self.open_cell(now.as_secs());
            self.seal(true);
            self.next_seal = now.as_secs();
        }
        while now >= self.seal_time() {
            let is_retired = self.ledger.wants_new_cell();
            if is_retired {
                self.open_cell(self.next_seal + 1);
            }
            self.seal(is_retired);
        }
    }

    /// Makes the cell's last seal, with all events that are left.
    pub fn close(&mut self, now: Duration) {
        // Early in a second, the one before it is still unsealed.
        if self.next_seal < now.as_secs() {
            self.seal(false);
        }
        self.seal(true);
    }

    /// The messages for the packer since the last call, in order.
    pub fn take_output(&mut self) -> impl Iterator<Item = Message> {
        self.flush();
        self.outbox.drain(..)
    }

    fn open_cell(&mut self, first: u64) {
        let id = CellId::new(&self.cell_name, random::u64(..));
        self.outbox.push(Message::Forward(Work::Open(id, Cell { first, ..self.cell.clone() })));
    }

    fn seal(&mut self, last: bool) {
        let (second, open_epoch) = (self.next_seal, self.next_seal + 1);
        self.collector.seal((!last).then_some(open_epoch));
        self.flush();
        let whole_below =
            self.first_open_record.take().filter(|_| !last).unwrap_or(self.next_record);
        let journal = Coverage { below: self.next_record, whole_below, open_epoch };
        self.outbox.push(Message::Forward(Work::Seal { second, last, journal }));
        self.next_seal += 1;
    }

    /// Posts the counts, and then queues the full groups, about a chunk's worth to a message.
    fn flush(&mut self) {
        if self.books.received > 0 {
            self.ledger.post(&std::mem::take(&mut self.books));
        }
        let mut full = self.collector.take_full().into_iter().peekable();
        while full.peek().is_some() {
            let (mut groups, mut bytes) = (Vec::new(), 0);
            while let Some(group) = full.next_if(|_| bytes < GROUP_BYTES_FULL / 2) {
                bytes += group.events.len() + size_of_val(&group);
                // Events of the epoch that is still open belong to the seal after the next.
                let is_open = group.tags.epoch == self.next_seal + 1;
                groups.push((self.next_seal + u64::from(is_open), group));
            }
            self.outbox.push(Message::Pack(groups));
        }
    }
}
