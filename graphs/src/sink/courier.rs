//! Gets items to a receiver, so that none is given up for the receiver's fault, and none holds up
//! the others by its own.
//!
//! An error does not say whose fault it is: a missing pipeline and a bad document both get 400. So
//! an item that fails is set aside and tried again while the others go on. A failure counts against
//! it only if the receiver has taken another item since its last one.

use std::sync::Arc;
use std::time::Duration;

use epochring_blob::ChunkKey;
use epochring_consumer_lib::Cursor;
use epochring_service::http::Answer;
use reqwest::StatusCode;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Sink, SinkStatus};
use crate::Error;
use crate::endpoint::Endpoint;
use crate::task::{Backoff, Task};

pub(super) const REQUEST_ITEMS_MAX: usize = 1000;
pub(super) const REQUEST_BYTES_MAX: usize = 4 << 20;

/// A receiver that finds this too large is at fault itself, and nothing is given up for it.
const SMALL_ITEM_BYTES_MAX: usize = 16 << 10;

/// With so much set aside, nothing more is read, and so many counted failures reject any item.
const ASIDE_ITEMS_MAX: usize = 4 * REQUEST_ITEMS_MAX;
const ASIDE_BYTES_MAX: usize = 4 * REQUEST_BYTES_MAX;
const FAILURES_WHEN_FULL_MAX: u32 = 4;

const RETRY_PAUSE_MIN: Duration = Duration::from_millis(500);

/// An event or a result.
#[derive(Clone)]
pub(super) struct Item {
    /// The same whenever it is read.
    pub id: String,
    pub chunk: Arc<ChunkKey>,
    pub json: Vec<u8>,
    /// A place from which it would be read again, after that place's number among all.
    pub after: Arc<(u64, Cursor)>,
}

/// A failure that may be an item's own.
#[derive(Clone)]
pub(super) struct Failure {
    pub cause: String,
    /// So many that count reject the item: the fewer, the more such an answer blames it.
    pub count_max: u32,
}

/// What became of one item of a request.
#[derive(Clone)]
pub(super) enum Fate {
    Taken,
    /// The receiver cannot take it now.
    Deferred(String),
    Failed(Failure),
}

/// What became of a request.
pub(super) enum Verdict {
    Each(Vec<Fate>),
    TooLarge,
    /// Any of its items may be the cause.
    Failed(Failure),
}

impl Verdict {
    /// For a request that was refused whole.
    pub fn of_refusal(endpoint: &Endpoint, answer: &Answer) -> Result<Self, Error> {
        let count_max = match answer.status {
            StatusCode::PAYLOAD_TOO_LARGE => return Ok(Self::TooLarge),
            StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY => 3,
            // A receiver with half its servers broken must not lose items by chance. Those in
            // front of a receiver, such as firewalls, refuse some content with 403 or 406.
            StatusCode::INTERNAL_SERVER_ERROR
            | StatusCode::FORBIDDEN
            | StatusCode::NOT_ACCEPTABLE
            | StatusCode::CONFLICT => 20,
            _ => return Err(endpoint.refusal(answer)),
        };
        Ok(Self::Failed(Failure { cause: endpoint.refusal(answer).to_string(), count_max }))
    }
}

pub(super) trait Destination: Send + Sync {
    /// Whether an item that is sent again replaces itself.
    const IS_IDEMPOTENT: bool;

    fn post(&self, items: &[&Item]) -> impl Future<Output = Result<Verdict, Error>> + Send;
}

/// An item on its way.
struct Parcel {
    item: Item,
    /// Its last failure, and the number of that request.
    failure: Option<(Failure, u64)>,
    /// The failures that count against it.
    failures: u32,
}

pub(super) struct Courier<'a, D> {
    pub task: &'a mut Task<Sink>,
    pub status: SinkStatus,
    destination: D,
    aside: Vec<Parcel>,
    retried: Instant,
    backoff: Backoff,
    pause: Duration,
    requests: u64,
    /// The last item that was taken, and the number of that request.
    taken: Option<(Item, u64)>,
}

impl<'a, D: Destination> Courier<'a, D> {
    pub fn new(task: &'a mut Task<Sink>, status: SinkStatus, destination: D) -> Self {
        let (aside, backoff, pause, requests, taken) = Default::default();
        Self {
            task,
            status,
            destination,
            aside,
            retried: Instant::now(),
            backoff,
            pause,
            requests,
            taken,
        }
    }

    /// The place before all items that are set aside.
    pub fn held_at(&self) -> Option<&Cursor> {
        self.aside.iter().map(|parcel| &parcel.item.after).min_by_key(|it| it.0).map(|it| &it.1)
    }

    /// Why items are set aside, if any are.
    pub fn trouble(&self) -> Option<String> {
        let (failure, _) = self.aside.first()?.failure.as_ref()?;
        Some(format!("items are set aside, and tried again: {}", failure.cause))
    }

    /// Returns once each item is taken, rejected or set aside. What it waits with is bounded, and
    /// all that comes meanwhile waits in the store.
    pub async fn deliver(&mut self, items: Vec<Item>) {
        // The older ones go first, so that the end of an outage keeps the order.
        let pause = if items.is_empty() { self.pause } else { RETRY_PAUSE_MIN };
        if self.retried.elapsed() >= pause {
            self.retry().await;
        }
        let parcels = items.into_iter().map(|item| Parcel { item, failure: None, failures: 0 });
        let failed = self.send(parcels.collect(), false).await;
        self.aside.extend(failed);
        while self.is_full() {
            self.task.set_trouble(self.trouble()).await;
            sleep_until(self.retried + self.pause).await;
            self.retry().await;
        }
    }

    fn is_full(&self) -> bool {
        let bytes: usize = self.aside.iter().map(|parcel| parcel.item.json.len()).sum();
        self.aside.len() >= ASIDE_ITEMS_MAX || bytes >= ASIDE_BYTES_MAX
    }

    /// Whether the receiver has shown that it works since this item last failed.
    fn is_to_blame(&self, parcel: &Parcel) -> bool {
        parcel
            .failure
            .as_ref()
            .zip(self.taken.as_ref())
            .is_some_and(|(failed, taken)| failed.1 <= taken.1)
    }

    async fn retry(&mut self) {
        let Some(oldest) = self.aside.first() else { return };
        let is_full = self.is_full();
        if !self.is_to_blame(oldest) && (D::IS_IDEMPOTENT || is_full) {
            self.send_the_last_again().await;
        }
        let (mut blamed, mut others): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.aside).into_iter().partition(|it| self.is_to_blame(it));
        let is_working = !blamed.is_empty();
        blamed.iter_mut().for_each(|parcel| parcel.failures += 1);
        for parcel in self.send(blamed, true).await {
            let Some((failure, _)) = &parcel.failure else { continue };
            if parcel.failures >= failure.count_max
                || is_full && parcel.failures >= FAILURES_WHEN_FULL_MAX
            {
                self.reject(&parcel.item, &failure.cause);
            } else {
                self.aside.push(parcel);
            }
        }
        others = self.send(others, false).await;
        // If every request has had a bad item in it, one that goes alone shows that.
        if others.len() > 1 {
            let place = fastrand::usize(..others.len());
            let alone = self.send(vec![others.remove(place)], false).await;
            others.splice(place..place, alone);
        }
        self.aside.extend(others);
        if is_working || self.aside.is_empty() {
            self.backoff = Backoff::default();
        }
        (self.retried, self.pause) = (Instant::now(), self.backoff.next());
    }

    /// Tests the receiver with an item that it is known to take.
    async fn send_the_last_again(&mut self) {
        let Some((item, request)) = &mut self.taken else { return };
        self.requests += 1;
        let verdict = self.destination.post(&[item]).await;
        if matches!(&verdict, Ok(Verdict::Each(fates)) if matches!(fates[..], [Fate::Taken])) {
            *request = self.requests;
        }
    }

    /// Waits out what is the receiver's fault, and returns the items that failed otherwise. With
    /// `singles_out`, a request that fails whole is halved until the items at fault are alone.
    async fn send(&mut self, mut parcels: Vec<Parcel>, singles_out: bool) -> Vec<Parcel> {
        let (mut backoff, mut failed) = (Backoff::default(), Vec::new());
        let (mut fitting_max, mut count_max) = (REQUEST_ITEMS_MAX, REQUEST_ITEMS_MAX);
        while !parcels.is_empty() {
            let (mut items, mut bytes) = (Vec::new(), 0);
            for parcel in parcels.iter().take(count_max.min(fitting_max)) {
                items.push(&parcel.item);
                bytes += parcel.item.json.len();
                if bytes >= REQUEST_BYTES_MAX {
                    break;
                }
            }
            let count = items.len();
            self.requests += 1;
            let fates = match self.destination.post(&items).await {
                Ok(Verdict::Each(fates)) => fates,
                Ok(Verdict::TooLarge) if count > 1 => {
                    fitting_max = count / 2;
                    continue;
                }
                Ok(Verdict::TooLarge) if bytes > SMALL_ITEM_BYTES_MAX => {
                    self.reject(&parcels.remove(0).item, "it is too large");
                    continue;
                }
                Ok(Verdict::TooLarge) => {
                    vec![Fate::Deferred("even one small item gets 413".into())]
                }
                Ok(Verdict::Failed(_)) if singles_out && count > 1 => {
                    count_max = count / 2;
                    continue;
                }
                Ok(Verdict::Failed(failure)) => vec![Fate::Failed(failure); count],
                Err(error) => vec![Fate::Deferred(error.to_string()); count],
            };
            let (rest, mut obstacle) = (parcels.split_off(count), None);
            for (parcel, fate) in std::mem::take(&mut parcels).into_iter().zip(fates) {
                match fate {
                    Fate::Taken => {
                        (self.status.sent, backoff) = (self.status.sent + 1, Backoff::default());
                        self.taken = Some((parcel.item, self.requests));
                        count_max = count_max.max(2 * count);
                    }
                    Fate::Failed(failure) => {
                        failed.push(Parcel { failure: Some((failure, self.requests)), ..parcel });
                    }
                    Fate::Deferred(cause) => {
                        obstacle = Some(cause);
                        parcels.push(parcel);
                    }
                }
            }
            parcels.extend(rest);
            if obstacle.is_some() {
                self.task.set_trouble(obstacle).await;
                sleep(backoff.next()).await;
            }
        }
        failed
    }

    fn reject(&mut self, item: &Item, cause: &str) {
        self.status.rejected += 1;
        let problem = format!("an item of {} was rejected: {cause}", item.chunk);
        self.task.warn(self.status.last_problem.insert(problem));
    }
}
