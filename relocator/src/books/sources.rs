//! How much each sender sends, for `cluster balance`.

use std::net::IpAddr;
use std::time::Duration;

use epochring_protocol::status::SourceRate;
use epochring_runtime::clock::Instant;
use foldhash::HashMap;

/// Rates are averaged over the last whole period and the current one.
const PERIOD: Duration = Duration::from_secs(60);

/// Beyond this many in one period, senders are counted together, with no address.
const SOURCES_MAX: usize = 16_384;

#[derive(Debug)]
struct Period {
    start: Instant,
    /// Events and bytes.
    counts: HashMap<Option<IpAddr>, (u64, u64)>,
}

impl Default for Period {
    fn default() -> Self {
        Self { start: Instant::now(), counts: HashMap::default() }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Sources {
    last: Period,
    current: Period,
}

impl Sources {
    #[inline]
    pub fn count(&mut self, address: Option<IpAddr>, events: u64, bytes: usize) {
        let counts = &mut self.current.counts;
        let address = address.map(|address| address.to_canonical());
        let address =
            address.filter(|_| counts.len() < SOURCES_MAX || counts.contains_key(&address));
        let counts = counts.entry(address).or_default();
        *counts = (counts.0 + events, counts.1 + bytes as u64);
    }

    /// Starts a new period if one is due. Call it about once a second.
    pub fn age(&mut self) {
        if self.current.start.elapsed() >= PERIOD {
            self.last = std::mem::take(&mut self.current);
        }
    }

    pub fn rates(&self) -> Vec<SourceRate> {
        let mut sums = self.last.counts.clone();
        for (address, (events, bytes)) in &self.current.counts {
            let sum = sums.entry(*address).or_default();
            *sum = (sum.0 + events, sum.1 + bytes);
        }
        let seconds = self.last.start.elapsed().as_secs_f64().max(1.0);
        let rate = |(address, (events, bytes)): (_, (u64, u64))| SourceRate {
            address,
            events_per_second: events as f64 / seconds,
            bytes_per_second: bytes as f64 / seconds,
        };
        sums.into_iter().map(rate).collect()
    }
}
