use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::Path;

use epochring_protocol::status::{Books, RelocatorStatus};
use serde_json::Value;

use super::{Running, epochring, eventually, http, status};

/// Fits the smallest receive buffer that a system grants by default.
const UNCONFIRMED_BYTES_MAX: usize = 48 << 10;
const DATAGRAM_OVERHEAD_BYTES: usize = 1 << 10;

/// Where a relocator listens.
pub struct Relocator {
    pub udp: String,
    pub http: String,
}

impl Relocator {
    /// Starts one separately from any `up`, and returns once it listens.
    pub async fn start(dir: &Path, cluster: &str, flags: &[&str]) -> (Running, Self) {
        Self::start_with(dir, cluster, flags, &[]).await
    }

    pub async fn start_with(
        dir: &Path,
        cluster: &str,
        flags: &[&str],
        env: &[(&str, &str)],
    ) -> (Running, Self) {
        let mut command =
            epochring(&[&["relocator", "--stop-with-stdin", "--cluster", cluster], flags].concat());
        command.envs(
            ["EPOCHRING_RELOCATOR_UDP", "EPOCHRING_RELOCATOR_HTTP"]
                .map(|name| (name, "127.0.0.1:0")),
        );
        command.envs(env.iter().copied());
        let log = dir.with_extension("log");
        let process =
            Running::start(command.arg("--dir").arg(dir).stderr(File::create(&log).unwrap()));
        let relocator = eventually("the relocator says where it listens", async || {
            let log = fs::read_to_string(&log).unwrap();
            let (udp, rest) =
                log.split_once("udp://")?.1.split_once(", over TCP there too, and on ")?;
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

    /// Posts to `/v1/events`. Returns the status and the reply, or `None` if no answer came.
    pub async fn try_post(
        &self,
        query: &str,
        key: Option<&str>,
        body: impl Into<Vec<u8>>,
    ) -> Option<(u16, Value)> {
        let mut request = http().post(format!("{}/v1/events?{query}", self.http)).body(body.into());
        if let Some(key) = key {
            request = request.header("Idempotency-Key", key);
        }
        let response = request.send().await.ok()?;
        let status = response.status().as_u16();
        assert_eq!(response.headers().contains_key("retry-after"), matches!(status, 429 | 503));
        Some((status, response.json().await.ok()?))
    }

    pub async fn post(&self, query: &str, body: impl Into<Vec<u8>>) -> (u16, Value) {
        self.try_post(query, None, body).await.unwrap()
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
