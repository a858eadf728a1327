//! The journal holds acknowledged events, with their tags settled, until their seal is spooled.
//!
//! One thread writes all requests that are waiting, fsyncs once, and only then files and answers
//! them. Each seal says which records it covers, so a restart replays exactly the rest.

mod log;
mod receipts;
mod record;
mod version_1;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use epochring_protocol::status::Books;
use epochring_runtime::log::Sampler;
use epochring_runtime::{files, lock};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use self::log::Log;
pub(crate) use self::receipts::{Claim, Receipts};
use self::receipts::{Entry, ReceiptBook, Verdict};
use self::record::Found;
use crate::collector::Group;
use crate::desk::Desk;
use crate::routes::{Charge, Refusal};
use crate::spool::Spool;
use crate::{Intake, spans};

/// What may wait for a seal. Beyond it the sealer is behind, or a commit record would be huge.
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
    pub claim: Option<Claim>,
    /// Its share of the memory for requests.
    pub _charge: Charge,
    pub answer: oneshot::Sender<Result<Taken, Refusal>>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Taken {
    pub record: u64,
    /// If it had been taken before, how many of its events were filed under `_overflow` then.
    pub overflowed_before: Option<u32>,
}

/// At most what the keys of these groups' chunks come to.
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
    book: ReceiptBook,
    spool: Arc<Spool>,
    unsealed: Unsealed,
    failures: Sampler,
}

impl Journal {
    /// Opens a journal, and gives the desk what the spool does not cover.
    pub fn recover(
        dir: &Path,
        keys_max: usize,
        spool: Arc<Spool>,
        desk: &mut Desk,
    ) -> anyhow::Result<Self> {
        files::create_folder(dir)?;
        let ((mut book, receipted), covered) =
            (ReceiptBook::load(dir, keys_max)?, spool.coverage());
        let log = Log::recover(dir, receipted.max(covered.below), |found| match found {
            Found::Whole(mut record) => {
                spans::mark(&mut record.groups, record.receipt.as_ref().and_then(Entry::origin));
                record.receipt.into_iter().for_each(|entry| book.issue(entry));
                record.groups.retain(|group| !covered.holds(record.number, group.tags.epoch));
                desk.replay(record.groups, record.number + 1)
            }
            Found::Lost(number, mut summary) => {
                summary.groups.retain(|(tags, _)| !covered.holds(number, tags.epoch));
                // If any of its events are lost, a retry should store them again.
                let receipt = summary.receipt.filter(|_| summary.groups.is_empty());
                receipt.into_iter().for_each(|entry| book.issue(entry));
                summary
                    .groups
                    .into_iter()
                    .try_for_each(|(tags, events)| desk.replay_loss(tags, events))
            }
        })?;
        desk.replay(Vec::new(), log.next)?;
        Ok(Self { log, book, spool, unsealed: Unsealed::default(), failures: Sampler::default() })
    }

    pub fn receipts(&self) -> Receipts {
        self.book.receipts.clone()
    }

    /// Runs until `stop`. Requests that still wait then are dropped, which refuses them.
    pub fn run(
        mut self,
        queue: mpsc::Receiver<Submission>,
        intake: &Intake,
        stop: &CancellationToken,
    ) -> anyhow::Result<()> {
        let mut waiting = Vec::new();
        while !stop.is_cancelled() {
            if waiting.is_empty() {
                waiting.extend(queue.recv_timeout(IDLE_WAIT));
            }
            waiting.extend(
                queue.try_iter().take(REQUESTS_PER_WRITE_MAX.saturating_sub(waiting.len())),
            );
            self.trim();
            waiting = self.write(waiting, intake.ledger.refusal(), &intake.desk)?;
        }
        Ok(())
    }

    /// Returns the requests that must wait to see how another with their key fares.
    fn write(
        &mut self,
        submissions: Vec<Submission>,
        refusal: Option<String>,
        desk: &Mutex<Desk>,
    ) -> anyhow::Result<Vec<Submission>> {
        let (mut writing, mut deferred) = (Vec::<(Submission, Option<Entry>)>::new(), Vec::new());
        for submission in submissions {
            let is_being_written = |own: &Claim| {
                writing.iter().flat_map(|(other, _)| &other.claim).any(|it| it.key == own.key)
            };
            if submission.claim.as_ref().is_some_and(is_being_written) {
                deferred.push(submission);
                continue;
            }
            let record = self.log.next + writing.len() as u64;
            let verdict = submission.claim.as_ref().map(|claim| self.book.judge(claim));
            let answer = match (verdict, &refusal) {
                (Some(Verdict::Repeat(first)), _) => {
                    Ok(Taken { record: first.record, overflowed_before: Some(first.overflowed) })
                }
                (Some(Verdict::Conflict), _) => Err(Refusal::Conflict),
                (Some(Verdict::NoRoom), _) => {
                    Err(Refusal::Busy("it remembers as many keys as --key-limit allows"))
                }
                (_, Some(cause)) => Err(Refusal::Unavailable(cause.clone())),
                _ if !self.unsealed.try_add(record, &submission.groups) => {
                    Err(Refusal::Busy("too much waits for its next seal"))
                }
                _ => {
                    let receipt = submission.claim.as_ref().map(|claim| Entry::new(claim, record));
                    writing.push((submission, receipt));
                    continue;
                }
            };
            // A sender that has hung up needs no answer.
            _ = submission.answer.send(answer);
        }
        if !writing.is_empty() {
            self.commit(writing, desk)?;
        }
        Ok(deferred)
    }

    fn commit(
        &mut self,
        writing: Vec<(Submission, Option<Entry>)>,
        desk: &Mutex<Desk>,
    ) -> anyhow::Result<()> {
        let first = self.log.next;
        let requests = writing.iter().map(|(it, receipt)| (receipt.as_ref(), &it.groups[..]));
        if let Err(error) = self.log.append(&Vec::from_iter(requests)) {
            let cause = format!("it cannot write its journal: {error}");
            self.complain(&cause);
            for (submission, _) in writing {
                _ = submission.answer.send(Err(Refusal::Unavailable(cause.clone())));
            }
            return Ok(());
        }
        let mut outcome = Ok(());
        for ((mut submission, receipt), record) in writing.into_iter().zip(first..) {
            spans::mark(&mut submission.groups, receipt.as_ref().and_then(Entry::origin));
            receipt.into_iter().for_each(|entry| self.book.issue(entry));
            outcome = outcome.and_then(|()| {
                lock(desk).admit(submission.groups, &submission.books, Some(record))
            });
            // It is fsynced, so if this run cannot seal it, the next will.
            _ = submission.answer.send(Ok(Taken { record, overflowed_before: None }));
        }
        outcome
    }

    /// Forgets the records that the spool covers.
    fn trim(&mut self) {
        let covered = self.spool.coverage().whole_below;
        self.unsealed.retain(covered..self.log.next);
        while self.log.is_oldest_spent(covered) {
            if let Err(error) = self.book.save().and_then(|()| self.log.delete_oldest()) {
                return self.complain(&format!("it cannot trim its journal: {error}"));
            }
        }
    }

    fn complain(&self, cause: &str) {
        if self.failures.is_due() {
            tracing::error!("{cause}");
        }
    }
}
