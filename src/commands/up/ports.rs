//! Ports that `up` picks for its children.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use epochring_service::http::bind_error;
use socket2::{Domain, Socket, Type};

const REMEDY: &str = "--free-ports";
const FREE_PORT_ATTEMPTS: usize = 20;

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

/// Reserves a port that is free for UDP too, since the relocator takes both on one.
pub(super) fn reserve_with_udp(port: u16) -> anyhow::Result<Port> {
    let mut attempts = if port == 0 { FREE_PORT_ATTEMPTS } else { 1 };
    loop {
        let reserved = Port::reserve(port)?;
        attempts -= 1;
        match UdpSocket::bind(reserved.address) {
            Ok(_) => return Ok(reserved),
            Err(_) if attempts > 0 => {}
            Err(error) => return Err(bind_error(&error, reserved.address, REMEDY)),
        }
    }
}
