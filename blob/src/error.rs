//! The error for stored bytes that cannot be read.

/// Stored bytes or a key do not follow their format.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it is cut short")]
    Truncated,
    #[error("its checksum does not match")]
    Checksum,
    #[error("it is not a {0}")]
    WrongKind(&'static str),
    /// A later release wrote the bytes. `what` names the field that holds the unknown number.
    #[error("{what} {found} is unknown to this release; upgrade epochring to read it")]
    Unknown { what: &'static str, found: u64 },
    #[error("{0}")]
    Invalid(String),
}

impl FormatError {
    pub fn invalid(reason: impl ToString) -> Self {
        Self::Invalid(reason.to_string())
    }
}

pub(crate) type Result<T, E = FormatError> = std::result::Result<T, E>;
