//! Ports that `up` picks for its children.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use epochring_service::gate::GateFlags;
use epochring_service::listener::{bind_error, host_name};
use socket2::{Domain, Socket, Type};

const FLAG_TO_SUGGEST: &str = "--free-ports";
const FREE_PORT_ATTEMPTS: usize = 20;

/// Where some children listen, and with which settings.
pub(super) struct Interface {
    ip: IpAddr,
    /// As others write it in a URL.
    pub host: String,
    pub gate: GateFlags,
}

/// A TCP port for a child, which keeps it across restarts.
///
/// On Linux, a socket that is bound and not listening keeps the port from being handed out at
/// random, and still lets the child listen on it.
#[derive(Debug)]
pub(super) struct Port {
    pub address: SocketAddr,
    /// The `host:port` that others use.
    pub advertised: String,
    has_tls: bool,
    _reservation: Option<Socket>,
}

impl Port {
    pub fn url(&self) -> String {
        format!("{}://{}", if self.has_tls { "https" } else { "http" }, self.advertised)
    }
}

impl Interface {
    pub fn public(ip: IpAddr, host: Option<&str>, gate: &GateFlags) -> Self {
        let host = host.map(String::from).unwrap_or_else(|| match ip {
            _ if ip.is_unspecified() => host_name(),
            IpAddr::V4(ip) => ip.to_string(),
            IpAddr::V6(ip) => format!("[{ip}]"),
        });
        Self { ip, host, gate: gate.clone() }
    }

    /// For those that only their siblings call.
    pub fn private(gate: &GateFlags) -> Self {
        Self::public(Ipv4Addr::LOCALHOST.into(), None, &gate.without_tls())
    }

    /// Reserves `port`, or any free one for zero.
    pub fn reserve(&self, port: u16) -> anyhow::Result<Port> {
        let wanted = SocketAddr::new(self.ip, port);
        let reserve = || {
            let socket = Socket::new(Domain::for_address(wanted), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.bind(&wanted.into())?;
            let address = socket.local_addr()?.as_socket().unwrap_or(wanted);
            Ok(Port {
                address,
                advertised: format!("{}:{}", self.host, address.port()),
                has_tls: self.gate.tls_cert.is_some(),
                _reservation: cfg!(target_os = "linux").then_some(socket),
            })
        };
        reserve().map_err(|error| bind_error(&error, wanted, FLAG_TO_SUGGEST))
    }

    /// Reserves a port that is free for UDP too, since the relocator takes both on one.
    pub fn reserve_with_udp(&self, port: u16) -> anyhow::Result<Port> {
        let mut attempts = if port == 0 { FREE_PORT_ATTEMPTS } else { 1 };
        loop {
            let reserved = self.reserve(port)?;
            attempts -= 1;
            match UdpSocket::bind(reserved.address) {
                Ok(_) => return Ok(reserved),
                Err(_) if attempts > 0 => {}
                Err(error) => return Err(bind_error(&error, reserved.address, FLAG_TO_SUGGEST)),
            }
        }
    }
}
