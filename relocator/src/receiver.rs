//! The thread that reads the socket and keeps the time.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::Context;
use epochring_blob::{Cell, CellId, SEAL_DELAY};
use epochring_intake::{Decoder, Input, Limits, TagFields};
use epochring_service::clock;
use epochring_service::log::Sampler;
use tokio_util::sync::CancellationToken;

use crate::books::Ledger;
use crate::collector::{Collector, GROUP_BYTES_FULL};
use crate::sealer::Message;
use crate::udp::{BATCH_DATAGRAMS_MAX, Batch, Socket};
use crate::{Books, RelocatorConfig};

/// After a longer jump of the clock, or as long a stall, a new cell starts.
const CLOCK_JUMP_SECONDS_MAX: u64 = 10;

/// How soon an idle receiver notices that it should stop.
const WAIT_MAX: Duration = Duration::from_millis(100);

/// Waking for each datagram costs more than handling it, so a receiver that has caught up naps
/// while a batch gathers. The nap is too short for a 10 Gbit/s link to fill the buffer.
const NAP_MAX: Duration = Duration::from_millis(2);
const LINK_BYTES_PER_SECOND: f64 = 1.25e9;

const DRAIN_MAX: Duration = Duration::from_secs(5);
const SAMPLE_BYTES_MAX: usize = 120;

pub(crate) struct Receiver {
    socket: Socket,
    decoder: Decoder,
    collector: Collector,
    ledger: Arc<Ledger>,
    sealer: mpsc::SyncSender<Message>,
    cell_name: String,
    dc: String,
    /// The second that the next seal is for.
    next_seal: u64,
    /// Counts not yet posted to the ledger.
    books: Books,
    samplers: HashMap<&'static str, Sampler>,
}

impl Receiver {
    pub fn new(
        config: &RelocatorConfig,
        socket: Socket,
        ledger: Arc<Ledger>,
        sealer: mpsc::SyncSender<Message>,
    ) -> Self {
        let limits = Limits {
            event_bytes_max: config.event_limit.as_u64() as usize,
            depth_max: config.depth_limit.into(),
        };
        let fields = TagFields { time: config.time_field.clone(), kind: config.type_field.clone() };
        Self {
            socket,
            decoder: Decoder::new(limits, fields),
            collector: Collector::new(config.dc.clone(), config.kind.clone(), config.type_limit),
            ledger,
            sealer,
            cell_name: config.cell_name(),
            dc: config.dc.clone(),
            next_seal: 0,
            books: Books::default(),
            samplers: HashMap::new(),
        }
    }

    /// Receives until `stop`. However that ends, what has been received is sealed.
    pub fn run(mut self, stop: CancellationToken) -> anyhow::Result<()> {
        self.next_seal = clock::second();
        self.open_cell(self.next_seal)?;
        let received = self.receive(&stop);
        // Early in a second, the one before it is still unsealed.
        if self.next_seal < clock::second() {
            self.seal(false)?;
        }
        self.seal(true)?;
        received
    }

    fn receive(&mut self, stop: &CancellationToken) -> anyhow::Result<()> {
        let time_to_fill = self.socket.buffer_bytes() as f64 / LINK_BYTES_PER_SECOND;
        let nap = NAP_MAX.min(Duration::from_secs_f64(time_to_fill / 2.0));
        let mut batch = Batch::new();
        while !stop.is_cancelled() {
            match self.step(&mut batch)? {
                0 => {
                    self.socket.wait(WAIT_MAX.min(self.seal_time().saturating_sub(clock::now())))?
                }
                BATCH_DATAGRAMS_MAX => {}
                _ => std::thread::sleep(nap),
            }
        }
        // A closed socket runs dry. One that stays open under a flood might not.
        let deadline = self.socket.close_intake().err().map(|error| {
            tracing::warn!("datagrams may still arrive while the socket is drained: {error}");
            Instant::now() + DRAIN_MAX
        });
        while self.step(&mut batch)? > 0 && deadline.is_none_or(|end| Instant::now() < end) {}
        Ok(())
    }

    /// Seals what is due and takes one batch. Returns its number of datagrams.
    fn step(&mut self, batch: &mut Batch) -> anyhow::Result<usize> {
        self.socket.receive(batch).context("cannot receive")?;
        let now = clock::now();
        if !self.is_near(now) {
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
        batch.datagrams().for_each(|datagram| self.take(datagram, now.as_secs()));
        self.hand_over()?;
        Ok(batch.datagrams().len())
    }

    fn take(&mut self, datagram: &[u8], arrival: u64) {
        let (mut input, before) = (Input::new(datagram), self.books.received);
        while let Some(decoded) = self.decoder.next(&mut input) {
            match decoded {
                Ok(event) => self.collector.add(&event, arrival, &mut self.books),
                Err(rejection) => self.reject(rejection.reason.name(), rejection.source),
            }
        }
        if self.books.received == before {
            self.reject("empty", datagram);
        }
    }

    fn reject(&mut self, reason: &'static str, source: &[u8]) {
        self.books.reject(reason);
        if self.samplers.entry(reason).or_default().is_due() {
            let sample = source[..source.len().min(SAMPLE_BYTES_MAX)].escape_ascii();
            tracing::warn!("rejected {} bytes as {reason}: {sample}", source.len());
        }
    }

    fn is_near(&self, now: Duration) -> bool {
        now.as_secs().abs_diff(self.next_seal) <= CLOCK_JUMP_SECONDS_MAX
    }

    fn seal_time(&self) -> Duration {
        Duration::from_secs(self.next_seal) + SEAL_DELAY
    }

    fn open_cell(&mut self, first: u64) -> anyhow::Result<()> {
        let status = self.ledger.status();
        let cell =
            Cell { dc: self.dc.clone(), first, last: None, udp: status.udp, http: status.http };
        self.send(Message::Open(CellId::new(&self.cell_name, random()), cell))
    }

    fn seal(&mut self, last: bool) -> anyhow::Result<()> {
        let drops = self.socket.new_drops().context("cannot read the socket's count of drops")?;
        self.books.drop_unread(drops);
        if drops > 0 && self.samplers.entry("kernel").or_default().is_due() {
            tracing::error!(
                "the kernel dropped {drops} datagrams, since the receive buffer of {} bytes was \
                 full; --receive-buffer and the sysctl net.core.rmem_max set its size",
                self.socket.buffer_bytes()
            );
        }
        self.collector.seal((!last).then_some(self.next_seal + 1));
        self.hand_over()?;
        self.send(Message::Seal { second: self.next_seal, last })?;
        self.next_seal += 1;
        Ok(())
    }

    /// Posts the counts, and then sends the full groups, about a chunk's worth to a message.
    fn hand_over(&mut self) -> anyhow::Result<()> {
        if self.books.received > 0 {
            self.ledger.post(&std::mem::take(&mut self.books));
        }
        let mut full = std::mem::take(&mut self.collector.full).into_iter().peekable();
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
        self.sealer.send(message).ok().context("the sealer has stopped")
    }
}

/// Seeded by the operating system, so that two clones of one machine still differ.
fn random() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one((clock::now(), std::process::id()))
}
