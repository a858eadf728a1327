//! Reads events or results for a sink, from a cursor that moves once they are dealt with.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::ChunkKey;
use epochring_consumer_lib::{self as consumer, Batch, Batches, Cursor, Gap, Second};
use epochring_runtime::clock;
use tokio::time::{Instant, timeout_at};

use super::courier::{Courier, REQUEST_BYTES_MAX, REQUEST_ITEMS_MAX};
use super::destination::{Destination, Item};
use super::scout::Scout;
use super::{Progress, Sink};
use crate::endpoint::stable_id;
use crate::task::Task;
use crate::{Error, Source};

/// One that is further behind than this many seconds gathers several into one request.
const LIVE_SECONDS: u64 = 3;
const GATHERING_MAX: Duration = Duration::from_secs(1);

const IDLE_SAVE_PERIOD: Duration = Duration::from_secs(5);

pub(super) async fn run(
    task: &mut Task<Sink>,
    source: &Source,
    destination: impl Destination,
) -> Result<Infallible, Error> {
    let (mut progress, mut saved): (Progress, _) = (task.load().await?, None::<Instant>);
    let cursor = progress.cursor.take().unwrap_or(Cursor::at(task.entry.from));
    let selection = source.select(&task.shared.client);
    let mut follower = selection.follow(cursor.clone());
    let (origin, after) = (source.substream.clone().unwrap_or_default(), Arc::new((0, cursor)));
    let mut reader = Reader {
        courier: Courier::new(task, progress.status.clone(), destination),
        scout: Scout::new(selection, origin.clone(), after.clone()),
        origin,
        after,
        held: Vec::new(),
        held_bytes: 0,
    };
    loop {
        reader.take(follower.next_streaming().await?).await?;
        let gathering = Instant::now() + GATHERING_MAX;
        while follower.cursor().second() + LIVE_SECONDS < clock::second()
            && Instant::now() < gathering
            && let Ok(next) = timeout_at(gathering, follower.next_streaming()).await
        {
            reader.take(next?).await?;
        }
        reader.flush().await;
        reader.after = Arc::new((reader.after.0 + 1, follower.cursor().clone()));
        reader.scout.start_at(reader.after.clone());
        let courier = &mut reader.courier;
        let has_news = courier.status != progress.status;
        if has_news || saved.is_none_or(|at| at.elapsed() >= IDLE_SAVE_PERIOD) {
            let cursor = courier.oldest().map_or(follower.cursor(), |item| &item.after.1).clone();
            courier.status.sent_until = cursor.second();
            (progress.status, progress.cursor) = (courier.status.clone(), Some(cursor));
            courier.task.save(&progress).await?;
            saved = Some(Instant::now());
        }
        courier.task.set_trouble(courier.trouble()).await;
    }
}

struct Reader<'a, D> {
    courier: Courier<'a, D>,
    scout: Scout,
    /// The substream, which is a part of each id.
    origin: String,
    /// The place before the seconds that are being read.
    after: Arc<(u64, Cursor)>,
    /// Less than a request's worth.
    held: Vec<Item>,
    held_bytes: usize,
}

impl<D: Destination> Reader<'_, D> {
    async fn take(&mut self, (second, mut batches): (Second, Batches)) -> Result<(), Error> {
        while let Some(batch) = batches.next().await {
            match batch {
                Err(consumer::Error::Gap(gap)) => self.note_gap(&gap),
                batch => self.hold(&batch?).await,
            }
        }
        second.batches.iter().filter_map(|it| it.as_ref().err()).for_each(|gap| self.note_gap(gap));
        Ok(())
    }

    async fn hold(&mut self, batch: &Batch) {
        for item in items_of(batch, &self.origin, &self.after) {
            self.held_bytes += item.json.len();
            self.held.push(item);
            if self.held.len() >= REQUEST_ITEMS_MAX || self.held_bytes >= REQUEST_BYTES_MAX {
                self.flush().await;
            }
        }
    }

    fn note_gap(&mut self, gap: &Gap) {
        let Courier { task, status, .. } = &mut self.courier;
        status.gaps += 1;
        task.warn(status.last_problem.insert(gap.to_string()));
    }

    async fn flush(&mut self) {
        self.held_bytes = 0;
        self.courier.deliver(std::mem::take(&mut self.held), &mut self.scout).await;
    }
}

/// `origin` is the substream, and `after` a place before the batch.
pub(super) fn items_of<'a>(
    batch: &'a Batch,
    origin: &str,
    after: &Arc<(u64, Cursor)>,
) -> impl Iterator<Item = Item> + use<'a> {
    let chunk: Arc<ChunkKey> = Arc::new(batch.chunk_key().clone());
    // The epoch comes first, since an index takes ids faster when they rise.
    let stem = format!("{}-{}", batch.epoch(), stable_id(&format!("{origin}/{chunk}")));
    let lines = batch.json_lines().split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let after = after.clone();
    Vec::from_iter(lines).into_iter().enumerate().map(move |(place, json)| Item {
        id: format!("{stem}-{place}"),
        chunk: chunk.clone(),
        json: json.to_vec(),
        after: after.clone(),
    })
}
