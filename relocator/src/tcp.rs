//! Messages over TCP, on the port that takes datagrams. While the relocator has no room it stops
//! reading, so senders wait and lose nothing.
//!
//! A connection may hold a little of an unfinished message. To hold more it needs one of a few
//! slots, which bounds the memory of all together.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use epochring_intake::{Event, Frames, Messages, Reason, Rejection};
use epochring_runtime::log::Sampler;
use epochring_runtime::{clock, lock};
use epochring_service::gate::Gate;
use epochring_service::listener::{Listener, bind_error};
use epochring_service::stream::{Stream as Accepted, TLS_FIRST_BYTE};
use epochring_service::udp::Socket;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::{JoinSet, block_in_place};
use tokio::time::{sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::desk::Desk;
use crate::{Intake, RelocatorConfig};

const READ_BYTES: usize = 64 << 10;
const QUIET_READ_BYTES: usize = 4 << 10;

/// An unfinished message of this size needs a slot.
const LARGE_BYTES: usize = 16 << 10;
const LARGE_MESSAGES_MAX: usize = 32;

/// While others wait for its slot, a sender may stall for this long, and must keep up this rate.
const STALL_MAX: Duration = Duration::from_secs(5);
const BYTES_PER_SECOND_MIN: f64 = 4096.0;

const ROOM_POLL: Duration = Duration::from_millis(100);

/// Senders stay connected for months, so only the kernel can tell that one has gone.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(120);

/// At shutdown, how long a connection may take to give what has already arrived.
const DRAIN_MAX: Duration = Duration::from_secs(2);

/// Of the free UDP ports, a few are taken for TCP.
const BIND_ATTEMPTS: usize = 20;

static WARNINGS: Sampler = Sampler::new();

struct Slots {
    free: Semaphore,
    /// The connections that wait for one.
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

/// Serves until `stop`, and then takes what had been sent.
pub(crate) async fn serve(listener: Listener, intake: Arc<Intake>, stop: CancellationToken) {
    let tls = Some(listener.gate()).filter(|gate| gate.has_tls() && !intake.config.plain_tcp);
    let slots = Arc::new(Slots { free: Semaphore::new(LARGE_MESSAGES_MAX), waiting: 0.into() });
    let mut connections = JoinSet::new();
    while let Some(stream) = stop.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        let Some(connection) = Connection::allowed(stream.peer(), &intake) else { continue };
        let (tls, slots, stop) = (tls.cloned(), slots.clone(), stop.clone());
        connections.spawn(async move {
            let secured = match &tls {
                Some(gate) => stop.run_until_cancelled(stream.secure(gate)).await,
                None => Some(Ok(stream)),
            };
            match secured {
                Some(Ok(stream)) => connection.run(stream, &slots, &stop).await,
                Some(Err(error)) => connection.turn_away("no_tls", format_args!("no TLS: {error}")),
                None => {}
            }
        });
    }
    // Their senders may have written and closed already, unless they wait for a handshake.
    let queued = std::iter::from_fn(|| SockRef::from(listener.socket()).accept().ok());
    let most = tls.map_or(intake.config.gate.connection_limit.get(), |_| 0);
    for (socket, peer) in queued.take(most as usize) {
        let connection = peer.as_socket().and_then(|peer| Connection::allowed(peer, &intake));
        if let (Some(connection), Ok(())) = (connection, socket.set_nonblocking(true)) {
            connections.spawn_blocking(move || connection.drain(&socket));
        }
    }
    drop(listener);
    connections.join_all().await;
}

/// What a connection's first bytes show it to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Opening {
    Unsure,
    Events,
    /// A web page can make a browser send those, with lines of its choice in the body.
    HttpOrTls,
}

impl Opening {
    fn of(held: &[u8], stream: Stream) -> Self {
        let starts: [&[u8]; 5] =
            [b"GET /", b"HEAD /", b"POST /", b"OPTIONS /", &[TLS_FIRST_BYTE, 3]];
        if starts.iter().any(|start| held.starts_with(start)) {
            Self::HttpOrTls
        } else if stream == Stream::GoesOn && starts.iter().any(|start| start.starts_with(held)) {
            Self::Unsure
        } else {
            Self::Events
        }
    }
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
    opening: Opening,
}

impl Connection {
    fn allowed(peer: SocketAddr, intake: &Arc<Intake>) -> Option<Self> {
        let (config, intake) = (&intake.config, intake.clone());
        let (frames, messages) =
            (Frames::new(config.event_limit.as_u64() as usize), config.messages());
        let connection =
            Self { peer, frames, messages, held: Vec::new(), opening: Opening::Unsure, intake };
        if !config.senders.includes(peer) {
            connection.turn_away("sender_not_allowed", "it is not in --allow");
            return None;
        }
        Some(connection)
    }

    fn turn_away(&self, reason: &str, cause: impl std::fmt::Display) {
        self.intake.ledger.count_refused(reason);
        if WARNINGS.is_due() {
            tracing::warn!("closed the TCP connection from {}: {cause}", self.peer);
        }
    }

    fn is_over(&self) -> bool {
        self.frames.is_lost() || self.opening == Opening::HttpOrTls
    }

    async fn run(mut self, mut stream: Accepted, slots: &Slots, stop: &CancellationToken) {
        if let Err(error) = SockRef::from(stream.socket())
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_AFTER))
        {
            tracing::debug!("no keepalive for {}: {error}", self.peer);
        }
        let (mut is_broken, mut slot, mut read_bytes) = (false, None, QUIET_READ_BYTES);
        while !self.is_over() && !is_broken {
            let read = async {
                while self.intake.ledger.refusal().is_some() {
                    sleep(ROOM_POLL).await;
                    slot.iter_mut().for_each(|(_, due)| *due = Instant::now() + STALL_MAX);
                }
                if self.held.len() >= LARGE_BYTES && slot.is_none() {
                    slot = Some((slots.take().await, Instant::now() + STALL_MAX));
                }
                self.read(&mut stream, read_bytes, slot.as_ref().map(|it| (slots, it.1))).await
            };
            match stop.run_until_cancelled(read).await {
                Some(Ok(bytes @ 1..)) => {
                    if let Some((_, due)) = &mut slot {
                        let earned = Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND_MIN);
                        *due = (*due + earned).min(Instant::now() + STALL_MAX);
                    }
                    let before = self.held.len();
                    block_in_place(|| self.file(Stream::GoesOn));
                    read_bytes = if bytes == read_bytes { READ_BYTES } else { QUIET_READ_BYTES };
                    if self.held.len() < before && slot.take().is_some() {
                        // The decoder's buffer has grown with the message.
                        self.messages = self.intake.config.messages();
                    }
                    if slot.is_none() {
                        self.held.shrink_to(self.held.len() + read_bytes);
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
            _ => self.file(Stream::Cut),
        });
    }

    /// `slot` is where its slot is from, and when it has used up its time there.
    async fn read(
        &mut self,
        stream: &mut Accepted,
        bytes_max: usize,
        slot: Option<(&Slots, Instant)>,
    ) -> io::Result<usize> {
        // Each read means another look at all that is held, so a large value gets time.
        if let millis @ 1.. = self.held.len() / (4 * READ_BYTES) {
            sleep(Duration::from_millis(millis as u64)).await;
        }
        let is_in_the_way = async {
            let (slots, due) = slot?;
            sleep_until(due.into()).await;
            while slots.waiting.load(Relaxed) <= slots.free.available_permits() {
                sleep(ROOM_POLL).await;
            }
            Some(())
        };
        // It may be silent for as long as it likes, but not within a message.
        let is_within = !self.held.trim_ascii().is_empty();
        let silence_max = self.intake.config.gate.client_timeout;
        self.held.reserve(bytes_max);
        let mut stream = stream.take(bytes_max as u64);
        let read = async {
            let read = stream.read_buf(&mut self.held);
            if is_within { timeout(silence_max, read).await? } else { read.await }
        };
        tokio::select! {
            biased;
            read = read => read,
            Some(()) = is_in_the_way => {
                self.turn_away("no_room", "it is slow over a large message, and others wait");
                Err(io::ErrorKind::TimedOut.into())
            }
        }
    }

    /// Takes what has arrived, and no more.
    fn drain(mut self, mut socket: impl Read) {
        let deadline = Instant::now() + DRAIN_MAX;
        while !self.is_over() && Instant::now() < deadline {
            match socket.by_ref().take(READ_BYTES as u64).read_to_end(&mut self.held) {
                Ok(READ_BYTES) => self.file(Stream::GoesOn),
                Ok(_) => return self.file(Stream::Ended),
                Err(_) => break,
            }
        }
        self.file(Stream::Cut);
    }

    fn file(&mut self, stream: Stream) {
        if self.opening == Opening::Unsure {
            self.opening = Opening::of(&self.held, stream);
            if self.opening == Opening::HttpOrTls {
                self.turn_away("wrong_protocol", "it speaks HTTP or TLS, and this port does not");
            }
        }
        if self.opening != Opening::Events {
            return;
        }
        let Self { peer, intake, frames, messages, held, .. } = self;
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
    }
}
