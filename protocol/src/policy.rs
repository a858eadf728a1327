//! The settings that a whole ring shares, and the commands that change them or its members. No I/O.

use std::collections::BTreeMap;
use std::str::FromStr;

use bytesize::ByteSize;
use epochring_blob::bucket;
use serde::{Deserialize, Serialize};

use crate::wire::{self, Call};
use crate::{Retention, Retentions, Watermark};

/// Every node holds the whole policy, and gets it anew with each change.
const POLICY_BYTES_MAX: usize = 1 << 20;
const ERAS_MAX: usize = 64;

/// A command to the cluster, which any member takes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Change {
    /// Adds the empty node at `url`, or gives a member another weight or zone.
    Join { url: String, weight: Option<u8>, zone: Option<String> },
    /// Takes a node out, after its keys have moved or with `force` at once.
    Leave { name: String, force: bool },
    /// Gives the empty node at `url` the keys of a member.
    Replace { name: String, url: String },
    /// Makes every node scrub its disk and compare all its keys with the others.
    Repair,
    /// Sets what is given of the cluster's retention and size cap.
    Retain { retention: Option<Retention>, size_cap: Option<SizeCap> },
    /// Sets a bucket's own retention, or takes it away.
    RetainBucket { bucket: String, retention: Option<Retention> },
}

impl Call for Change {
    const PATH: &'static str = "/v1/batch/change";
    /// The version of a ring that has the change.
    type Reply = u64;
}

/// The most bytes that a node holds for each unit of its weight, if there is a limit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SizeCap {
    /// Wrapped in a struct so that "no cap" and "leave the cap as it is" are encoded differently.
    pub bytes: Option<u64>,
}

impl SizeCap {
    pub fn for_weight(self, weight: u8) -> Option<u64> {
        self.bytes.map(|bytes| bytes.saturating_mul(weight.into()))
    }
}

impl FromStr for SizeCap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<ByteSize>() {
            _ if text == "none" => Ok(Self { bytes: None }),
            Ok(size) if size >= ByteSize::mb(1) => Ok(Self { bytes: Some(size.as_u64()) }),
            _ => Err(format!("{text:?} is not a size of at least 1MB, such as 500GB, or none")),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct BucketPolicy {
    /// Its own retention, in place of the cluster's.
    pub retention: Option<Retention>,
    /// Its Riak properties, where they differ from the defaults.
    pub props: serde_json::Map<String, serde_json::Value>,
}

/// The retentions that readers depend on, from one second until the next era.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Era {
    since: u32,
    listings: Retention,
    chunks: Retention,
}

/// The settings that a whole cluster shares.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Policy {
    /// For buckets that have none of their own.
    pub retention: Retention,
    /// Above this size, the oldest values expire early.
    pub size_cap: SizeCap,
    pub buckets: BTreeMap<String, BucketPolicy>,
    eras: Vec<Era>,
}

impl Policy {
    /// The policy of a ring that is created in the second `now`.
    pub fn new(retention: Option<Retention>, size_cap: Option<SizeCap>, now: u32) -> Self {
        let retention = retention.unwrap_or(Retention::DEFAULT);
        let eras = vec![Era { since: now, listings: retention, chunks: retention }];
        Self { retention, size_cap: size_cap.unwrap_or_default(), buckets: BTreeMap::new(), eras }
    }

    pub fn retention_of(&self, name: &str) -> Retention {
        match name {
            bucket::REGISTRY => Retention::FOREVER,
            // Readers find chunks and results through these buckets, so they must last as long.
            bucket::EPOCHS | bucket::COMMITS | bucket::CELLS | bucket::CLAIMS => {
                let listed = self.buckets.iter().filter(|(name, _)| bucket::is_written_once(name));
                listed.filter_map(|(_, own)| own.retention).fold(self.retention, Retention::max)
            }
            _ => {
                let own = self.buckets.get(name).and_then(|own| own.retention);
                own.unwrap_or(self.retention.for_bucket(name))
            }
        }
    }

    pub fn retentions(&self, now: u32) -> Retentions {
        let own = self.buckets.iter().filter(|(name, _)| bucket::is_keyed_by_chunk(name));
        Retentions {
            now: now.into(),
            default: self.retention,
            own: own.filter_map(|(name, own)| Some((name.clone(), own.retention?))).collect(),
            listings: self.retention_of(bucket::EPOCHS),
            is_fixed_at_write: true,
            size_cap: self.size_cap.bytes,
        }
    }

    /// Changes one bucket's settings, or says why it may not have them.
    pub fn edit_bucket(
        &mut self,
        name: &str,
        edit: impl FnOnce(&mut BucketPolicy),
    ) -> Result<(), String> {
        let own = self.buckets.entry(name.to_owned()).or_default();
        edit(own);
        match name {
            _ if own.retention.is_none() => {}
            bucket::REGISTRY => return Err("the bucket registry never expires".into()),
            bucket::BLOCKS | bucket::CATALOG => {
                return Err("a block is kept as long as the events or results that it holds".into());
            }
            bucket::EPOCHS | bucket::COMMITS | bucket::CELLS | bucket::CLAIMS => {
                return Err(format!(
                    "the bucket {name} is kept as long as the events or results that it lists"
                ));
            }
            _ => {}
        }
        self.buckets.retain(|_, own| *own != BucketPolicy::default());
        match wire::encode(self).len() {
            ..=POLICY_BYTES_MAX => Ok(()),
            _ => Err(format!("the settings of all buckets are at most {POLICY_BYTES_MAX} bytes")),
        }
    }

    /// Starts a new era, if a change calls for one.
    pub fn note_era(&mut self, now: u32) {
        let [listings, chunks] = [bucket::EPOCHS, bucket::EVENTS].map(|b| self.retention_of(b));
        if self.eras.last().is_none_or(|era| (era.listings, era.chunks) != (listings, chunks)) {
            self.eras.push(Era { since: now, listings, chunks });
        }
        if self.eras.len() > ERAS_MAX {
            // Merged towards the shorter, so that readers are warned of too much and not too little.
            let (second, first) = (self.eras.remove(1), &mut self.eras[0]);
            first.listings = first.listings.min(second.listings);
            first.chunks = first.chunks.min(second.chunks);
        }
    }

    /// How far expiry has come in the second `now`, if the size cap has taken all before `by_size`.
    pub fn watermark(&self, now: u32, by_size: u64) -> Watermark {
        let ends =
            self.eras.iter().skip(1).map(|era| era.since.saturating_add(1)).chain([u32::MAX]);
        let by_age = |retention: fn(&Era) -> Retention| {
            let reached = |(era, end): (&Era, u32)| {
                let second = now.saturating_sub(retention(era).seconds()).min(end);
                (second > era.since).then_some(u64::from(second))
            };
            self.eras.iter().zip(ends.clone()).filter_map(reached).max().unwrap_or(0)
        };
        let (listings, chunks) = (by_age(|era| era.listings), by_age(|era| era.chunks));
        Watermark {
            listings: listings.max(by_size),
            chunks: chunks.max(by_size),
            is_capped: by_size > listings,
            now: now.into(),
            dropped_before: by_size,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(policy: &mut Policy, name: &str, retention: &str) -> Result<(), String> {
        policy.edit_bucket(name, |own| own.retention = retention.parse().ok())
    }

    #[test]
    fn listings_last_as_long_as_the_longest_of_what_they_list() {
        let mut policy = Policy::new("1h".parse().ok(), None, 0);
        for (name, retention) in [("events", "90s"), ("substream-a", "2d"), ("other", "forever")] {
            set(&mut policy, name, retention).unwrap();
        }
        let shown = ["events", "commits", "substream-b", "other", "registry"]
            .map(|name| policy.retention_of(name).to_string());
        assert_eq!(shown, ["90s", "2d", "1h", "forever", "forever"]);
        assert!(set(&mut policy, "epochs", "1s").is_err());
        assert!(set(&mut policy, "registry", "1s").is_err());
    }

    #[test]
    fn the_watermark_is_past_every_write_that_has_expired_and_no_further() {
        let mut policy = Policy::new("100s".parse().ok(), None, 1000);
        let (changes, mut writes) = ([(1200, 300), (1250, 20), (1500, 90)], Vec::new());
        for now in 1000..1700 {
            if let Some(retention) = changes.iter().find(|change| change.0 == now) {
                writes.push((now, policy.retention.expiry(now)));
                policy.retention = format!("{}s", retention.1).parse().unwrap();
                policy.note_era(now);
            }
            writes.push((now, policy.retention.expiry(now)));
            let expired = writes.iter().filter(|(_, expires)| *expires <= now);
            let expected = expired.map(|(written, _)| u64::from(written + 1)).max().unwrap_or(0);
            assert_eq!(policy.watermark(now, 0).listings, expected, "at {now}");
        }
    }
}
