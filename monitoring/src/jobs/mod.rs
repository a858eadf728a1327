//! What graphs, alerts and sinks have in common. Each is a job: a definition in the store, and a
//! task that one console runs for it.
//!
//! The [`catalog`] stores the definitions, and a [`Task`] runs one. A job may read a [`Source`],
//! and may post to an [`endpoint`].

mod batching;
pub(crate) mod catalog;
pub(crate) mod endpoint;
mod source;
mod task;

use epochring_store::StoreError;
use epochring_substreams::RegistryError;

pub(crate) use self::batching::Batching;
pub use self::catalog::{Added, Catalog, Entry, Kind, Listed};
pub(crate) use self::endpoint::{Endpoint, stable_id};
pub use self::source::Source;
pub(crate) use self::task::{Retries, Shared, Task, Work};

/// A graph, an alert or a sink cannot be changed, read or run.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and the text says how.
    #[error("{0}")]
    Invalid(String),
    /// Nothing of this kind has the name.
    #[error("there is no {0} {1:?}; `epochring {0} list` lists them")]
    Unknown(&'static str, String),
    /// The store failed, or holds a record that cannot be read.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// Events or results cannot be read.
    #[error(transparent)]
    Read(#[from] epochring_consumer_lib::Error),
    /// An external system failed, and may work later.
    #[error("{0}")]
    Outside(String),
}

impl From<RegistryError> for Error {
    fn from(error: RegistryError) -> Self {
        match error {
            RegistryError::Store(error) => error.into(),
            error => Self::Invalid(error.to_string()),
        }
    }
}

/// Fails with `cause` unless the condition holds.
pub(crate) fn require(holds: bool, cause: impl ToString) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Invalid(cause.to_string())) }
}
