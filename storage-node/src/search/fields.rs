//! The fields of a segment's chunks, by type and hour. Those of a closed segment are in a file.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use epochring_blob::envelope::Envelope;
use epochring_blob::search::FieldTree;
use epochring_blob::{Chunk, EPOCH_END};
use epochring_runtime::clock::Instant;
use epochring_runtime::{files, lock};
use epochring_store::search::{FIELDS_PERIOD_SECONDS, ListFields};

use super::pool::{answer_in_pool, step_end};
use super::progress::Progress;
use super::{Search, chunks_around, overlap, widen};
use crate::disk::{Disk, Part, Reader};
use crate::error::Result;
use crate::membership::{PeerCall, View};
use crate::record::Cutoff;
use crate::replica::Answer;

const ENVELOPE: Envelope = Envelope { name: "list of fields", magic: *b"ERFL", version: 1 };

type ByType = BTreeMap<String, FieldTree>;
type ByHour = BTreeMap<u64, ByType>;

/// What is known of one segment.
#[derive(Default)]
pub(super) struct Fields {
    progress: Progress,
    /// Empty once the fields are saved.
    by_hour: ByHour,
    /// Once it is saved, the hours that the file has.
    saved: Option<Range<u64>>,
}

impl Fields {
    pub fn is_saved(&self, part: &Part) -> bool {
        self.saved.is_some() || path(part).exists()
    }

    /// Continues reading, and returns whether it has reached the end.
    pub fn advance(&mut self, disk: &Disk, part: &Part, until: Instant) -> io::Result<bool> {
        let (by_hour, mut reader) = (&mut self.by_hour, Reader::default());
        let rest = self.progress.advance(disk, part, until, |key, (record, at)| {
            if key.stands_for_a_loss() {
                return Ok(true);
            }
            let by_type = by_hour.entry(key.tags().epoch / FIELDS_PERIOD_SECONDS).or_default();
            let tree = by_type.entry(key.tags().kind.clone()).or_default();
            if let Some(body) = reader.body(part, record, *at)?
                && let Err(error) = Chunk::parse(&body.data).and_then(|it| tree.add_chunk(&it))
            {
                // A query that reads this chunk reports the error.
                tracing::debug!("the fields of {key} are not known: {error}");
            }
            Ok(true)
        })?;
        Ok(rest.is_empty())
    }

    /// For a closed segment that has been read to its end.
    pub fn save(&mut self, part: &Part) -> io::Result<()> {
        let encoded = rmp_serde::to_vec(&self.by_hour).map_err(io::Error::other)?;
        files::create_folder(part.search_folder())?;
        files::replace(&path(part), &ENVELOPE.wrap(encoded.len(), |out| out.extend(encoded)))?;
        *self = Self { saved: Some(hours_of(&self.by_hour)), ..Self::default() };
        Ok(())
    }

    /// A file that is gone or damaged is made anew.
    fn load(&mut self, part: &Part) -> io::Result<Option<ByHour>> {
        self.saved = None;
        let Some(bytes) = files::read_if_present(&path(part))? else { return Ok(None) };
        let payload = ENVELOPE.open(&bytes).map_err(io::Error::other);
        match payload.and_then(|it| rmp_serde::from_slice(it).map_err(io::Error::other)) {
            Ok(by_hour) => {
                self.saved = Some(hours_of(&by_hour));
                Ok(Some(by_hour))
            }
            Err(error) => {
                tracing::warn!("rebuilding {}: {error}", path(part).display());
                files::remove(&path(part)).map(|()| None)
            }
        }
    }
}

fn path(part: &Part) -> PathBuf {
    part.search_folder().join("fields")
}

fn hours_of(by_hour: &ByHour) -> Range<u64> {
    let mut hours = 0..0;
    by_hour.keys().for_each(|&hour| widen(&mut hours, hour));
    hours
}

impl PeerCall for ListFields {
    const PATH: &'static str = "/v1/replica/fields";
    const MAY_TAKE_LONG: bool = true;
    type Server = Search;
    type Reply = Answer<Option<ByType>>;

    async fn answer(self, search: &Arc<Search>, _: &Arc<View>) -> Result<Self::Reply> {
        answer_in_pool(search, move |search, cutoff| own_fields(search, cutoff, &self)).await
    }
}

fn own_fields(search: &Search, cutoff: &Cutoff, asked: &ListFields) -> io::Result<Option<ByType>> {
    let end = asked.epochs.end.min(EPOCH_END).div_ceil(FIELDS_PERIOD_SECONDS);
    let hours = (asked.epochs.start / FIELDS_PERIOD_SECONDS).min(end)..end;
    let records =
        chunks_around(&(hours.start * FIELDS_PERIOD_SECONDS..hours.end * FIELDS_PERIOD_SECONDS));
    let (mut found, mut until) = (ByType::new(), None);
    let mut take = |by_hour: &ByHour| {
        for (kind, tree) in by_hour.range(hours.clone()).flat_map(|(_, by_type)| by_type) {
            if asked.types.is_empty() || asked.types.contains(kind) {
                found.entry(kind.clone()).or_default().merge(tree);
            }
        }
    };
    for part in search.disk.parts().iter() {
        let fields = search.fields(part);
        let mut fields = lock(&fields);
        let is_of_interest = match &fields.saved {
            Some(its) => overlap(its, &hours),
            None => search.disk.has_any(part, &records, cutoff)?,
        };
        if !is_of_interest {
            continue;
        }
        if let Some(by_hour) = fields.load(part)? {
            take(&by_hour);
        } else if fields.advance(&search.disk, part, *until.get_or_insert_with(step_end))? {
            take(&fields.by_hour);
        } else {
            return Ok(None);
        }
    }
    Ok(Some(found))
}

pub(crate) async fn list_fields(search: Arc<Search>, asked: ListFields) -> Result<Option<ByType>> {
    let mut all = ByType::new();
    for answer in search.coordinator.ask_everyone(&search, &asked).await? {
        let Some(by_type) = answer else { return Ok(None) };
        by_type.into_iter().for_each(|(kind, tree)| all.entry(kind).or_default().merge(&tree));
    }
    Ok(Some(all))
}
