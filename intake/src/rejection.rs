//! Input that is no event.

/// Why input is no event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    /// Neither JSON nor MessagePack.
    #[error("not JSON or MessagePack")]
    UnknownFormat,
    /// Starts as JSON and breaks its grammar.
    #[error("malformed JSON")]
    BadJson,
    /// Starts as MessagePack and breaks its grammar.
    #[error("malformed MessagePack")]
    BadMsgpack,
    /// JSON in some other encoding.
    #[error("JSON that is not UTF-8")]
    NotUtf8,
    /// Ends in the middle of a value.
    #[error("cut short")]
    Truncated,
    /// A valid value of another kind.
    #[error("not a map")]
    NotAMap,
    /// Over [`Limits::depth_max`](crate::Limits::depth_max).
    #[error("nested too deep")]
    TooDeep,
    /// Over [`Limits::event_bytes_max`](crate::Limits::event_bytes_max).
    #[error("too large")]
    TooLarge,
}

impl Reason {
    /// The name that it is counted under.
    pub fn name(self) -> &'static str {
        match self {
            Self::UnknownFormat => "unknown_format",
            Self::BadJson => "bad_json",
            Self::BadMsgpack => "bad_msgpack",
            Self::NotUtf8 => "not_utf8",
            Self::Truncated => "truncated",
            Self::NotAMap => "not_a_map",
            Self::TooDeep => "too_deep",
            Self::TooLarge => "too_large",
        }
    }
}

/// A stretch of input that the decoder stepped over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rejection<'a> {
    /// Why it is no event.
    pub reason: Reason,
    /// The bytes as they came.
    pub source: &'a [u8],
}
