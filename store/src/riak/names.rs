//! The keys of a bucket, kept as sets in the bucket `names`, since Bitcask cannot list a range.
//!
//! A small bucket has one set. A bucket whose keys hold a second has a tree of sets: a leaf has the
//! keys of 100 seconds, and each set above has the prefixes of up to 1,000 below. So a listing
//! reads only the time ranges that have keys.
//!
//! Riak has no atomic update. Writers that race leave siblings, whose union can only have too many
//! names. A writer stores a value and then adds its name, from the leaf up. A deleter removes a
//! name and then looks for the value once more. So one of them sees the other.

use std::collections::{BTreeMap, BTreeSet};

use epochring_blob::bucket;
use epochring_protocol::wire::KEYS_MAX;

use super::client::Client;
use super::object::Object;
use crate::external::{REQUESTS_MAX, each};
use crate::{KeyRange, StoreError};

pub(super) const NAMES: &str = "names";

/// The names of one bucket.
pub(super) struct Names<'a> {
    client: &'a Client,
    bucket: &'a str,
    /// How many of the second's digits the sets at each depth have in common, below the root.
    digits: &'static [usize],
}

impl<'a> Names<'a> {
    pub fn of(client: &'a Client, bucket: &'a str) -> Self {
        let digits: &[_] = match bucket {
            bucket::EPOCHS | bucket::COMMITS | bucket::CLAIMS => &[5, 8],
            bucket::GRAPH_SECONDS | bucket::GRAPH_CHANGES => &[5, 8, 11],
            bucket::GRAPH_MINUTES | bucket::GRAPH_HOURS => &[8],
            bucket::FIELDS => &[6],
            // A kind, a class and a colon come before the second.
            bucket::BLOCKS | bucket::CATALOG => &[8, 11],
            _ => &[],
        };
        Self { client, bucket, digits }
    }

    /// The prefix of the set at `depth` that a key or a longer prefix is under.
    fn parent<'n>(&self, name: &'n str, depth: usize) -> &'n str {
        let Some(above) = depth.checked_sub(1) else { return "" };
        // A graph's keys have the second after its id.
        let colon = name.rfind(':').filter(|_| self.bucket.starts_with("graph-"));
        &name[..name.floor_char_boundary(colon.map_or(0, |at| at + 1) + self.digits[above])]
    }

    fn by_parent<'n>(&self, names: &[&'n str], depth: usize) -> BTreeMap<&'n str, Vec<&'n str>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for &name in names {
            groups.entry(self.parent(name, depth)).or_default().push(name);
        }
        groups
    }

    fn key(&self, depth: usize, prefix: &str) -> String {
        format!("{}:{depth}:{prefix}", self.bucket)
    }

    /// The object of a set, and the union of its siblings.
    async fn read(&self, key: String) -> Result<(Object, BTreeSet<String>), StoreError> {
        let (object, mut members) = (self.client.fetch(NAMES, &key).await?, BTreeSet::new());
        for sibling in &object.siblings {
            let text = str::from_utf8(&sibling.data).map_err(|error| StoreError::Damaged {
                bucket: NAMES.into(),
                key: key.clone(),
                reason: error.to_string(),
            })?;
            members.extend(text.lines().map(String::from));
        }
        Ok((object, members))
    }

    /// Puts names into the set at `key`, or takes them out. Says whether it is empty then.
    async fn edit(&self, key: String, names: &[&str], are_in: bool) -> Result<bool, StoreError> {
        let read_and_write = || async {
            let (object, mut members) = self.read(key.clone()).await?;
            let before = members.len();
            for &name in names {
                _ = if are_in { members.insert(name.to_owned()) } else { members.remove(name) };
            }
            if members.len() != before || object.siblings.len() > 1 {
                let text = Vec::from_iter(members.iter().map(String::as_str)).join("\n");
                let data = (!text.is_empty()).then(|| text.into());
                self.client.replace_once((NAMES, &key), &object, data).await?;
            }
            Ok(members.is_empty())
        };
        self.client.edit(&key, read_and_write).await
    }

    /// Adds the keys of values that have been stored.
    pub async fn register(&self, keys: Vec<&str>) -> Result<(), StoreError> {
        self.register_at(self.digits.len(), keys).await
    }

    async fn register_at(&self, depth: usize, mut names: Vec<&str>) -> Result<(), StoreError> {
        for depth in (0..=depth).rev() {
            let groups = self.by_parent(&names, depth);
            let edits = groups.iter().map(|(set, its)| self.edit(self.key(depth, set), its, true));
            each(Vec::from_iter(edits)).await?;
            names = groups.into_keys().collect();
        }
        Ok(())
    }

    /// Removes the keys of values that have been deleted.
    pub async fn unregister(&self, mut names: Vec<&str>) -> Result<(), StoreError> {
        for depth in (0..=self.digits.len()).rev() {
            let groups = self.by_parent(&names, depth);
            let edits = groups.iter().map(|(set, its)| self.edit(self.key(depth, set), its, false));
            let are_empty = each(Vec::from_iter(edits)).await?;

            let looks = Vec::from_iter(names.iter().map(|name| self.exists(depth, name)));
            let back = names.iter().zip(each(looks).await?).filter(|(_, exists)| *exists);
            self.register_at(depth, back.map(|(name, _)| *name).collect()).await?;

            let emptied = groups.into_keys().zip(are_empty).filter(|(_, is_empty)| *is_empty);
            names = emptied.map(|(set, _)| set).collect();
        }
        Ok(())
    }

    /// Whether there is anything under a name that a set at `depth` may have.
    async fn exists(&self, depth: usize, name: &str) -> Result<bool, StoreError> {
        let object = match depth == self.digits.len() {
            true => self.client.fetch(self.bucket, name).await?,
            false => self.client.fetch(NAMES, &self.key(depth + 1, name)).await?,
        };
        Ok(!object.siblings.is_empty())
    }

    /// The first keys of a range.
    pub async fn list(&self, range: &KeyRange) -> Result<Vec<String>, StoreError> {
        // The sets that are left to read, the first one last.
        let (mut unread, mut keys) = (vec![(0, String::new())], Vec::new());
        while let Some(&(depth, _)) = unread.last().filter(|_| keys.len() < KEYS_MAX) {
            let alike = unread.iter().rev().take_while(|set| set.0 == depth).take(REQUESTS_MAX / 2);
            let next = unread.split_off(unread.len() - alike.count());
            let reads = next.iter().rev().map(|(_, set)| self.read(self.key(depth, set)));
            let members = each(Vec::from_iter(reads)).await?.into_iter().flat_map(|set| set.1);
            if depth == self.digits.len() {
                keys.extend(members.filter(|key| range.contains(key)));
            } else {
                let overlaps = |set: &String| range.contains(set) || range.start.starts_with(set);
                unread.extend(members.filter(overlaps).rev().map(|set| (depth + 1, set)));
            }
        }
        keys.truncate(KEYS_MAX);
        Ok(keys)
    }
}
