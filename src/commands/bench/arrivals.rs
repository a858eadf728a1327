//! The reading half of a benchmark: when each numbered event reached the consumer.

use std::time::Instant;

use anyhow::Context;
use epochring_consumer_lib::{Batch, Gap};
use serde::Serialize;

use super::load::{NUMBER_PREFIX, Sent, micros};

const NEVER: u32 = 0;

pub(super) struct Arrivals {
    start: Instant,
    /// In microseconds from the start.
    times: Vec<u32>,
    distinct: usize,
    doubled: u64,
}

/// What the consumer saw.
#[derive(Debug, Serialize)]
pub(super) struct Delivery {
    pub consumed: usize,
    pub missing: usize,
    /// For comparison with the kernel, which counts dropped datagrams and not events.
    pub missing_datagrams: usize,
    pub doubled: u64,
    pub freshness_seconds: Option<Freshness>,
}

/// From an event's send until the consumer held it as JSON, or with substreams all its results.
#[derive(Debug, Serialize)]
pub(super) struct Freshness {
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
}

impl Arrivals {
    pub fn new(total: usize, start: Instant) -> Self {
        Self { start, times: vec![NEVER; total], distinct: 0, doubled: 0 }
    }

    pub fn is_complete(&self) -> bool {
        self.distinct == self.times.len()
    }

    pub fn record(&mut self, batches: Vec<Result<Batch, Gap>>, at: Instant) -> anyhow::Result<()> {
        let now = micros(at - self.start).max(NEVER + 1);
        for batch in batches {
            let (batch, mut start) = (batch?, 0);
            for end in memchr::memchr_iter(b'\n', batch.json_lines()) {
                let number = number_of(&batch.json_lines()[start..end]);
                let unknown =
                    || format!("{} holds an event that was not sent", batch.chunk_key().describe());
                match number.and_then(|number| self.times.get_mut(number)).with_context(unknown)? {
                    time @ &mut NEVER => (*time, self.distinct) = (now, self.distinct + 1),
                    _ => self.doubled += 1,
                }
                start = end + 1;
            }
        }
        Ok(())
    }

    pub fn summarize(self, sent: &Sent) -> Delivery {
        let arrived = self.times.iter().zip(&sent.times).filter(|(arrival, _)| **arrival != NEVER);
        let mut delays: Vec<u32> =
            arrived.map(|(arrival, sent)| arrival.saturating_sub(*sent)).collect();
        delays.sort_unstable();
        let at =
            |percent: usize| f64::from(delays[(delays.len() * percent).div_ceil(100) - 1]) / 1e6;
        let freshness = || Freshness { p50: at(50), p99: at(99), max: at(100) };
        let is_missing = |first: &&u32| self.times[**first as usize] == NEVER;
        Delivery {
            consumed: self.distinct,
            missing: self.times.len() - self.distinct,
            missing_datagrams: sent.firsts.iter().filter(is_missing).count(),
            doubled: self.doubled,
            freshness_seconds: (!delays.is_empty()).then(freshness),
        }
    }
}

fn number_of(line: &[u8]) -> Option<usize> {
    let rest = line.strip_prefix(NUMBER_PREFIX.as_bytes())?;
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    str::from_utf8(&rest[..digits]).ok()?.parse().ok()
}
