//! A UDP socket that is read a batch at a time.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(any(test, not(target_os = "linux")))]
mod portable;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use socket2::{Domain, Type};

#[cfg(target_os = "linux")]
use self::linux as system;
#[cfg(not(target_os = "linux"))]
use self::portable as system;

pub(crate) const BATCH_DATAGRAMS_MAX: usize = 64;

/// Holds the largest datagram. It is not a power of two, so that the starts of the slots do not
/// compete for one cache set.
const SLOT_BYTES: usize = 65_536 + 1_088;

/// The datagrams of one receive.
pub(crate) struct Batch {
    slots: Vec<u8>,
    lengths: Vec<usize>,
}

impl Batch {
    pub fn new() -> Self {
        Self { slots: vec![0; BATCH_DATAGRAMS_MAX * SLOT_BYTES], lengths: Vec::new() }
    }

    pub fn datagrams(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.slots.chunks(SLOT_BYTES).zip(&self.lengths).map(|(slot, &length)| &slot[..length])
    }
}

pub(crate) struct Socket {
    socket: UdpSocket,
    address: SocketAddr,
    buffer_bytes: u64,
    drops_seen: u32,
}

impl Socket {
    pub fn bind(address: SocketAddr, wanted_buffer_bytes: u64) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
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
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn buffer_bytes(&self) -> u64 {
        self.buffer_bytes
    }

    /// Fills `batch` with what is waiting, which may be nothing.
    pub fn receive(&self, batch: &mut Batch) -> io::Result<()> {
        batch.lengths.clear();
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

    /// Waits until a datagram comes or the time is up.
    pub fn wait(&self, timeout: Duration) -> io::Result<()> {
        let timeout = timeout.try_into().map_err(io::Error::other)?;
        match poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], Some(&timeout)) {
            Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// The datagrams that the kernel has dropped since the last call.
    pub fn new_drops(&mut self) -> io::Result<u64> {
        let total = system::drops(&self.socket)?;
        Ok(total.wrapping_sub(std::mem::replace(&mut self.drops_seen, total)).into())
    }

    /// Refuses further datagrams as a closed port would, and keeps those that are waiting.
    pub fn close_intake(&self) -> io::Result<()> {
        self.socket.connect(self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_paths_receive_whole_datagrams_in_order() {
        let sent = [vec![1; 9000], vec![], vec![3; 10]];
        for receive in [system::receive, portable::receive] {
            let socket = Socket::bind(([127, 0, 0, 1], 0).into(), 1 << 20).unwrap();
            let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
            sent.iter()
                .for_each(|datagram| _ = sender.send_to(datagram, socket.address()).unwrap());
            let mut received = Vec::new();
            while received.len() < sent.len() {
                let mut batch = Batch::new();
                socket.wait(Duration::from_secs(30)).unwrap();
                receive(&socket.socket, &mut batch).unwrap();
                received.extend(batch.datagrams().map(<[u8]>::to_vec));
            }
            assert_eq!(received, sent);
        }
    }
}
