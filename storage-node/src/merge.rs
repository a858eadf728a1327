//! Makes one answer of what a key's owners said. No I/O.

use std::collections::BTreeSet;

use epochring_blob::{bucket, manifest};
use epochring_store::Lookup;

use crate::disk::Object;

/// The members of all the sets, under the newest version.
pub(crate) fn union<'a>(sets: impl IntoIterator<Item = &'a Object> + Clone) -> Option<Object> {
    let version = sets.clone().into_iter().map(|set| set.version).max()?;
    let separator = manifest::SEPARATOR.as_bytes();
    let members = sets.into_iter().flat_map(|set| set.data.split(|byte| *byte == separator[0]));
    let members: BTreeSet<&[u8]> = members.filter(|member| !member.is_empty()).collect();
    let data = Vec::from_iter(members).join(separator).into();
    Some(Object { version, content_type: "text/plain".into(), data })
}

/// The answer that `copies` prove, or `None` if more owners must be heard.
///
/// One good copy settles a value that is written once. Anything else, absence included, takes
/// a `quorum` of sound copies, so that one of them saw every acknowledged write.
pub(crate) fn verdict(
    bucket: &str,
    copies: &[&Lookup<Object>],
    owners: usize,
    quorum: usize,
) -> Option<Lookup<Object>> {
    let found = copies.iter().filter_map(|copy| match copy {
        Lookup::Found(object) => Some(object),
        Lookup::Missing | Lookup::Damaged => None,
    });
    let merged = match bucket {
        bucket::EPOCHS => union(found),
        _ => found.max_by_key(|object| object.version).cloned(),
    };
    let sound = copies.iter().filter(|copy| !matches!(copy, Lookup::Damaged)).count();
    match merged {
        Some(object) if sound >= quorum || bucket::is_written_once(bucket) => {
            Some(Lookup::Found(object))
        }
        None if sound >= quorum && sound == copies.len() => Some(Lookup::Missing),
        _ => (copies.len() == owners).then_some(Lookup::Damaged),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A copy is `-` if missing, `!` if damaged, and otherwise a value whose length is its version.
    fn settle(bucket: &str, copies: &[&'static str]) -> String {
        let copy = |text: &&'static str| match *text {
            "-" => Lookup::Missing,
            "!" => Lookup::Damaged,
            data => Lookup::Found(Object {
                version: data.len() as u64,
                content_type: String::new(),
                data: data.into(),
            }),
        };
        let copies: Vec<_> = copies.iter().map(copy).collect();
        match verdict(bucket, &Vec::from_iter(&copies), 3, 2) {
            Some(Lookup::Found(object)) => String::from_utf8(object.data.to_vec()).unwrap(),
            Some(other) => format!("{other:?}"),
            None => "unsure".into(),
        }
    }

    #[test]
    fn one_copy_settles_only_a_value_that_is_written_once() {
        assert_eq!(settle("events", &["a"]), "a");
        assert_eq!(settle("events", &["!", "-", "a"]), "a");
        for (bucket, copy) in [("events", "-"), ("epochs", "a"), ("registry", "a")] {
            assert_eq!(settle(bucket, &[copy]), "unsure");
        }
    }

    #[test]
    fn a_quorum_merges_sets_and_picks_the_newest_of_anything_else() {
        assert_eq!(settle("epochs", &["a|c", "b|c"]), "a|b|c");
        assert_eq!(settle("registry", &["newer", "old"]), "newer");
        assert_eq!(settle("registry", &["-", "a"]), "a");
        assert_eq!(settle("registry", &["-", "-"]), "Missing");
    }

    #[test]
    fn damage_never_passes_for_absence_or_for_a_whole_set() {
        assert_eq!(settle("events", &["!", "-"]), "unsure");
        assert_eq!(settle("events", &["!", "-", "-"]), "Damaged");
        assert_eq!(settle("epochs", &["!", "!", "a"]), "Damaged");
    }
}
