//! The caller's side of a job. It sends the work on each chunk to a node that holds the chunk.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use anyhow::{Context, anyhow, bail};
use epochring_blob::bucket;
use epochring_protocol::client;
use epochring_protocol::placement::{Member, NodeIndex, Placement};
use epochring_protocol::wire::{self, COMPANION_JOB_TIME_MAX};
use epochring_runtime::lock;
use epochring_runtime::transport::Transport;
use epochring_store::blocks::{Blocks, Stored, by_group, ranges_of};
use epochring_store::{Lookup, StoreError};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Answer, CHUNKS_PER_JOB_MAX, Chunks, Job, Work};

/// A program that meets a limit on this many chunks in a row is given up.
const SHEDS_IN_A_ROW_MAX: usize = 5;

/// A companion has two workers for jobs, unless it is told otherwise.
const JOBS_PER_NODE: usize = 2;

pub struct Remote {
    blocks: Arc<Blocks>,
    transport: Arc<dyn Transport>,
    members: Vec<Member>,
    placement: Placement,
    work: Work,
    /// The nodes that are no longer asked, each with the cause.
    failed: Mutex<BTreeMap<NodeIndex, String>>,
    sheds_in_a_row: Mutex<usize>,
    /// A companion reads all the loose chunks of a job, so a slow program gets few.
    job_chunks: AtomicUsize,
}

impl Remote {
    /// Each member comes with the reason why its companion cannot serve, if there is one.
    pub fn new(blocks: Arc<Blocks>, members: Vec<(Member, Option<String>)>, work: Work) -> Self {
        let (members, causes): (Vec<_>, Vec<_>) = members.into_iter().unzip();
        let failed =
            causes.into_iter().enumerate().filter_map(|(node, cause)| Some((node, cause?)));
        Self {
            blocks,
            transport: client::transport(),
            placement: Placement::new(&members),
            members,
            work,
            failed: Mutex::new(failed.collect()),
            sheds_in_a_row: Mutex::new(0),
            job_chunks: AtomicUsize::new(CHUNKS_PER_JOB_MAX),
        }
    }

    /// The answers for all chunks, in order, each with the index of its first chunk. The share of a
    /// node that fails goes to the next owners.
    pub async fn run(&self, chunks: &mut [Stored]) -> anyhow::Result<Vec<(usize, Answer)>> {
        let (mut answers, mut left) = (Vec::new(), Vec::from_iter(0..chunks.len()));
        let mut is_answered = vec![false; chunks.len()];
        // Each round answers for a chunk, finds where one has moved, or rules out a node.
        while !left.is_empty() {
            let jobs = self
                .jobs_for(chunks, &left)?
                .into_iter()
                .map(async |(node, places, job)| anyhow::Ok((places, self.ask(node, job).await?)));
            let jobs =
                stream::iter(Vec::from_iter(jobs)).buffered(JOBS_PER_NODE * self.members.len());
            for (places, given) in jobs.try_collect::<Vec<_>>().await? {
                if !matches!(given[..], [Answer::Moved]) {
                    let mut places = &places[..];
                    for answer in given {
                        let its = places.split_off(..answer.chunks()).filter(|its| !its.is_empty());
                        let its = its.context("a companion's answer does not fit its job")?;
                        its.iter().for_each(|&at| is_answered[at] = true);
                        match answer {
                            // The values of other chunks belong between these.
                            Answer::Computed(output, count)
                                if output.lines_bytes > 0 && its[count - 1] - its[0] >= count =>
                            {
                                let each =
                                    output.split()?.into_iter().map(|it| Answer::Computed(it, 1));
                                answers.extend(its.iter().copied().zip(each));
                            }
                            answer => answers.push((its[0], answer)),
                        }
                    }
                    continue;
                }
                let gone = chunks[places[0]].in_block().map(|it| it.group.block.name);
                let ids = Vec::from_iter(places.iter().filter_map(|&at| chunks[at].id()));
                let found = self.blocks.locate_where(&ids, |name| Some(*name) > gone).await?;
                for (at, found) in places.into_iter().zip(found) {
                    match found {
                        Lookup::Found(moved) => chunks[at] = Stored::InBlock(moved),
                        _ => {
                            is_answered[at] = true;
                            answers.push((at, Answer::Unreadable("it is not in the store".into())));
                        }
                    }
                }
            }
            left.retain(|&at| !is_answered[at]);
        }
        answers.sort_unstable_by_key(|(at, _)| *at);
        Ok(answers)
    }

    /// A job for each row group, and one for each node's loose chunks.
    fn jobs_for(
        &self,
        chunks: &[Stored],
        left: &[usize],
    ) -> anyhow::Result<Vec<(NodeIndex, Vec<usize>, Chunks)>> {
        let (mut jobs, mut loose) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for &at in left {
            if let Stored::Loose(chunk) = &chunks[at] {
                let owner = self.owner_of(bucket::EVENTS, chunk.key.as_str())?;
                loose.entry(owner).or_default().push(at);
            }
        }
        for (node, mut places) in loose {
            places.truncate(self.job_chunks.load(Relaxed));
            let keys = places.iter().map(|&at| chunks[at].key()).collect();
            jobs.push((node, places, Chunks::Keys(keys)));
        }
        for places in by_group(left.iter().filter_map(|&at| Some((at, chunks[at].in_block()?)))) {
            let its = Vec::from_iter(places.iter().filter_map(|&at| chunks[at].in_block()));
            let (name, index) = (its[0].group.block.name, its[0].group.index);
            let job = Chunks::Group(name, index, ranges_of(its.iter().map(|it| it.place)));
            jobs.push((self.owner_of(bucket::BLOCKS, &name.to_string())?, places, job));
        }
        Ok(jobs)
    }

    fn owner_of(&self, bucket: &str, key: &str) -> anyhow::Result<NodeIndex> {
        let (owners, failed) = (self.placement.owners(bucket, key), lock(&self.failed));
        owners.iter().copied().find(|owner| !failed.contains_key(owner)).ok_or_else(|| {
            let cause =
                |owner: &NodeIndex| format!("{}: {}", self.members[*owner].name, failed[owner]);
            let causes = Vec::from_iter(owners.iter().map(cause)).join("; ");
            let what = epochring_blob::describe(bucket, key);
            anyhow!("no owner of {what} has a companion that can serve ({causes})")
        })
    }

    /// The answers for the first chunks.
    async fn ask(&self, node: NodeIndex, chunks: Chunks) -> anyhow::Result<Vec<Answer>> {
        let (url, job) = (&self.members[node].url, Job { work: self.work.clone(), chunks });
        let cause = match wire::call(&*self.transport, url, &job, COMPANION_JOB_TIME_MAX).await {
            Ok(answers) if answers.is_empty() => "it answers for no chunk".to_owned(),
            Ok(answers) => {
                if let Chunks::Keys(_) = job.chunks {
                    self.job_chunks.store((2 * answers.len()).min(CHUNKS_PER_JOB_MAX), Relaxed);
                }
                self.watch_for_sheds(&answers)?;
                return Ok(answers);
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
