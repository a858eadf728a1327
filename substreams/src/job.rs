//! Jobs ask a companion to run a program on past chunks. They reach it through its storage node.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use anyhow::{anyhow, bail};
use epochring_blob::{ChunkKey, bucket};
use epochring_protocol::client;
use epochring_protocol::placement::{Member, NodeIndex, Placement};
use epochring_protocol::wire::{self, COMPANION_JOB_PATH, COMPANION_JOB_TIME_MAX, Call};
use epochring_runtime::lock;
use epochring_runtime::transport::Transport;
use epochring_store::StoreError;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use crate::{Output, Per, VersionId};

/// Each chunk may be 500 KB, and all are read at once.
pub const CHUNKS_PER_JOB_MAX: usize = 64;

/// What to do with each chunk.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Work {
    /// Store the result of a substream, which must have this version, unless it is there.
    Backfill(String, VersionId),
    /// Send back what a jq program gives.
    Run(Per, String),
}

/// What became of one chunk.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// The program gave this. Of a backfill, only the counts are sent.
    Computed(Output),
    /// Its result was there already.
    Kept,
    /// The chunk cannot be read, for this reason.
    Unreadable(String),
    /// The program met a limit, for this reason.
    Shed(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Job {
    pub work: Work,
    pub chunks: Vec<ChunkKey>,
}

impl Call for Job {
    const PATH: &'static str = COMPANION_JOB_PATH;
    /// For the first chunks, and at least one. The caller asks again for the rest.
    type Reply = Vec<Answer>;
}

/// A program that meets a limit on this many chunks in a row is given up.
const SHEDS_IN_A_ROW_MAX: usize = 5;

/// The caller's side of a job. It sends each chunk's key to a node that owns the chunk.
pub struct Remote {
    transport: Arc<dyn Transport>,
    members: Vec<Member>,
    placement: Placement,
    work: Work,
    /// The nodes that are no longer asked, each with the cause.
    failed: Mutex<BTreeMap<NodeIndex, String>>,
    sheds_in_a_row: Mutex<usize>,
    /// A companion reads all the chunks of a job, so a slow program gets small ones.
    job_chunks: AtomicUsize,
}

impl Remote {
    /// Each member comes with the reason why its companion cannot serve, if there is one.
    pub fn new(members: Vec<(Member, Option<String>)>, work: Work) -> Self {
        let (members, causes): (Vec<_>, Vec<_>) = members.into_iter().unzip();
        let failed =
            causes.into_iter().enumerate().filter_map(|(node, cause)| Some((node, cause?)));
        Self {
            transport: client::transport(),
            placement: Placement::new(&members),
            members,
            work,
            failed: Mutex::new(failed.collect()),
            sheds_in_a_row: Mutex::new(0),
            job_chunks: AtomicUsize::new(CHUNKS_PER_JOB_MAX),
        }
    }

    /// The answer for each chunk, in order. The share of a node that fails goes to the next owners.
    pub async fn run(&self, chunks: &[ChunkKey]) -> anyhow::Result<Vec<Answer>> {
        let mut answers = BTreeMap::new();
        // Each round answers for a chunk or rules out a node.
        while answers.len() < chunks.len() {
            let mut shares = BTreeMap::<_, Vec<_>>::new();
            for place in (0..chunks.len()).filter(|place| !answers.contains_key(place)) {
                shares.entry(self.owner_of(&chunks[place])?).or_default().push(place);
            }
            let asked = shares.iter().map(async |(&node, places)| {
                let some = places.iter().take(self.job_chunks.load(Relaxed));
                let keys = some.map(|&place| chunks[place].clone());
                anyhow::Ok(places.iter().copied().zip(self.ask(node, keys.collect()).await?))
            });
            answers.extend(try_join_all(asked).await?.into_iter().flatten());
        }
        Ok(answers.into_values().collect())
    }

    fn owner_of(&self, chunk: &ChunkKey) -> anyhow::Result<NodeIndex> {
        let (owners, failed) =
            (self.placement.owners(bucket::EVENTS, chunk.as_str()), lock(&self.failed));
        owners.iter().copied().find(|owner| !failed.contains_key(owner)).ok_or_else(|| {
            let cause =
                |owner: &NodeIndex| format!("{}: {}", self.members[*owner].name, failed[owner]);
            let causes = Vec::from_iter(owners.iter().map(cause)).join("; ");
            anyhow!("no owner of {chunk} has a companion that can serve ({causes})")
        })
    }

    async fn ask(&self, node: NodeIndex, chunks: Vec<ChunkKey>) -> anyhow::Result<Vec<Answer>> {
        let (url, job) = (&self.members[node].url, Job { work: self.work.clone(), chunks });
        let cause = match wire::call(&*self.transport, url, &job, COMPANION_JOB_TIME_MAX).await {
            Ok(answers) if answers.is_empty() => "it answers for no chunk".to_owned(),
            Ok(answers) => {
                self.job_chunks.store((2 * answers.len()).min(CHUNKS_PER_JOB_MAX), Relaxed);
                return self.watch_for_sheds(&answers).map(|()| answers);
            }
            Err(StoreError::Unreachable(cause) | StoreError::Unavailable(cause)) => cause,
            Err(error) => return Err(error.into()),
        };
        lock(&self.failed).insert(node, cause);
        Ok(Vec::new())
    }

    fn watch_for_sheds(&self, answers: &[Answer]) -> anyhow::Result<()> {
        let mut sheds = lock(&self.sheds_in_a_row);
        for answer in answers {
            *sheds = if matches!(answer, Answer::Shed(_)) { *sheds + 1 } else { 0 };
            if let (Answer::Shed(cause), SHEDS_IN_A_ROW_MAX..) = (answer, *sheds) {
                bail!("the program was stopped on {sheds} chunks in a row: {cause}");
            }
        }
        Ok(())
    }
}
