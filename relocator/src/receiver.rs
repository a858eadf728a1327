//! The thread that reads the UDP socket and keeps the time.

use epochring_service::{clock, lock};
use tokio_util::sync::CancellationToken;

use crate::Intake;
use crate::desk::Desk;
use crate::udp::Socket;

/// Receives until `stop`. However that ends, what has been received is sealed.
pub(crate) fn run(
    mut socket: Socket,
    intake: &Intake,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let mut messages = intake.config.messages();
    let received = socket.serve(stop, |socket, batch| {
        let (mut desk, now) = (lock(&intake.desk), clock::now());
        if now >= desk.seal_time() {
            desk.books.drop_unread(socket.new_drops()?);
        }
        desk.keep_time(now)?;
        let (Desk { collector, books, .. }, arrival) = (&mut *desk, now.as_secs());
        let mut sources = lock(&intake.ledger.sources);
        for (datagram, sender) in batch.datagrams() {
            let before = books.received;
            messages.parse(datagram, sender.ip(), arrival, |decoded| {
                collector.take(decoded, format_args!("udp://{sender}"), arrival, books);
            });
            sources.count(Some(sender.ip()), books.received - before, datagram.len());
        }
        drop(sources);
        desk.hand_over()?;
        Ok(desk.seal_time().saturating_sub(now))
    });
    let mut desk = lock(&intake.desk);
    let counted = socket.new_drops().map(|drops| desk.books.drop_unread(drops));
    received.and(desk.close()).and(counted)
}
