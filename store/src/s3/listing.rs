//! Lists the objects of one of our buckets, in as few requests as will do.

use std::ops::Range;
use std::time::Duration;

use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::{ListResult, ObjectMeta};

use super::{S3, names};
use crate::{KeyRange, StoreError};

/// S3 may give a page that is empty and not the last, as it does where many objects were deleted.
const EMPTY_PAGES_MAX: usize = 10_000;

/// An object, as a listing shows it.
pub(super) struct Listed {
    /// As a key spells it.
    pub name: String,
    pub meta: ObjectMeta,
}

pub(super) fn modified(meta: &ObjectMeta) -> Duration {
    Duration::from_millis(meta.last_modified.timestamp_millis().try_into().unwrap_or(0))
}

/// The pages of one listing.
pub(super) struct Pages<'a> {
    s3: &'a S3,
    prefix: String,
    /// `None` after the last page.
    next: Option<PaginatedListOptions>,
}

impl<'a> Pages<'a> {
    /// For the folders directly under the store's prefix.
    pub fn of_folders(s3: &'a S3) -> Self {
        let options = PaginatedListOptions { delimiter: Some("/".into()), ..Default::default() };
        Self { s3, prefix: s3.root.clone(), next: Some(options) }
    }

    /// The next page that is not empty.
    pub async fn next(&mut self) -> Result<Option<ListResult>, StoreError> {
        let location = &self.s3.location;
        for _ in 0..EMPTY_PAGES_MAX {
            let Some(options) = self.next.take() else { return Ok(None) };
            let _permit = self.s3.permit().await;
            let page = location.client.list_paginated(Some(&self.prefix), options.clone()).await;
            let page = page.map_err(|error| location.explain(&error))?;
            let token = page.page_token.filter(|token| !token.is_empty());
            let is_empty = page.result.objects.is_empty() && page.result.common_prefixes.is_empty();
            if !is_empty && token.is_some() && token == options.page_token {
                break;
            }
            let options = PaginatedListOptions { page_token: token, offset: None, ..options };
            self.next = options.page_token.is_some().then_some(options);
            if !is_empty {
                return Ok(Some(page.result));
            }
        }
        let endpoint = &location.endpoint;
        Err(StoreError::Down(format!("a listing at {endpoint} returns only empty pages")))
    }
}

/// The objects whose names are in a range, in order.
pub(super) struct Lister<'a> {
    pages: Pages<'a>,
    folder: String,
    range: KeyRange,
}

impl<'a> Lister<'a> {
    pub fn new(s3: &'a S3, bucket: &str, range: KeyRange) -> Self {
        // Beyond its stem, a name need not be spelled as its key is.
        let end = range.end.clone().filter(|end| end.len() <= names::STEM_BYTES + 1);
        let around = KeyRange { start: names::stem(&range.start).to_owned(), end };
        let (folder, (shared, after)) = (s3.folder(bucket), bounds(&around));
        let offset = after.map(|after| format!("{folder}{after}"));
        let next = Some(PaginatedListOptions { offset, ..Default::default() });
        Self { pages: Pages { s3, prefix: format!("{folder}{shared}"), next }, folder, range }
    }

    pub async fn next_page(&mut self) -> Result<Option<Vec<Listed>>, StoreError> {
        let Some(page) = self.pages.next().await? else { return Ok(None) };
        let mut listed = Vec::with_capacity(page.objects.len());
        for meta in page.objects {
            let Some(name) = meta.location.as_ref().strip_prefix(&self.folder) else { continue };
            let name = names::key_of(name);
            if self.range.end.as_ref().is_some_and(|end| name >= *end) {
                self.pages.next = None;
            } else if name >= self.range.start {
                listed.push(Listed { name, meta });
            }
        }
        Ok(Some(listed))
    }
}

/// What all names of a range start with, and a name shortly before it unless that is enough.
fn bounds(KeyRange { start, end }: &KeyRange) -> (&str, Option<String>) {
    // No name has a control character, so `k` and one of those stands for "after `k`".
    let plain = start.split(char::is_control).next().unwrap_or_default();
    let end = end.as_deref().unwrap_or_default();
    let mut pairs = plain.char_indices().zip(end.chars());
    let shared = match pairs.find(|((_, ours), theirs)| ours != theirs) {
        // The end is where all that starts with one more letter ends.
        Some(((at, ours), theirs))
            if ours as u32 + 1 == theirs as u32 && end.len() == at + theirs.len_utf8() =>
        {
            &plain[..at + ours.len_utf8()]
        }
        Some(((at, _), _)) => &plain[..at],
        None if end.starts_with(plain) => plain,
        None => "",
    };
    let after = match plain.char_indices().next_back() {
        _ if shared == start => None,
        _ if plain != start => Some(plain.to_owned()),
        Some((at, last @ '"'..='~')) => {
            Some(format!("{}{}~~~~", &plain[..at], char::from(last as u8 - 1)))
        }
        last => last.map(|(at, _)| plain[..at].to_owned()),
    };
    (shared, after)
}

impl S3 {
    /// The objects in each of some ranges of names that are equal or apart. One request serves all
    /// that are near each other, and long stretches between them are skipped.
    pub(super) async fn list_each(
        &self,
        bucket: &str,
        ranges: &[Range<String>],
    ) -> Result<Vec<Vec<Listed>>, StoreError> {
        let mut found = Vec::from_iter(ranges.iter().map(|_| Vec::new()));
        let mut order = Vec::from_iter(0..ranges.len());
        order.sort_by_key(|&at| &ranges[at].start);
        let (end, mut left) = (order.last().map(|&at| ranges[at].end.clone()), &order[..]);
        'skips: while let Some(&first) = left.first() {
            let rest = KeyRange { start: ranges[first].start.clone(), end: end.clone() };
            let mut lister = Lister::new(self, bucket, rest);
            while let Some(page) = lister.next_page().await? {
                let mut is_between = false;
                for Listed { name, meta } in page {
                    left = &left[left.partition_point(|&at| ranges[at].end <= name)..];
                    let holding = left.iter().take_while(|&&at| ranges[at].start <= name);
                    is_between = holding.clone().next().is_none();
                    for &at in holding {
                        found[at].push(Listed { name: name.clone(), meta: meta.clone() });
                    }
                }
                if is_between && lister.pages.next.is_some() {
                    continue 'skips;
                }
            }
            break;
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_leaves_out_no_name_of_its_range() {
        let mut rng = fastrand::Rng::with_seed(9);
        let mut word = |letters: &[char]| {
            String::from_iter((0..rng.usize(..4)).map(|_| letters[rng.usize(..letters.len())]))
        };
        let letters = ['\u{1}', ' ', '0', '1', ':', ';', 'é'];
        for round in 0..50_000 {
            let (start, end, name) = (word(&letters), word(&letters), word(&letters[1..]));
            let range = KeyRange { start, end: (round % 5 > 0).then_some(end) };
            if !name.is_empty() && range.contains(&name) {
                let (shared, after) = bounds(&range);
                assert!(name.starts_with(shared), "{name:?} in {range:?}");
                assert!(after.is_none_or(|after| after < name), "{name:?} in {range:?}");
            }
        }
        assert_eq!(bounds(&KeyRange::under("graph")), ("graph:", None));
    }
}
