//! The journal is a write-ahead log. It keeps acknowledged events, with their final tags, until
//! their seal is in the spool.
//!
//! One thread does group commits: it writes all waiting requests, fsyncs once, and only then adds
//! their events to the batcher and answers them. Each seal says which records it covers, so a
//! restart replays exactly the rest.

mod budget;
mod log;
mod receipts;
mod record;
mod version_1;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use epochring_protocol::status::Books;
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::files;
use epochring_runtime::log::Sampler;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

pub(crate) use self::budget::Reservation;
use self::log::Log;
use self::receipts::{Entry, ReceiptLog};
pub(crate) use self::receipts::{Receipts, RequestKey};
use self::record::{Found, Summary};
use crate::batch::{Batcher, Group, SharedBatcher};
use crate::books::Ledger;
use crate::spool::{Span, Spool};

/// Limits on what waits for a seal. Beyond the first, the sealer is behind. Beyond the second, the
/// commit record would be huge.
const UNSEALED_BYTES_MAX: usize = 256 << 20;
pub(crate) const UNSEALED_KEY_BYTES_MAX: usize = 12 << 20;

/// A chunk's key is about this much longer than its escaped tags.
const KEY_OVERHEAD_BYTES: usize = 64;

const REQUESTS_PER_WRITE_MAX: usize = 1024;
const IDLE_WAIT: Duration = Duration::from_millis(50);

/// The events of one request.
pub(crate) struct Submission {
    pub groups: Vec<Group>,
    pub books: Books,
    pub keyed: Option<RequestKey>,
    /// Released when the request has been answered.
    pub _memory: Reservation,
    pub answer: oneshot::Sender<Result<Accepted, NotAccepted>>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Accepted {
    pub record: u64,
    /// Set only for a retry: how many events of the first request got the type `_overflow`.
    pub overflowed_before: Option<u32>,
}

/// Why a request was refused. None of its events are stored.
#[derive(Debug, thiserror::Error)]
pub(crate) enum NotAccepted {
    #[error("that Idempotency-Key was used for other events; nothing was stored")]
    Conflict,
    #[error("the relocator is busy: {0}")]
    Busy(&'static str),
    #[error("the relocator cannot take events now: {0}")]
    Unavailable(String),
}

/// An upper bound on the total length of the keys of these groups' chunks.
pub(crate) fn key_bytes(groups: &[Group]) -> usize {
    let escaped = |tag: &str| {
        tag.bytes().map(|byte| if byte.is_ascii_alphanumeric() { 1 } else { 3 }).sum::<usize>()
    };
    let key = |Group { tags, .. }: &Group| {
        KEY_OVERHEAD_BYTES + escaped(&tags.dc) + escaped(&tags.kind) + escaped(&tags.subtype)
    };
    groups.iter().map(key).sum()
}

/// The records that no seal covers yet, each with the bytes of its events and of their keys.
#[derive(Default)]
struct Unsealed {
    records: VecDeque<(u64, usize, usize)>,
    bytes: usize,
    key_bytes: usize,
}

impl Unsealed {
    fn try_add(&mut self, record: u64, groups: &[Group]) -> bool {
        let bytes =
            groups.iter().map(|group| group.events.len()).sum::<usize>() + KEY_OVERHEAD_BYTES;
        let keys = key_bytes(groups);
        let fits =
            self.bytes < UNSEALED_BYTES_MAX && self.key_bytes + keys <= UNSEALED_KEY_BYTES_MAX;
        if fits {
            self.records.push_back((record, bytes, keys));
            (self.bytes, self.key_bytes) = (self.bytes + bytes, self.key_bytes + keys);
        }
        fits
    }

    fn retain(&mut self, kept: std::ops::Range<u64>) {
        let is_out = |(record, ..): &mut (u64, usize, usize)| !kept.contains(record);
        while let Some((_, bytes, keys)) =
            self.records.pop_front_if(is_out).or_else(|| self.records.pop_back_if(is_out))
        {
            (self.bytes, self.key_bytes) = (self.bytes - bytes, self.key_bytes - keys);
        }
    }
}

pub(crate) struct Journal {
    log: Log,
    keys: ReceiptLog,
    spool: Arc<Spool>,
    unsealed: Unsealed,
    failures: Sampler,
}

impl Journal {
    /// Opens a journal, and replays to the batcher the events that no seal covers.
    pub fn recover(
        dir: &Path,
        keys_max: usize,
        spool: Arc<Spool>,
        batcher: &SharedBatcher,
    ) -> anyhow::Result<Self> {
        files::create_folder(dir)?;
        let (now, covered) = (clock::second(), spool.coverage());
        let (mut keys, next_after_receipts) = ReceiptLog::load(dir, keys_max, now)?;
        let log = Log::recover(dir, next_after_receipts.max(covered.below), |found| match found {
            Found::Whole(mut record) => {
                add_spans(&mut record.groups, record.receipt.as_ref());
                record.receipt.into_iter().for_each(|entry| keys.insert(entry, now));
                record.groups.retain(|group| !covered.holds(record.number, group.tags.epoch));
                batcher.step(|it| it.replay(record.groups, record.number + 1))
            }
            Found::Lost(number, Summary { mut groups, receipt }) => {
                groups.retain(|(tags, _)| !covered.holds(number, tags.epoch));
                // If any of its events are lost, a retry should store them again.
                if let Some(entry) = receipt.filter(|_| groups.is_empty()) {
                    keys.insert(entry, now);
                }
                let replay = |(tags, events)| batcher.step(|it| it.replay_loss(tags, events));
                groups.into_iter().try_for_each(replay)
            }
        })?;
        batcher.step(|it| it.replay(Vec::new(), log.next))?;
        Ok(Self { log, keys, spool, unsealed: Unsealed::default(), failures: Sampler::default() })
    }

    pub fn receipts(&self) -> Receipts {
        self.keys.receipts.clone()
    }

    /// Runs until `stop`. Requests that still wait then are dropped, which refuses them.
    pub fn run(
        mut self,
        queue: mpsc::Receiver<Submission>,
        batcher: &SharedBatcher,
        ledger: &Ledger,
        stop: &CancellationToken,
    ) -> anyhow::Result<()> {
        let mut waiting = Vec::new();
        while !stop.is_cancelled() {
            if waiting.is_empty() {
                waiting.extend(queue.recv_timeout(IDLE_WAIT));
            }
            let room = REQUESTS_PER_WRITE_MAX.saturating_sub(waiting.len());
            waiting.extend(queue.try_iter().take(room));
            self.trim(Instant::now(), clock::second());
            let written =
                self.commit(Instant::now(), clock::second(), &mut waiting, ledger.refusal());
            acknowledge(written, batcher)?;
        }
        Ok(())
    }

    /// One group commit. It answers the retries and the requests that it must refuse, writes the
    /// rest with one fsync, and returns those with their record numbers. A request stays in `waiting`
    /// if another with its key is in this write, since its answer depends on that one's outcome.
    pub fn commit(
        &mut self,
        now: Instant,
        second: u64,
        waiting: &mut Vec<Submission>,
        refusal: Option<String>,
    ) -> Vec<(u64, Submission)> {
        let (first, mut writing) = (self.log.next, Vec::<(Submission, Option<Entry>)>::new());
        for submission in std::mem::take(waiting) {
            let is_being_written = |own: &RequestKey| {
                writing.iter().flat_map(|(other, _)| &other.keyed).any(|it| it.key == own.key)
            };
            let (keyed, record) = (submission.keyed.as_ref(), first + writing.len() as u64);
            if keyed.is_some_and(is_being_written) {
                waiting.push(submission);
                continue;
            }
            let answer = match (keyed.map(|keyed| self.keys.check(keyed, second)), &refusal) {
                (Some(Err(refused)), _) => Err(refused),
                (Some(Ok(Some(first))), _) => {
                    Ok(Accepted { record: first.record, overflowed_before: Some(first.overflowed) })
                }
                (_, Some(cause)) => Err(NotAccepted::Unavailable(cause.clone())),
                _ if !self.unsealed.try_add(record, &submission.groups) => {
                    Err(NotAccepted::Busy("too much waits for its next seal"))
                }
                _ => {
                    let receipt = keyed.map(|keyed| Entry::new(keyed, record, second));
                    writing.push((submission, receipt));
                    continue;
                }
            };
            // A sender that has hung up needs no answer.
            _ = submission.answer.send(answer);
        }
        if writing.is_empty() {
            return Vec::new();
        }
        let requests = writing.iter().map(|(it, receipt)| (receipt.as_ref(), &it.groups[..]));
        if let Err(error) = self.log.append(now, &Vec::from_iter(requests)) {
            let cause = format!("it cannot write its journal: {error}");
            self.log_failure(&cause);
            for (submission, _) in writing {
                _ = submission.answer.send(Err(NotAccepted::Unavailable(cause.clone())));
            }
            return Vec::new();
        }
        let written = writing.into_iter().map(|(mut submission, receipt)| {
            add_spans(&mut submission.groups, receipt.as_ref());
            receipt.into_iter().for_each(|entry| self.keys.insert(entry, second));
            submission
        });
        (first..).zip(written).collect()
    }

    /// Deletes the files whose records are all in the spool, after saving their keys.
    pub fn trim(&mut self, now: Instant, second: u64) {
        let covered = self.spool.coverage().whole_below;
        self.unsealed.retain(covered..self.log.next);
        while self.log.can_delete_oldest(now, covered) {
            if let Err(error) = self.keys.save(second).and_then(|()| self.log.delete_oldest()) {
                return self.log_failure(&format!("it cannot trim its journal: {error}"));
            }
        }
    }

    fn log_failure(&self, cause: &str) {
        if self.failures.is_due() {
            tracing::error!("{cause}");
        }
    }
}

/// Adds the events of fsynced requests to the batcher, and answers their senders.
pub(crate) fn acknowledge(
    written: Vec<(u64, Submission)>,
    batcher: &SharedBatcher,
) -> anyhow::Result<()> {
    let mut outcome = Ok(());
    for (record, request) in written {
        let add = |it: &mut Batcher| it.add(request.groups, &request.books, Some(record));
        outcome = outcome.and_then(|()| batcher.step(add));
        // The record is fsynced, so if this run cannot seal it, the next will.
        _ = request.answer.send(Ok(Accepted { record, overflowed_before: None }));
    }
    outcome
}

/// If a request is an agent's batch, notes that in each of its groups.
fn add_spans(groups: &mut [Group], receipt: Option<&Entry>) {
    let Some(origin) = receipt.and_then(Entry::origin) else { return };
    let batch_events = groups.iter().map(|group| group.count).sum();
    for group in groups {
        group.spans = vec![Span { origin, batch_events, start: 0, end: group.count }];
    }
}
