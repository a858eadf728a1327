//! Reads events or results for a sink, from a cursor that moves once they are dealt with.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use epochring_consumer_lib::{self as consumer, Batch, Batches, Cursor, Gap};
use epochring_runtime::clock::{self, Instant, timeout_at};

use super::delivery::{Delivery, REQUEST_BYTES_MAX, REQUEST_ITEMS_MAX};
use super::destination::{Destination, Item};
use super::lookahead::Lookahead;
use super::{Progress, Sink};
use crate::jobs::endpoint::stable_id;
use crate::jobs::task::Task;
use crate::{Error, Source};

/// A sink that is further behind than this many seconds gathers several into one request.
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
        delivery: Delivery::new(task, progress.status.clone(), destination),
        lookahead: Lookahead::new(selection, origin.clone(), after.clone()),
        origin,
        after,
        held: Vec::new(),
        held_bytes: 0,
    };
    loop {
        reader.take(follower.next_streaming().await?.1).await?;
        let gathering = Instant::now() + GATHERING_MAX;
        while follower.cursor().second() + LIVE_SECONDS < clock::second()
            && Instant::now() < gathering
            && let Ok(next) = timeout_at(gathering, follower.next_streaming()).await
        {
            reader.take(next?.1).await?;
        }
        reader.flush().await;
        reader.after = Arc::new((reader.after.0 + 1, follower.cursor().clone()));
        reader.lookahead.start_at(reader.after.clone());
        let delivery = &mut reader.delivery;
        let has_changed = delivery.status != progress.status;
        if has_changed || saved.is_none_or(|at| at.elapsed() >= IDLE_SAVE_PERIOD) {
            let cursor = delivery.oldest().map_or(follower.cursor(), |item| &item.after.1).clone();
            delivery.status.sent_until = cursor.second();
            (progress.status, progress.cursor) = (delivery.status.clone(), Some(cursor));
            delivery.task.save(&progress).await?;
            saved = Some(Instant::now());
        }
        delivery.task.set_last_error(delivery.last_error()).await;
    }
}

struct Reader<'a, D> {
    delivery: Delivery<'a, D>,
    lookahead: Lookahead,
    /// The substream, which is a part of each id.
    origin: String,
    /// The cursor before the seconds that are being read.
    after: Arc<(u64, Cursor)>,
    /// Less than a request's worth.
    held: Vec<Item>,
    held_bytes: usize,
}

impl<D: Destination> Reader<'_, D> {
    async fn take(&mut self, mut batches: Batches) -> Result<(), Error> {
        while let Some(batch) = batches.next().await {
            match batch {
                Err(consumer::Error::Gap(gap)) => self.note_gap(&gap),
                batch => self.hold(&batch?).await,
            }
        }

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
        let Delivery { task, status, .. } = &mut self.delivery;
        status.gaps += 1;
        task.warn(status.last_problem.insert(gap.to_string()));
    }

    async fn flush(&mut self) {
        self.held_bytes = 0;
        self.delivery.deliver(std::mem::take(&mut self.held), &mut self.lookahead).await;
    }
}

/// `origin` is the substream, and `after` is a cursor before the batch.
pub(super) fn items_of<'a>(
    batch: &'a Batch,
    origin: &str,
    after: &Arc<(u64, Cursor)>,
) -> impl Iterator<Item = Item> + use<'a> {
    let chunk = Arc::new(batch.chunk_key().clone());
    // The epoch comes first, since an index takes ids faster when they rise.
    let stem = format!("{}-{}", batch.epoch(), stable_id(&format!("{origin}/{chunk}")));
    let lines = batch.json_lines().split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let after = after.clone();
    Vec::from_iter(lines).into_iter().enumerate().map(move |(index, json)| Item {
        id: format!("{stem}-{index}"),
        chunk: chunk.clone(),
        json: json.to_vec(),
        after: after.clone(),
    })
}
