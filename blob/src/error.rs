//! Why stored bytes could not be read.

/// Stored bytes or a key do not follow their format.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    /// The bytes end in the middle of a value.
    #[error("it is cut short")]
    Truncated,
    /// The bytes changed after they were written.
    #[error("its checksum does not match")]
    Checksum,
    /// The bytes are something else altogether.
    #[error("it is not a {0}")]
    WrongKind(&'static str),
    /// A later release wrote the bytes.
    #[error("{what} {found} is unknown to this release; upgrade epochring to read it")]
    Unknown {
        /// The field that holds the unknown number.
        what: &'static str,
        /// The number found there.
        found: u64,
    },
    /// Any other breach of the format.
    #[error("{0}")]
    Invalid(String),
}

impl FormatError {
    pub fn invalid(reason: impl ToString) -> Self {
        Self::Invalid(reason.to_string())
    }
}
