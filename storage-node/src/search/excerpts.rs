//! Cuts chunks down to the columns that a query reads.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_blob::search::Cut;
use epochring_store::search::{Excerpt, Excerpts};

use super::Search;
use super::pool::in_pool;
use crate::coordinator::{Found, check_count};
use crate::disk::{Located, Reader};
use crate::error::Result;
use crate::record::{Body, Cutoff, key_of};

/// An answer ends once this many bytes have been read.
const READ_BYTES_MAX: usize = 16 << 20;

/// It also ends once this many chunks must be fetched from other nodes, which is about as much.
const FETCHED_KEYS_MAX: usize = 32;

/// Keys that are asked for together are neighbours. So they are found by listing their range,
/// as long as that has at most this many records for each.
const LISTED_PER_KEY_MAX: usize = 8;

pub(crate) async fn excerpts(search: Arc<Search>, asked: Excerpts) -> Result<Vec<Excerpt>> {
    check_count(asked.keys.len())?;
    let asked = Arc::new(asked);
    let shared = asked.clone();
    let ExcerptBuilder { all, lacking, .. } =
        in_pool(&search, move |search, cutoff| cut_own(search, cutoff, &shared)).await?;
    if lacking.is_empty() {
        return Ok(all.into_iter().flatten().collect());
    }
    let found = search.get(bucket::EVENTS, lacking).await?;
    let fill = move |_: &Search, _: &Cutoff| {
        let mut fetched = found.into_iter().map(|found| match found {
            Found::Value(_, body) => Excerpt::of(&body.data, &asked.cut),
            Found::Missing(_) => Excerpt::Missing,
            Found::Damaged(_) => Excerpt::Damaged("no copy passes its checksum".into()),
        });
        Ok(all.into_iter().map_while(|own| own.or_else(|| fetched.next())).collect())
    };
    in_pool(&search, fill).await
}

#[derive(Default)]
struct ExcerptBuilder {
    /// `None` for a chunk that this node has no good copy of.
    all: Vec<Option<Excerpt>>,
    /// The keys of the chunks that are `None`.
    lacking: Vec<String>,
    read_bytes: usize,
    reader: Reader,
}

fn cut_own(search: &Search, cutoff: &Cutoff, asked: &Excerpts) -> io::Result<ExcerptBuilder> {
    let (Excerpts { keys, cut }, mut builder) = (asked, ExcerptBuilder::default());
    let records = Vec::from_iter(keys.iter().map(|key| key_of(bucket::EVENTS, key)));
    let (Some(first), Some(last)) = (records.iter().min(), records.iter().max()) else {
        return Ok(builder);
    };
    let range = first.clone()..[last, &b"\0"[..]].concat();
    let mut listed = search.disk.locate(range, records.len() * LISTED_PER_KEY_MAX, cutoff)?;
    for (key, record) in keys.iter().zip(&records) {
        let found = listed.remove(record);
        let found = found.map_or_else(|| search.disk.locate_one(record), |it| Ok(Some(it)))?;
        let located = found.filter(|(_, at)| cutoff.is_live(&at.stamp));
        builder.add_chunk(search, cutoff, cut, key, (record, located.as_ref()))?;
        if builder.read_bytes >= READ_BYTES_MAX || builder.lacking.len() >= FETCHED_KEYS_MAX {
            break;
        }
    }
    Ok(builder)
}

impl ExcerptBuilder {
    fn add_chunk(
        &mut self,
        search: &Search,
        cutoff: &Cutoff,
        cut: &Cut,
        key: &str,
        (record, located): (&[u8], Option<&Located>),
    ) -> io::Result<()> {
        let data = located.and_then(|(part, at)| self.reader.unchecked_data(part, record, *at));
        let (size, excerpt) = match data.map(|data| (data.len(), Excerpt::of(data, cut))) {
            None | Some((_, Excerpt::Damaged(_))) => own_body(search, cutoff, record)?
                .map(|it| (it.data.len(), Excerpt::of(&it.data, cut)))
                .unzip(),
            sound => sound.unzip(),
        };
        self.read_bytes += size.unwrap_or(0);
        self.lacking.extend(excerpt.is_none().then(|| key.to_owned()));
        self.all.push(excerpt);
        Ok(())
    }
}

pub(super) fn own_body(
    search: &Search,
    cutoff: &Cutoff,
    record: &[u8],
) -> io::Result<Option<Body>> {
    let copy = search.disk.get(&Bytes::copy_from_slice(record), |stamp| cutoff.is_live(stamp))?;
    Ok(copy.and_then(|copy| copy.body))
}
