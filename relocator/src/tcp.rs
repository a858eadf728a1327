//! Messages over TCP, on the port that takes datagrams. While the relocator has no room it stops
//! reading, so senders wait and lose nothing.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use epochring_intake::{Event, Frames, Messages, Reason, Rejection};
use epochring_service::{clock, http, lock};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, block_in_place};
use tokio_util::sync::CancellationToken;

use crate::Intake;
use crate::desk::Desk;
use crate::udp::Socket;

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

/// What follows the bytes that are held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stream {
    GoesOn,
    /// Its sender has closed it, which ends the last message.
    Ended,
    /// It broke, or we are stopping, so the last message may be only a part.
    Cut,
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
        let mut is_broken = false;
        while !self.frames.is_lost() && !is_broken {
            self.held.reserve(READ_BYTES);
            let read = async {
                // Each read means another look at all that is held, so a large value gets time.
                if self.held.len() >= READ_BYTES {
                    tokio::time::sleep(Duration::from_millis(
                        (self.held.len() / READ_BYTES) as u64,
                    ))
                    .await;
                }
                while self.intake.ledger.refusal().is_some() {
                    tokio::time::sleep(ROOM_POLL).await;
                }
                stream.read_buf(&mut self.held).await
            };
            match stop.run_until_cancelled(read).await {
                Some(Ok(1..)) => block_in_place(|| self.file(Stream::GoesOn)),
                Some(Err(error)) => {
                    tracing::debug!("the connection from {} broke: {error}", self.peer);
                    is_broken = true;
                }
                Some(Ok(0)) | None => break,
            }
        }
        block_in_place(|| {
            if is_broken { self.file(Stream::Cut) } else { self.drain(&SockRef::from(&stream)) }
        });
    }

    /// Takes what has arrived, and no more.
    fn drain(mut self, mut socket: &socket2::Socket) {
        let deadline = Instant::now() + DRAIN_MAX;
        while !self.frames.is_lost() && Instant::now() < deadline {
            match socket.by_ref().take(READ_BYTES as u64).read_to_end(&mut self.held) {
                Ok(READ_BYTES) => self.file(Stream::GoesOn),
                Ok(_) => return self.file(Stream::Ended),
                Err(_) => break,
            }
        }
        self.file(Stream::Cut);
    }

    fn file(&mut self, stream: Stream) {
        let Self { peer, intake, frames, messages, held } = self;
        let mut rest = &held[..];
        let mut found =
            Vec::from_iter(std::iter::from_fn(|| frames.next(&mut rest, stream == Stream::Ended)));
        if stream == Stream::Cut && !rest.is_empty() {
            found.push(Err(Rejection {
                reason: Reason::Truncated,
                source: std::mem::take(&mut rest),
            }));
        }
        let taken = held.len() - rest.len();

        let (mut desk, arrival) = (lock(&intake.desk), clock::second());
        let (Desk { collector, books, .. }, mut items) = (&mut *desk, 0);
        let mut take = |decoded: Result<Event<'_>, Rejection<'_>>| {
            items += 1;
            collector.take(
                intake.config.fitting(decoded),
                format_args!("tcp://{peer}"),
                arrival,
                books,
            );
        };
        for frame in found {
            match frame {
                Ok(message) => messages.parse(message, peer.ip(), arrival, &mut take),
                Err(rejection) => take(Err(rejection)),
            }
        }
        lock(&intake.ledger.sources).count(Some(peer.ip()), items, taken);
        if let Err(error) = desk.hand_over() {
            tracing::error!("events from {peer} are lost: {error}");
        }
        held.drain(..taken);
        if held.is_empty() {
            held.shrink_to(READ_BYTES);
        }
    }
}
