//! All of a daemon's contact with the machine: the [`clock`], [`random`] numbers, [`files`], and
//! the [`transport`] to other processes.
//!
//! The storage node, the relocator and the companion reach those only through this crate, which
//! `tests/source/layout.rs` checks. So a test replaces them here, and runs the daemons' own code.
//! The rest is built on them: the [`append_log`], the [`state_file`], [`retry`] and supervised
//! [`task`]s.

pub mod append_log;
pub mod clock;
pub mod files;
pub mod log;
pub mod memory;
pub mod pool;
pub mod random;
pub mod retry;
pub mod state_file;
pub mod task;
pub mod transport;

use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

/// Locks state that stays valid between statements, so a panic elsewhere need not spread.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How many threads can run at once.
pub fn cores() -> usize {
    // Finding it out reads several files.
    static CORES: OnceLock<usize> = OnceLock::new();
    *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}
