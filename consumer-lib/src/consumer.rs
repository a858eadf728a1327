//! A follower whose cursor the cluster keeps, alone or as a member of a group.

use std::time::Duration;

use epochring_protocol::status::COMPANION_GROUP;
use epochring_runtime::clock::Instant;

use crate::group::{self, Member};
use crate::named::{self, Generation, Record};
use crate::shares::{self, Positions, Shares, Sharing, share_of};
use crate::{Cursor, Error, Follower, Second, Selection, results};

/// A commit that passes only empty seconds is stored at most this often. The second period is for
/// a store with no long polls, where each request may cost money.
const IDLE_COMMIT_PERIOD: Duration = Duration::from_secs(2);
const IDLE_COMMIT_PERIOD_POLLED: Duration = Duration::from_secs(15);

/// Follows from a named cursor. See [`Selection::consume`] and [`Selection::join`].
///
/// What was delivered and not committed is delivered again after a restart, or to the member that
/// takes over. So each event comes at least once.
pub struct Consumer {
    selection: Selection,
    name: String,
    /// The cursor's generation when this consumer was opened.
    generation: Generation,
    member: Option<Member>,
    assignment: Option<Assignment>,
}

/// The shares that a consumer reads, and how far it has delivered them.
struct Assignment {
    generation: Generation,
    shares: Shares,
    starts: Positions,
    follower: Follower,
    /// The shares that have had a batch since the last commit.
    uncommitted: Shares,
    committed_all_at: Option<Instant>,
}

impl Assignment {
    fn position_of(&self, share: u32) -> Option<Cursor> {
        Some(self.starts.0.get(&share)?.clone().later(self.follower.cursor()))
    }

    /// Whether it has all shares at the same position, so that one record can store them all.
    fn has_one_position(&self) -> bool {
        shares::each(Shares::MAX)
            .all(|it| self.position_of(it).as_ref() == Some(self.follower.cursor()))
    }
}

impl Consumer {
    /// With a label, which may be empty, the consumer joins a group. Without one it reads alone.
    pub(crate) async fn open(
        selection: Selection,
        name: &str,
        start: Cursor,
        label: Option<&str>,
    ) -> Result<Self, Error> {
        let store = selection.client.store.clone();
        results::check_exists(&selection).await?;
        let reads = selection.describe();
        let stored = named::read_or_create(&*store, name, start, &reads).await?;
        stored.check_reads(name, &reads)?;
        let member = match label {
            Some(label) => Some(Member::join(store, name, reads, label).await?),
            None if group::count_live(&*store, name).await? == 0 => None,
            None => {
                let cause = format!("a group is reading {name}; join that, or use another name");
                return Err(Error::Other(cause));
            }
        };
        let (name, generation) = (name.to_owned(), stored.generation);
        Ok(Self { selection, name, generation, member, assignment: None })
    }

    /// Waits for the next second, as [`Follower::next`] does, and is as safe to call again or to
    /// drop. A member of a group gets the batches of its shares, and a second again when it takes
    /// over a share that is behind.
    pub async fn next(&mut self) -> Result<Second, Error> {
        let _waiting = self.member.as_ref().map(Member::wait);
        loop {
            let shares = self.member.as_ref().map_or(Ok(Shares::MAX), Member::take)?;
            if self.assignment.as_ref().map_or(0, |assignment| assignment.shares) != shares {
                self.assignment = self.seek(shares).await?;
            }
            let (assignment, member) = (self.assignment.as_mut(), self.member.as_ref());
            let changed = async {
                member?.changed().await;
                Some(())
            };
            let delivered = async {
                let assignment = assignment?;
                Some(assignment.follower.next().await.inspect(|second| {
                    for batch in &second.batches {
                        let share = batch.as_ref().map(|batch| 1 << share_of(&batch.key));
                        assignment.uncommitted |= share.unwrap_or(shares);
                    }
                }))
            };
            tokio::select! {
                biased;
                Some(()) = changed => {}
                Some(second) = delivered => return second,
            }
        }
    }

    async fn seek(&self, shares: Shares) -> Result<Option<Assignment>, Error> {
        let stored = named::read(&*self.selection.client.store, &self.name).await?;
        self.generation.check_against(stored.generation, &self.name)?;
        stored.check_reads(&self.name, &self.selection.describe())?;
        let before = self.assignment.as_ref().filter(|it| it.generation == stored.generation);
        let position = |share| {
            let stored = &stored.starts.0[&share];
            let reached = before.and_then(|assignment| assignment.position_of(share));
            (share, reached.map_or_else(|| stored.clone(), |reached| reached.later(stored)))
        };
        let sharing = if self.name == COMPANION_GROUP { Sharing::Packs } else { Sharing::Chunks };
        let starts = Positions(shares::each(shares).map(position).collect(), sharing);
        Ok(starts.earliest().map(|cursor| Assignment {
            generation: stored.generation,
            shares,
            follower: Follower::new(self.selection.clone(), cursor, Some(starts.clone())),
            starts,
            uncommitted: before.map_or(0, |assignment| assignment.uncommitted & shares),
            committed_all_at: None,
        }))
    }

    /// Stores the position after everything that [`next`](Self::next) has returned. If the cursor
    /// has been rewound meanwhile, it stores nothing, and `next` continues from the new position.
    pub async fn commit(&mut self) -> Result<(), Error> {
        let (store, name) = (&*self.selection.client.store, &self.name);
        let Some(assignment) = &mut self.assignment else { return Ok(()) };
        let long_polls = store.capabilities().long_polls;
        let period = if long_polls { IDLE_COMMIT_PERIOD } else { IDLE_COMMIT_PERIOD_POLLED };
        let is_due = assignment.committed_all_at.is_none_or(|at| at.elapsed() >= period);
        let shares = if is_due { assignment.shares } else { assignment.uncommitted };
        if shares == 0 {
            return Ok(());
        }
        let stored = named::base(store, name).await?.generation;
        self.generation.check_against(stored, name)?;
        if stored != assignment.generation {
            self.assignment = None;
            return Ok(());
        }
        let (generation, reads) = (assignment.generation, Some(self.selection.describe()));
        let put = |share, cursor| {
            let record = Record { generation, cursor: Some(cursor), reads: reads.clone() };
            record.to_put(named::position_key(name, share))
        };
        let puts = match self.member {
            Some(_) if !assignment.has_one_position() => shares::each(shares)
                .filter_map(|it| Some(put(Some(it), assignment.position_of(it)?)))
                .collect(),
            _ => vec![put(None, assignment.follower.cursor().clone())],
        };
        store.put_many(puts).await.map_err(named::failed)?;
        assignment.uncommitted = 0;
        if is_due {
            assignment.committed_all_at = Some(Instant::now());
        }
        Ok(())
    }

    /// The shares that it reads, numbered from 0 to 31, as of the last call to [`next`](Self::next).
    /// Outside a group that is all of them. A group can leave a periodic job to whoever has share 0.
    pub fn shares(&self) -> Vec<u32> {
        shares::each(self.assignment.as_ref().map_or(0, |assignment| assignment.shares)).collect()
    }

    /// Hands its shares to the rest of its group at once, without committing. If it is only
    /// dropped, the others take them over after 6 s.
    pub async fn leave(self) -> Result<(), Error> {
        let Some(member) = self.member else { return Ok(()) };
        member.leave().await
    }
}

impl std::fmt::Debug for Consumer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Consumer").field("name", &self.name).finish_non_exhaustive()
    }
}
