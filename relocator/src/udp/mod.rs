//! A UDP socket that is read a batch at a time.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(any(test, not(target_os = "linux")))]
mod portable;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Context;
use epochring_service::log::Sampler;
use rustix::event::{PollFd, PollFlags, poll};
use socket2::{Domain, SockRef, Type};
use tokio_util::sync::CancellationToken;

#[cfg(target_os = "linux")]
use self::linux as system;
#[cfg(not(target_os = "linux"))]
use self::portable as system;
use crate::senders::Senders;

const BATCH_DATAGRAMS_MAX: usize = 64;

/// How soon an idle reader notices that it should stop.
const WAIT_MAX: Duration = Duration::from_millis(100);

/// Waking for each datagram costs more than handling it, so a reader that has caught up naps
/// while a batch gathers. The nap is too short for a 10 Gbit/s link to fill the buffer.
const NAP_MAX: Duration = Duration::from_millis(2);
const LINK_BYTES_PER_SECOND: f64 = 1.25e9;

const DRAIN_MAX: Duration = Duration::from_secs(5);

/// Holds the largest datagram. It is not a power of two, so that the starts of the slots do not
/// compete for one cache set.
const SLOT_BYTES: usize = 65_536 + 1_088;

/// The datagrams of one receive.
pub(crate) struct Batch {
    slots: Vec<u8>,
    /// The length and the sender of each.
    filled: Vec<(usize, SocketAddr)>,
    /// A bit for each that its sender may not send.
    strays: u64,
}

const _: () = assert!(BATCH_DATAGRAMS_MAX <= u64::BITS as usize);

impl Batch {
    fn new() -> Self {
        Self { slots: vec![0; BATCH_DATAGRAMS_MAX * SLOT_BYTES], filled: Vec::new(), strays: 0 }
    }

    pub fn datagrams(&self) -> impl Iterator<Item = (&[u8], SocketAddr)> {
        let all = self.slots.chunks(SLOT_BYTES).zip(&self.filled).enumerate();
        all.filter(|(place, _)| self.strays & 1 << place == 0)
            .map(|(_, (slot, &(length, sender)))| (&slot[..length], sender))
    }
}

pub(crate) struct Socket {
    socket: UdpSocket,
    address: SocketAddr,
    buffer_bytes: u64,
    drops_seen: u32,
    drops: Sampler,
    senders: Senders,
    /// Datagrams from others than those, since the last count.
    strays: u64,
    stray_warnings: Sampler,
}

/// Datagrams that were never looked into.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Unread {
    pub dropped: u64,
    pub strays: u64,
}

impl Socket {
    pub fn bind(
        address: SocketAddr,
        wanted_buffer_bytes: u64,
        senders: &Senders,
    ) -> io::Result<Self> {
        Self::open(address, wanted_buffer_bytes, senders, false)
    }

    /// This socket and more on its port, `count` in all. The kernel keeps each sender with one.
    /// Only Linux shares datagrams out, so elsewhere it stays alone.
    pub fn shared(self, count: usize) -> io::Result<Vec<Self>> {
        if count == 1 || !cfg!(target_os = "linux") {
            return Ok(vec![self]);
        }
        // Set only now, so that the first bind could not land on a port that others share.
        SockRef::from(&self.socket).set_reuse_port(true)?;
        let (address, buffer_bytes, senders) =
            (self.address, self.buffer_bytes, self.senders.clone());
        let others = (1..count).map(|_| Self::open(address, buffer_bytes, &senders, true));
        [Ok(self)].into_iter().chain(others).collect()
    }

    fn open(
        address: SocketAddr,
        wanted_buffer_bytes: u64,
        senders: &Senders,
        is_shared: bool,
    ) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_reuse_port(is_shared)?;
        let wanted = wanted_buffer_bytes.min(i32::MAX as u64 / 2) as usize;
        let granted = system::grow_buffer(&socket, wanted)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        if granted < wanted {
            tracing::info!(
                "the receive buffer is {granted} bytes, not the {wanted} asked for; to ride out \
                 longer bursts, raise the sysctl {}",
                system::BUFFER_SYSCTL
            );
        }
        let socket = UdpSocket::from(socket);
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            buffer_bytes: granted as u64,
            drops_seen: 0,
            drops: Sampler::default(),
            senders: senders.clone(),
            strays: 0,
            stray_warnings: Sampler::default(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn buffer_bytes(&self) -> u64 {
        self.buffer_bytes
    }

    /// Hands each batch to `take` until `stop`, and then those that were waiting. A batch may be
    /// empty: `take` returns the longest time until it wants its next call.
    pub fn serve(
        &mut self,
        stop: &CancellationToken,
        mut take: impl FnMut(&mut Self, &Batch) -> anyhow::Result<Duration>,
    ) -> anyhow::Result<()> {
        let time_to_fill = self.buffer_bytes as f64 / LINK_BYTES_PER_SECOND;
        let nap = NAP_MAX.min(Duration::from_secs_f64(time_to_fill / 2.0));
        let mut batch = Batch::new();
        let mut step = |socket: &mut Self| {
            socket.receive(&mut batch).context("cannot receive")?;
            socket.mark_strays(&mut batch);
            anyhow::Ok((batch.filled.len(), take(socket, &batch)?))
        };
        while !stop.is_cancelled() {
            match step(self)? {
                (0, patience) => self.wait(WAIT_MAX.min(patience))?,
                (BATCH_DATAGRAMS_MAX, _) => {}
                _ => std::thread::sleep(nap),
            }
        }
        // Once it is connected to itself, it refuses datagrams as a closed port would, and runs
        // dry. One that stays open under a flood might not.
        let deadline = self.socket.connect(self.address).err().map(|error| {
            tracing::warn!("datagrams may still arrive while the socket is drained: {error}");
            Instant::now() + DRAIN_MAX
        });
        while step(self)?.0 > 0 && deadline.is_none_or(|end| Instant::now() < end) {}
        Ok(())
    }

    /// Fills `batch` with what is waiting, which may be nothing.
    fn receive(&self, batch: &mut Batch) -> io::Result<()> {
        batch.filled.clear();
        match system::receive(&self.socket, batch) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
                ) =>
            {
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn mark_strays(&mut self, batch: &mut Batch) {
        batch.strays = 0;
        for (place, &(_, sender)) in batch.filled.iter().enumerate() {
            if !self.senders.includes(sender) {
                (batch.strays, self.strays) = (batch.strays | 1 << place, self.strays + 1);
                if self.stray_warnings.is_due() {
                    tracing::warn!("{} sends datagrams, and is not in --allow", sender.ip());
                }
            }
        }
    }

    /// Waits until a datagram comes or the time is up.
    fn wait(&self, timeout: Duration) -> io::Result<()> {
        let timeout = timeout.try_into().map_err(io::Error::other)?;
        match poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], Some(&timeout)) {
            Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Since the last call.
    pub fn unread(&mut self) -> anyhow::Result<Unread> {
        let total =
            system::drops(&self.socket).context("cannot read the socket's count of drops")?;
        let drops = total.wrapping_sub(std::mem::replace(&mut self.drops_seen, total));
        if drops > 0 && self.drops.is_due() {
            tracing::error!(
                "the kernel dropped {drops} datagrams, since the receive buffer of {} bytes was \
                 full; --receive-buffer and the sysctl {} set its size",
                self.buffer_bytes,
                system::BUFFER_SYSCTL
            );
        }
        Ok(Unread { dropped: drops.into(), strays: std::mem::take(&mut self.strays) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_paths_receive_whole_datagrams_in_order() {
        let sent = [vec![1; 9000], vec![], vec![3; 10]];
        for receive in [system::receive, portable::receive] {
            let socket =
                Socket::bind(([127, 0, 0, 1], 0).into(), 1 << 20, &Senders::default()).unwrap();
            let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
            sent.iter()
                .for_each(|datagram| _ = sender.send_to(datagram, socket.address()).unwrap());
            let mut received = Vec::new();
            while received.len() < sent.len() {
                let mut batch = Batch::new();
                socket.wait(Duration::from_secs(30)).unwrap();
                receive(&socket.socket, &mut batch).unwrap();
                assert!(batch.datagrams().all(|(_, from)| from == sender.local_addr().unwrap()));
                received.extend(batch.datagrams().map(|(datagram, _)| datagram.to_vec()));
            }
            assert_eq!(received, sent);
        }
    }
}
