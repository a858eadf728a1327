//! The memory that HTTP requests may hold, from their first byte until the journal has answered.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::NotAccepted;

/// One request's share of the budget, which goes back when it is dropped.
pub(crate) struct Reservation {
    /// The bytes that no request holds.
    free: Arc<AtomicUsize>,
    bytes: usize,
}

impl Reservation {
    pub fn new(free: Arc<AtomicUsize>) -> Self {
        Self { free, bytes: 0 }
    }

    pub fn add(&mut self, bytes: usize) -> Result<(), NotAccepted> {
        let taken = self.free.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes));
        taken.map_err(|_| NotAccepted::Busy("it holds as many requests as it has memory for"))?;
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.free.fetch_add(self.bytes, Relaxed);
    }
}
