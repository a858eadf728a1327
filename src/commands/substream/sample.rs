//! The chunks that `substream test` runs on: made from a file as a relocator would, or stored ones.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, ensure};
use epochring_blob::{
    Chunk, ChunkHeader, Codec, GROUP_BYTES_FULL, GROUP_EVENTS_FULL, Packer, TagFilter, Tags, bucket,
};
use epochring_consumer_lib::Client;
use epochring_intake::file::Plan;
use epochring_intake::{Event, Limits, Tag};
use epochring_runtime::clock;
use epochring_service::output;
use epochring_shipper::event_file;
use epochring_shipper::import::Source;
use epochring_store::Lookup;
use epochring_store::blocks::Stored;
use epochring_substreams::Input;
use futures_util::StreamExt;
use tokio::sync::mpsc;

use crate::commands::file_flags::FileFlags;
use crate::commands::past;
use crate::commands::selection::Gaps;

/// Beyond this, chunks that are not full are run as they are.
const HELD_BYTES_MAX: usize = 32 << 20;
const CHUNKS_PER_READ: usize = 16;

pub(super) type Samples = mpsc::Sender<(ChunkHeader, Input)>;

/// The events of one chunk, back to back.
struct Group {
    /// Counts up as groups begin, and so keeps the order of the file where tags allow.
    number: u64,
    events: Vec<u8>,
    count: u32,
}

struct Sealer<'a> {
    groups: HashMap<Tags, Group>,
    held_bytes: usize,
    packer: Packer,
    samples: &'a Samples,
}

/// Blocks.
pub(super) fn from_file(
    path: &Path,
    flags: &FileFlags,
    filter: &TagFilter,
    samples: &Samples,
) -> anyhow::Result<Gaps> {
    let mut source = Source::open(path)?;
    let (name, options) = (source.name.clone(), flags.options(source.written, Limits::default())?);
    let plan = Plan::detect(&name, source.read(false)?, options);
    let plan = plan.with_context(|| format!("cannot read {name}"))?;
    let packer = Packer::new(Codec::Zstd)?;
    let mut sealer = Sealer { groups: HashMap::new(), held_bytes: 0, packer, samples };
    let (now, mut gaps, mut number, mut others) = (clock::second(), Gaps::default(), 0, 0);
    let notes = plan.read(source.read(true)?, |item| {
        let event = match item.decoded {
            Ok(event) => event,
            Err(rejection) => {
                gaps.add_other(format_args!("{name}, {}: {}", item.place, rejection.reason));
                return Ok(());
            }
        };
        let tags = tags_of(&event, item.second.unwrap_or(now), filter);
        (number, others) = (number + 1, others + u64::from(!filter.matches(&tags)));
        if filter.matches(&tags) { sealer.add(tags, event.bytes, number) } else { Ok(()) }
    });
    let notes = notes.map_err(|error| event_file::blame(error, &name))?;
    sealer.seal(|_| true)?;
    notes.iter().for_each(|note| output::note(format_args!("{name}: {note}")));
    if others > 0 {
        output::note(format_args!("the filter leaves out {}", output::count(others, "event")));
    }
    Ok(gaps)
}

/// A tag that an event lacks is the one that the filter wants, as if it were sent with that flag.
fn tags_of(event: &Event<'_>, epoch: u64, filter: &TagFilter) -> Tags {
    let [dc, kind, subtype] = event.tags.texts();
    let or = |tag: Tag<std::borrow::Cow<'_, str>>, wanted: &[String], default: &str| match tag {
        Tag::Given(text) => text.into_owned(),
        Tag::Missing | Tag::Unusable => wanted.first().map_or(default, |it| it).to_owned(),
    };
    let (dc, kind) = (or(dc, &filter.dcs, "1"), or(kind, &filter.types, "event"));
    Tags { epoch, dc, kind, subtype: or(subtype, &filter.subtypes, "") }
}

impl Sealer<'_> {
    fn add(&mut self, tags: Tags, event: &[u8], number: u64) -> anyhow::Result<()> {
        let empty = Group { number, events: Vec::new(), count: 0 };
        let group = self.groups.entry(tags).or_insert(empty);
        group.events.extend_from_slice(event);
        group.count += 1;
        self.held_bytes += event.len() + size_of::<(Tags, Group)>();
        let is_full = group.count >= GROUP_EVENTS_FULL || group.events.len() >= GROUP_BYTES_FULL;
        let newest = group.number;
        match (self.held_bytes > HELD_BYTES_MAX, is_full) {
            (true, _) => self.seal(|_| true),
            (_, true) => self.seal(|group| group.number == newest),
            _ => Ok(()),
        }
    }

    fn seal(&mut self, is_due: impl Fn(&Group) -> bool) -> anyhow::Result<()> {
        let mut due = Vec::from_iter(self.groups.extract_if(|_, group| is_due(group)));
        due.sort_by_key(|(_, group)| group.number);
        for (tags, Group { events, count, .. }) in due {
            self.held_bytes -= events.len() + count as usize * size_of::<(Tags, Group)>();
            let packed = self.packer.pack(&tags, tags.epoch, &events, count)?;
            let epoch = tags.epoch;
            ensure!(packed.oversized_events == 0, "an event of second {epoch} fits no chunk");
            for chunk in packed.chunks {
                let header = Chunk::parse(&chunk.bytes)?.header;
                let sent = self.samples.blocking_send((header, Input::Chunk(chunk.bytes.into())));
                sent.ok().context("the test has ended")?;
            }
        }
        Ok(())
    }
}

pub(super) async fn from_cluster(
    cluster: &str,
    epochs: Range<u64>,
    filter: &TagFilter,
    samples: &Samples,
) -> anyhow::Result<Gaps> {
    let (client, mut gaps) = (Client::new(cluster)?, Gaps::default());
    let chunks = past::chunks(&client, filter, epochs).flat_map(futures_util::stream::iter);
    let mut rounds = chunks.ready_chunks(CHUNKS_PER_READ);
    while let Some(listed) = rounds.next().await {
        let chunks = past::without_gaps(listed, &mut gaps)?;
        let in_blocks = Vec::from_iter(chunks.iter().filter_map(Stored::in_block).cloned());
        for (chunk, rows) in in_blocks.iter().zip(client.blocks().rows(&in_blocks).await?) {
            let Lookup::Found(rows) = rows else {
                gaps.add_other(format!(
                    "cannot read {}, so the test leaves it out",
                    chunk.key().describe()
                ));
                continue;
            };
            let excerpt = rows.to_excerpt();
            let sample = (Chunk::parse_excerpt(&excerpt)?.header, Input::Chunk(excerpt.into()));
            samples.send(sample).await.ok().context("the test has ended")?;
        }
        let keys = Vec::from_iter(
            chunks.iter().filter(|it| it.in_block().is_none()).map(|it| it.key().into()),
        );
        for (key, lookup) in keys.iter().zip(client.blocks().get_many(bucket::EVENTS, &keys).await?)
        {
            let opened = lookup.decode(bucket::EVENTS, key, |bytes| {
                Ok((Chunk::parse(bytes)?.header, Input::Chunk(bytes.clone())))
            });
            match opened {
                Ok(Some(sample)) => {
                    samples.send(sample).await.ok().context("the test has ended")?
                }
                Ok(None) => {
                    let chunk = epochring_blob::describe(bucket::EVENTS, key);
                    gaps.add_other(format!(
                        "the store has lost {chunk}, so the test leaves it out"
                    ));
                }
                Err(damage) => gaps.add_other(damage),
            }
        }
    }
    Ok(gaps)
}
