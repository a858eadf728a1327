//! A connection that a daemon has accepted, with or without TLS.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use epochring_runtime::clock::{Sleep, sleep, timeout};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use crate::gate::Gate;
use crate::listener::Slot;

/// What starts a TLS handshake, and no text.
pub const TLS_FIRST_BYTE: u8 = 0x16;

/// A client that has not yet authenticated gets less time than the client timeout.
const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(10);

type Transport = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// A write fails once the client has taken nothing for too long.
pub struct Stream {
    transport: Transport,
    peer: SocketAddr,
    client_timeout: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
    _slot: Slot,
}

impl Stream {
    pub(crate) fn new(
        socket: TcpStream,
        peer: SocketAddr,
        slot: Slot,
        client_timeout: Duration,
    ) -> Self {
        Self { transport: Either::Left(socket), peer, client_timeout, stalled: None, _slot: slot }
    }

    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    pub fn socket(&self) -> &TcpStream {
        match &self.transport {
            Either::Left(socket) => socket,
            Either::Right(tls) => tls.get_ref().0,
        }
    }

    pub fn is_secure(&self) -> bool {
        matches!(self.transport, Either::Right(_))
    }

    /// How long its client gets for a handshake, or to sign in.
    pub fn handshake_timeout(&self) -> Duration {
        self.client_timeout.min(HANDSHAKE_TIME_MAX)
    }

    /// Starts TLS, if the gate has a certificate.
    pub async fn secure(self, gate: &Gate) -> io::Result<Self> {
        let limit = self.handshake_timeout();
        let transport = match (self.transport, gate.acceptor()) {
            (Either::Left(socket), Some(acceptor)) => {
                Either::Right(Box::new(timeout(limit, acceptor.accept(socket)).await??))
            }
            (transport, _) => transport,
        };
        Ok(Self { transport, ..self })
    }

    /// A reader of what has arrived, which never waits and needs no runtime.
    pub fn into_arrived(self) -> io::Result<Box<dyn io::Read + Send>> {
        Ok(match self.transport {
            Either::Left(socket) => Box::new(socket.into_std()?),
            Either::Right(tls) => {
                let (socket, session) = tls.into_inner();
                Box::new(rustls::StreamOwned::new(session, socket.into_std()?))
            }
        })
    }

    fn write<T>(
        &mut self,
        context: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut Transport>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if let Poll::Ready(outcome) = step(Pin::new(&mut self.transport), context) {
            self.stalled = None;
            return Poll::Ready(outcome);
        }
        let timer = self.stalled.get_or_insert_with(|| Box::pin(sleep(self.client_timeout)));
        ready!(timer.as_mut().poll(context));
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client stopped reading")))
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_read(context, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write(context, |transport, context| transport.poll_write_vectored(context, parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // A socket's flush is always ready, and must not pass for progress.
        if !self.is_secure() {
            return Poll::Ready(Ok(()));
        }
        self.write(context, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write(context, AsyncWrite::poll_shutdown)
    }
}
