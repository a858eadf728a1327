//! What every daemon shares: settings, output, logs, metrics, HTTP, durable files and shutdown.

pub mod clock;
pub mod daemon;
pub mod files;
pub mod http;
pub mod log;
pub mod memory;
pub mod metrics;
pub mod output;
pub mod settings;
pub mod shutdown;
pub mod time;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks state that stays valid between statements, so a panic elsewhere need not spread.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
