//! Messages over TCP, on the port that takes datagrams. While the relocator has no room it stops
//! reading, so senders wait and lose nothing.

use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use epochring_intake::{Frames, Messages, Rejection};
use epochring_service::{clock, http, lock};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, block_in_place};
use tokio_util::sync::CancellationToken;

use crate::collector::{Collector, GivenTags};
use crate::desk::Desk;
use crate::udp::Socket;
use crate::{Books, Intake};

/// Each may hold one event that is not yet complete. Further ones wait in the kernel's queue.
const CONNECTIONS_MAX: usize = 1024;
const READ_BYTES: usize = 64 << 10;
const ROOM_POLL: Duration = Duration::from_millis(100);

/// Senders stay connected for months, so only the kernel can tell that one has gone.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(120);

/// At shutdown, how long a connection may take to give what has already arrived.
const DRAIN_MAX: Duration = Duration::from_secs(2);

/// Of the free UDP ports, a few are taken for TCP.
const BIND_ATTEMPTS: usize = 20;

/// Listens on one port for both protocols.
pub(crate) async fn bind_both(
    address: SocketAddr,
    buffer_bytes: u64,
) -> anyhow::Result<(Socket, TcpListener)> {
    let mut attempts = if address.port() == 0 { BIND_ATTEMPTS } else { 1 };
    loop {
        let socket = Socket::bind(address, buffer_bytes)
            .map_err(|error| http::bind_error(&error, address, "--udp"))?;
        attempts -= 1;
        match http::listen(socket.address(), "--udp").await {
            Err(_) if attempts > 0 => {}
            listener => return Ok((socket, listener?)),
        }
    }
}

/// Serves until `stop`, and then takes what had been sent.
pub(crate) async fn serve(listener: TcpListener, intake: Arc<Intake>, stop: CancellationToken) {
    let (slots, mut connections) = (Arc::new(Semaphore::new(CONNECTIONS_MAX)), JoinSet::new());
    let accept = async || {
        let slot = slots.clone().acquire_owned().await.map_err(io::Error::other)?;
        io::Result::Ok((listener.accept().await?, slot))
    };
    while let Some(accepted) = stop.run_until_cancelled(accept()).await {
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok(((stream, peer), slot)) => {
                let (connection, stop) = (Connection::new(peer, intake.clone()), stop.clone());
                connections.spawn(async move {
                    connection.run(stream, &stop).await;
                    drop(slot);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ROOM_POLL).await;
            }
        }
    }
    // Their senders may have written and closed already.
    let queued = std::iter::from_fn(|| SockRef::from(&listener).accept().ok());
    for (socket, peer) in queued.take(CONNECTIONS_MAX) {
        if let (Some(peer), Ok(())) = (peer.as_socket(), socket.set_nonblocking(true)) {
            let connection = Connection::new(peer, intake.clone());
            connections.spawn_blocking(move || connection.drain(&socket));
        }
    }
    drop(listener);
    connections.join_all().await;
}

struct Connection {
    peer: SocketAddr,
    intake: Arc<Intake>,
    frames: Frames,
    messages: Messages,
    held: Vec<u8>,
}

impl Connection {
    fn new(peer: SocketAddr, intake: Arc<Intake>) -> Self {
        let config = &intake.config;
        let frames = Frames::new(config.event_limit.as_u64() as usize);
        Self { peer, frames, messages: config.messages(), held: Vec::new(), intake }
    }

    async fn run(mut self, mut stream: TcpStream, stop: &CancellationToken) {
        if let Err(error) = SockRef::from(&stream)
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_AFTER))
        {
            tracing::debug!("no keepalive for {}: {error}", self.peer);
        }
        while !self.frames.is_lost() {
            self.held.reserve(READ_BYTES);
            let read = async {
                while self.intake.ledger.refusal().is_some() {
                    tokio::time::sleep(ROOM_POLL).await;
                }
                stream.read_buf(&mut self.held).await
            };
            match stop.run_until_cancelled(read).await {
                Some(Ok(1..)) => block_in_place(|| self.file(false)),
                Some(Err(error)) => {
                    tracing::debug!("the connection from {} broke: {error}", self.peer);
                    break;
                }
                Some(Ok(0)) | None => break,
            }
        }
        block_in_place(|| self.drain(&SockRef::from(&stream)));
    }

    /// Takes what has arrived, as the end of the stream.
    fn drain(mut self, mut socket: &socket2::Socket) {
        let deadline = Instant::now() + DRAIN_MAX;
        while !self.frames.is_lost() && Instant::now() < deadline {
            match socket.by_ref().take(READ_BYTES as u64).read_to_end(&mut self.held) {
                Ok(READ_BYTES) => self.file(false),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                _ => break,
            }
        }
        self.file(true);
    }

    fn file(&mut self, is_end: bool) {
        let Self { peer, intake, frames, messages, held } = self;
        let (mut desk, arrival, mut rest) = (lock(&intake.desk), clock::second(), &held[..]);
        let Desk { collector, books, .. } = &mut *desk;
        let reject = |collector: &mut Collector, books: &mut Books, rejection: Rejection<'_>| {
            collector.reject(rejection, format_args!("tcp://{peer}"), None, arrival, books);
        };
        let before = books.received;
        while let Some(frame) = frames.next(&mut rest, is_end) {
            match frame {
                Ok(message) => messages.parse(message, peer.ip(), arrival, |decoded| match intake
                    .config
                    .fitting(decoded)
                {
                    Ok(event) => collector.add(&event, GivenTags::default(), arrival, books),
                    Err(rejection) => reject(collector, books, rejection),
                }),
                Err(rejection) => reject(collector, books, rejection),
            }
        }
        let taken = held.len() - rest.len();
        lock(&intake.ledger.sources).count(Some(peer.ip()), books.received - before, taken);
        if let Err(error) = desk.hand_over() {
            tracing::error!("events from {peer} are lost: {error}");
        }
        held.drain(..taken);
        if held.is_empty() {
            held.shrink_to(READ_BYTES);
        }
    }
}
