//! A UDP port that is read a batch at a time.
//!
//! Without root, Linux usually grants a socket 208 KiB, which a burst fills in milliseconds. The
//! limit is for each socket, though. So many then share the port, the kernel distributes the
//! datagrams at random, and `merge` restores their order.

#[cfg(target_os = "linux")]
mod linux;
mod merge;
#[cfg(any(test, not(target_os = "linux")))]
mod portable;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::Context;
use epochring_protocol::status::Books;
use epochring_runtime::clock::Instant;
use epochring_runtime::log::Sampler;
use rustix::event::{PollFd, PollFlags, poll};
use socket2::{Domain, SockRef, Type};
use tokio_util::sync::CancellationToken;

#[cfg(target_os = "linux")]
use self::linux as system;
use self::merge::Merge;
#[cfg(not(target_os = "linux"))]
use self::portable as system;
use crate::senders::Senders;

const BATCH_DATAGRAMS_MAX: usize = 64;

/// A smaller buffer is made up for with more sockets, up to this many and this much in all.
const SMALL_BUFFER_BYTES: u64 = 2 << 20;
const SOCKETS_MAX: usize = 64;
const SMALL_BUFFERS_BYTES_MAX: u64 = 16 << 20;

/// More than a small buffer holds, so that a flood cannot keep a round at one socket.
const BATCHES_PER_SOCKET_MAX: usize = 128;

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

#[derive(Debug, Clone, Copy)]
struct Arrival {
    length: usize,
    sender: SocketAddr,
    /// By the kernel, where that is asked for.
    time: Duration,
    /// It is a broadcast that the port's first socket gets too, or its sender is not in `--allow`.
    is_ignored: bool,
}

/// The datagrams of one receive.
pub struct Batch {
    slots: Vec<u8>,
    filled: Vec<Arrival>,
}

impl Batch {
    fn new() -> Self {
        Self { slots: vec![0; BATCH_DATAGRAMS_MAX * SLOT_BYTES], filled: Vec::new() }
    }

    fn arrivals(&self) -> impl Iterator<Item = (&[u8], &Arrival)> {
        let all = self.slots.chunks(SLOT_BYTES).zip(&self.filled);
        all.map(|(slot, arrival)| (&slot[..arrival.length], arrival))
    }

    pub fn datagrams(&self) -> impl Iterator<Item = (&[u8], SocketAddr)> {
        let wanted = self.arrivals().filter(|(_, arrival)| !arrival.is_ignored);
        wanted.map(|(bytes, arrival)| (bytes, arrival.sender))
    }
}

/// One thread's part of a port.
pub struct Socket {
    sockets: Vec<UdpSocket>,
    merge: Merge,
    address: SocketAddr,
    buffer_bytes: u64,
    senders: Senders,
    losses: Losses,
}

#[derive(Default)]
struct Losses {
    /// The kernel's count of drops, when it was last read.
    drops_seen: u32,
    drop_warnings: Sampler,
    /// Datagrams from senders that are not allowed, since the last count.
    not_allowed: u64,
    not_allowed_warnings: Sampler,
}

/// Datagrams that were never parsed.
#[derive(Debug, Clone, Copy)]
pub struct Unread {
    dropped: u64,
    not_allowed: u64,
}

impl Unread {
    /// Adds them to the books.
    pub fn count(self, books: &mut Books) {
        books.received += self.dropped + self.not_allowed;
        books.dropped.add("kernel_buffer_full", self.dropped);
        books.dropped_datagrams += self.dropped;
        books.rejected.add("sender_not_allowed", self.not_allowed);
    }
}

impl Socket {
    pub fn bind(
        address: SocketAddr,
        wanted_buffer_bytes: u64,
        senders: &Senders,
    ) -> io::Result<Self> {
        let wanted = wanted_buffer_bytes.min(i32::MAX as u64 / 2) as usize;
        let (socket, granted) = open(address, wanted, false)?;
        if granted < wanted {
            tracing::info!(
                "a socket's receive buffer is {granted} bytes, not the {wanted} asked for; to ride \
                 out longer bursts, raise the sysctl {}",
                system::BUFFER_SYSCTL
            );
        }
        let (address, sockets) = (socket.local_addr()?, vec![socket]);
        let (buffer_bytes, senders) = (granted as u64, senders.clone());
        let (merge, losses) = Default::default();
        Ok(Self { sockets, merge, address, buffer_bytes, senders, losses })
    }

    /// The port in parts for so many threads. The kernel keeps each sender with one. Only Linux
    /// shares datagrams out, so elsewhere it stays whole.
    pub fn shared(self, threads: usize) -> io::Result<Vec<Self>> {
        let Self { mut sockets, address, buffer_bytes, senders, .. } = self;
        let threads = if cfg!(target_os = "linux") { threads } else { 1 };
        let wanted = (SMALL_BUFFERS_BYTES_MAX / buffer_bytes.max(1)) as usize;
        let mut each = match buffer_bytes < SMALL_BUFFER_BYTES && cfg!(target_os = "linux") {
            true => wanted.min(SOCKETS_MAX.div_ceil(threads)),
            false => 1,
        };
        if threads * each > 1 {
            // Set only now, so that the first bind could not land on a port that others share.
            SockRef::from(&sockets[0]).set_reuse_port(true)?;
        }
        while sockets.len() < threads * each {
            sockets.push(open(address, buffer_bytes as usize, true)?.0);
        }
        if each > 1
            && let Err(error) = system::distribute_randomly(&sockets, threads)
        {
            tracing::warn!(
                "the receive buffer stays small, since sockets cannot share it: {error}"
            );
            each = 1;
            sockets.truncate(threads);
        }
        let mut sockets = sockets.into_iter();
        let part = |_| {
            let sockets = sockets.by_ref().take(each).collect();
            let (merge, losses) = Default::default();
            Self { sockets, merge, address, buffer_bytes, senders: senders.clone(), losses }
        };
        Ok((0..threads).map(part).collect())
    }

    /// How many of the kernel's sockets it reads.
    pub fn count(&self) -> usize {
        self.sockets.len()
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
        let time_to_fill = (self.buffer_bytes * self.count() as u64) as f64 / LINK_BYTES_PER_SECOND;
        let nap = NAP_MAX.min(Duration::from_secs_f64(time_to_fill / 2.0));
        let mut batch = Batch::new();
        let mut step = |socket: &mut Self| {
            socket.receive(&mut batch).context("cannot receive")?;
            socket.ignore_not_allowed(&mut batch);
            anyhow::Ok((batch.filled.len(), take(socket, &batch)?))
        };
        while !stop.is_cancelled() {
            match step(self)? {
                (0, next_call_in) if self.merge.is_empty() => {
                    _ = self.wait(WAIT_MAX.min(next_call_in))?
                }
                (BATCH_DATAGRAMS_MAX, _) => {}
                _ => std::thread::sleep(nap),
            }
        }
        // Once it is connected to itself, it refuses datagrams as a closed port would, and runs
        // dry. One that stays open under a flood might not.
        let closed = self.sockets.iter().try_for_each(|socket| socket.connect(self.address));
        let deadline = closed.err().map(|error| {
            tracing::warn!("datagrams may still arrive while the socket is drained: {error}");
            Instant::now() + DRAIN_MAX
        });
        while (step(self)?.0 > 0 || !self.merge.is_empty())
            && deadline.is_none_or(|end| Instant::now() < end)
        {}
        Ok(())
    }

    /// Fills `batch` with what is waiting, which may be nothing.
    fn receive(&mut self, batch: &mut Batch) -> io::Result<()> {
        if let [socket] = &self.sockets[..] {
            return receive(socket, batch);
        }
        if self.merge.needs_a_round() {
            for place in self.wait(Duration::ZERO)? {
                for _ in 0..BATCHES_PER_SOCKET_MAX {
                    receive(&self.sockets[place], batch)?;
                    self.merge.add(batch);
                    if batch.filled.len() < BATCH_DATAGRAMS_MAX {
                        break;
                    }
                }
            }
            self.merge.end_round();
        }
        self.merge.fill(batch);
        Ok(())
    }

    fn ignore_not_allowed(&mut self, batch: &mut Batch) {
        for Arrival { sender, is_ignored, .. } in &mut batch.filled {
            if !*is_ignored && !self.senders.includes(*sender) {
                *is_ignored = true;
                self.losses.not_allowed += 1;
                if self.losses.not_allowed_warnings.is_due() {
                    tracing::warn!("{} sends datagrams, and is not in --allow", sender.ip());
                }
            }
        }
    }

    /// Waits until a datagram comes or the time is up. Returns the places of the sockets with one.
    fn wait(&self, timeout: Duration) -> io::Result<Vec<usize>> {
        let timeout = timeout.try_into().map_err(io::Error::other)?;
        let mut polled =
            Vec::from_iter(self.sockets.iter().map(|it| PollFd::new(it, PollFlags::IN)));
        match poll(&mut polled, Some(&timeout)) {
            Ok(_) => Ok((0..polled.len()).filter(|at| !polled[*at].revents().is_empty()).collect()),
            Err(rustix::io::Errno::INTR) => Ok((0..polled.len()).collect()),
            Err(error) => Err(error.into()),
        }
    }

    /// The datagrams that were never parsed, since the last call.
    pub fn unread(&mut self) -> anyhow::Result<Unread> {
        let add = |sum: u32, socket| system::drops(socket).map(|drops| sum.wrapping_add(drops));
        let total = self.sockets.iter().try_fold(0, add);
        let total = total.context("cannot read the socket's count of drops")?;
        let drops = total.wrapping_sub(std::mem::replace(&mut self.losses.drops_seen, total));
        if drops > 0 && self.losses.drop_warnings.is_due() {
            tracing::error!(
                "the kernel dropped {drops} datagrams, each of which may have held many events, \
                 since the receive buffer of {} bytes was full; --receive-buffer and the sysctl {} \
                 set its size",
                self.buffer_bytes * self.count() as u64,
                system::BUFFER_SYSCTL
            );
        }
        let not_allowed = std::mem::take(&mut self.losses.not_allowed);
        Ok(Unread { dropped: drops.into(), not_allowed })
    }
}

/// Also returns the size of the buffer that was granted.
fn open(
    address: SocketAddr,
    buffer_bytes: usize,
    shares_port: bool,
) -> io::Result<(UdpSocket, usize)> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if shares_port {
        socket.set_reuse_port(true)?;
        system::detect_broadcasts(&socket, address)?;
    }
    let granted = system::grow_buffer(&socket, buffer_bytes)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok((socket.into(), granted))
}

fn receive(socket: &UdpSocket, batch: &mut Batch) -> io::Result<()> {
    use io::ErrorKind::{Interrupted, WouldBlock};
    batch.filled.clear();
    match system::receive(socket, batch) {
        Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => Ok(()),
        outcome => outcome,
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
                receive(&socket.sockets[0], &mut batch).unwrap();
                assert!(batch.datagrams().all(|(_, from)| from == sender.local_addr().unwrap()));
                received.extend(batch.datagrams().map(|(datagram, _)| datagram.to_vec()));
            }
            assert_eq!(received, sent);
        }
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_broadcast_is_taken_once_however_many_sockets_share_the_port() {
        let everywhere = ([0, 0, 0, 0], 0).into();
        let socket = Socket::bind(everywhere, 100_000, &Senders::default()).unwrap();
        let mut socket = socket.shared(1).unwrap().remove(0);
        let (sender, stop) = (UdpSocket::bind("127.0.0.1:0").unwrap(), CancellationToken::new());
        sender.set_broadcast(true).unwrap();
        for host in ["127.255.255.255", "127.0.0.2"] {
            sender.send_to(host.as_bytes(), (host, socket.address().port())).unwrap();
        }
        let mut received = Vec::new();
        let take = |_: &mut Socket, batch: &Batch| {
            received.extend(batch.datagrams().map(|(datagram, _)| datagram.to_vec()));
            if received.len() >= 2 {
                stop.cancel();
            }
            Ok(Duration::ZERO)
        };
        socket.serve(&stop, take).unwrap();
        received.sort();
        assert_eq!(received, [&b"127.0.0.2"[..], b"127.255.255.255"]);
        assert_eq!(socket.count(), SOCKETS_MAX);
    }
}
