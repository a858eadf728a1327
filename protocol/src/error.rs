//! What a call to the store can fail with, by what the caller does next.

/// A call to the store failed. A write that failed may have been stored all the same.
#[derive(Debug, Clone, thiserror::Error)]
pub enum StoreError {
    /// The address is malformed, or the store there needs other keys or settings.
    #[error("{0}")]
    Unusable(String),
    /// An external store does not answer, or cannot serve now. Worth retrying.
    #[error("{0}")]
    Down(String),
    /// No node answered. Worth retrying.
    #[error(
        "no cluster answers at {0}; start one with `epochring up`, or name yours with --cluster \
         or EPOCHRING_CLUSTER"
    )]
    Unreachable(String),
    /// Too few nodes answered to be sure. Worth retrying.
    #[error("the cluster cannot serve this now: {0}")]
    Unavailable(String),
    /// The request or its answer is over a limit, and fewer keys may fit.
    #[error("the cluster refused a request as too large: {0}")]
    TooLarge(String),
    /// The cluster will never accept this request.
    #[error("the cluster refused a request: {0}")]
    Refused(String),
    /// The cluster wants a token, another one, or TLS.
    #[error("{0}")]
    Denied(String),
    #[error("{} is damaged: {reason}", epochring_blob::describe(bucket, key))]
    Damaged { bucket: String, key: String, reason: String },
}

impl StoreError {
    /// Whether the same call may succeed later.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::Unavailable(_) | Self::Down(_))
    }
}
