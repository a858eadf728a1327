//! Manifests on S3: each addition is an object `epochs/<manifest's key>/<digest>`.
//!
//! So writers never conflict, and a repeated addition replaces itself.

use std::collections::BTreeSet;
use std::ops::Range;

use epochring_blob::bucket;
use epochring_protocol::wire::KEYS_MAX;

use super::listing::{Listed, Lister};
use super::{S3, names};
use crate::{KeyRange, Put, StoreError};

pub(super) fn object_for(addition: Put) -> Put {
    Put { key: format!("{}/{}", addition.key, names::digest(&addition.data)), ..addition }
}

/// A range that contains the names of all of a manifest's objects, even if they are split.
fn names_around(key: &String) -> Range<String> {
    match names::stem(key) {
        stem if key.len() >= names::STEM_BYTES => stem.to_owned()..format!("{stem}\u{7f}"),
        _ => format!("{key}/")..format!("{key}0"),
    }
}

/// The key of the manifest that an object is part of.
pub(super) fn key_of(object: &Listed) -> Option<&str> {
    Some(object.name.rsplit_once('/')?.0)
}

/// As far as names sort as their keys do, which is up to the DC.
fn epoch_part(name: &str) -> &str {
    name.split_inclusive('-').next().unwrap_or_default()
}

impl S3 {
    pub(super) async fn list_manifests(&self, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        let end = range.end.as_deref().map(|end| match epoch_part(end).strip_suffix('-') {
            Some(epoch) => format!("{epoch}."),
            None => end.to_owned(),
        });
        let whole_epochs = KeyRange { start: epoch_part(&range.start).to_owned(), end };
        let mut lister = Lister::new(self, bucket::EPOCHS, whole_epochs);
        let mut keys = BTreeSet::<String>::new();
        while let Some(page) = lister.next_page().await? {
            let listed = page.iter().filter_map(key_of);
            keys.extend(listed.filter(|key| range.contains(key)).map(String::from));
            if let (Some(last), Some(reached)) = (keys.iter().nth(KEYS_MAX - 1), page.last())
                && epoch_part(last) < epoch_part(&reached.name)
            {
                break;
            }
        }
        Ok(keys.into_iter().take(KEYS_MAX).collect())
    }

    /// The objects of each manifest.
    pub(super) async fn additions(&self, keys: &[String]) -> Result<Vec<Vec<Listed>>, StoreError> {
        let ranges = Vec::from_iter(keys.iter().map(names_around));
        let mut listed = self.list_each(bucket::EPOCHS, &ranges).await?;
        for (key, objects) in keys.iter().zip(&mut listed) {
            objects.retain(|object| key_of(object) == Some(key));
        }
        Ok(listed)
    }
}
