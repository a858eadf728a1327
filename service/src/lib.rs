//! What every daemon shares: settings, tokens, TLS, HTTP, logs, metrics, durable files and shutdown.

pub mod access;
pub mod append_log;
pub mod clock;
pub mod daemon;
pub mod files;
pub mod gate;
pub mod http;
pub mod listener;
pub mod log;
pub mod memory;
pub mod metrics;
pub mod output;
pub mod settings;
pub mod shutdown;
pub mod state_file;
pub mod stream;
pub mod task;
pub mod time;
pub mod tls;
mod watched;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks state that stays valid between statements, so a panic elsewhere need not spread.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
