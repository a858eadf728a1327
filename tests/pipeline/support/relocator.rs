use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::Path;

use epochring_relocator::{Books, RelocatorStatus};

use super::{Running, epochring, eventually, status};

/// Fits the smallest receive buffer that a system grants by default.
const UNCONFIRMED_BYTES_MAX: usize = 48 << 10;
const DATAGRAM_OVERHEAD_BYTES: usize = 1 << 10;

/// Where a relocator listens.
pub struct Relocator {
    pub udp: String,
    pub http: String,
}

impl Relocator {
    /// Starts one apart from any `up`, and returns once it listens.
    pub async fn start(dir: &Path, cluster: &str, flags: &[&str]) -> (Running, Self) {
        Self::start_with(dir, cluster, flags, &[]).await
    }

    pub async fn start_with(
        dir: &Path,
        cluster: &str,
        flags: &[&str],
        env: &[(&str, &str)],
    ) -> (Running, Self) {
        let listen = ["relocator", "--stop-with-stdin", "--udp=127.0.0.1:0", "--http=127.0.0.1:0"];
        let mut command = epochring(&[&listen[..], &["--cluster", cluster], flags].concat());
        command.envs(env.iter().copied());
        let log = dir.with_extension("log");
        let process =
            Running::start(command.arg("--dir").arg(dir).stderr(File::create(&log).unwrap()));
        let relocator = eventually("the relocator says where it listens", async || {
            let log = fs::read_to_string(&log).unwrap();
            let (udp, rest) = log.split_once("udp://")?.1.split_once(", with status on ")?;
            Some(Self { udp: udp.into(), http: rest.split_once('\n')?.0.into() })
        });
        (process, relocator.await)
    }

    /// Its status, whose books must balance whenever anyone looks.
    pub async fn status(&self) -> RelocatorStatus {
        let json = eventually("the relocator answers", async || status(&self.http).await).await;
        let status: RelocatorStatus = serde_json::from_value(json).unwrap();
        let Books { received, stored, pending, rejected, dropped, .. } = &status.books;
        assert_eq!(*received, stored + pending + rejected.total() + dropped.total());
        status
    }

    pub async fn until(
        &self,
        what: &str,
        holds: impl Fn(&RelocatorStatus) -> bool,
    ) -> RelocatorStatus {
        eventually(what, async || Some(self.status().await).filter(&holds)).await
    }

    /// Sends without looking back.
    pub fn fire(&self, datagrams: &[impl AsRef<[u8]>]) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        for datagram in datagrams {
            socket.send_to(datagram.as_ref(), &self.udp).unwrap();
        }
    }

    /// Sends datagrams of one item each, no faster than they are received.
    pub async fn send(&self, mut datagrams: &[impl AsRef<[u8]>]) {
        let mut expected = self.status().await.books.received;
        while !datagrams.is_empty() {
            let mut bytes = 0;
            let fitting = datagrams.iter().take_while(|datagram| {
                bytes += datagram.as_ref().len() + DATAGRAM_OVERHEAD_BYTES;
                bytes <= UNCONFIRMED_BYTES_MAX
            });
            let burst = datagrams.split_off(..fitting.count().max(1)).unwrap();
            self.fire(burst);
            expected += burst.len() as u64;
            self.until("they are received", |status| status.books.received >= expected).await;
        }
    }

    /// Waits until `received` items have come and none is pending.
    pub async fn settled(&self, received: u64) -> Books {
        let is_settled = |status: &RelocatorStatus| {
            status.books.received >= received && status.books.pending == 0
        };
        self.until("all is stored", is_settled).await.books
    }

    /// Sends, and waits until all is stored.
    pub async fn store(&self, datagrams: &[impl AsRef<[u8]>]) -> Books {
        self.send(datagrams).await;
        self.settled(0).await
    }
}
