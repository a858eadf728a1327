//! A follower whose cursor the cluster keeps, alone or as a member of a group.

use std::time::Duration;

use epochring_runtime::clock::Instant;

use crate::group::{self, Member};
use crate::named::{self, Generation, Record};
use crate::shares::{self, Floors, Shares, share_of};
use crate::{Cursor, Error, Follower, Second, Selection, results};

/// A commit that passes only empty seconds is stored at most this often.
const IDLE_COMMIT_PERIOD: Duration = Duration::from_secs(2);
const IDLE_COMMIT_PERIOD_POLLED: Duration = Duration::from_secs(15);

/// Follows from a named cursor. See [`Selection::consume`] and [`Selection::join`].
///
/// What was delivered and not committed is delivered again after a restart, or to the member that
/// takes over. So each event comes at least once.
pub struct Consumer {
    selection: Selection,
    name: String,
    /// As it was opened.
    generation: Generation,
    member: Option<Member>,
    place: Option<Place>,
}

/// How far it has delivered.
struct Place {
    generation: Generation,
    shares: Shares,
    floors: Floors,
    follower: Follower,
    /// The shares that have had a batch since the last commit.
    uncommitted: Shares,
    committed_all_at: Option<Instant>,
}

impl Place {
    fn of(&self, share: u32) -> Option<Cursor> {
        Some(self.floors.0.get(&share)?.clone().later(self.follower.cursor()))
    }

    /// Whether it has all shares, at one position. One record then serves for all.
    fn is_level(&self) -> bool {
        shares::each(Shares::MAX).all(|it| self.of(it).as_ref() == Some(self.follower.cursor()))
    }
}

/// Whom a consumer shares its cursor with.
pub(crate) enum Seat<'a> {
    Alone,
    InGroup,
    /// The other companions, among which it listens at this URL.
    Companion(&'a str),
}

impl Consumer {
    pub(crate) async fn open(
        selection: Selection,
        name: &str,
        start: Cursor,
        seat: Seat<'_>,
    ) -> Result<Self, Error> {
        if !matches!(seat, Seat::Companion(_)) {
            named::check_name(name)?;
        }
        let store = selection.client.store.clone();
        results::check_exists(&selection).await?;
        let reads = selection.describe();
        let stored = named::read_or_create(&*store, name, start, &reads).await?;
        stored.check_reads(name, &reads)?;
        let member = match seat {
            Seat::Companion(url) => Some(Member::join(store, name, reads, url).await?),
            Seat::InGroup => Some(Member::join(store, name, reads, "").await?),
            Seat::Alone if group::count_live(&*store, name).await? == 0 => None,
            Seat::Alone => {
                return Err(Error::Other(format!(
                    "a group is reading {name}; join that, or use another name"
                )));
            }
        };
        let (name, generation) = (name.to_owned(), stored.generation);
        Ok(Self { selection, name, generation, member, place: None })
    }

    /// Waits for the next second, as [`Follower::next`] does, and is as safe to call again or to
    /// drop. A member of a group gets the batches of its shares, and a second again when it takes
    /// over a share that is behind.
    pub async fn next(&mut self) -> Result<Second, Error> {
        let _waiting = self.member.as_ref().map(Member::wait);
        loop {
            let shares = self.member.as_ref().map_or(Ok(Shares::MAX), Member::take)?;
            if self.place.as_ref().map_or(0, |place| place.shares) != shares {
                self.place = self.take_place(shares).await?;
            }
            let (place, member) = (self.place.as_mut(), self.member.as_ref());
            let changed = async {
                member?.changed().await;
                Some(())
            };
            let delivered = async {
                let place = place?;
                Some(place.follower.next().await.inspect(|second| {
                    for batch in &second.batches {
                        let share = batch.as_ref().map(|batch| 1 << share_of(&batch.key));
                        place.uncommitted |= share.unwrap_or(shares);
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

    async fn take_place(&self, shares: Shares) -> Result<Option<Place>, Error> {
        let stored = named::read(&*self.selection.client.store, &self.name).await?;
        self.generation.check_against(stored.generation, &self.name)?;
        stored.check_reads(&self.name, &self.selection.describe())?;
        let before = self.place.as_ref().filter(|place| place.generation == stored.generation);
        let floor = |share| {
            let stored = &stored.floors.0[&share];
            let reached = before.and_then(|place| place.of(share));
            (share, reached.map_or_else(|| stored.clone(), |reached| reached.later(stored)))
        };
        let floors = Floors(shares::each(shares).map(floor).collect());
        Ok(floors.earliest().map(|cursor| Place {
            generation: stored.generation,
            shares,
            follower: Follower::new(self.selection.clone(), cursor, Some(floors.clone())),
            floors,
            uncommitted: before.map_or(0, |place| place.uncommitted & shares),
            committed_all_at: None,
        }))
    }

    /// Stores that all which [`next`](Self::next) has returned is dealt with. If the cursor has been
    /// rewound meanwhile, it stores nothing, and `next` goes on from the new place.
    pub async fn commit(&mut self) -> Result<(), Error> {
        let (store, name) = (&*self.selection.client.store, &self.name);
        let Some(place) = &mut self.place else { return Ok(()) };
        let period = if store.capabilities().long_polls {
            IDLE_COMMIT_PERIOD
        } else {
            IDLE_COMMIT_PERIOD_POLLED
        };
        let is_due = place.committed_all_at.is_none_or(|at| at.elapsed() >= period);
        let shares = if is_due { place.shares } else { place.uncommitted };
        if shares == 0 {
            return Ok(());
        }
        let stored = named::base(store, name).await?.generation;
        self.generation.check_against(stored, name)?;
        if stored != place.generation {
            self.place = None;
            return Ok(());
        }
        let (generation, reads) = (place.generation, Some(self.selection.describe()));
        let put = |share, cursor| {
            Record { generation, cursor: Some(cursor), reads: reads.clone() }.at(name, share)
        };
        let puts = match self.member {
            Some(_) if !place.is_level() => {
                shares::each(shares).filter_map(|it| Some(put(Some(it), place.of(it)?))).collect()
            }
            _ => vec![put(None, place.follower.cursor().clone())],
        };
        store.put_many(puts).await.map_err(named::failed)?;
        place.uncommitted = 0;
        if is_due {
            place.committed_all_at = Some(Instant::now());
        }
        Ok(())
    }

    /// For epochring's own companions, and no part of the library's interface. How many shares it
    /// reads, and whether the first is among them.
    #[doc(hidden)]
    pub fn shares(&self) -> (u32, bool) {
        let shares = self.place.as_ref().map_or(0, |place| place.shares);
        (shares.count_ones(), shares & 1 == 1)
    }

    /// Hands its shares to the rest of its group at once, without committing. When it is only
    /// dropped, they wait for 6 s.
    pub async fn leave(self) -> Result<(), Error> {
        match self.member {
            Some(member) => member.leave().await,
            None => Ok(()),
        }
    }
}

impl std::fmt::Debug for Consumer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Consumer").field("name", &self.name).finish_non_exhaustive()
    }
}
