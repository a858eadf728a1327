//! Linux's calls for a busy UDP socket.
#![allow(unsafe_code, reason = "system calls that neither std nor socket2 wraps")]

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use super::{BATCH_DATAGRAMS_MAX, Batch, SLOT_BYTES};

const NAME_BYTES: usize = size_of::<libc::sockaddr_in6>();

pub(super) const BUFFER_SYSCTL: &str = "net.core.rmem_max";

/// Asks for a buffer, past the system's limit if this process is privileged, and returns the size
/// that was granted.
pub(super) fn grow_buffer(socket: &socket2::Socket, bytes: usize) -> io::Result<usize> {
    let size = bytes as libc::c_int;
    // SAFETY: the pointer and the length describe `size`, which outlives the call.
    let forced = unsafe {
        let (value, length) = ((&raw const size).cast(), size_of_val(&size) as libc::socklen_t);
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, value, length)
    };
    if forced != 0 {
        socket.set_recv_buffer_size(bytes)?;
    }
    // The kernel reports double, the other half being for its own bookkeeping.
    Ok(socket.recv_buffer_size()? / 2)
}

pub(super) fn receive(socket: &UdpSocket, batch: &mut Batch) -> io::Result<()> {
    let mut slots = batch.slots.chunks_exact_mut(SLOT_BYTES);
    let mut vectors: [libc::iovec; BATCH_DATAGRAMS_MAX] = std::array::from_fn(|_| {
        let slot = slots.next().expect("a batch has a slot for each datagram");
        libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() }
    });
    // SAFETY: `mmsghdr` is integers and pointers, for which zero is valid.
    let mut messages: [libc::mmsghdr; BATCH_DATAGRAMS_MAX] = unsafe { std::mem::zeroed() };
    let mut names = [[0; NAME_BYTES]; BATCH_DATAGRAMS_MAX];
    for ((message, vector), name) in messages.iter_mut().zip(&mut vectors).zip(&mut names) {
        message.msg_hdr.msg_name = name.as_mut_ptr().cast();
        message.msg_hdr.msg_namelen = NAME_BYTES as libc::socklen_t;
        message.msg_hdr.msg_iov = vector;
        message.msg_hdr.msg_iovlen = 1;
    }
    // SAFETY: each message points at one name and one vector, and that at one slot. All outlive
    // the call.
    let count = unsafe {
        let (fd, no_timeout) = (socket.as_raw_fd(), std::ptr::null_mut());
        libc::recvmmsg(fd, messages.as_mut_ptr(), messages.len() as _, 0, no_timeout)
    };
    let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
    let filled = messages[..count].iter().zip(&names);
    batch.filled.extend(filled.map(|(message, name)| (message.msg_len as usize, address_of(name))));
    Ok(())
}

/// Reads a `sockaddr_in` or a `sockaddr_in6`. Both start with the family and the port.
fn address_of(name: &[u8; NAME_BYTES]) -> SocketAddr {
    let address = match *name {
        [f0, f1, _, _, a, b, c, d, ..] if u16::from_ne_bytes([f0, f1]) == libc::AF_INET as u16 => {
            Ipv4Addr::new(a, b, c, d).into()
        }
        [_, _, _, _, _, _, _, _, address @ .., _, _, _, _] => IpAddr::from(address),
    };
    SocketAddr::new(address, u16::from_be_bytes([name[2], name[3]]))
}

/// The socket's own count of dropped datagrams, which wraps around.
pub(super) fn drops(socket: &UdpSocket) -> io::Result<u32> {
    let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `info`.
    let outcome = unsafe {
        let value = info.as_mut_ptr().cast();
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, value, &mut length)
    };
    match outcome {
        0 => Ok(info[libc::SK_MEMINFO_DROPS as usize]),
        _ => Err(io::Error::last_os_error()),
    }
}
