//! The sending half of a benchmark.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use epochring_shipper::event_file;

use super::Args;
use crate::commands::send::{connect, explain};
use crate::pace::Pace;

/// What every event starts with. Its number follows.
pub(super) const NUMBER_PREFIX: &str = r#"{"bench_seq":"#;

const FILE_BYTES_MAX: usize = 256 << 20;
const DATAGRAM_BYTES_MAX: usize = 65_000;

/// A sender that was held up makes up this much, so that the mean rate holds.
const BURST_MAX: Duration = Duration::from_millis(250);

pub(super) struct Load {
    /// Each event as compact JSON, to follow the field with its number.
    tails: Vec<Vec<u8>>,
    pub total: usize,
    rate: f64,
    per_datagram: usize,
}

pub(super) struct Sent {
    /// When each event left, in microseconds from the start.
    pub times: Vec<u32>,
    /// The first event of each datagram.
    pub firsts: Vec<u32>,
    pub bytes: u64,
    pub elapsed: Duration,
}

pub(super) fn micros(time: Duration) -> u32 {
    time.as_micros().try_into().unwrap_or(u32::MAX)
}

impl Load {
    pub fn read(args: &Args, total: usize) -> anyhow::Result<Self> {
        let (name, mut tails, mut bytes) = (event_file::name(&args.file), Vec::new(), 0);
        event_file::read(event_file::open(&args.file)?, &name, |item, _| {
            let mut json = match item.decoded {
                Ok(event) => event_file::to_json(event.bytes)?,
                Err(rejection) => bail!("{name}, {}: {}", item.place, rejection.reason),
            };
            let fits = json.len() < DATAGRAM_BYTES_MAX;
            ensure!(fits, "{name}, {}: too large for a datagram", item.place);
            bytes += json.len();
            if bytes <= FILE_BYTES_MAX {
                json[0] = b',';
                tails.push(if json == b",}" { b"}".to_vec() } else { json });
            }
            Ok(())
        })?;
        ensure!(!tails.is_empty(), "{name} holds no events");
        let per_datagram = args.per_datagram.get() as usize;
        Ok(Self { tails, total, rate: args.rate.get().into(), per_datagram })
    }

    /// Blocks until all is sent.
    pub fn send(&self, to: &str, start: Instant) -> anyhow::Result<Sent> {
        let (sender, mut pace) = (connect(to)?, Pace::new(BURST_MAX));
        let (mut times, mut bytes, mut datagram) = (Vec::with_capacity(self.total), 0, Vec::new());
        let mut firsts = Vec::new();
        let mut events = self.tails.iter().cycle().enumerate().take(self.total).peekable();
        while events.peek().is_some() {
            let mut count = 0;
            datagram.clear();
            while count < self.per_datagram
                && let Some((number, tail)) =
                    events.next_if(|(_, tail)| datagram.len() + tail.len() < DATAGRAM_BYTES_MAX)
            {
                datagram.extend((count > 0).then_some(b'\n'));
                write!(datagram, "{NUMBER_PREFIX}{number}")?;
                datagram.extend_from_slice(tail);
                count += 1;
            }
            pace.take(count as f64 / self.rate);
            firsts.push(times.len() as u32);
            times.extend(std::iter::repeat_n(micros(start.elapsed()), count));
            sender.send_encoded(&datagram).map_err(|error| explain(error, to))?;
            bytes += datagram.len() as u64;
        }
        Ok(Sent { times, firsts, bytes, elapsed: start.elapsed() })
    }
}
