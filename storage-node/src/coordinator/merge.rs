//! Merges the nodes' copies of a key into one answer. No I/O.

use epochring_blob::{bucket, manifest};
use epochring_store::Lookup;

use crate::record::{Body, Cutoff, RecordCopy, Stamp, names_in};

/// What a read found.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Found {
    Value(Stamp, Body),
    /// With the stamp of its tombstone, if it has one.
    Missing(Option<Stamp>),
    Damaged(Stamp),
}

impl Found {
    /// The stamp of the value or of its deletion.
    pub fn stamp(&self) -> Option<Stamp> {
        match self {
            Self::Value(stamp, _) | Self::Damaged(stamp) => Some(*stamp),
            Self::Missing(tombstone) => *tombstone,
        }
    }

    /// The stamp of the value, if there is one.
    pub fn live_stamp(&self) -> Option<Stamp> {
        self.stamp().filter(|_| !matches!(self, Self::Missing(_)))
    }
}

impl From<Found> for Lookup {
    fn from(found: Found) -> Self {
        match found {
            Found::Value(at, body) => Self::Found(at.value_of(body.data)),
            Found::Missing(_) => Self::Missing,
            Found::Damaged(_) => Self::Damaged,
        }
    }
}

/// The newest copy so far of each record of one key, in the order of the records' keys.
#[derive(Default)]
pub(crate) struct Merge(pub Vec<RecordCopy>);

impl Merge {
    pub fn add(&mut self, copy: RecordCopy) {
        match self.0.binary_search_by(|known| known.key.cmp(&copy.key)) {
            Err(index) => self.0.insert(index, copy),
            Ok(index) => {
                let known = &mut self.0[index];
                let rank = |it: &RecordCopy| (it.stamp.version, it.body.is_some());
                let kept_until = known.stamp.kept_until.max(copy.stamp.kept_until);
                if rank(&copy) > rank(known) {
                    *known = copy;
                }
                known.stamp.kept_until = kept_until;
            }
        }
    }

    /// The records that make up the value. A manifest's own record is only ever a tombstone,
    /// which hides the additions before it.
    fn live(&self, key: &[u8], cutoff: &Cutoff) -> impl Iterator<Item = &RecordCopy> {
        let own = self.0.first().filter(|copy| copy.key == key).map(|copy| copy.stamp.version);
        self.0.iter().filter(move |it| cutoff.is_live(&it.stamp) && Some(it.stamp.version) >= own)
    }

    /// Whether a record is known only from copies that are damaged.
    pub fn lacks_a_body(&self, key: &[u8], cutoff: &Cutoff) -> bool {
        self.live(key, cutoff).any(|copy| copy.body.is_none())
    }

    pub fn has_value(&self, key: &[u8], cutoff: &Cutoff) -> bool {
        self.live(key, cutoff).next().is_some() && !self.lacks_a_body(key, cutoff)
    }

    pub fn found(&self, key: &[u8], cutoff: &Cutoff) -> Found {
        let latest = |a: Stamp, b: Stamp| Stamp {
            version: a.version.max(b.version),
            expires: a.expires.max(b.expires),
            kept_until: a.kept_until.max(b.kept_until),
        };
        let Some(stamp) = self.live(key, cutoff).map(|copy| copy.stamp).reduce(latest) else {
            let own = self.0.first().filter(|copy| copy.key == key && !cutoff.is_gone(&copy.stamp));
            return Found::Missing(own.map(|copy| copy.stamp));
        };
        let bodies = self.live(key, cutoff).map(|copy| copy.body.as_ref());
        match bodies.collect::<Option<Vec<_>>>() {
            None => Found::Damaged(stamp),
            Some(bodies) if names_in(key).0 == bucket::EPOCHS.as_bytes() => {
                Found::Value(stamp, union(&bodies))
            }
            Some(bodies) => Found::Value(stamp, bodies[0].clone()),
        }
    }
}

fn union(sets: &[&Body]) -> Body {
    let data = match sets {
        // Most manifests have one entry.
        [Body { data, .. }] if !data.contains(&manifest::SEPARATOR.as_bytes()[0]) => data.clone(),
        _ => manifest::union(sets.iter().map(|set| &*set.data)).into(),
    };
    Body { meta: "text/plain".into(), data }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A copy is its record's suffix, its version and its data, which is `!` if it is damaged, `-`
    /// if it is a deletion, and `old` if it has expired.
    fn merged(key: &str, copies: &[(&str, u64, &'static str)]) -> String {
        let mut merge = Merge::default();
        for &(suffix, version, data) in copies {
            let expires = [("-", 0), ("old", 10)].iter().find(|e| e.0 == data).map_or(20, |e| e.1);
            merge.add(RecordCopy {
                key: format!("{key}{suffix}").into(),
                stamp: Stamp { version, expires, kept_until: 20 },
                body: (data != "!").then(|| Body { data: data.into(), ..Body::default() }),
            });
        }
        match merge.found(key.as_bytes(), &Cutoff { now: 10, low_water: 0 }) {
            Found::Value(_, body) => String::from_utf8(body.data.to_vec()).unwrap(),
            Found::Missing(_) => "missing".into(),
            Found::Damaged(_) => "damaged".into(),
        }
    }

    #[test]
    fn the_newest_version_decides_whatever_state_it_is_in() {
        let cases = [("b", "b"), ("-", "missing"), ("old", "missing"), ("!", "damaged")];
        for (newer, expected) in cases {
            assert_eq!(merged("b\0k", &[("", 1, "a"), ("", 2, newer)]), expected);
            assert_eq!(merged("b\0k", &[("", 2, newer), ("", 1, "a")]), expected);
        }
        assert_eq!(merged("b\0k", &[("", 2, "!"), ("", 2, "b"), ("", 2, "!")]), "b");
    }

    #[test]
    fn a_manifest_is_the_union_of_its_live_additions_since_it_was_deleted() {
        let key = "epochs\0k";
        let overlapping = [("\0x", 1, "a|c"), ("\0y", 2, "b|c"), ("\0z", 3, "old")];
        assert_eq!(merged(key, &overlapping), "a|b|c");
        assert_eq!(merged(key, &[("\0x", 1, "a"), ("", 2, "-"), ("\0y", 3, "b")]), "b");
        assert_eq!(merged(key, &[("\0x", 1, "a"), ("", 2, "-")]), "missing");
        assert_eq!(merged(key, &[("\0x", 1, "a"), ("\0y", 2, "!")]), "damaged");
    }
}
