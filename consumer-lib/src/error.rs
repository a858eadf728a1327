//! The library's errors, grouped by what the caller should do next.

use std::fmt;
use std::ops::Range;

use epochring_blob::block::BlockName;
use epochring_blob::bucket::{self, EVENTS};
use epochring_blob::describe;
use epochring_store::{StoreError, Watermark};
use epochring_substreams::RegistryError;

/// A read failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// One part cannot be read. The rest can.
    #[error(transparent)]
    Gap(#[from] Gap),
    /// The cluster does not answer, or too little of it does. The same call may work later.
    #[error("{0}")]
    Unavailable(String),
    /// The cluster wants a token, one with another role, or TLS.
    #[error("{0}")]
    Denied(String),
    /// The substream of this name was never added, or has been removed.
    #[error("{}", RegistryError::Unknown(.0.clone()))]
    NoSuchSubstream(String),
    /// The cursor of this name was never created, or has been removed.
    #[error("there is no cursor {0:?}; `epochring cursor list` lists them")]
    NoSuchCursor(String),
    /// An event or result does not fit the type that it was read as. The next one may.
    #[error("an item of {} does not fit the type asked for: {reason}", describe(EVENTS, key))]
    #[non_exhaustive]
    Mismatch {
        /// The key of its chunk.
        key: String,
        /// What serde said.
        reason: String,
    },
    /// A search has reached a limit, such as that on its time.
    #[error("{0}")]
    Limit(String),
    /// Anything else, such as a bad address. Trying again will not help.
    #[error("{0}")]
    Other(String),
}

impl Error {
    pub(crate) fn from_store(error: StoreError) -> Self {
        match error {
            StoreError::Damaged { bucket, key, reason } => {
                Gap::damaged(&bucket, &key, reason).into()
            }
            StoreError::Denied(cause) => Self::Denied(cause),
            _ if error.is_transient() => Self::Unavailable(error.to_string()),
            _ => Self::Other(error.to_string()),
        }
    }

    pub(crate) fn from_registry(error: RegistryError) -> Self {
        match error {
            RegistryError::Unknown(name) => Self::NoSuchSubstream(name),
            RegistryError::Store(StoreError::Denied(cause)) => Self::Denied(cause),
            RegistryError::Store(error) if error.is_transient() => Self::from_store(error),
            _ => Self::Other(error.to_string()),
        }
    }
}

/// A part of the stream that cannot be read, and why.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct Gap {
    bucket: String,
    key: String,
    reason: String,
    is_expired: bool,
}

impl Gap {
    pub(crate) fn new(bucket: &str, key: &str, reason: impl fmt::Display) -> Self {
        let (bucket, key) = (bucket.to_owned(), key.to_owned());
        Self { bucket, key, reason: reason.to_string(), is_expired: false }
    }

    pub(crate) fn expired(bucket: &str, key: &str, reason: impl fmt::Display) -> Self {
        Self { is_expired: true, ..Self::new(bucket, key, reason) }
    }

    /// A gap for the seconds from `from` up to `until`, which retention has removed.
    pub(crate) fn beyond(watermark: &Watermark, bucket: &str, from: u64, until: u64) -> Self {
        let cause = if watermark.is_capped { "gone to the size cap" } else { "expired" };
        let reason = format!("what was stored before second {} has {cause}", watermark.listings);
        Self::expired(bucket, &format!("{from}..{until}"), reason)
    }

    pub(crate) fn damaged(bucket: &str, key: &str, reason: impl fmt::Display) -> Self {
        let reason = format_args!("it is damaged: {reason}");
        match key.parse::<BlockName>().map(|name| name.seconds.range()) {
            Ok(Range { start, end }) => Self::new(EVENTS, &format!("{start}..{end}"), reason),
            Err(_) => Self::new(bucket, key, reason),
        }
    }

    pub(crate) fn of_damage(error: StoreError) -> Option<Self> {
        if let Error::Gap(gap) = Error::from_store(error) { Some(gap) } else { None }
    }

    /// Whether it was stored and has outlived the retention or the size cap.
    pub fn is_expired(&self) -> bool {
        self.is_expired
    }

    /// The key of the chunk, manifest or commit record, which starts with its second, or a range
    /// of seconds as `FROM..UNTIL`.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The seconds whose events are affected, if that is known.
    pub fn seconds(&self) -> Option<Range<u64>> {
        self.range().or_else(|| {
            let second: u64 = self.key.split([':', '-']).next()?.parse().ok()?;
            (self.bucket != bucket::CELLS).then_some(second..second.saturating_add(1))
        })
    }

    fn range(&self) -> Option<Range<u64>> {
        let (from, until) = self.key.split_once("..")?;
        Some(from.parse().ok()?..until.parse().ok()?)
    }

    /// Why it cannot be read.
    pub fn reason(&self) -> &str {
        &self.reason
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let part = match self.range() {
            Some(Range { start, end }) if end.saturating_sub(start) > 1 => {
                format!("the seconds {start} to {}", end - 1)
            }
            Some(Range { start, .. }) => format!("second {start}"),
            None => describe(&self.bucket, &self.key),
        };
        write!(f, "cannot read {part}: {}; ", self.reason)?;
        match self.bucket.strip_prefix(&bucket::substream("")) {
            Some(name) => write!(f, "`epochring substream backfill {name}` computes it again"),
            None if self.is_expired => {
                f.write_str("`epochring cluster retention` shows what is kept")
            }
            None => f.write_str("its events are left out, so check `epochring cluster status`"),
        }
    }
}
