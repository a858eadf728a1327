//! Random numbers for ids and for jitter.
//!
//! Each thread has a fast, predictable generator. The operating system seeds it, so that two clones
//! of one machine draw different ids, unless a test has called [`seed`].

use std::cell::RefCell;
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeBounds;

use fastrand::Rng;

thread_local! {
    static GENERATOR: RefCell<Rng> = RefCell::new(Rng::with_seed(
        RandomState::new().hash_one((crate::clock::now(), std::process::id())),
    ));
}

/// Makes this thread's numbers repeatable.
pub fn seed(seed: u64) {
    GENERATOR.set(Rng::with_seed(seed));
}

/// A number of the range, which must not be empty.
pub fn u64(range: impl RangeBounds<u64>) -> u64 {
    GENERATOR.with_borrow_mut(|generator| generator.u64(range))
}

/// A number that cannot be predicted from others, and that [`seed`] does not affect.
pub fn unguessable() -> u64 {
    RandomState::new().hash_one(0)
}

/// A number from 0 up to 1.
pub fn fraction() -> f64 {
    GENERATOR.with_borrow_mut(Rng::f64)
}

/// Puts items in a random order.
pub fn shuffle<T>(items: &mut [T]) {
    GENERATOR.with_borrow_mut(|generator| generator.shuffle(items));
}
