//! Sends events over UDP.

use std::io::{self, ErrorKind::InvalidInput};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use serde::Serialize;

/// What UDP over IPv4 can carry.
const DATAGRAM_BYTES_MAX: usize = 65_507;

/// Sends each event as one datagram, and waits for nothing.
///
/// UDP acknowledges nothing either: a send that succeeds can still be lost on the way. What the
/// relocator's own kernel drops is counted in `epochring cluster status`.
#[derive(Debug)]
pub struct Sender {
    socket: UdpSocket,
}

impl Sender {
    /// A sender to the relocator at `host:port` or `udp://host:port`.
    pub fn new(relocator: &str) -> io::Result<Self> {
        let addresses = relocator.strip_prefix("udp://").unwrap_or(relocator).to_socket_addrs()?;
        // `localhost` often lists `::1` first, and a relocator listens on IPv4 by default.
        let address = addresses.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound)?;
        let socket = match address {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
        };
        socket.connect(address)?;
        Ok(Self { socket })
    }

    /// Sends a struct or a map. Its fields `epoch`, `dc`, `type` and `subtype` are its tags.
    pub fn send<T: Serialize + ?Sized>(&self, event: &T) -> io::Result<()> {
        let json = serde_json::to_vec(event)?;
        if !json.starts_with(b"{") {
            return Err(io::Error::new(InvalidInput, "an event is a struct or a map"));
        }
        self.send_encoded(&json)
    }

    /// Sends one datagram of events that are already JSON or MessagePack.
    ///
    /// `ConnectionRefused` means that nothing listens at the relocator's address. The sender
    /// works again once something does.
    pub fn send_encoded(&self, datagram: &[u8]) -> io::Result<()> {
        if datagram.len() > DATAGRAM_BYTES_MAX {
            let message =
                format!("{} bytes do not fit a datagram of {DATAGRAM_BYTES_MAX}", datagram.len());
            return Err(io::Error::new(InvalidInput, message));
        }
        // A refusal is about an earlier datagram, and this one was not sent, so send it again.
        let sent = self.socket.send(datagram);
        if sent.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
            self.socket.send(datagram)?;
        }
        sent.map(drop)
    }

    /// Fails if an earlier datagram is by now known to have been refused.
    pub fn check(&self) -> io::Result<()> {
        self.socket.take_error()?.map_or(Ok(()), Err)
    }
}
