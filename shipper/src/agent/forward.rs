//! Sends each buffered batch to a relocator, and deletes it once it is acknowledged.
//!
//! Batches are sent one at a time, in order, and then wait concurrently to be stored. A batch that
//! a relocator may have received stays bound to that relocator, where its idempotency key makes a
//! retry safe. If that relocator falls silent, the batch waits for it while later batches go on.
//! After `--failover-after` it goes to another, marked as contested, and the two relocators decide
//! through the store which of them stores it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::FormatError;
use epochring_protocol::events::{
    Ack, EventsQuery, Origin, Rejected, SendError, UNCONTESTED_SECONDS, Upload,
};
use epochring_runtime::clock::{self, Instant, sleep};
use epochring_runtime::{lock, random, task};
use siphasher::sip::SipHasher13;
use tokio::sync::{Mutex, OwnedMutexGuard, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::{JoinSet, block_in_place};

use super::Agent;
use super::buffer::{BufferedBatch, Route};

/// A batch in flight holds a connection, but does not keep its events in memory.
const BATCHES_IN_FLIGHT_MAX: usize = 64;
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const HELD_BACK_PAUSE: Duration = Duration::from_secs(1);

/// After this long, the first relocator checks for other claims on a batch. A batch that may fail
/// over sooner is marked as contested from the start.
const HOLD_SECONDS_MIN: u64 = 3 * UNCONTESTED_SECONDS;

/// Runs until the queue is closed and empty.
pub(super) async fn run(agent: Arc<Agent>, mut queue: mpsc::UnboundedReceiver<BufferedBatch>) {
    let (send_order, mut in_flight) = (Arc::new(Mutex::new(())), JoinSet::new());
    let slots = Arc::new(Semaphore::new(BATCHES_IN_FLIGHT_MAX));
    while let Some(batch) = queue.recv().await {
        while in_flight.try_join_next().is_some() {}
        let slot = slots.clone().acquire_owned().await.ok();
        let send_guard = Some(send_order.clone().lock_owned().await);
        let delivery = Delivery {
            agent: agent.clone(),
            batch,
            route: Route::default(),
            send_order: send_order.clone(),
            send_guard,
            slot,
            rejections: Vec::new(),
            losses: 0,
            is_handed_over: false,
        };
        in_flight.spawn(task::vital("forwarding", delivery.run()));
    }
    in_flight.join_all().await;
}

/// The relocator that has acknowledged a batch, or the damage that keeps it from being sent.
type Outcome = Result<String, FormatError>;

struct Delivery {
    agent: Arc<Agent>,
    batch: BufferedBatch,
    route: Route,
    send_order: Arc<Mutex<()>>,
    send_guard: Option<OwnedMutexGuard<()>>,
    /// A batch that waits for a silent relocator gives up its slot, so that later ones can go on.
    slot: Option<OwnedSemaphorePermit>,
    /// Events that the relocator rejected, since its limits may be stricter than ours.
    rejections: Vec<Rejected>,
    /// How often a relocator has lost the batch. After each loss it needs a new key to be stored
    /// again.
    losses: u32,
    is_handed_over: bool,
}

impl Delivery {
    async fn run(mut self) {
        // Only the local disk causes these errors. The batch stays in the buffer until it recovers.
        let outcome = loop {
            match self.deliver().await {
                Ok(outcome) => break outcome,
                Err(error) => self.agent.set_error(Some(format!("cannot use the buffer: {error}"))),
            }
            sleep(RETRY_PAUSE).await;
        };
        let (agent, BufferedBatch { number, events, bytes }) = (&self.agent, self.batch);
        if let Err(error) = block_in_place(|| agent.buffer.delete(number)) {
            tracing::error!(
                "cannot delete the batch {number}, so the next start sends it again: {error}"
            );
        }
        let status = &mut *lock(&agent.status);
        status.buffer_bytes -= bytes;
        status.handed_over -= events * u64::from(self.is_handed_over);
        match outcome {
            Ok(url) => {
                let refused = &self.rejections[..self.rejections.len().min(events as usize)];
                refused.iter().for_each(|rejected| status.books.rejected.add(&rejected.reason, 1));
                status.books.pending -= refused.len() as u64;
                status.books.store(events - refused.len() as u64);
                status.forwarded.add(&url, events - refused.len() as u64);
            }
            Err(cause) => {
                tracing::error!(
                    "the batch {number} in the buffer is damaged, and its events are lost: {cause}"
                );
                status.books.lose(events, "buffer_damaged");
            }
        }
    }

    async fn deliver(&mut self) -> io::Result<Outcome> {
        let (agent, number) = (self.agent.clone(), self.batch.number);
        self.route = block_in_place(|| agent.buffer.route(number))?;
        loop {
            self.set_handed_over(false);
            let bound = self.route.receiver.clone();
            if bound.is_none() && self.send_guard.is_none() {
                self.send_guard = Some(self.send_order.clone().lock_owned().await);
            }
            let Some(url) = bound.clone().or_else(|| agent.pool.pick(random::fraction())) else {
                sleep(RETRY_PAUSE).await;
                continue;
            };
            if bound.is_none() && !self.route.is_contested {
                self.route.first_sent = clock::second();
                self.route.is_contested = agent.config.failover_after.as_secs() < HOLD_SECONDS_MIN;
            }
            let upload = match self.load()? {
                Ok(upload) => upload,
                Err(damage) => return Ok(Err(damage)),
            };
            if bound.is_none() {
                self.bind(Some(url.clone()))?;
                match self.post(&url, &upload).await {
                    Ok(()) if agent.config.ack == Ack::Journal => {
                        return Ok(Ok(url));
                    }
                    Err(SendError::NotTaken(_) | SendError::Denied(_) | SendError::Refused(_)) => {
                        self.bind(None)?;
                        continue;
                    }
                    _ => {}
                }
            }
            self.send_guard = None;
            self.set_handed_over(true);
            let key = upload.key.clone();
            drop(upload);
            if self.confirm(&url, &key).await? {
                return Ok(Ok(url));
            }
            self.route.is_contested = true;
            self.bind(None)?;
        }
    }

    fn bind(&mut self, receiver: Option<String>) -> io::Result<()> {
        self.route.receiver = receiver;
        block_in_place(|| self.agent.buffer.set_route(self.batch.number, &self.route))
    }

    fn set_handed_over(&mut self, is_handed_over: bool) {
        let (total, events) = (&mut lock(&self.agent.status).handed_over, self.batch.events);
        *total =
            *total + events * u64::from(is_handed_over) - events * u64::from(self.is_handed_over);
        self.is_handed_over = is_handed_over;
    }

    fn load(&self) -> io::Result<Result<Upload, FormatError>> {
        let (buffer, number) = (&self.agent.buffer, self.batch.number);
        let label = |upload: Upload| {
            let origin = Origin {
                id: SipHasher13::new().hash(upload.key.as_bytes()),
                first_sent: self.route.first_sent,
                is_contested: self.route.is_contested,
            };
            let key = format!("{}-{}", upload.key, self.losses);
            Upload { key, sequence: Some(buffer.sequence(number, origin)), ..upload }
        };
        Ok(block_in_place(|| buffer.read(number))?.map(label))
    }

    async fn post(&mut self, url: &str, upload: &Upload) -> Result<(), SendError> {
        let agent = &self.agent;
        let query = EventsQuery { dc: agent.config.dc.clone(), ..EventsQuery::default() };
        let reply = agent.client.post(url, &query, upload).await;
        agent.set_error(reply.as_ref().err().map(|error| format!("{url}: {error}")));
        self.rejections = reply.inspect_err(|_| agent.pool.avoid(url))?.rejections;
        Ok(())
    }

    /// Waits for the acknowledgement of a relocator that may have the batch. Returns false if the
    /// batch should go to another.
    async fn confirm(&mut self, url: &str, key: &str) -> io::Result<bool> {
        let (agent, mut unreachable_for) = (self.agent.clone(), Duration::ZERO);
        loop {
            let (asked, has_other) = (Instant::now(), agent.pool.has_other_than(url));
            let failure = match agent.client.receipt(url, key, agent.config.ack).await {
                Ok(Some(_)) => return Ok(true),
                // The request may still be on its way, so only its key makes it safe to send again.
                Ok(None) => match self.load()? {
                    Ok(upload) => match self.post(url, &upload).await {
                        Ok(()) => continue,
                        Err(error) => error,
                    },
                    Err(_) => return Ok(false),
                },
                Err(SendError::NotYetStored(_)) => {
                    unreachable_for = Duration::ZERO;
                    continue;
                }
                Err(SendError::Lost(cause)) => {
                    tracing::warn!("a batch is sent again, since {url} says: {cause}");
                    lock(&agent.status).maybe_doubled += self.batch.events;
                    self.losses += 1;
                    agent.pool.avoid(url);
                    return Ok(false);
                }
                Err(error) => error,
            };
            // The time counts only while another relocator answers. Otherwise the network may be at
            // fault, and this relocator may come back with it.
            unreachable_for += asked.elapsed() * u32::from(has_other);
            // `--failover-after` may have been longer when the batch was first sent.
            let may_move = self.route.is_contested
                || self.route.first_sent.abs_diff(clock::second()) >= HOLD_SECONDS_MIN;
            if has_other && may_move && unreachable_for >= agent.config.failover_after {
                let events = self.batch.events;
                tracing::warn!("{url} is silent, so {events} events go elsewhere: {failure}");
                return Ok(false);
            }
            self.slot = None;
            sleep(HELD_BACK_PAUSE).await;
            unreachable_for += HELD_BACK_PAUSE * u32::from(has_other);
        }
    }
}
