//! The threads that read the UDP sockets and keep the time.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Context;
use epochring_intake::Messages;
use epochring_protocol::status::Books;
use epochring_runtime::{clock, lock};
use epochring_service::udp::{Batch, Socket};
use tokio_util::sync::CancellationToken;

use crate::Intake;
use crate::collector::Collector;
use crate::desk::Desk;

/// Receives until `stop`. However that ends, what has been received is sealed.
pub(crate) fn run(
    sockets: Vec<Socket>,
    intake: &Intake,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let (stop, is_alone) = (&stop.child_token(), sockets.len() == 1);
    let received = std::thread::scope(|scope| {
        let start = |socket| {
            let stops_the_others = stop.drop_guard_ref();
            std::thread::Builder::new().name("receiver".into()).spawn_scoped(scope, move || {
                let _stops_the_others = stops_the_others;
                Receiver::new(intake, is_alone).run(socket, stop)
            })
        };
        let threads = sockets.into_iter().map(start).collect::<Result<Vec<_>, _>>()?;
        threads.into_iter().try_for_each(|it| it.join().ok().context("a receiver panicked")?)
    });
    received.and(lock(&intake.desk).close())
}

struct Receiver<'a> {
    intake: &'a Intake,
    /// One of several parses into a collector of its own, so that they share the desk only to
    /// merge. One that is alone saves that copy.
    own: Option<Collector>,
    parser: Parser,
    seal_time: Duration,
}

struct Parser {
    messages: Messages,
    /// The events and bytes of each run of datagrams from one sender.
    runs: Vec<(IpAddr, u64, usize)>,
}

impl<'a> Receiver<'a> {
    fn new(intake: &'a Intake, is_alone: bool) -> Self {
        let own = (!is_alone).then(|| Collector::new(intake.rules.clone()));
        let parser = Parser { messages: intake.config.messages(), runs: Vec::new() };
        Self { intake, own, parser, seal_time: Duration::ZERO }
    }

    fn run(mut self, mut socket: Socket, stop: &CancellationToken) -> anyhow::Result<()> {
        let received = socket.serve(stop, |socket, batch| self.take(socket, batch));
        let counted =
            socket.unread().map(|unread| unread.count(&mut lock(&self.intake.desk).books));
        received.and(counted)
    }

    /// Returns the time until the next seal.
    fn take(&mut self, socket: &mut Socket, batch: &Batch) -> anyhow::Result<Duration> {
        let (arrival, mut books) = (clock::second(), Books::default());
        let parsed = self.own.as_mut().map(|collector| {
            self.parser.parse(batch, arrival, collector, &mut books);
            collector.seal(None);
            collector.take_full()
        });
        let (mut desk, now) = (lock(&self.intake.desk), clock::now());
        if now >= self.seal_time.min(desk.seal_time()) {
            socket.unread()?.count(&mut desk.books);
            self.intake.ledger.meter.note_thread();
        }
        desk.keep_time(now)?;
        self.seal_time = desk.seal_time();
        if let Some(groups) = parsed {
            desk.admit(groups, &books, None)?;
        } else {
            let Desk { collector, books, .. } = &mut *desk;
            self.parser.parse(batch, now.as_secs(), collector, books);
            desk.hand_over()?;
        }
        drop(desk);
        let mut sources = lock(&self.intake.ledger.sources);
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
                Some(run) if run.0 == sender.ip() => {
                    (run.1, run.2) = (run.1 + events, run.2 + bytes)
                }
                _ => self.runs.push((sender.ip(), events, bytes)),
            }
        }
    }
}
