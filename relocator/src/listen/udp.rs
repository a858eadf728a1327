//! The threads that read the UDP sockets. They also drive the batcher's clock, waking when a seal
//! is due.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Context;
use epochring_intake::Messages;
use epochring_protocol::status::Books;
use epochring_runtime::{clock, lock};
use epochring_service::udp::{Batch, Socket, Unread};
use tokio_util::sync::CancellationToken;

use super::Shared;
use crate::batch::Collector;

/// Receives until `stop`. However that ends, what has been received is sealed.
pub(crate) fn run(
    sockets: Vec<Socket>,
    shared: &Shared,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let (stop, is_alone) = (&stop.child_token(), sockets.len() == 1);
    let received = std::thread::scope(|scope| {
        let start = |socket| {
            let stops_the_others = stop.drop_guard_ref();
            std::thread::Builder::new().name("receiver".into()).spawn_scoped(scope, move || {
                let _stops_the_others = stops_the_others;
                let own = (!is_alone).then(|| Collector::new(shared.rules.clone()));
                let parser = Parser { messages: shared.config.messages(), runs: Vec::new() };
                Receiver { shared, own, parser, seal_time: Duration::ZERO }.run(socket, stop)
            })
        };
        let threads = sockets.into_iter().map(start).collect::<Result<Vec<_>, _>>()?;
        threads.into_iter().try_for_each(|it| it.join().ok().context("a receiver panicked")?)
    });
    received.and(shared.batcher.close())
}

struct Receiver<'a> {
    shared: &'a Shared,
    /// With several threads, each parses into its own collector and holds the batcher's lock only
    /// to merge. A single thread parses straight into the batcher, which saves that copy.
    own: Option<Collector>,
    parser: Parser,
    seal_time: Duration,
}

struct Parser {
    messages: Messages,
    /// The events and bytes of each run of datagrams from one sender.
    runs: Vec<(IpAddr, u64, usize)>,
}

impl Receiver<'_> {
    fn run(mut self, mut socket: Socket, stop: &CancellationToken) -> anyhow::Result<()> {
        let received = socket.serve(stop, |socket, batch| self.take(socket, batch));
        let count = |unread: Unread| self.shared.batcher.step(|it| unread.count(&mut it.books));
        received.and(socket.unread().and_then(count))
    }

    /// Returns the time until the next seal.
    fn take(&mut self, socket: &mut Socket, batch: &Batch) -> anyhow::Result<Duration> {
        let (arrival, mut books) = (clock::second(), Books::default());
        let parsed = self.own.as_mut().map(|collector| {
            self.parser.parse(batch, arrival, collector, &mut books);
            collector.seal(None);
            collector.take_full()
        });
        let now = self.shared.batcher.step(|batcher| {
            let now = clock::now();
            if now >= self.seal_time.min(batcher.seal_time()) {
                socket.unread()?.count(&mut batcher.books);
                self.shared.ledger.meter.note_thread();
                lock(&self.shared.ledger.sources).age();
            }
            batcher.tick(now);
            self.seal_time = batcher.seal_time();
            if let Some(groups) = parsed {
                batcher.add(groups, &books, None);
            } else {
                self.parser.parse(batch, now.as_secs(), &mut batcher.collector, &mut batcher.books);
            }
            anyhow::Ok(now)
        })??;
        let mut sources = lock(&self.shared.ledger.sources);
        for (sender, events, bytes) in self.parser.runs.drain(..) {
            sources.count(Some(sender), events, bytes);
        }
        Ok(self.seal_time.saturating_sub(now))
    }
}

impl Parser {
    fn parse(&mut self, batch: &Batch, arrival: u64, collector: &mut Collector, books: &mut Books) {
        for (datagram, sender) in batch.datagrams() {
            let before = books.received;
            self.messages.parse(datagram, sender.ip(), arrival, |decoded| {
                collector.take(decoded, format_args!("udp://{sender}"), arrival, books);
            });
            let (events, bytes) = (books.received - before, datagram.len());
            match self.runs.last_mut() {
                Some(run) if run.0 == sender.ip() => *run = (run.0, run.1 + events, run.2 + bytes),
                _ => self.runs.push((sender.ip(), events, bytes)),
            }
        }
    }
}
