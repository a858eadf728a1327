//! Reads events or results for a sink, from a cursor that moves once they are sent or rejected.

use std::convert::Infallible;
use std::time::Duration;

use epochring_consumer_lib::{self as consumer, Batches, Cursor};
use epochring_runtime::clock::{self, Instant, timeout_at};

use super::delivery::{Delivery, REQUEST_BYTES_MAX, REQUEST_ITEMS_MAX};
use super::destination::{Destination, Item};
use super::lookahead::Lookahead;
use super::{Progress, Sink};
use crate::jobs::{Error, Source, Task};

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
    let origin = source.substream.clone().unwrap_or_default();
    let lookahead = Lookahead::new(selection, origin, cursor);
    let delivery = Delivery::new(task, progress.status.clone(), destination);
    let mut reader = Reader { delivery, lookahead, held: Vec::new(), held_bytes: 0 };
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
        reader.lookahead.advance_to(follower.cursor().clone());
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
    /// The items that wait until there are enough for a request.
    held: Vec<Item>,
    held_bytes: usize,
}

impl<D: Destination> Reader<'_, D> {
    async fn take(&mut self, mut batches: Batches) -> Result<(), Error> {
        while let Some(batch) = batches.next().await {
            if let Err(consumer::Error::Gap(gap)) = batch {
                let Delivery { task, status, .. } = &mut self.delivery;
                status.gaps += 1;
                task.warn(status.last_problem.insert(gap.to_string()));
                continue;
            }
            let batch = batch?;
            for item in self.lookahead.items_of(&batch) {
                self.held_bytes += item.json.len();
                self.held.push(item);
                if self.held.len() >= REQUEST_ITEMS_MAX || self.held_bytes >= REQUEST_BYTES_MAX {
                    self.flush().await;
                }
            }
        }
        Ok(())
    }

    async fn flush(&mut self) {
        self.held_bytes = 0;
        self.delivery.deliver(std::mem::take(&mut self.held), &mut self.lookahead).await;
    }
}
