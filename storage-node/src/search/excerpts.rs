//! Cuts chunks down to the columns that a query reads.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_blob::search::Cut;
use epochring_store::search::{Excerpt, Excerpts};
use epochring_store::wire::Keys;

use super::in_pool;
use crate::coordinator::{self, Found, Quorum, check_count};
use crate::disk::Reader;
use crate::error::NodeError;
use crate::node::Node;
use crate::record::{Body, Cutoff, key_of};

/// An answer ends once this much has been read for it.
const READ_BYTES_MAX: usize = 16 << 20;

/// As many whole chunks come to about the same.
const FETCHED_KEYS_MAX: usize = 32;

/// Keys that are asked for together are neighbours. So they are found by listing their range,
/// as long as that has at most this many records for each.
const LISTED_PER_KEY_MAX: usize = 8;

pub(crate) async fn excerpts(
    node: Arc<Node>,
    Excerpts(keys, cut): Excerpts,
) -> Result<Vec<Excerpt>, NodeError> {
    check_count(keys.len())?;
    let asked = Arc::new((keys, cut));
    let shared = asked.clone();
    let own = move |node: &Node, cutoff: &Cutoff| cut_own(node, cutoff, &shared.0, &shared.1);
    let own = in_pool(&node, own).await?;

    let lacking = asked.0.iter().zip(&own).filter(|(_, own)| own.is_none());
    let keys = Vec::from_iter(lacking.map(|(key, _)| key.clone()));
    if keys.is_empty() {
        return Ok(own.into_iter().flatten().collect());
    }
    let wanted = Keys { bucket: bucket::EVENTS.into(), keys };
    let found = coordinator::get(&node, &wanted, Quorum::default()).await?;
    let fill = move |_: &Node, _: &Cutoff| {
        let mut fetched = found.into_iter().map(|found| match found {
            Found::Value(_, body) => Excerpt::of(&body.data, &asked.1),
            Found::Missing(_) => Excerpt::Missing,
            Found::Damaged(_) => Excerpt::Damaged("no copy passes its checksum".into()),
        });
        Ok(own.into_iter().map_while(|own| own.or_else(|| fetched.next())).collect())
    };
    in_pool(&node, fill).await
}

/// For the first of the keys, the excerpt of each chunk that this node has a good copy of.
fn cut_own(
    node: &Node,
    cutoff: &Cutoff,
    keys: &[String],
    cut: &Cut,
) -> io::Result<Vec<Option<Excerpt>>> {
    let records = Vec::from_iter(keys.iter().map(|key| key_of(bucket::EVENTS, key)));
    let (Some(first), Some(last)) = (records.iter().min(), records.iter().max()) else {
        return Ok(Vec::new());
    };
    let range = first.clone()..[last, &b"\0"[..]].concat();
    let located = node.disk.locate(range, keys.len() * LISTED_PER_KEY_MAX, cutoff)?;
    let (mut all, mut reader, mut bytes, mut lacking) = (Vec::new(), Reader::default(), 0, 0);
    for record in &records {
        let live = located.get(record).filter(|(_, at)| cutoff.is_live(&at.stamp));
        let data = live.and_then(|(part, at)| reader.unchecked_data(part, record, *at));
        let (size, excerpt) = match data.map(|data| (data.len(), Excerpt::of(data, cut))) {
            None | Some((_, Excerpt::Damaged(_))) => own_body(node, cutoff, record)?
                .map(|it| (it.data.len(), Excerpt::of(&it.data, cut)))
                .unzip(),
            sound => sound.unzip(),
        };
        (bytes, lacking) = (bytes + size.unwrap_or(0), lacking + usize::from(excerpt.is_none()));
        all.push(excerpt);
        if bytes >= READ_BYTES_MAX || lacking == FETCHED_KEYS_MAX {
            break;
        }
    }
    Ok(all)
}

pub(super) fn own_body(node: &Node, cutoff: &Cutoff, record: &[u8]) -> io::Result<Option<Body>> {
    let held = node.disk.get(&Bytes::copy_from_slice(record), |stamp| cutoff.is_live(stamp))?;
    Ok(held.and_then(|held| held.body))
}
