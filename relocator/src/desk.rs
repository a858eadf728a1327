//! Where all listeners file their events, and where each second is cut off for its seal.
//!
//! One lock orders the two, so a seal knows exactly which records of the journal it holds.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Context;
use epochring_blob::{Cell, CellId, GROUP_BYTES_FULL, SEAL_DELAY, Tags};
use epochring_protocol::status::Books;
use epochring_runtime::{clock, lock, random};

use crate::RelocatorConfig;
use crate::books::{Ledger, counted};
use crate::collector::{Collector, Group, Rules};
use crate::packing::Message;
use crate::spool::Coverage;

/// After a longer jump of the clock, or as long a stall, a new cell starts.
const CLOCK_JUMP_SECONDS_MAX: u64 = 10;

/// Every method blocks while the sealer is far behind.
pub(crate) struct Desk {
    pub collector: Collector,
    /// Counts not yet posted to the ledger.
    pub books: Books,
    ledger: Arc<Ledger>,
    /// None after the last seal.
    sealer: Option<mpsc::SyncSender<Message>>,
    cell_name: String,
    dc: String,
    /// The second that the next seal is for.
    next_seal: u64,
    /// The first record of the journal that has not been filed.
    next_record: u64,
    /// The first that has events of the epoch after the next seal.
    first_open_record: Option<u64>,
}

impl Desk {
    /// Opens the first cell.
    pub fn open(
        config: &RelocatorConfig,
        rules: Arc<Rules>,
        ledger: Arc<Ledger>,
        sealer: mpsc::SyncSender<Message>,
    ) -> anyhow::Result<Self> {
        let mut desk = Self {
            collector: Collector::new(rules),
            books: Books::default(),
            ledger,
            sealer: Some(sealer),
            cell_name: config.cell_name(),
            dc: config.dc.clone(),
            next_seal: clock::second(),
            next_record: 0,
            first_open_record: None,
        };
        desk.open_cell(desk.next_seal)?;
        Ok(desk)
    }

    /// Takes what an earlier run left of the journal's records below `next_record`.
    pub fn replay(&mut self, groups: Vec<Group>, next_record: u64) -> anyhow::Result<()> {
        let mut books = Books::default();
        groups.iter().for_each(|group| books.accept(counted(&group.tags, group.count).into()));
        self.ledger.post(&books);
        self.next_record = next_record;
        self.send(Message::Replayed { groups, next_seal: self.next_seal })
    }

    /// Takes note of events that have rotted in the journal, so that readers meet a gap.
    pub fn replay_loss(&mut self, tags: Tags, events: u32) -> anyhow::Result<()> {
        let (mut books, events) = (Books::default(), counted(&tags, events).into());
        books.accept(events);
        self.ledger.post(&books);
        self.ledger.lose(events, "journal_damaged");
        self.send(Message::Lost(tags))
    }

    /// Files the events of a request, which is a `record` of the journal if it is acknowledged.
    pub fn admit(
        &mut self,
        groups: Vec<Group>,
        books: &Books,
        record: Option<u64>,
    ) -> anyhow::Result<()> {
        self.books.merge(books);
        for mut group in groups {
            group.is_promised = record.is_some();
            if group.tags.epoch == self.next_seal + 1 {
                self.first_open_record = self.first_open_record.or(record);
            }
            self.collector.merge(&group);
        }
        self.next_record = record.map_or(self.next_record, |record| record + 1);
        self.hand_over()
    }

    /// When the next seal is due, as Unix time.
    pub fn seal_time(&self) -> Duration {
        Duration::from_secs(self.next_seal) + SEAL_DELAY
    }

    /// Makes the seals that are due.
    pub fn keep_time(&mut self, now: Duration) -> anyhow::Result<()> {
        if now.as_secs().abs_diff(self.next_seal) > CLOCK_JUMP_SECONDS_MAX {
            tracing::warn!("the clock jumped or this process stalled, so a new cell starts");
            // Opened first, so that readers never find a moment without an open cell.
            self.open_cell(now.as_secs())?;
            self.seal(true)?;
            self.next_seal = now.as_secs();
        }
        while now >= self.seal_time() {
            let is_retired = self.ledger.wants_new_cell();
            if is_retired {
                self.open_cell(self.next_seal + 1)?;
            }
            self.seal(is_retired)?;
        }
        Ok(())
    }

    /// Seals all that it holds, and lets the sealer end.
    pub fn close(&mut self) -> anyhow::Result<()> {
        // Early in a second, the one before it is still unsealed.
        let earlier = if self.next_seal < clock::second() { self.seal(false) } else { Ok(()) };
        let sealed = earlier.and_then(|()| self.seal(true));
        self.sealer = None;
        sealed
    }

    fn open_cell(&mut self, first: u64) -> anyhow::Result<()> {
        let status = self.ledger.status();
        let cell =
            Cell { dc: self.dc.clone(), first, last: None, udp: status.udp, http: status.http };
        self.send(Message::Open(CellId::new(&self.cell_name, random::u64(..)), cell))
    }

    fn seal(&mut self, last: bool) -> anyhow::Result<()> {
        let (second, open_epoch) = (self.next_seal, self.next_seal + 1);
        self.collector.seal((!last).then_some(open_epoch));
        self.hand_over()?;
        let whole_below =
            self.first_open_record.take().filter(|_| !last).unwrap_or(self.next_record);
        let journal = Coverage { below: self.next_record, whole_below, open_epoch };
        self.send(Message::Seal { second, last, journal })?;
        self.next_seal += 1;
        lock(&self.ledger.sources).age();
        Ok(())
    }

    /// Posts the counts, and then sends the full groups, about a chunk's worth to a message.
    pub fn hand_over(&mut self) -> anyhow::Result<()> {
        anyhow::ensure!(self.sealer.is_some(), "the relocator is stopping");
        if self.books.received > 0 {
            self.ledger.post(&std::mem::take(&mut self.books));
        }
        let mut full = self.collector.take_full().into_iter().peekable();
        while full.peek().is_some() {
            let (mut groups, mut bytes) = (Vec::new(), 0);
            while let Some(group) = full.next_if(|_| bytes < GROUP_BYTES_FULL / 2) {
                bytes += group.events.len() + size_of_val(&group);
                groups.push(group);
            }
            self.send(Message::Events { groups, next_seal: self.next_seal })?;
        }
        Ok(())
    }

    fn send(&self, message: Message) -> anyhow::Result<()> {
        self.sealer
            .as_ref()
            .and_then(|sealer| sealer.send(message).ok())
            .context("the sealer has stopped")
    }
}
