//! A limit in bytes a second, which several tasks share in their order of asking.

use std::sync::Mutex;
use std::time::Duration;

use bytesize::ByteSize;
use epochring_runtime::clock::{Instant, sleep_until};
use epochring_runtime::lock;

use crate::disk::Entry;

/// A batch ends with the record that reaches this size.
const BATCH_BYTES: usize = 4 << 20;

/// A smaller record costs as much work as one of this size.
const RECORD_BYTES_MIN: usize = 1024;

pub(super) struct Throttle {
    bytes_per_second: f64,
    free_from: Mutex<Instant>,
}

impl Throttle {
    pub fn new(per_second: ByteSize) -> Self {
        Self { bytes_per_second: per_second.as_u64() as f64, free_from: Mutex::new(Instant::now()) }
    }

    /// Takes one batch off the front of `entries`, and waits until the limit allows it.
    pub async fn next_batch(&self, entries: &mut &[Entry]) -> Option<Vec<Entry>> {
        // A quarter of a second's worth, so that even a low limit gives progress to watch.
        let limit = (self.bytes_per_second as usize / 4).min(BATCH_BYTES);
        let (mut count, mut bytes) = (0, 0);
        while let Some((_, at)) = entries.get(count).filter(|_| bytes < limit) {
            (count, bytes) = (count + 1, bytes + RECORD_BYTES_MIN.max(at.length as usize));
        }
        let batch = entries.split_off(..count).filter(|batch| !batch.is_empty())?.to_vec();
        self.take(bytes).await;
        Some(batch)
    }

    /// Reserves time for these bytes, and waits until the earlier reservations have passed.
    pub async fn take(&self, bytes: usize) {
        let start = {
            let mut free_from = lock(&self.free_from);
            let start = Instant::now().max(*free_from);
            *free_from = start + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
            start
        };
        sleep_until(start).await;
    }
}
