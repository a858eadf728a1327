//! Ports that `up` picks for its children.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use epochring_service::http::bind_error;
use socket2::{Domain, Socket, Type};

const REMEDY: &str = "--free-ports";

/// A TCP port for a child, which keeps it across restarts.
///
/// On Linux, a socket that is bound and not listening keeps the port from being handed out at
/// random, and still lets the child listen on it.
#[derive(Debug)]
pub(super) struct Port {
    pub address: SocketAddr,
    _reservation: Option<Socket>,
}

impl Port {
    /// Reserves `port` on loopback, or any free one for zero.
    pub fn reserve(port: u16) -> anyhow::Result<Self> {
        let wanted = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let reserve = || {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.bind(&wanted.into())?;
            let address = socket.local_addr()?.as_socket().unwrap_or(wanted);
            Ok(Self { address, _reservation: cfg!(target_os = "linux").then_some(socket) })
        };
        reserve().map_err(|error| bind_error(&error, wanted, REMEDY))
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}

/// Checks that a UDP port on loopback is free. Zero is left for the child to resolve.
pub(super) fn check_udp(port: u16) -> anyhow::Result<SocketAddr> {
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    UdpSocket::bind(address).map(|_| address).map_err(|error| bind_error(&error, address, REMEDY))
}
