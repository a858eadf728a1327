//! Delivers items to a receiver. No item is dropped because the receiver fails, and a bad item does
//! not block the others.
//!
//! An item that fails goes to a retry queue, while the others continue. A failure counts against an
//! item if the same request delivered another. A request that fails as a whole is bisected once the
//! receiver has accepted something since, and a failure counts against an item that fails alone.

use std::collections::HashSet;
use std::time::Duration;

use epochring_runtime::clock::{Instant, sleep, sleep_until};
use epochring_runtime::random;

use super::destination::{Destination, Item, ItemOutcome, RequestOutcome};
use super::lookahead::Lookahead;
use super::poison::{Evidence, Failures};
use super::{Sink, SinkStatus};
use crate::jobs::{Retries, Task};

pub(super) const REQUEST_ITEMS_MAX: usize = 1000;
pub(super) const REQUEST_BYTES_MAX: usize = 4 << 20;

/// If an item of at most this size is refused as too large, the receiver may be at fault.
const SMALL_ITEM_BYTES_MAX: usize = 16 << 10;

/// When the retry queue is this large, no more items are read.
const RETRY_QUEUE_ITEMS_MAX: usize = 4 * REQUEST_ITEMS_MAX;
const RETRY_QUEUE_BYTES_MAX: usize = 4 * REQUEST_BYTES_MAX;

const RETRY_PAUSE_MIN: Duration = Duration::from_millis(500);

/// Bisection stops after this long, so that new items are sent too.
const BISECTION_TIME_MAX: Duration = Duration::from_secs(1);

/// A suspect is an item that failed although the receiver works. If there are few, each is tried
/// this often before a refusal counts, since the receiver may have one broken server among several.
const TRIES_MAX: usize = 5;
const FEW_SUSPECTS_MAX: usize = 50;

/// A probe may repeat an item, so it waits for so many retries in a row that got nothing through.
const FAILED_RETRIES_MIN: u32 = 3;

struct Pending {
    item: Item,
    failures: Failures,
}

pub(super) struct Delivery<'a, D> {
    pub task: &'a mut Task<Sink>,
    pub status: SinkStatus,
    destination: D,
    retry_queue: Vec<Pending>,
    /// Whether the retry queue was full when the current retry began.
    others_wait: bool,
    evidence: Evidence,
    retried: Instant,
    retries: Retries,
    pause: Duration,
    failed_retries: u32,
    requests: u64,
    last_accepted: Option<Item>,
    /// The ids of items that were delivered early, as probes, and must not be sent again.
    sent_early: HashSet<String>,
}

impl<'a, D: Destination> Delivery<'a, D> {
    pub fn new(task: &'a mut Task<Sink>, status: SinkStatus, destination: D) -> Self {
        Self {
            task,
            status,
            destination,
            retry_queue: Vec::new(),
            others_wait: false,
            evidence: Evidence::default(),
            retried: Instant::now(),
            retries: Retries::default(),
            pause: Duration::ZERO,
            failed_retries: 0,
            requests: 0,
            last_accepted: None,
            sent_early: HashSet::new(),
        }
    }

    pub fn oldest(&self) -> Option<&Item> {
        self.retry_queue.iter().map(|pending| &pending.item).min_by_key(|item| item.after.0)
    }

    /// Why the retry queue is not empty, if it is not.
    pub fn last_error(&self) -> Option<String> {
        let failure = self.retry_queue.first()?.failures.last.as_ref()?;
        Some(format!("items are set aside, and tried again: {}", failure.cause))
    }

    /// Returns once each item is accepted, rejected or queued for a retry. It waits while the retry
    /// queue is full, and newer items stay in the store meanwhile.
    pub async fn deliver(&mut self, mut items: Vec<Item>, lookahead: &mut Lookahead) {
        lookahead.pass(&items);
        items.retain(|item| !self.sent_early.remove(&item.id));
        // The older ones go first, so that the end of an outage keeps the order.
        let pause = if items.is_empty() { self.pause } else { RETRY_PAUSE_MIN };
        if self.retried.elapsed() >= pause {
            self.retry().await;
        }
        let batch = items.into_iter().map(|item| Pending { item, failures: Failures::default() });
        let (failed, _) = self.send(batch.collect(), None).await;
        self.retry_queue.extend(failed);
        while self.is_full() {
            self.task.set_last_error(self.last_error()).await;
            sleep_until(self.retried + self.pause).await;
            let lacks_evidence = self.needs_a_probe() && self.retries.has_paused_twice();
            let samples = if lacks_evidence { lookahead.sample().await } else { Ok(Vec::new()) };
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
        let bytes: usize = self.retry_queue.iter().map(|pending| pending.item.json.len()).sum();
        self.retry_queue.len() >= RETRY_QUEUE_ITEMS_MAX || bytes >= RETRY_QUEUE_BYTES_MAX
    }

    fn needs_a_probe(&self) -> bool {
        self.failed_retries >= FAILED_RETRIES_MIN
            && !self.retry_queue.iter().any(|pending| self.evidence.suspects(&pending.failures))
    }

    async fn retry(&mut self) {
        let (now, before) = (Instant::now(), (self.status.sent, self.status.rejected));
        self.others_wait = self.is_full();
        let is_due = |pending: &mut Pending| pending.failures.due.is_none_or(|due| due <= now);
        let due = Vec::from_iter(self.retry_queue.extract_if(.., is_due));
        if due.is_empty() {
            (self.retried, self.pause) = (now, RETRY_PAUSE_MIN);
            return;
        }
        let (suspects, others): (Vec<_>, Vec<_>) =
            due.into_iter().partition(|pending| self.evidence.suspects(&pending.failures));
        let has_suspects = !suspects.is_empty();
        self.bisect(suspects).await;
        let (mut others, _) = self.send(others, None).await;
        // Every request may have held a bad item, so send one item alone to test the receiver.
        if others.len() > 1 && others.iter().any(|pending| pending.failures.request.is_some()) {
            let (last, is_even) = (others.len() - 1, self.failed_retries.is_multiple_of(2));
            let index = if is_even { last } else { random::u64(..=last as u64) as usize };
            let (alone, _) = self.send(vec![others.remove(index)], None).await;
            others.splice(index..index, alone);
        }
        self.retry_queue.extend(others);

        let has_sent = self.status.sent > before.0;
        self.failed_retries = if has_sent { 0 } else { self.failed_retries + 1 };
        if has_sent || has_suspects || self.status.rejected > before.1 {
            self.retries = Retries::default();
        }
        self.repeat_if_needed().await;
        (self.retried, self.pause) = (Instant::now(), self.retries.next_pause());
    }

    /// Bisects until its time is up, and counts a failure against each item that fails alone.
    async fn bisect(&mut self, mut suspects: Vec<Pending>) {
        suspects.sort_by_key(|pending| pending.failures.due);
        let deadline = Instant::now() + BISECTION_TIME_MAX;
        let (mut failed, untried) = self.send(suspects, Some(deadline)).await;
        for pending in failed.iter_mut().filter(|pending| pending.failures.request.is_some()) {
            Evidence::count(&mut pending.failures, Instant::now());
        }
        let is_refused = |it: &Pending| it.failures.last.as_ref().is_some_and(|it| it.is_refusal);
        let is_few = untried.is_empty() && failed.len() <= FEW_SUSPECTS_MAX;
        for _ in 1..TRIES_MAX {
            if is_few && failed.iter().any(is_refused) {
                let (again, rest) = self.send(failed, Some(deadline)).await;
                failed = again.into_iter().chain(rest).collect();
            }
        }
        failed.retain(|pending| !self.rejects(pending));
        self.retry_queue.extend(untried.into_iter().chain(failed));
    }

    /// Probes with the last accepted item, if a repeat is harmless or the retry queue is full.
    async fn repeat_if_needed(&mut self) {
        let may_gain = |Pending { failures, .. }: &Pending| {
            failures.request.is_some() && (D::IS_IDEMPOTENT || failures.count > 0)
        };
        if (D::IS_IDEMPOTENT || self.is_full())
            && self.needs_a_probe()
            && self.retry_queue.iter().any(may_gain)
            && let Some(item) = self.last_accepted.clone()
            && self.probe(&item).await
        {
            match D::IS_IDEMPOTENT {
                true => self.note_accepted(item, &Failures::default()),
                false => self.evidence.note_repeat(self.requests),
            }
        }
    }

    async fn send_early(&mut self, item: Item) -> bool {
        let is_accepted = !self.sent_early.contains(&item.id) && self.probe(&item).await;
        if is_accepted {
            self.sent_early.insert(item.id.clone());
            self.status.sent += 1;
            self.note_accepted(item, &Failures::default());
        }
        is_accepted
    }

    /// Tests the receiver with an item that is not in the retry queue.
    async fn probe(&mut self, item: &Item) -> bool {
        self.requests += 1;
        let reply = self.destination.post(&[item]).await;
        let is_accepted =
            matches!(reply, RequestOutcome::Each(it) if it == [ItemOutcome::Accepted]);
        if is_accepted {
            (self.retries, self.pause) = (Retries::default(), Duration::ZERO);
        }
        is_accepted
    }

    fn note_accepted(&mut self, item: Item, failures: &Failures) {
        self.evidence.note_accepted(self.requests, failures, Instant::now());
        self.last_accepted = Some(item);
    }

    /// Retries while the receiver is at fault, and returns the items that failed for other reasons.
    /// With a deadline, a request that fails as a whole is bisected until the bad items are alone,
    /// and the items that were not tried in time are returned too.
    async fn send(
        &mut self,
        mut batch: Vec<Pending>,
        deadline: Option<Instant>,
    ) -> (Vec<Pending>, Vec<Pending>) {
        let (mut retries, mut failed) = (Retries::default(), Vec::new());
        let (mut fitting_max, mut count_max) = (REQUEST_ITEMS_MAX, REQUEST_ITEMS_MAX);
        let (mut may_add_control, mut may_repeat) = (D::IS_IDEMPOTENT, true);
        while let Some(Pending { failures: first, .. }) = batch.first()
            && (failed.is_empty() || deadline.is_none_or(|end| Instant::now() < end))
        {
            let (mut items, bytes) = next_request(&batch, count_max.min(fitting_max));
            let count = items.len();
            // An item that the receiver took before shows whether this very request could succeed.
            let needs_control = may_add_control && first.last.is_some() && first.request.is_none();
            items.extend(self.last_accepted.as_ref().filter(|_| needs_control));
            let (reply, has_control) = (self.destination.post(&items).await, items.len() > count);
            self.requests += 1;
            let (outcomes, failed_request) = match reply {
                RequestOutcome::Each(outcomes) => (outcomes, None),
                RequestOutcome::Deferred(cause) => {
                    (vec![ItemOutcome::Deferred(cause); count], None)
                }
                _ if has_control => {
                    may_add_control = false;
                    continue;
                }
                RequestOutcome::TooLarge(_) if count > 1 => {
                    fitting_max = count / 2;
                    continue;
                }
                RequestOutcome::TooLarge(_) if bytes > SMALL_ITEM_BYTES_MAX => {
                    self.reject(&batch.remove(0).item, "it is too large");
                    continue;
                }
                RequestOutcome::Failed(_) if deadline.is_some() && count > 1 => {
                    count_max = count / 2;
                    continue;
                }
                // Most failures are brief, and repeating the request keeps its order and its key.
                RequestOutcome::Failed(_) if first.last.is_none() && may_repeat => {
                    may_repeat = false;
                    sleep(retries.next_pause()).await;
                    continue;
                }
                RequestOutcome::Failed(failure) | RequestOutcome::TooLarge(failure) => {
                    (vec![ItemOutcome::Failed(failure); count], Some(self.requests))
                }
            };
            let rest = batch.split_off(count);
            if outcomes.contains(&ItemOutcome::Accepted) {
                (retries, count_max) = (Retries::default(), count_max.max(2 * count));
            }
            let deferral = self.apply_outcomes(&mut batch, outcomes, failed_request, &mut failed);
            batch.extend(rest);
            if deferral.is_some() {
                self.task.set_last_error(deferral).await;
                sleep(retries.next_pause()).await;
            }
        }
        (failed, batch)
    }

    /// Applies a request's outcomes. Leaves the deferred items in `batch`, and returns the cause.
    fn apply_outcomes(
        &mut self,
        batch: &mut Vec<Pending>,
        outcomes: Vec<ItemOutcome>,
        failed_request: Option<u64>,
        failed: &mut Vec<Pending>,
    ) -> Option<String> {
        let (is_working, mut deferral) = (outcomes.contains(&ItemOutcome::Accepted), None);
        for (mut pending, outcome) in std::mem::take(batch).into_iter().zip(outcomes) {
            match outcome {
                ItemOutcome::Accepted => {
                    self.status.sent += 1;
                    self.note_accepted(pending.item, &pending.failures);
                }
                ItemOutcome::Failed(failure) => {
                    (pending.failures.last, pending.failures.request) =
                        (Some(failure), failed_request);
                    if is_working {
                        Evidence::count(&mut pending.failures, Instant::now());
                        self.retries = Retries::default();
                    }
                    failed.extend((!is_working || !self.rejects(&pending)).then_some(pending));
                }
                ItemOutcome::Deferred(cause) => {
                    deferral = Some(cause);
                    batch.push(pending);
                }
            }
        }
        deferral
    }

    /// Rejects an item if the evidence says that it is poison.
    fn rejects(&mut self, Pending { item, failures }: &Pending) -> bool {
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
fn next_request(batch: &[Pending], count_max: usize) -> (Vec<&Item>, usize) {
    let (mut items, mut bytes) = (Vec::new(), 0);
    for pending in batch.iter().take(count_max) {
        items.push(&pending.item);
        bytes += pending.item.json.len();
        if bytes >= REQUEST_BYTES_MAX {
            break;
        }
    }
    (items, bytes)
}
