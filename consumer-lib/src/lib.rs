//! Send events to epochring, and read events and substreams from it.
//!
//! ```no_run
//! use epochring_consumer_lib::{Client, Cursor};
//!
//! #[derive(serde::Deserialize)]
//! struct Failure { path: String, status: u16 }
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! // First in `main`: epochring_consumer_lib::host_workers();
//! let mut follower = Client::from_env()?.substream("errors").follow(Cursor::now());
//! loop {
//!     for batch in follower.next().await?.batches {
//!         for failure in batch?.items::<Failure>() {
//!             let failure = failure?;
//!             println!("{} {}", failure.status, failure.path);
//!         }
//!     }
//! }
//! # }
//! ```
//!
//! A [`Cursor`] is a plain value to store with your output. A [`Consumer`] keeps its cursor in the
//! cluster instead, and can share a stream with other processes. A [`Search`] finds words in what is
//! stored.
//!
//! A read never leaves anything out silently: whatever cannot be read is reported as a [`Gap`]. A
//! substream's result that is missing is computed here, in a worker process; see [`host_workers`].
//! Reading needs a Tokio runtime, and sending does not.

#![warn(missing_docs)]

mod batch;
mod cells;
mod client;
mod commits;
mod consumer;
mod cursor;
mod error;
mod feed;
mod fetch;
mod follow;
mod group;
mod manifests;
mod named;
mod poll;
mod results;
mod search;
mod sender;
mod shares;
mod workers;

pub use batch::Batch;
pub use client::{Batches, Client, Credentials, Fallback, Selection};
pub use consumer::Consumer;
pub use cursor::Cursor;
pub use epochring_blob::query::{Query, QueryError};
pub use error::{Error, Gap};
pub use follow::{Follower, Second};
pub use named::NamedCursor;
pub use poll::Epoch;
pub use search::{Context, Counts, Histogram, Hit, HitId, Hits, SOURCE_FIELDS, Search, Top};
pub use sender::Sender;
pub use workers::WorkerSettings;
#[cfg(feature = "engines")]
pub use workers::host_workers;

#[cfg(test)]
mod tests;
