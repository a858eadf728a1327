//! Gets items to a receiver, so that none is given up for the receiver's fault, and none holds up
//! the others by its own.
//!
//! An item that fails is set aside and tried again while the others go on. A failure of one item
//! counts against it if the same request took another. A request that fails whole is halved once the
//! receiver has taken something since, and a failure counts against an item that fails alone.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::blame::{Evidence, Failures};
use super::destination::{Destination, Fate, Item, Verdict};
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

/// New items get their turn after this long.
const SINGLING_OUT_MAX: Duration = Duration::from_secs(1);

/// A few suspects are each tried several times for one counted refusal, since a receiver may have
/// one broken server among several. Among many, those that get through show that.
const TRIES_MAX: usize = 5;
const FEW_SUSPECTS_MAX: usize = 50;

/// A probe may repeat an item, so it waits for so many retries in a row that got nothing through.
const FRUITLESS_RETRIES_MIN: u32 = 3;

/// An item on its way.
struct Parcel {
    item: Item,
    failures: Failures,
}

pub(super) struct Courier<'a, D> {
    pub task: &'a mut Task<Sink>,
    pub status: SinkStatus,
    destination: D,
    aside: Vec<Parcel>,
    /// Whether that was full when the retry began.
    others_wait: bool,
    evidence: Evidence,
    retried: Instant,
    backoff: Backoff,
    pause: Duration,
    fruitless_retries: u32,
    requests: u64,
    last_taken: Option<Item>,
    /// The ids of the scout's items that were taken before their turn.
    taken_early: HashSet<String>,
}

impl<'a, D: Destination> Courier<'a, D> {
    pub fn new(task: &'a mut Task<Sink>, status: SinkStatus, destination: D) -> Self {
        Self {
            task,
            status,
            destination,
            aside: Vec::new(),
            others_wait: false,
            evidence: Evidence::default(),
            retried: Instant::now(),
            backoff: Backoff::default(),
            pause: Duration::ZERO,
            fruitless_retries: 0,
            requests: 0,
            last_taken: None,
            taken_early: HashSet::new(),
        }
    }

    /// The earliest item that is set aside.
    pub fn oldest(&self) -> Option<&Item> {
        self.aside.iter().map(|parcel| &parcel.item).min_by_key(|item| item.after.0)
    }

    /// Why items are set aside, if any are.
    pub fn trouble(&self) -> Option<String> {
        let failure = self.aside.first()?.failures.last.as_ref()?;
        Some(format!("items are set aside, and tried again: {}", failure.cause))
    }

    /// Returns once each item is taken, rejected or set aside. What it waits with is bounded, and
    /// all that comes meanwhile waits in the store.
    pub async fn deliver(&mut self, mut items: Vec<Item>, scout: &mut Scout) {
        scout.pass(&items);
        items.retain(|item| !self.taken_early.remove(&item.id));
        // The older ones go first, so that the end of an outage keeps the order.
        let pause = if items.is_empty() { self.pause } else { RETRY_PAUSE_MIN };
        if self.retried.elapsed() >= pause {
            self.retry().await;
        }
        let parcels = items.into_iter().map(|item| Parcel { item, failures: Failures::default() });
        let (failed, _) = self.send(parcels.collect(), None).await;
        self.aside.extend(failed);
        while self.is_full() {
            self.task.set_trouble(self.trouble()).await;
            sleep_until(self.retried + self.pause).await;
            let lacks_evidence = self.needs_a_probe() && self.backoff.has_grown();
            let samples = if lacks_evidence { scout.sample().await } else { Ok(Vec::new()) };
            let samples = samples.inspect_err(|error| self.task.warn(&error.to_string()));
            self.retry().await;
            for item in samples.unwrap_or_default() {
                if self.is_full() && self.needs_a_probe() && self.send_early(item).await {
                    break;
                }
            }
        }
    }

    fn is_full(&self) -> bool {
        let bytes: usize = self.aside.iter().map(|parcel| parcel.item.json.len()).sum();
        self.aside.len() >= ASIDE_ITEMS_MAX || bytes >= ASIDE_BYTES_MAX
    }

    fn needs_a_probe(&self) -> bool {
        self.fruitless_retries >= FRUITLESS_RETRIES_MIN
            && !self.aside.iter().any(|parcel| self.evidence.suspects(&parcel.failures))
    }

    async fn retry(&mut self) {
        let (now, before) = (Instant::now(), (self.status.sent, self.status.rejected));
        self.others_wait = self.is_full();
        let is_due = |parcel: &mut Parcel| parcel.failures.due.is_none_or(|due| due <= now);
        let due = Vec::from_iter(self.aside.extract_if(.., is_due));
        if due.is_empty() {
            (self.retried, self.pause) = (now, RETRY_PAUSE_MIN);
            return;
        }
        let (suspects, others): (Vec<_>, Vec<_>) =
            due.into_iter().partition(|parcel| self.evidence.suspects(&parcel.failures));
        let has_suspects = !suspects.is_empty();
        self.single_out(suspects).await;
        let (mut others, _) = self.send(others, None).await;
        // If every request has had a bad item in it, one that goes alone shows that.
        if others.len() > 1 && others.iter().any(|parcel| parcel.failures.request.is_some()) {
            let (last, is_even) = (others.len() - 1, self.fruitless_retries.is_multiple_of(2));
            let place = if is_even { last } else { fastrand::usize(..=last) };
            let (alone, _) = self.send(vec![others.remove(place)], None).await;
            others.splice(place..place, alone);
        }
        self.aside.extend(others);

        let has_sent = self.status.sent > before.0;
        self.fruitless_retries = if has_sent { 0 } else { self.fruitless_retries + 1 };
        if has_sent || has_suspects || self.status.rejected > before.1 {
            self.backoff = Backoff::default();
        }
        self.repeat_if_needed().await;
        (self.retried, self.pause) = (Instant::now(), self.backoff.next());
    }

    /// Counts a failure against each that fails alone, as far as it gets in its time.
    async fn single_out(&mut self, mut suspects: Vec<Parcel>) {
        suspects.sort_by_key(|parcel| parcel.failures.due);
        let deadline = Instant::now() + SINGLING_OUT_MAX;
        let (mut failed, untried) = self.send(suspects, Some(deadline)).await;
        for parcel in failed.iter_mut().filter(|parcel| parcel.failures.request.is_some()) {
            Evidence::count(&mut parcel.failures, Instant::now());
        }
        let is_refused = |it: &Parcel| it.failures.last.as_ref().is_some_and(|it| it.is_refusal);
        let is_few = untried.is_empty() && failed.len() <= FEW_SUSPECTS_MAX;
        for _ in 1..TRIES_MAX {
            if is_few && failed.iter().any(is_refused) {
                let (again, rest) = self.send(failed, Some(deadline)).await;
                failed = again.into_iter().chain(rest).collect();
            }
        }
        failed.retain(|parcel| !self.rejects(parcel));
        self.aside.extend(untried.into_iter().chain(failed));
    }

    /// Sends the last good item again, where that does no harm or others wait for the evidence.
    async fn repeat_if_needed(&mut self) {
        let may_gain = |Parcel { failures, .. }: &Parcel| {
            failures.request.is_some() && (D::IS_IDEMPOTENT || failures.count > 0)
        };
        if (D::IS_IDEMPOTENT || self.is_full())
            && self.needs_a_probe()
            && self.aside.iter().any(may_gain)
            && let Some(item) = self.last_taken.clone()
            && self.probe(&item).await
        {
            match D::IS_IDEMPOTENT {
                true => self.note_taken(item, &Failures::default()),
                false => self.evidence.note_repeat(self.requests),
            }
        }
    }

    async fn send_early(&mut self, item: Item) -> bool {
        let is_taken = !self.taken_early.contains(&item.id) && self.probe(&item).await;
        if is_taken {
            self.taken_early.insert(item.id.clone());
            self.status.sent += 1;
            self.note_taken(item, &Failures::default());
        }
        is_taken
    }

    /// Tests the receiver with an item that is not set aside.
    async fn probe(&mut self, item: &Item) -> bool {
        self.requests += 1;
        let verdict = self.destination.post(&[item]).await;
        let is_taken = matches!(&verdict, Verdict::Each(it) if matches!(it[..], [Fate::Taken]));
        if is_taken {
            (self.backoff, self.pause) = (Backoff::default(), Duration::ZERO);
        }
        is_taken
    }

    fn note_taken(&mut self, item: Item, failures: &Failures) {
        self.evidence.note_taken(self.requests, failures, Instant::now());
        self.last_taken = Some(item);
    }

    /// Waits out what is the receiver's fault, and returns the items that failed otherwise. With a
    /// deadline, a request that fails whole is halved until the items at fault are alone, and those
    /// that it does not get to are returned too.
    async fn send(
        &mut self,
        mut parcels: Vec<Parcel>,
        deadline: Option<Instant>,
    ) -> (Vec<Parcel>, Vec<Parcel>) {
        let (mut backoff, mut failed) = (Backoff::default(), Vec::new());
        let (mut fitting_max, mut count_max) = (REQUEST_ITEMS_MAX, REQUEST_ITEMS_MAX);
        let (mut may_add_control, mut may_repeat) = (D::IS_IDEMPOTENT, true);
        while let Some(Parcel { failures: first, .. }) = parcels.first()
            && (failed.is_empty() || deadline.is_none_or(|end| Instant::now() < end))
        {
            let (mut items, bytes) = next_request(&parcels, count_max.min(fitting_max));
            let count = items.len();
            // An item that the receiver took before shows whether this very request could succeed.
            let needs_control = may_add_control && first.last.is_some() && first.request.is_none();
            items.extend(self.last_taken.as_ref().filter(|_| needs_control));
            let (verdict, has_control) = (self.destination.post(&items).await, items.len() > count);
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
                Verdict::Failed(_) if deadline.is_some() && count > 1 => {
                    count_max = count / 2;
                    continue;
                }
                // Most failures pass, and the same request again keeps its order and its key.
                Verdict::Failed(_) if first.last.is_none() && may_repeat => {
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
        (failed, parcels)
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
        for (mut parcel, fate) in std::mem::take(parcels).into_iter().zip(fates) {
            match fate {
                Fate::Taken => {
                    self.status.sent += 1;
                    self.note_taken(parcel.item, &parcel.failures);
                }
                Fate::Failed(failure) => {
                    (parcel.failures.last, parcel.failures.request) =
                        (Some(failure), failed_request);
                    if is_working {
                        Evidence::count(&mut parcel.failures, Instant::now());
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

    /// Rejects an item if enough speaks against it.
    fn rejects(&mut self, Parcel { item, failures }: &Parcel) -> bool {
        let rejects = self.evidence.rejects(failures, self.others_wait, Instant::now());
        let failure = failures.last.as_ref().filter(|_| rejects);
        failure.inspect(|failure| self.reject(item, &failure.cause)).is_some()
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
