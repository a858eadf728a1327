//! Linux's calls for a busy UDP socket.
#![allow(unsafe_code, reason = "system calls that neither std nor socket2 wraps")]

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::{Arrival, BATCH_DATAGRAMS_MAX, Batch, SLOT_BYTES};

const NAME_BYTES: usize = size_of::<libc::sockaddr_in6>();

/// Room for the time of arrival and the address that was sent to, aligned as their headers need.
type Control = [u64; 10];

pub(super) const BUFFER_SYSCTL: &str = "net.core.rmem_max";

/// Asks for a buffer, past the system's limit if this process is privileged, and returns the size
/// that was granted.
pub(super) fn grow_buffer(socket: &socket2::Socket, bytes: usize) -> io::Result<usize> {
    if set(socket, (libc::SOL_SOCKET, libc::SO_RCVBUFFORCE), &(bytes as libc::c_int)).is_err() {
        socket.set_recv_buffer_size(bytes)?;
    }
    // The kernel reports double, the other half being for its own bookkeeping.
    Ok(socket.recv_buffer_size()? / 2)
}

fn set<T>(socket: &impl AsRawFd, (level, name): (i32, i32), value: &T) -> io::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer and the length describe `value`, which outlives the call.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Every socket of a port gets each broadcast and multicast. All but the first must detect and
/// ignore them.
pub(super) fn detect_broadcasts(socket: &socket2::Socket, address: SocketAddr) -> io::Result<()> {
    if address.is_ipv6() {
        socket.set_multicast_all_v6(false)?;
    }
    set(socket, (libc::IPPROTO_IP, libc::IP_PKTINFO), &1)
}

/// Has the kernel pick a thread by a datagram's sender and one of its sockets at random, and note
/// the time. The sockets are all those of a port, in the order that they were bound in.
pub(super) fn distribute_randomly(sockets: &[UdpSocket], threads: usize) -> io::Result<()> {
    use libc::{BPF_ABS, BPF_ADD, BPF_ALU, BPF_LD, BPF_MISC, BPF_MOD, BPF_MUL, BPF_RET, BPF_X};
    /// The operand of a return that is the accumulator, and the move of that to the index.
    const BPF_A: u32 = 0x10;
    const BPF_TAX: u32 = 0;

    let (each, threads) = ((sockets.len() / threads) as u32, threads as u32);
    let step = |code: u32, k: u32| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let load = |field: i32| step(BPF_LD | BPF_ABS, (libc::SKF_AD_OFF + field) as u32);
    let mut steps = [
        load(libc::SKF_AD_RXHASH),
        step(BPF_ALU | BPF_MOD, threads),
        step(BPF_ALU | BPF_MUL, each),
        step(BPF_MISC | BPF_TAX, 0),
        load(libc::SKF_AD_RANDOM),
        step(BPF_ALU | BPF_MOD, each),
        step(BPF_ALU | BPF_ADD | BPF_X, 0),
        step(BPF_RET | BPF_A, 0),
    ];
    sockets.iter().try_for_each(|it| set(it, (libc::SOL_SOCKET, libc::SO_TIMESTAMPNS), &1))?;
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    set(&sockets[0], (libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF), &program)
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
    let mut controls = [Control::default(); BATCH_DATAGRAMS_MAX];
    let parts = vectors.iter_mut().zip(&mut names).zip(&mut controls);
    for (message, ((vector, name), control)) in messages.iter_mut().zip(parts) {
        message.msg_hdr.msg_control = control.as_mut_ptr().cast();
        message.msg_hdr.msg_controllen = size_of::<Control>() as _;
        message.msg_hdr.msg_name = name.as_mut_ptr().cast();
        message.msg_hdr.msg_namelen = NAME_BYTES as libc::socklen_t;
        message.msg_hdr.msg_iov = vector;
        message.msg_hdr.msg_iovlen = 1;
    }
    // SAFETY: each message points at one name, one control buffer and one vector, and that at one
    // slot. All outlive the call.
    let count = unsafe {
        let (fd, no_timeout) = (socket.as_raw_fd(), std::ptr::null_mut());
        libc::recvmmsg(fd, messages.as_mut_ptr(), messages.len() as _, 0, no_timeout)
    };
    let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
    for (message, name) in messages[..count].iter().zip(&names) {
        let (length, sender) = (message.msg_len as usize, address_of(name));
        let mut arrival = Arrival { length, sender, time: Duration::ZERO, is_ignored: false };
        // SAFETY: the kernel has filled the control buffer, which is still there, and these macros
        // keep within it. The level and the type say what each message holds.
        unsafe {
            let mut header = libc::CMSG_FIRSTHDR(&message.msg_hdr);
            while let Some(control) = header.as_ref() {
                let data = libc::CMSG_DATA(header);
                match (control.cmsg_level, control.cmsg_type) {
                    (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                        let time = data.cast::<libc::timespec>().read_unaligned();
                        arrival.time = Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
                    }
                    (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                        let to = data.cast::<libc::in_pktinfo>().read_unaligned();
                        let own = to.ipi_spec_dst.s_addr;
                        arrival.is_ignored = own != 0 && own != to.ipi_addr.s_addr;
                    }
                    _ => {}
                }
                header = libc::CMSG_NXTHDR(&message.msg_hdr, header);
            }
        }
        batch.filled.push(arrival);
    }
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
