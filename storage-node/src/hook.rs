//! The post-commit hook: each chunk that a manifest gains goes to its first live owner, and
//! from there to that node's companion. A pack that the catalog gains goes the same way, as one.
//!
//! The hook never delays a write, and drops chunks when its queues are full. A companion later
//! finds what it missed, and until then consumers compute those results themselves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::block::{BlockKind, BlockName, EventsHead};
use epochring_blob::manifest::unlisted_by;
use epochring_blob::{ChunkKey, FormatError, bucket};
use epochring_protocol::placement::NodeIndex;
use epochring_protocol::status::STATUS_PATH;
use epochring_protocol::wire::{self, COMPANION_JOB_PATH, COMPANION_JOB_TIME_MAX, KEYS_MAX};
use epochring_runtime::log::Sampler;
use epochring_runtime::task;
use epochring_runtime::transport::{Answer, NoAnswer, Request, StatusCode, Transport};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::error::{NodeError, Result};
use crate::membership::{PeerCall, Peers, View};
use crate::record::{Record, key_of, names_in};

const POST_TIMEOUT: Duration = Duration::from_secs(4);
const WRITES_IN_ROUTING_MAX: usize = 256;
const ANNOUNCEMENTS_QUEUED_MAX: usize = 256;

/// Each epoch's chunks normally get a post of their own. A write with more epochs than this, as
/// from an import, is posted in batches, and the query of each names only its first epoch.
const POSTS_BY_EPOCH_MAX: usize = 16;

/// The first attempt may reveal that an owner is down, and the second then picks another.
const ROUTING_ATTEMPTS: usize = 2;

/// Counts the chunks that could not be announced to a companion.
#[derive(Default)]
pub(crate) struct Missed {
    pub chunks: AtomicU64,
    sampler: Sampler,
}

impl Missed {
    fn record(&self, chunks: usize, cause: &str) {
        self.chunks.fetch_add(chunks as u64, Relaxed);
        if self.sampler.is_due() {
            tracing::warn!("consumers will compute some results themselves: {cause}");
        }
    }
}

pub(crate) struct Hook {
    pub missed: Arc<Missed>,
    peers: Arc<Peers>,
    routing_slots: Arc<Semaphore>,
    /// Only a node knows where its companion is, so the companion can stay on loopback.
    companion_url: Option<String>,
    queue: mpsc::Sender<Announcement>,
    queue_slots: Arc<Semaphore>,
}

impl Hook {
    pub fn start(peers: Arc<Peers>, companion_url: Option<String>) -> Self {
        let (queue, announcements) = mpsc::channel(ANNOUNCEMENTS_QUEUED_MAX);
        let missed = Arc::<Missed>::default();
        if let Some(url) = companion_url.clone() {
            let posting = post_all(peers.transport.clone(), url, announcements, missed.clone());
            tokio::spawn(task::vital("the hook", posting));
        }
        let [routing_slots, queue_slots] = [WRITES_IN_ROUTING_MAX, ANNOUNCEMENTS_QUEUED_MAX]
            .map(|it| Arc::new(Semaphore::new(it)));
        Self { missed, peers, routing_slots, companion_url, queue, queue_slots }
    }

    /// The writes whose chunks are still on their way to a companion, in either half.
    pub fn pending(&self) -> u64 {
        let routing = WRITES_IN_ROUTING_MAX - self.routing_slots.available_permits();
        let posting = ANNOUNCEMENTS_QUEUED_MAX - self.queue_slots.available_permits();
        (routing + posting) as u64
    }

    /// The coordinator's half, which sends each chunk to its owner.
    pub fn fire(self: &Arc<Self>, mut chunks: Vec<ChunkKey>) {
        chunks.retain(|chunk| !chunk.stands_for_a_loss() && unlisted_by(chunk).is_none());
        if !chunks.is_empty() {
            self.start_routing(Announce::Chunks(chunks));
        }
    }

    /// The same for a record that lists a pack of events.
    pub fn fire_if_pack(self: &Arc<Self>, Record { key, body, .. }: &Record) {
        let (bucket, name) = names_in(key);
        if bucket == bucket::CATALOG.as_bytes()
            && let Some(name) =
                str::from_utf8(name).ok().and_then(|it| it.parse::<BlockName>().ok())
            && (name.kind, name.generation) == (BlockKind::Events, 0)
        {
            self.start_routing(Announce::Pack(name, body.data.clone()));
        }
    }

    fn start_routing(self: &Arc<Self>, news: Announce) {
        let Ok(slot) = self.routing_slots.clone().try_acquire_owned() else {
            return self.missed.record(news.chunks(), "the hook is overloaded");
        };
        let hook = self.clone();
        tokio::spawn(async move {
            hook.route(vec![news]).await;
            drop(slot);
        });
    }

    async fn route(self: &Arc<Self>, mut left: Vec<Announce>) {
        for _ in 0..ROUTING_ATTEMPTS {
            let Ok(view) = self.peers.membership.view() else { break };
            let shares = Vec::from_iter(left.drain(..).flat_map(|news| news.by_owner(&view)));
            let calls =
                shares.iter().map(|(to, news)| self.peers.spawn(self, &view, *to, news.clone()));
            let outcomes = join_all(Vec::from_iter(calls)).await;
            let failed = shares.into_iter().zip(outcomes).filter(|(_, outcome)| outcome.is_err());
            left.extend(failed.map(|((_, news), _)| news));
            if left.is_empty() {
                return;
            }
        }
        self.missed
            .record(left.iter().map(Announce::chunks).sum(), "the chunks' owners do not answer");
    }

    /// The companion's own status, as JSON.
    pub async fn companion_status(&self) -> Result<Bytes> {
        let request = Request::get(self.url_of(STATUS_PATH)?);
        succeeded(request.send(&*self.peers.transport, POST_TIMEOUT).await)
            .map_err(NodeError::Unavailable)
    }

    /// Passes a job to the companion and returns its answer. The node parses neither.
    pub async fn pass_job(&self, job: Bytes) -> Result<(StatusCode, Bytes)> {
        let request = wire::request(&self.url_of("")?, COMPANION_JOB_PATH, job);
        let answer = request.send(&*self.peers.transport, COMPANION_JOB_TIME_MAX).await;
        answer.map(|it| (it.status, it.body)).map_err(|it| NodeError::Unavailable(it.cause))
    }

    fn url_of(&self, path: &str) -> Result<String> {
        let none = || NodeError::Unavailable("this node has no --companion".into());
        Ok(format!("{}{path}", self.companion_url.as_ref().ok_or_else(none)?))
    }
}

/// Hands newly committed chunks to a node's companion.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Announce {
    Chunks(Vec<ChunkKey>),
    /// With its head.
    Pack(BlockName, Bytes),
}

impl Announce {
    fn by_owner(self, view: &View) -> Vec<(NodeIndex, Self)> {
        let owner = |bucket, key: &str| view.first_live(&view.owners(&key_of(bucket, key)));
        match self {
            Self::Pack(name, _) => vec![(owner(bucket::BLOCKS, &name.to_string()), self)],
            Self::Chunks(chunks) => {
                let mut by_owner = BTreeMap::<_, Vec<_>>::new();
                for chunk in chunks {
                    by_owner.entry(owner(bucket::EVENTS, chunk.as_str())).or_default().push(chunk);
                }
                by_owner.into_iter().map(|(to, chunks)| (to, Self::Chunks(chunks))).collect()
            }
        }
    }

    fn chunks(&self) -> usize {
        match self {
            Self::Chunks(chunks) => chunks.len(),
            Self::Pack(_, head) => EventsHead::decode(head)
                .map_or(0, |it| it.groups.iter().map(|it| it.chunks as usize).sum()),
        }
    }

    /// The query and the body of each post to a companion, with its number of chunks. Blocks.
    fn posts(&self) -> Result<Vec<(String, String, usize)>, FormatError> {
        let post =
            |query, keys: &[ChunkKey]| (query, serde_json::json!(keys).to_string(), keys.len());
        Ok(match self {
            Self::Pack(name, head) => {
                let (head, mut keys) = (EventsHead::decode(head)?, Vec::new());
                for group in 0..head.groups.len() {
                    keys.extend(
                        head.entries(group)?
                            .iter()
                            .map(|it| head.series[it.series as usize].key(it)),
                    );
                }
                vec![post(format!("epoch={}&pack={name}", name.seconds.0), &keys)]
            }
            Self::Chunks(chunks) => {
                let is_same_epoch = |a: &ChunkKey, b: &ChunkKey| a.tags().epoch == b.tags().epoch;
                let has_many_epochs = chunks.chunk_by(is_same_epoch).count() > POSTS_BY_EPOCH_MAX;
                let epochs = chunks.chunk_by(|a, b| has_many_epochs || is_same_epoch(a, b));
                let batches = epochs.flat_map(|epoch| epoch.chunks(KEYS_MAX));
                batches.map(|keys| post(format!("epoch={}", keys[0].tags().epoch), keys)).collect()
            }
        })
    }
}

impl PeerCall for Announce {
    const PATH: &'static str = "/v1/replica/announce";
    type Server = Hook;
    type Reply = ();

    /// The owner's half, which queues the chunks for its companion.
    async fn answer(self, hook: &Arc<Hook>, _: &Arc<View>) -> Result<Self::Reply> {
        let enqueue = |slot| hook.queue.try_send((self.clone(), slot)).is_ok();
        if hook.companion_url.is_some()
            && !hook.queue_slots.clone().try_acquire_owned().is_ok_and(enqueue)
        {
            hook.missed.record(self.chunks(), "the companion is too slow to answer");
        }
        Ok(())
    }
}

/// Chunks to post, and their slot in the queue.
type Announcement = (Announce, OwnedSemaphorePermit);

async fn post_all(
    http: Arc<dyn Transport>,
    url: String,
    mut announcements: mpsc::Receiver<Announcement>,
    missed: Arc<Missed>,
) {
    while let Some((news, _slot)) = announcements.recv().await {
        let posts = task::block_in_place(|| news.posts()).unwrap_or_else(|error| {
            missed.record(1, &format!("the head of a pack cannot be read: {error}"));
            Vec::new()
        });
        let mut unsent = posts.iter().map(|(_, _, chunks)| chunks).sum();
        for (query, body, chunks) in posts {
            let request = Request::post(format!("{url}/?{query}"), body);
            let request = request.header("content-type", "application/json");
            if let Err(cause) = succeeded(request.send(&*http, POST_TIMEOUT).await) {
                missed.record(unsent, &format!("the companion at {url}: {cause}"));
                break;
            }
            unsent -= chunks;
        }
    }
}

fn succeeded(answer: Result<Answer, NoAnswer>) -> Result<Bytes, String> {
    let Answer { status, body, .. } = answer.map_err(|error| error.cause)?;
    if status.is_success() { Ok(body) } else { Err(format!("it answers {status}")) }
}
