//! Consumer group membership. There is no coordinator: each member writes a heartbeat to the store,
//! and works out its own shares from the heartbeats of all.
//!
//! A member writes the shares that it claims, and then reads everyone's. Of two that claim one
//! share, at least one sees the other. If that ever fails, events are delivered twice but none is
//! lost, because a stored position is always one that some member has reached.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_blob::{bucket, envelope};
use epochring_runtime::clock::{self, Instant, timeout};
use epochring_runtime::{lock, random, task};
use epochring_store::lease::{self, Announced};
use epochring_store::{KeyRange, Lookup, Store, StoreError};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::Error;
use crate::named::{decode, failed};
use crate::shares::{self, Shares};

const FORMAT: u64 = 1;
const HEARTBEAT_PERIOD: Duration = Duration::from_secs(1);
const HEARTBEAT_PERIOD_POLLED: Duration = Duration::from_secs(2);
const HEARTBEAT_PERIOD_REBALANCING: Duration = Duration::from_millis(250);
/// A member that is silent for this long is dead.
const LEASE: Duration = Duration::from_secs(6);
/// A dead member's last heartbeat is deleted after this long.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);
/// A member whose caller has not asked for more in this long is stuck, and stops its heartbeats.
const IDLE_MAX: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    claims: Shares,
    reads: String,
    #[serde(rename = "address", default, skip_serializing_if = "String::is_empty")]
    pub label: String,
}

/// A member whose heartbeat cannot be read counts as dead, until its next one replaces it.
fn readable(key: &str, lookup: Lookup) -> Option<(Heartbeat, Duration)> {
    decode(bucket::MEMBERS, key, lookup).ok()?
}

/// The last heartbeat of each member, live or dead, with the time at which it was written.
pub(crate) async fn read_heartbeats(
    store: &dyn Store,
    name: &str,
) -> Result<Vec<(Heartbeat, Duration)>, Error> {
    let keys = store.list(bucket::MEMBERS, KeyRange::under(name)).await.map_err(failed)?;
    let lookups = store.get_many(bucket::MEMBERS, &keys).await.map_err(failed)?;
    Ok(keys.iter().zip(lookups).filter_map(|(key, lookup)| readable(key, lookup)).collect())
}

pub(crate) async fn count_live(store: &dyn Store, name: &str) -> Result<usize, Error> {
    let all = read_heartbeats(store, name).await?;
    Ok(all.iter().filter(|(_, written)| *written + LEASE > clock::now()).count())
}

#[derive(Default)]
struct State {
    /// The shares that are assigned to this member and that no other member claims.
    granted: Shares,
    /// The shares that the caller may be working on. They stay claimed until it asks for more.
    in_use: Shares,
    idle_since: Option<Instant>,
    failure: Option<Error>,
}

struct Shared {
    store: Arc<dyn Store>,
    name: String,
    id: String,
    reads: String,
    label: String,
    state: Mutex<State>,
    has_changed: Notify,
    has_released: Notify,
}

pub(crate) struct Member {
    shared: Arc<Shared>,
    heartbeat_task: JoinSet<()>,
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
        label: &str,
    ) -> Result<Self, Error> {
        let shared = Arc::new(Shared {
            store,
            name: name.to_owned(),
            id: format!("{:016x}", random::u64(..)),
            reads,
            label: label.to_owned(),
            state: Mutex::new(State { idle_since: Some(Instant::now()), ..State::default() }),
            has_changed: Notify::new(),
            has_released: Notify::new(),
        });
        let others = shared.announce(0).await.map_err(failed)?;
        // With different selections, each member would skip chunks that only the other wants.
        if let Some(other) = others.values().find(|other| other.reads != shared.reads) {
            shared.withdraw().await?;
            return Err(Error::Other(format!(
                "the group {} reads {}, and not {}; all its members must read the same",
                shared.name, other.reads, shared.reads
            )));
        }
        let sender = shared.clone();
        let heartbeats = task::supervised("a heartbeat", move || sender.clone().send_heartbeats());
        Ok(Self { heartbeat_task: JoinSet::from_iter([heartbeats]), shared })
    }

    pub fn wait(&self) -> Waiting {
        lock(&self.shared.state).idle_since = None;
        Waiting(self.shared.clone())
    }

    /// Returns the shares to read now, and releases all others.
    pub fn take(&self) -> Result<Shares, Error> {
        let mut state = lock(&self.shared.state);
        if state.in_use & !state.granted != 0 {
            self.shared.has_released.notify_one();
        }
        state.in_use = state.granted;
        state.failure.take().map_or(Ok(state.in_use), Err)
    }

    /// Returns when `take` may give different shares, or an error.
    pub async fn changed(&self) {
        self.shared.has_changed.notified().await;
    }

    pub async fn leave(mut self) -> Result<(), Error> {
        self.heartbeat_task.shutdown().await;
        self.shared.withdraw().await
    }
}

impl Shared {
    fn key(&self) -> String {
        format!("{}:{}", self.name, self.id)
    }

    async fn withdraw(&self) -> Result<(), Error> {
        self.store.delete_many(bucket::MEMBERS, &[self.key()]).await.map_err(failed)
    }

    /// Writes a heartbeat, and returns the other live members.
    async fn announce(&self, claims: Shares) -> Result<BTreeMap<String, Heartbeat>, StoreError> {
        let (reads, label) = (self.reads.clone(), self.label.clone());
        let json = envelope::to_json(FORMAT, &Heartbeat { claims, reads, label });
        let others = lease::announce(&*self.store, &self.name, &self.id, json).await?;
        let (mut live, mut gone) = (BTreeMap::new(), Vec::new());
        for Announced { key, lookup, age } in others {
            match readable(&key, lookup) {
                Some((heartbeat, _)) if age < LEASE => _ = live.insert(key, heartbeat),
                Some(_) if age > FORGOTTEN_AFTER => gone.push(key),
                _ => {}
            }
        }
        self.store.delete_many(bucket::MEMBERS, &gone).await?;
        Ok(live)
    }

    async fn send_heartbeats(self: Arc<Self>) {
        let (mut claims, mut renewed) = (0, Instant::now());
        let long_polls = self.store.capabilities().long_polls;
        let period = if long_polls { HEARTBEAT_PERIOD } else { HEARTBEAT_PERIOD_POLLED };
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
                    let (next, is_settled) = self.rebalance(claims, &others);
                    if next != claims {
                        pause = Duration::ZERO;
                    } else if !is_settled {
                        pause = HEARTBEAT_PERIOD_REBALANCING;
                    }
                    (claims, renewed) = (next, began);
                }
                // A member with no shares makes no other request that would show the outage.
                Some(Err(error)) if claims == 0 => {
                    lock(&self.state).failure = Some(failed(error));
                    self.has_changed.notify_one();
                }
                Some(Err(_)) | None => {}
            }
            _ = timeout(pause, self.has_released.notified()).await;
        }
    }

    /// From the claims last written, returns the next claims, and whether the rebalance is over.
    fn rebalance(&self, claims: Shares, others: &BTreeMap<String, Heartbeat>) -> (Shares, bool) {
        let key = self.key();
        let members = Vec::from_iter(others.keys().chain([&key]).map(String::as_str));
        let ours = shares::assigned(&key, &members);
        let theirs = others.values().fold(0, |all, other| all | other.claims);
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
