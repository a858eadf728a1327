//! Receives messages over TCP, on the same port as UDP. While the relocator cannot take events it
//! stops reading, so senders wait and lose nothing.
//!
//! A connection may buffer a little of an unfinished message. To buffer more it needs one of a few
//! slots, which bounds the memory of all connections together.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epochring_intake::{Event, Frames, Messages, Reason, Rejection};
use epochring_runtime::clock::{self, Instant, sleep, sleep_until, timeout};
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;
use epochring_service::gate::Gate;
use epochring_service::listener::{Listener, bind_error};
use epochring_service::stream::{Stream, TLS_FIRST_BYTE};
use epochring_service::udp::Socket;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::{JoinSet, block_in_place};
use tokio_util::sync::CancellationToken;

use super::Shared;
use crate::batch::Batcher;
use crate::config::RelocatorConfig;

const READ_BYTES: usize = 64 << 10;
const QUIET_READ_BYTES: usize = 4 << 10;

/// An unfinished message of this size needs a slot.
const LARGE_BYTES: usize = 16 << 10;
const LARGE_MESSAGES_MAX: usize = 32;

/// While other connections wait for a slot, its holder may stall for this long, and must keep up
/// the rate below.
const STALL_MAX: Duration = Duration::from_secs(5);
const BYTES_PER_SECOND_MIN: f64 = 4096.0;

const ROOM_POLL: Duration = Duration::from_millis(100);

/// Senders stay connected for months, so only the kernel can tell that one has gone.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(120);

/// At shutdown, how long to spend on reading what has already arrived on a connection.
const DRAIN_MAX: Duration = Duration::from_secs(2);

/// With port 0, the UDP port that the kernel picks may be in use for TCP.
const BIND_ATTEMPTS: usize = 20;

static WARNINGS: Sampler = Sampler::new();

struct Slots {
    free: Semaphore,
    /// How many connections wait for a slot.
    waiting: AtomicUsize,
}

impl Slots {
    async fn take(&self) -> SemaphorePermit<'_> {
        self.waiting.fetch_add(1, Relaxed);
        let slot = self.free.acquire().await.expect("it is never closed");
        self.waiting.fetch_sub(1, Relaxed);
        slot
    }
}

/// Listens on one port for both protocols.
pub(crate) async fn bind_both(
    config: &RelocatorConfig,
    gate: &Gate,
) -> anyhow::Result<(Socket, Listener)> {
    let mut attempts = if config.udp.port() == 0 { BIND_ATTEMPTS } else { 1 };
    loop {
        let socket = Socket::bind(config.udp, config.receive_buffer.as_u64(), &config.senders)
            .map_err(|error| bind_error(&error, config.udp, "--udp"))?;
        attempts -= 1;
        match Listener::bind_anywhere(socket.address(), "--udp", gate).await {
            Err(_) if attempts > 0 => {}
            listener => return Ok((socket, listener?)),
        }
    }
}

/// Serves until `stop`, and then reads what has already arrived.
pub(crate) async fn serve(listener: Listener, shared: Arc<Shared>, stop: CancellationToken) {
    let tls = Some(listener.gate()).filter(|gate| gate.has_tls() && !shared.config.plain_tcp);
    let slots = Arc::new(Slots { free: Semaphore::new(LARGE_MESSAGES_MAX), waiting: 0.into() });
    let mut connections = JoinSet::new();
    while let Some(stream) = stop.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        let Some(connection) = Connection::allowed(stream.peer(), &shared) else { continue };
        let (tls, slots, stop) = (tls.cloned(), slots.clone(), stop.clone());
        connections.spawn(async move {
            let secured = match &tls {
                Some(gate) => stop.run_until_cancelled(stream.secure(gate)).await,
                None => Some(Ok(stream)),
            };
            match secured {
                Some(Ok(stream)) => connection.run(stream, &slots, &stop).await,
                Some(Err(error)) => connection.refuse("no_tls", format_args!("no TLS: {error}")),
                None => {}
            }
        });
    }
    // Connections that were never accepted may already hold events. With TLS they cannot, since
    // their senders wait for the handshake.
    let queued = std::iter::from_fn(|| SockRef::from(listener.socket()).accept().ok());
    let most = tls.map_or(shared.config.gate.connection_limit.get(), |_| 0);
    for (socket, peer) in queued.take(most as usize) {
        let connection = peer.as_socket().and_then(|peer| Connection::allowed(peer, &shared));
        if let (Some(connection), Ok(())) = (connection, socket.set_nonblocking(true)) {
            connections.spawn_blocking(move || connection.drain(&socket));
        }
    }
    drop(listener);
    connections.join_all().await;
}

/// What a connection's first bytes show it to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Unknown,
    Events,
    /// Refused, since a web page can make a browser send HTTP with lines of its choice in the body.
    HttpOrTls,
}

impl Protocol {
    fn of(buffer: &[u8], stream: StreamState) -> Self {
        let starts: [&[u8]; 5] =
            [b"GET /", b"HEAD /", b"POST /", b"OPTIONS /", &[TLS_FIRST_BYTE, 3]];
        let is_prefix = starts.iter().any(|start| start.starts_with(buffer));
        if starts.iter().any(|start| buffer.starts_with(start)) {
            Self::HttpOrTls
        } else if is_prefix && stream == StreamState::Open {
            Self::Unknown
        } else {
            Self::Events
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum StreamState {
    Open,
    /// Its sender has closed it, which ends the last message.
    Closed,
    /// It broke, or we are stopping, so the last message may be only a part.
    Broken,
}

struct Connection {
    peer: SocketAddr,
    shared: Arc<Shared>,
    frames: Frames,
    messages: Messages,
    buffer: Vec<u8>,
    protocol: Protocol,
}

impl Connection {
    fn allowed(peer: SocketAddr, shared: &Arc<Shared>) -> Option<Self> {
        let (config, protocol) = (&shared.config, Protocol::Unknown);
        let (frames, buffer) = (Frames::new(config.event_limit.as_u64() as usize), Vec::new());
        let (shared, messages) = (shared.clone(), config.messages());
        let connection = Self { peer, shared, frames, messages, buffer, protocol };
        if !config.senders.includes(peer) {
            connection.refuse("sender_not_allowed", "it is not in --allow");
            return None;
        }
        Some(connection)
    }

    fn refuse(&self, reason: &str, cause: impl std::fmt::Display) {
        self.shared.ledger.count_refused(reason);
        if WARNINGS.is_due() {
            tracing::warn!("closed the TCP connection from {}: {cause}", self.peer);
        }
    }

    fn is_over(&self) -> bool {
        self.frames.is_lost() || self.protocol == Protocol::HttpOrTls
    }

    async fn run(mut self, mut stream: Stream, slots: &Slots, stop: &CancellationToken) {
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_AFTER);
        if let Err(error) = SockRef::from(stream.socket()).set_tcp_keepalive(&keepalive) {
            tracing::debug!("no keepalive for {}: {error}", self.peer);
        }
        let (mut is_broken, mut slot, mut read_bytes) = (false, None, QUIET_READ_BYTES);
        while !self.is_over() && !is_broken {
            let read = async {
                while self.shared.ledger.refusal().is_some() {
                    sleep(ROOM_POLL).await;
                    slot.iter_mut()
                        .for_each(|(_, deadline)| *deadline = Instant::now() + STALL_MAX);
                }
                if self.buffer.len() >= LARGE_BYTES && slot.is_none() {
                    slot = Some((slots.take().await, Instant::now() + STALL_MAX));
                }
                self.read(&mut stream, read_bytes, slot.as_ref().map(|it| (slots, it.1))).await
            };
            match stop.run_until_cancelled(read).await {
                Some(Ok(bytes @ 1..)) => {
                    if let Some((_, deadline)) = &mut slot {
                        let earned = Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND_MIN);
                        *deadline = (*deadline + earned).min(Instant::now() + STALL_MAX);
                    }
                    let before = self.buffer.len();
                    block_in_place(|| self.consume(StreamState::Open));
                    read_bytes = if bytes == read_bytes { READ_BYTES } else { QUIET_READ_BYTES };
                    if self.buffer.len() < before && slot.take().is_some() {
                        // The decoder's buffer has grown with the message.
                        self.messages = self.shared.config.messages();
                    }
                    if slot.is_none() {
                        self.buffer.shrink_to(self.buffer.len() + read_bytes);
                    }
                }
                Some(Err(error)) => {
                    tracing::debug!("the connection from {} broke: {error}", self.peer);
                    is_broken = true;
                }
                Some(Ok(0)) | None => break,
            }
        }
        block_in_place(|| match stream.into_arrived() {
            Ok(arrived) if !is_broken => self.drain(arrived),
            _ => self.consume(StreamState::Broken),
        });
    }

    /// If the connection holds a slot, `slot` has the pool and the time when it must give way to
    /// others.
    async fn read(
        &mut self,
        stream: &mut Stream,
        bytes_max: usize,
        slot: Option<(&Slots, Instant)>,
    ) -> io::Result<usize> {
        // Each read rescans the whole buffer, so a large message is read in fewer, larger pieces.
        if let millis @ 1.. = self.buffer.len() / (4 * READ_BYTES) {
            sleep(Duration::from_millis(millis as u64)).await;
        }
        let blocks_others = async {
            let (slots, deadline) = slot?;
            sleep_until(deadline).await;
            while slots.waiting.load(Relaxed) <= slots.free.available_permits() {
                sleep(ROOM_POLL).await;
            }
            Some(())
        };
        // A sender may be idle between messages for any time, but not within one.
        let is_mid_message = !self.buffer.trim_ascii().is_empty();
        let idle_max = self.shared.config.gate.client_timeout;
        self.buffer.reserve(bytes_max);
        let mut stream = stream.take(bytes_max as u64);
        let read = async {
            let read = stream.read_buf(&mut self.buffer);
            if is_mid_message { timeout(idle_max, read).await? } else { read.await }
        };
        tokio::select! {
            biased;
            read = read => read,
            Some(()) = blocks_others => {
                self.refuse("no_room", "it is slow over a large message, and others wait");
                Err(io::ErrorKind::TimedOut.into())
            }
        }
    }

    /// Reads what has already arrived, without waiting for more.
    fn drain(mut self, mut socket: impl Read) {
        let deadline = Instant::now() + DRAIN_MAX;
        while !self.is_over() && Instant::now() < deadline {
            match socket.by_ref().take(READ_BYTES as u64).read_to_end(&mut self.buffer) {
                Ok(READ_BYTES) => self.consume(StreamState::Open),
                Ok(_) => return self.consume(StreamState::Closed),
                Err(_) => break,
            }
        }
        self.consume(StreamState::Broken);
    }

    fn consume(&mut self, stream: StreamState) {
        if self.protocol == Protocol::Unknown {
            self.protocol = Protocol::of(&self.buffer, stream);
            if self.protocol == Protocol::HttpOrTls {
                self.refuse("wrong_protocol", "it speaks HTTP or TLS, and this port does not");
            }
        }
        if self.protocol != Protocol::Events {
            return;
        }
        let Self { peer, shared, frames, messages, buffer, .. } = self;
        let (mut rest, is_closed) = (&buffer[..], stream == StreamState::Closed);
        let mut found = Vec::from_iter(std::iter::from_fn(|| frames.next(&mut rest, is_closed)));
        if stream == StreamState::Broken && !rest.is_empty() {
            let source = std::mem::take(&mut rest);
            found.push(Err(Rejection { reason: Reason::Truncated, source }));
        }
        let consumed = buffer.len() - rest.len();

        let added = shared.batcher.step(|Batcher { collector, books, .. }| {
            let (arrival, mut items) = (clock::second(), 0);
            let mut take = |decoded: Result<Event<'_>, Rejection<'_>>| {
                items += 1;
                let decoded = shared.config.reject_oversized(decoded);
                collector.take(decoded, format_args!("tcp://{peer}"), arrival, books);
            };
            for frame in found {
                match frame {
                    Ok(message) => messages.parse(message, peer.ip(), arrival, &mut take),
                    Err(rejection) => take(Err(rejection)),
                }
            }
            lock(&shared.ledger.sources).count(Some(peer.ip()), items, consumed);
        });
        if let Err(error) = added {
            tracing::error!("events from {peer} are lost: {error}");
        }
        buffer.drain(..consumed);
    }
}
