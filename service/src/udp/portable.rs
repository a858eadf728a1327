//! Receiving without Linux's own calls: one datagram at a time, and no count of drops.
#![cfg_attr(
    target_os = "linux",
    allow(dead_code, reason = "on Linux it is built only to be tested")
)]

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use super::{Arrival, Batch, SLOT_BYTES};

pub(super) const BUFFER_SYSCTL: &str = "kern.ipc.maxsockbuf";

/// These systems refuse a size over their limit, where Linux rounds it down.
pub(super) fn grow_buffer(socket: &socket2::Socket, mut bytes: usize) -> io::Result<usize> {
    while bytes > 0 && socket.set_recv_buffer_size(bytes).is_err() {
        bytes /= 2;
    }
    socket.recv_buffer_size()
}

pub(super) fn receive(socket: &UdpSocket, batch: &mut Batch) -> io::Result<()> {
    for slot in batch.slots.chunks_mut(SLOT_BYTES) {
        match socket.recv_from(slot) {
            Ok((length, sender)) => {
                let time = Duration::ZERO;
                batch.filled.push(Arrival { length, sender, time, is_ignored: false });
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

pub(super) fn drops(_socket: &UdpSocket) -> io::Result<u32> {
    Ok(0)
}

pub(super) fn detect_broadcasts(_: &socket2::Socket, _: SocketAddr) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(super) fn distribute_randomly(_: &[UdpSocket], _threads: usize) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
