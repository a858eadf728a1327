//! Gets what a scan needs of a group of chunks, and accounts for those that it does not get.

use epochring_blob::ChunkKey;
use epochring_blob::search::Cut;
use epochring_protocol::wire::payload::Shared;
use epochring_store::search::Excerpt;

use super::Scan;
use super::listing::{Listed, Page};
use crate::error::Error;

pub(super) enum Fetched {
    Chunk(ChunkKey, Shared),
    Stripe(Vec<ChunkKey>, Vec<Shared>),
}

#[derive(Default)]
pub(super) struct Group {
    pub fetched: Vec<Fetched>,
    /// How many chunks that is, and its size.
    pub chunks: usize,
    pub bytes: usize,
}

pub(super) async fn fetch(scan: &Scan, listed: Page, cut: &Cut) -> Result<Group, Error> {
    let (store, run) = (&scan.table.sources.store, &scan.table.run);
    let (at_hand, lacking): (Page, Page) =
        listed.into_iter().partition(|it| it.0.excerpt.is_some());
    let wanted = Vec::from_iter(lacking.iter().map(|(it, stretch)| (it.key.as_str(), *stretch)));
    let answers = if wanted.is_empty() { Vec::new() } else { store.excerpts(&wanted, cut).await? };
    let mut lacking = Vec::from_iter(lacking.into_iter().map(|(listed, _)| Some(listed)));
    let at_hand =
        at_hand.into_iter().filter_map(|(mut it, _)| Some((it.excerpt.take()?, vec![it])));
    let answers = answers.into_iter().map(|(places, excerpt)| {
        (excerpt, Vec::from_iter(places.into_iter().filter_map(|place| lacking[place].take())))
    });
    let (mut watermark, mut group, mut pruned) = (None, Group::default(), 0);
    for (excerpt, mut listed) in Vec::from_iter(at_hand.chain(answers)) {
        let (chunks, bytes) = (listed.len(), excerpt.bytes());
        let Listed { key, written, .. } = listed.first().expect("an answer is for some keys");
        let fetched = match excerpt {
            Excerpt::Found(bytes) => Fetched::Chunk(listed.swap_remove(0).key, bytes),
            Excerpt::Stripe { pieces: Some(pieces), .. } => {
                Fetched::Stripe(listed.into_iter().map(|it| it.key).collect(), pieces)
            }
            Excerpt::Pruned | Excerpt::Stripe { pieces: None, .. } => {
                pruned += chunks as u64;
                continue;
            }
            Excerpt::Damaged(cause) => {
                run.gap(format_args!("cannot read events/{key}: it is damaged: {cause}"))?;
                continue;
            }
            Excerpt::Missing => {
                let watermark = match watermark {
                    Some(known) => known,
                    None => *watermark.insert(store.watermark().await?),
                };
                match watermark.has_expired(*written) {
                    true => run.note_expiry(),
                    false => run.gap(format_args!(
                        "cannot read events/{key}: it is listed, but not stored"
                    ))?,
                }
                continue;
            }
        };
        group.fetched.push(fetched);
        (group.chunks, group.bytes) = (group.chunks + chunks, group.bytes + bytes);
    }
    run.count(|stats| {
        stats.chunks_read += group.chunks as u64;
        stats.chunks_pruned += pruned;
        stats.bytes_fetched += group.bytes as u64;
    });
    Ok(group)
}
