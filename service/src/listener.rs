//! A TCP port, with a bound on its connections.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::anyhow;
use epochring_runtime::log::Sampler;
use epochring_runtime::{clock, lock};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::gate::{Gate, is_loopback};
use crate::stream::Stream;

/// It takes this many addresses to fill a port.
const ADDRESSES_TO_FILL: u32 = 4;

/// `accept` usually fails for lack of file descriptors, and only waiting helps.
const FAILURE_PAUSE: Duration = Duration::from_millis(250);

/// Some systems refuse to set no limit at all.
const OPEN_FILES_MAX: u64 = 1 << 20;

/// Connections over its limit wait in the kernel's queue, and those over an address's are closed.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    gate: Gate,
    slots: Arc<Semaphore>,
    open_by_address: Arc<Mutex<HashMap<IpAddr, u32>>>,
    warnings: Sampler,
}

/// Counts a connection against the limits until it is dropped.
pub(crate) struct Slot {
    _permit: OwnedSemaphorePermit,
    address: IpAddr,
    open_by_address: Arc<Mutex<HashMap<IpAddr, u32>>>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut open = lock(&self.open_by_address);
        match open.get_mut(&self.address) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = open.remove(&self.address),
        }
    }
}

impl Listener {
    /// Listens for callers that show tokens, or says which `flag` moves the address.
    pub async fn bind(address: SocketAddr, flag: &str, gate: &Gate) -> anyhow::Result<Self> {
        gate.check_address(address, flag)?;
        if gate.has_tokens() && !gate.has_tls() && !is_loopback(address) {
            tracing::warn!("tokens reach {address} as plain text; --tls-cert prevents that");
        }
        Self::bind_anywhere(address, flag, gate).await
    }

    /// For a port whose owner has a rule of its own for who may connect.
    pub async fn bind_anywhere(
        address: SocketAddr,
        flag: &str,
        gate: &Gate,
    ) -> anyhow::Result<Self> {
        raise_open_files();
        let socket = TcpListener::bind(address).await;
        let socket = socket.map_err(|error| bind_error(&error, address, flag))?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            gate: gate.clone(),
            slots: Arc::new(Semaphore::new(gate.flags().connection_limit.get() as usize)),
            open_by_address: Arc::default(),
            warnings: Sampler::default(),
        })
    }

    /// With the port that it got, if any was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its URL, if it serves HTTP.
    pub fn url(&self) -> String {
        self.gate.url(self.address)
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    /// For what the kernel has queued when the daemon stops.
    pub fn socket(&self) -> &TcpListener {
        &self.socket
    }

    /// The next connection, on which nothing has been read. Safe to drop.
    pub async fn accept(&self) -> Stream {
        loop {
            if self.slots.available_permits() == 0 {
                self.warn("it has all the connections that --connection-limit allows");
            }
            let permit = self.slots.clone().acquire_owned().await.expect("it is never closed");
            match self.socket.accept().await {
                Ok((socket, peer)) => match self.admit(socket, peer, permit) {
                    Ok(stream) => return stream,
                    Err(error) => self.warn(format_args!("closed on {peer}: {error}")),
                },
                Err(error) => {
                    self.warn(format_args!("cannot accept a connection: {error}"));
                    clock::sleep(FAILURE_PAUSE).await;
                }
            }
        }
    }

    fn admit(
        &self,
        socket: TcpStream,
        peer: SocketAddr,
        permit: OwnedSemaphorePermit,
    ) -> io::Result<Stream> {
        socket.set_nodelay(true)?;
        let share = self.gate.flags().connection_limit.get().div_ceil(ADDRESSES_TO_FILL);
        let mut open = lock(&self.open_by_address);
        let count = open.entry(peer.ip()).or_default();
        if *count >= share && !is_loopback(peer) {
            return Err(io::Error::other("that address has its share of --connection-limit"));
        }
        *count += 1;
        drop(open);
        let open_by_address = self.open_by_address.clone();
        let slot = Slot { _permit: permit, address: peer.ip(), open_by_address };
        Ok(Stream::new(socket, peer, slot, self.gate.flags().client_timeout))
    }

    fn warn(&self, text: impl std::fmt::Display) {
        if self.warnings.is_due() {
            tracing::warn!("{}: {text}", self.address);
        }
    }
}

/// The usual soft limit is below one port's connections, which would leave none for the disk.
fn raise_open_files() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(OPEN_FILES_MAX).min(OPEN_FILES_MAX);
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}

/// One line that says why `address` could not be bound, and which `flag` moves it.
pub fn bind_error(error: &io::Error, address: SocketAddr, flag: &str) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow!("{address} is in use; stop what listens there, or move away with {flag}")
        }
        _ => anyhow!("cannot listen on {address}: {error}; pick another address with {flag}"),
    }
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// The `host:port` by which others reach a socket of ours.
pub fn reachable(bound: SocketAddr) -> String {
    match bound.ip().is_unspecified() {
        true => format!("{}:{}", host_name(), bound.port()),
        false => bound.to_string(),
    }
}
