//! Gets items to a receiver, so that none is given up for the receiver's fault, and none holds up
//! the others by its own.
//!
//! An error does not say whose fault it is: a missing pipeline and a bad document both get 400. So
//! an item that fails is set aside and tried again while the others go on. A failure counts against
//! it only with evidence that the receiver works. For an answer about one item, that is another item
//! of the same request which was taken. For a request that fails whole, it is any item that was
//! taken since the last failure.

use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::destination::{Destination, Failure, Fate, Item, Verdict};
use super::scout::Scout;
use super::{Sink, SinkStatus};
use crate::task::{Backoff, Task};

pub(super) const REQUEST_ITEMS_MAX: usize = 1000;
pub(super) const REQUEST_BYTES_MAX: usize = 4 << 20;

/// A receiver that finds this too large may be at fault itself.
const SMALL_ITEM_BYTES_MAX: usize = 16 << 10;

/// With so much set aside, nothing more is taken in.
const ASIDE_ITEMS_MAX: usize = 4 * REQUEST_ITEMS_MAX;
const ASIDE_BYTES_MAX: usize = 4 * REQUEST_BYTES_MAX;

const RETRY_PAUSE_MIN: Duration = Duration::from_millis(500);

/// A few suspects are each tried several times for one counted failure, since a receiver may have
/// one broken server among several. Among many, those that get through show that.
const TRIES_MAX: usize = 5;
const FEW_SUSPECTS_MAX: usize = 50;
const TRIES_TIME_MAX: Duration = Duration::from_secs(2);

/// A receiver that takes an item after a counted failure fails by chance. For a while it then
/// takes so many times as many failures to reject one.
const ERRATIC_FACTOR: u32 = 20;
const ERRATIC_TIME: Duration = Duration::from_secs(600);

/// A probe repeats an item, so it waits for so many retries in a row that got nothing through.
const FRUITLESS_RETRIES_MIN: u32 = 3;

/// An item on its way.
struct Parcel {
    item: Item,
    failure: Option<Failure>,
    /// The number of its last request, if that failed whole.
    failed_request: Option<u64>,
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
    fruitless_retries: u32,
    requests: u64,
    /// The last item that was taken, and the number of that request.
    taken: Option<(Item, u64)>,
    erratic_at: Option<Instant>,
}

impl<'a, D: Destination> Courier<'a, D> {
    pub fn new(task: &'a mut Task<Sink>, status: SinkStatus, destination: D) -> Self {
        Self {
            task,
            status,
            destination,
            aside: Vec::new(),
            retried: Instant::now(),
            backoff: Backoff::default(),
            pause: Duration::ZERO,
            fruitless_retries: 0,
            requests: 0,
            taken: None,
            erratic_at: None,
        }
    }

    /// The earliest item that is set aside.
    pub fn oldest(&self) -> Option<&Item> {
        self.aside.iter().map(|parcel| &parcel.item).min_by_key(|item| item.after.0)
    }

    /// Why items are set aside, if any are.
    pub fn trouble(&self) -> Option<String> {
        let failure = self.aside.first()?.failure.as_ref()?;
        Some(format!("items are set aside, and tried again: {}", failure.cause))
    }

    /// Returns once each item is taken, rejected or set aside. What it waits with is bounded, and
    /// all that comes meanwhile waits in the store.
    pub async fn deliver(&mut self, items: Vec<Item>, scout: &mut Scout) {
        // The older ones go first, so that the end of an outage keeps the order.
        let pause = if items.is_empty() { self.pause } else { RETRY_PAUSE_MIN };
        if self.retried.elapsed() >= pause {
            self.retry().await;
        }
        let parcel = |item| Parcel { item, failure: None, failed_request: None, failures: 0 };
        let failed = self.send(items.into_iter().map(parcel).collect(), false).await;
        self.aside.extend(failed);
        while self.is_full() {
            self.task.set_trouble(self.trouble()).await;
            sleep_until(self.retried + self.pause).await;
            let lacks_evidence = self.needs_a_probe() && self.backoff.has_grown();
            let samples = if lacks_evidence { scout.sample().await } else { Ok(Vec::new()) };
            let samples =
                samples.inspect_err(|error| self.task.warn(&error.to_string())).unwrap_or_default();
            self.retry().await;
            for item in samples {
                if !self.is_full() || !self.needs_a_probe() || self.probe(item).await {
                    break;
                }
            }
        }
    }

    fn is_full(&self) -> bool {
        let bytes: usize = self.aside.iter().map(|parcel| parcel.item.json.len()).sum();
        self.aside.len() >= ASIDE_ITEMS_MAX || bytes >= ASIDE_BYTES_MAX
    }

    /// Whether the receiver has shown that it works since this item's request failed.
    fn is_suspect(&self, parcel: &Parcel) -> bool {
        parcel.failed_request.zip(self.taken.as_ref()).is_some_and(|(it, taken)| it < taken.1)
    }

    fn needs_a_probe(&self) -> bool {
        self.fruitless_retries >= FRUITLESS_RETRIES_MIN
            && !self.aside.iter().any(|parcel| self.is_suspect(parcel))
    }

    async fn retry(&mut self) {
        if self.aside.is_empty() {
            return;
        }
        let (sent, rejected) = (self.status.sent, self.status.rejected);
        let (suspects, others): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.aside).into_iter().partition(|it| self.is_suspect(it));
        let has_suspects = !suspects.is_empty();
        self.aside = self.single_out(suspects).await;
        let mut others = self.send(others, false).await;
        // If every request has had a bad item in it, one that goes alone shows that.
        if let [.., _, Parcel { failed_request: Some(_), .. }] = others[..] {
            let last = others.len() - 1;
            let is_even = self.fruitless_retries.is_multiple_of(2);
            let place = if is_even { last } else { fastrand::usize(..=last) };
            let alone = self.send(vec![others.remove(place)], false).await;
            others.splice(place..place, alone);
        }
        self.aside.extend(others);

        let has_sent = self.status.sent > sent;
        self.fruitless_retries = if has_sent { 0 } else { self.fruitless_retries + 1 };
        if has_sent || has_suspects || self.status.rejected > rejected {
            self.backoff = Backoff::default();
        }
        let has_failed_whole = self.aside.iter().any(|parcel| parcel.failed_request.is_some());
        // Only these may hold up a good item. Others can wait for the next event to be evidence.
        let is_mixed = self.aside.iter().filter(|parcel| parcel.failures == 0).count() > 1;
        if self.needs_a_probe()
            && has_failed_whole
            && (D::IS_IDEMPOTENT || is_mixed || self.is_full())
            && let Some((item, _)) = self.taken.clone()
        {
            self.probe(item).await;
        }
        (self.retried, self.pause) = (Instant::now(), self.backoff.next());
    }

    /// Counts a failure against each that fails alone, and returns those that it does not reject.
    async fn single_out(&mut self, mut suspects: Vec<Parcel>) -> Vec<Parcel> {
        let deadline = Instant::now() + TRIES_TIME_MAX;
        for tries in 1..=TRIES_MAX {
            suspects = self.send(suspects, true).await;
            for parcel in suspects.iter_mut().filter(|it| it.failed_request.is_some()) {
                parcel.failures += u32::from(tries == 1);
            }
            if suspects.len() > FEW_SUSPECTS_MAX || Instant::now() > deadline {
                break;
            }
        }
        suspects.retain(|parcel| !self.rejects(parcel));
        suspects
    }

    /// Tests the receiver with an item that is not set aside.
    async fn probe(&mut self, item: Item) -> bool {
        self.requests += 1;
        let verdict = self.destination.post(&[&item]).await;
        let is_taken = matches!(&verdict, Verdict::Each(it) if matches!(it[..], [Fate::Taken]));
        if is_taken {
            (self.taken, self.backoff) = (Some((item, self.requests)), Backoff::default());
            self.pause = Duration::ZERO;
        }
        is_taken
    }

    /// Waits out what is the receiver's fault, and returns the items that failed otherwise. With
    /// `singles_out`, a request that fails whole is halved until the items at fault are alone.
    async fn send(&mut self, mut parcels: Vec<Parcel>, singles_out: bool) -> Vec<Parcel> {
        let (mut backoff, mut failed) = (Backoff::default(), Vec::new());
        let (mut fitting_max, mut count_max) = (REQUEST_ITEMS_MAX, REQUEST_ITEMS_MAX);
        let (mut may_add_control, mut may_repeat) = (D::IS_IDEMPOTENT, true);
        while let Some(first) = parcels.first() {
            let (mut items, bytes) = next_request(&parcels, count_max.min(fitting_max));
            let count = items.len();
            // An item that the receiver took before shows whether this very request could succeed.
            let needs_control = first.failure.is_some() && first.failed_request.is_none();
            let control = self.taken.as_ref().filter(|_| needs_control && may_add_control);
            items.extend(control.map(|(item, _)| item));
            let (verdict, has_control) = (self.destination.post(&items).await, control.is_some());
            self.requests += 1;
            let (fates, failed_request) = match verdict {
                Verdict::Each(fates) => (fates, None),
                Verdict::Deferred(cause) => (vec![Fate::Deferred(cause); count], None),
                _ if has_control => {
                    may_add_control = false;
                    continue;
                }
                Verdict::TooLarge(_) if count > 1 => {
                    fitting_max = count / 2;
                    continue;
                }
                Verdict::TooLarge(_) if bytes > SMALL_ITEM_BYTES_MAX => {
                    self.reject(&parcels.remove(0).item, "it is too large");
                    continue;
                }
                Verdict::Failed(_) if singles_out && count > 1 => {
                    count_max = count / 2;
                    continue;
                }
                // Most failures pass, and the same request again keeps its order and its key.
                Verdict::Failed(_) if first.failure.is_none() && may_repeat => {
                    may_repeat = false;
                    sleep(backoff.next()).await;
                    continue;
                }
                Verdict::Failed(failure) | Verdict::TooLarge(failure) => {
                    (vec![Fate::Failed(failure); count], Some(self.requests))
                }
            };
            let rest = parcels.split_off(count);
            if fates.iter().any(|fate| matches!(fate, Fate::Taken)) {
                (backoff, count_max) = (Backoff::default(), count_max.max(2 * count));
            }
            let obstacle = self.settle(&mut parcels, fates, failed_request, &mut failed);
            parcels.extend(rest);
            if obstacle.is_some() {
                self.task.set_trouble(obstacle).await;
                sleep(backoff.next()).await;
            }
        }
        failed
    }

    /// Leaves only the parcels of a request that were deferred, and says why they were.
    fn settle(
        &mut self,
        parcels: &mut Vec<Parcel>,
        fates: Vec<Fate>,
        failed_request: Option<u64>,
        failed: &mut Vec<Parcel>,
    ) -> Option<String> {
        let (is_working, mut obstacle) = (fates.iter().any(|it| matches!(it, Fate::Taken)), None);
        for (parcel, fate) in std::mem::take(parcels).into_iter().zip(fates) {
            match fate {
                Fate::Taken => {
                    self.erratic_at = (parcel.failures > 0).then(Instant::now).or(self.erratic_at);
                    self.status.sent += 1;
                    self.taken = Some((parcel.item, self.requests));
                }
                Fate::Failed(failure) => {
                    let failures = parcel.failures + u32::from(is_working);
                    let parcel =
                        Parcel { failure: Some(failure), failed_request, failures, ..parcel };
                    if is_working {
                        self.backoff = Backoff::default();
                    }
                    failed.extend((!is_working || !self.rejects(&parcel)).then_some(parcel));
                }
                Fate::Deferred(cause) => {
                    obstacle = Some(cause);
                    parcels.push(parcel);
                }
            }
        }
        obstacle
    }

    /// Rejects an item if enough failures count against it.
    fn rejects(&mut self, parcel: &Parcel) -> bool {
        let is_erratic = self.erratic_at.is_some_and(|at| at.elapsed() < ERRATIC_TIME);
        let factor = if is_erratic { ERRATIC_FACTOR } else { 1 };
        let failure = parcel.failure.as_ref().filter(|it| parcel.failures >= it.count_max * factor);
        failure.inspect(|failure| self.reject(&parcel.item, &failure.cause)).is_some()
    }

    fn reject(&mut self, item: &Item, cause: &str) {
        self.status.rejected += 1;
        let problem = format!("an item of {} was rejected: {cause}", item.chunk);
        self.task.warn(self.status.last_problem.insert(problem));
    }
}

/// The first items, as many as fit one request, and their size.
fn next_request(parcels: &[Parcel], count_max: usize) -> (Vec<&Item>, usize) {
    let (mut items, mut bytes) = (Vec::new(), 0);
    for parcel in parcels.iter().take(count_max) {
        items.push(&parcel.item);
        bytes += parcel.item.json.len();
        if bytes >= REQUEST_BYTES_MAX {
            break;
        }
    }
    (items, bytes)
}
