//! What nodes store and exchange: a key, a stamp and a body.
//!
//! A record's key is `bucket NUL key`. Each addition to a manifest is a record of its own, under
//! `bucket NUL key NUL digest`, so adding never rewrites what is there and a retry adds nothing.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use epochring_store::{KeyRange, Value};
use serde::{Deserialize, Serialize};

use crate::error::{NodeError, Result};

/// The expiry of what never expires.
pub(crate) const NEVER: u32 = u32::MAX;

/// A *spared* record is exempt from the size cap. Its `kept_until` is this value plus days since
/// 1970. The flag is inside that number because repair and the segments' summaries see no other.
const SPARED: u32 = NEVER - (1 << 16);
const DAY: u32 = 86_400;

/// The `kept_until` of a record that is kept up to a second, whatever the size cap.
pub(crate) fn spared_until(second: u32) -> u32 {
    if second >= SPARED { NEVER } else { SPARED + second.div_ceil(DAY) }
}

pub(crate) fn is_spared(kept_until: u32) -> bool {
    kept_until >= SPARED
}

/// The second that a `kept_until` stands for.
pub(crate) fn end_of(kept_until: u32) -> u32 {
    kept_until.checked_sub(SPARED).map_or(kept_until, |days| days.saturating_mul(DAY))
}

/// The `kept_until` that keeps a record for as long as either of these would.
pub(crate) fn longer(one: u32, other: u32) -> u32 {
    let end = end_of(one).max(end_of(other));
    if is_spared(one.max(other)) { spared_until(end) } else { end }
}

/// A version is the microsecond of its write, with the coordinator below it to break ties.
pub(crate) const VERSIONS_PER_MICROSECOND: u64 = 1 << 10;

/// Room for a chunk key whose three tags are all escapes, several times over.
const NAME_BYTES_MAX: usize = 4096;
const KEY_BYTES_MAX: usize = 2 * NAME_BYTES_MAX + 16;
const META_BYTES_MAX: usize = 32 << 10;

/// Riak's own limit.
const VALUE_BYTES_MAX: usize = 50 << 20;

/// When a record was written and how long it lasts. Every copy carries the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    /// Orders the writes of one key.
    pub version: u64,
    /// The second from which it reads as absent. That of a deletion is zero.
    pub expires: u32,
    /// Until this second the record stays as a tombstone, so that it outlives every version that it
    /// replaced.
    pub kept_until: u32,
}

impl Stamp {
    pub fn written(&self) -> Duration {
        written_at(self.version)
    }

    pub fn value_of(&self, data: Bytes) -> Value {
        let before = if self.expires == NEVER { 0 } else { second_of(self.written()) + 1 };
        Value { data, written: self.written(), lifetime: self.expires.saturating_sub(before) }
    }

    /// The stamp that a value in a block would have as a record.
    pub fn of(value: &Value) -> Self {
        let expires = second_of(value.written).saturating_add(value.lifetime).saturating_add(1);
        let version = value.written.as_micros() as u64 * VERSIONS_PER_MICROSECOND;
        Self { version, expires, kept_until: expires }
    }
}

pub(crate) fn written_at(version: u64) -> Duration {
    Duration::from_micros(version / VERSIONS_PER_MICROSECOND)
}

/// The second that a time falls in, short of [`NEVER`].
pub(crate) fn second_of(time: Duration) -> u32 {
    time.as_secs().min((NEVER - 1).into()) as u32
}

/// What has expired at one moment.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Cutoff {
    pub now: u32,
    /// The size cap has dropped all versions below this, except those that it spares.
    pub low_water: u64,
}

impl Cutoff {
    /// The second before which the size cap has dropped everything, or zero.
    pub fn capped_before(&self) -> u64 {
        if self.low_water == 0 { 0 } else { written_at(self.low_water).as_secs() + 1 }
    }

    /// Whether nothing is left of a record, not even its tombstone.
    pub fn is_gone(&self, stamp: &Stamp) -> bool {
        let is_capped = stamp.version < self.low_water && !is_spared(stamp.kept_until);
        stamp.kept_until != NEVER && (end_of(stamp.kept_until) <= self.now || is_capped)
    }

    /// Whether a record reads as a value.
    pub fn is_live(&self, stamp: &Stamp) -> bool {
        stamp.expires > self.now && !self.is_gone(stamp)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Body {
    /// The headers of a value that came by Riak's routes.
    pub meta: Bytes,
    #[serde(with = "epochring_protocol::wire::payload")]
    pub data: Bytes,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub key: Bytes,
    pub stamp: Stamp,
    pub body: Body,
}

impl Record {
    /// Checks that the lengths fit the disk's format.
    pub fn check(&self) -> Result<()> {
        if !(1..=KEY_BYTES_MAX).contains(&self.key.len()) {
            return Err(NodeError::Invalid(format!("a key is 1 to {KEY_BYTES_MAX} bytes")));
        }
        if self.body.meta.len() > META_BYTES_MAX {
            let limit = format!("a value's headers are at most {META_BYTES_MAX} bytes");
            return Err(NodeError::TooLarge(limit));
        }
        if self.body.data.len() > VALUE_BYTES_MAX {
            return Err(NodeError::TooLarge(format!("a value is at most {VALUE_BYTES_MAX} bytes")));
        }
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.key.len() + self.body.meta.len() + self.body.data.len()
    }
}

/// What a node has of a record. The body is absent if it is damaged, or was not asked for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RecordCopy {
    pub key: Bytes,
    pub stamp: Stamp,
    pub body: Option<Body>,
}

impl RecordCopy {
    pub fn into_record(self) -> Option<Record> {
        Some(Record { key: self.key, stamp: self.stamp, body: self.body? })
    }
}

pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    if (1..=NAME_BYTES_MAX).contains(&name.len()) && !name.contains('\0') {
        return Ok(());
    }
    Err(NodeError::Invalid(format!("{what} is 1 to {NAME_BYTES_MAX} bytes, none of them NUL")))
}

pub(crate) fn key_of(bucket: &str, key: &str) -> Vec<u8> {
    [bucket.as_bytes(), b"\0", key.as_bytes()].concat()
}

/// A range of records' keys.
pub(crate) type RecordRange = Range<Vec<u8>>;

/// The record of a key and those of its additions, or all records of a bucket.
pub(crate) fn all_under(prefix: &[u8]) -> RecordRange {
    prefix.to_vec()..[prefix, b"\x01"].concat()
}

/// The records of a range of keys.
pub(crate) fn records_in(bucket: &str, keys: &KeyRange) -> RecordRange {
    let end = keys.end.as_ref().map(|end| key_of(bucket, end));
    key_of(bucket, &keys.start)..end.unwrap_or_else(|| all_under(bucket.as_bytes()).end)
}

/// The bucket and the key that a record belongs to.
pub(crate) fn names_in(key: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = key.split(|&byte| byte == 0);
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spared_record_outlasts_the_size_cap_but_not_its_own_day() {
        let is_gone = |kept_until, now| {
            Cutoff { now, low_water: 9 }.is_gone(&Stamp { version: 1, expires: 0, kept_until })
        };
        assert!(is_gone(3 * DAY, DAY) && !is_gone(NEVER, NEVER - 1));
        let spared = spared_until(2 * DAY + 1);
        assert!(!is_gone(spared, 3 * DAY - 1) && is_gone(spared, 3 * DAY));
        let longest = [longer(spared, 9 * DAY), longer(spared, NEVER), longer(1, 2)];
        assert_eq!(longest, [spared_until(9 * DAY), NEVER, 2]);
    }
}
