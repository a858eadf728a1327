//! Membership of a group: heartbeats in the store, and the shares that each member holds.
//!
//! A member writes the shares that it claims, and then reads everyone's. Of two that claim one
//! share, at least one sees the other. Nothing rests on this but the absence of doubles: a stored
//! position is only ever one that some member has reached.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_blob::{bucket, envelope};
use epochring_runtime::clock::{self, Instant, timeout};
use epochring_runtime::{lock, task};
use epochring_store::{KeyRange, Put, Store, StoreError};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::Error;
use crate::named::{decode, failed};
use crate::shares::{self, Shares};

const FORMAT: u64 = 1;
const BEAT_PERIOD: Duration = Duration::from_secs(1);
const BEAT_PERIOD_POLLED: Duration = Duration::from_secs(2);
/// While shares are changing hands.
const BEAT_PERIOD_SHORT: Duration = Duration::from_millis(250);
/// A member that is silent for this long is dead.
const LEASE: Duration = Duration::from_secs(6);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);
/// A member whose caller has not asked for more in this long is stuck, and falls silent.
const IDLE_MAX: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize)]
struct Heartbeat {
    claims: Shares,
    reads: String,
    /// Where a companion listens.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    address: String,
}

struct Seen {
    key: String,
    heartbeat: Heartbeat,
    written: Duration,
}

async fn read_all(store: &dyn Store, name: &str) -> Result<Vec<Seen>, StoreError> {
    let keys = store.list(bucket::MEMBERS, KeyRange::under(name)).await?;
    let lookups = store.get_many(bucket::MEMBERS, &keys).await?;
    // One that cannot be read counts as dead, until its next beat replaces it.
    let seen = |(key, lookup): (String, _)| {
        let (heartbeat, written) = decode(bucket::MEMBERS, &key, lookup).ok()??;
        Some(Seen { key, heartbeat, written })
    };
    Ok(keys.into_iter().zip(lookups).filter_map(seen).collect())
}

pub(crate) async fn count_live(store: &dyn Store, name: &str) -> Result<usize, Error> {
    let all = read_all(store, name).await.map_err(failed)?;
    Ok(all.iter().filter(|seen| seen.written + LEASE > clock::now()).count())
}

pub(crate) async fn addresses(
    store: &dyn Store,
    name: &str,
) -> Result<BTreeSet<String>, StoreError> {
    let all = read_all(store, name).await?.into_iter().map(|seen| seen.heartbeat.address);
    Ok(all.filter(|address| !address.is_empty()).collect())
}

#[derive(Default)]
struct State {
    /// Those that no other member claims, and that fall to this one.
    granted: Shares,
    /// Those that the caller may have batches of. They stay claimed until it asks for more.
    in_use: Shares,
    idle_since: Option<Instant>,
    failure: Option<Error>,
}

struct Shared {
    store: Arc<dyn Store>,
    name: String,
    key: String,
    reads: String,
    address: String,
    state: Mutex<State>,
    has_changed: Notify,
    has_let_go: Notify,
}

pub(crate) struct Member {
    shared: Arc<Shared>,
    beating: JoinSet<()>,
}

/// While this lives, the caller is waiting for the stream, and so is not stuck.
pub(crate) struct Waiting(Arc<Shared>);

impl Drop for Waiting {
    fn drop(&mut self) {
        lock(&self.0.state).idle_since = Some(Instant::now());
    }
}

impl Member {
    pub async fn join(
        store: Arc<dyn Store>,
        name: &str,
        reads: String,
        address: &str,
    ) -> Result<Self, Error> {
        let (key, name) = (format!("{name}:{:016x}", fastrand::u64(..)), name.to_owned());
        let state = Mutex::new(State { idle_since: Some(Instant::now()), ..State::default() });
        let ((has_changed, has_let_go), address) = (Default::default(), address.to_owned());
        let shared =
            Arc::new(Shared { store, name, key, reads, address, state, has_changed, has_let_go });
        let others = shared.announce(0).await.map_err(failed)?;
        // Each would pass over chunks that only the other wants.
        if let Some(other) = others.iter().find(|other| other.heartbeat.reads != shared.reads) {
            shared.withdraw().await?;
            return Err(Error::Other(format!(
                "the group {} reads {}, and not {}; all its members must read the same",
                shared.name, other.heartbeat.reads, shared.reads
            )));
        }
        let beater = shared.clone();
        let beating = task::supervised("a heartbeat", move || beater.clone().beat());
        Ok(Self { beating: JoinSet::from_iter([beating]), shared })
    }

    pub fn wait(&self) -> Waiting {
        lock(&self.shared.state).idle_since = None;
        Waiting(self.shared.clone())
    }

    /// The shares to read now. All others are let go.
    pub fn take(&self) -> Result<Shares, Error> {
        let mut state = lock(&self.shared.state);
        if state.in_use & !state.granted != 0 {
            self.shared.has_let_go.notify_one();
        }
        state.in_use = state.granted;
        state.failure.take().map_or(Ok(state.in_use), Err)
    }

    /// Returns when `take` may have news.
    pub async fn changed(&self) {
        self.shared.has_changed.notified().await;
    }

    pub async fn leave(mut self) -> Result<(), Error> {
        self.beating.shutdown().await;
        self.shared.withdraw().await
    }
}

impl Shared {
    async fn withdraw(&self) -> Result<(), Error> {
        self.store
            .delete_many(bucket::MEMBERS, std::slice::from_ref(&self.key))
            .await
            .map_err(failed)
    }

    /// Writes a heartbeat, and returns the other live members.
    async fn announce(&self, claims: Shares) -> Result<Vec<Seen>, StoreError> {
        let (reads, address) = (self.reads.clone(), self.address.clone());
        let json = envelope::to_json(FORMAT, &Heartbeat { claims, reads, address });
        self.store.put_many(vec![Put::new(bucket::MEMBERS, &self.key, json)]).await?;
        let mut all = read_all(&*self.store, &self.name).await?;
        // Ages are by the store's clock, so a member's own may be wrong.
        let own = all.iter().find(|seen| seen.key == self.key);
        let now = own.map_or_else(clock::now, |own| own.written);
        let gone = all.iter().filter(|seen| seen.written + FORGOTTEN_AFTER < now);
        let gone = Vec::from_iter(gone.map(|seen| seen.key.clone()));
        self.store.delete_many(bucket::MEMBERS, &gone).await?;
        all.retain(|seen| seen.key != self.key && seen.written + LEASE > now);
        Ok(all)
    }

    async fn beat(self: Arc<Self>) {
        let (mut claims, mut renewed) = (0, Instant::now());
        let period =
            if self.store.capabilities().long_polls { BEAT_PERIOD } else { BEAT_PERIOD_POLLED };
        loop {
            let began = Instant::now();
            if began - renewed > LEASE {
                claims = 0;
                self.grant(&mut lock(&self.state), 0);
            }
            let is_stuck = lock(&self.state).idle_since.is_some_and(|at| at.elapsed() > IDLE_MAX);
            let mut pause = period;
            match if is_stuck { None } else { Some(self.announce(claims).await) } {
                Some(Ok(others)) => {
                    let (next, is_settled) = self.settle(claims, &others);
                    pause = match () {
                        () if next != claims => Duration::ZERO,
                        () if is_settled => period,
                        () => BEAT_PERIOD_SHORT,
                    };
                    (claims, renewed) = (next, began);
                }
                // One with no shares makes no other call, and would never hear of an outage.
                Some(Err(error)) if claims == 0 => {
                    lock(&self.state).failure = Some(failed(error));
                    self.has_changed.notify_one();
                }
                Some(Err(_)) | None => {}
            }
            _ = timeout(pause, self.has_let_go.notified()).await;
        }
    }

    /// Given the claims that were written, returns the next, and whether it has just its own part.
    fn settle(&self, claims: Shares, others: &[Seen]) -> (Shares, bool) {
        let members = Vec::from_iter(others.iter().map(|seen| &*seen.key).chain([&*self.key]));
        let ours = shares::assigned(&self.key, &members);
        let theirs = others.iter().fold(0, |all, other| all | other.heartbeat.claims);
        let state = &mut *lock(&self.state);
        state.failure = None;
        self.grant(state, claims & ours & !theirs);
        let next = (ours & (claims | !theirs)) | (claims & state.in_use);
        (next, state.granted == ours && next == ours)
    }

    fn grant(&self, state: &mut State, granted: Shares) {
        if std::mem::replace(&mut state.granted, granted) != granted {
            self.has_changed.notify_one();
        }
    }
}
