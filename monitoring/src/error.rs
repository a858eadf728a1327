//! What can go wrong, by what the caller does next.

use epochring_store::StoreError;
use epochring_substreams::RegistryError;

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
