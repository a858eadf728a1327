//! The state that all stages share: the substreams' definitions, their costs and their counters. It
//! also turns the outcome of a run into the record to store.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::{Chunk, ChunkHeader, ChunkKey, bucket};
use epochring_consumer_lib::Client;
use epochring_protocol::status::CompanionStatus;
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::lock;
use epochring_runtime::log::Sampler;
use epochring_runtime::task::block_in_place;
use epochring_store::blocks::Blocks;
use epochring_store::{Store, StoreError};
use epochring_substreams::{
    CommandFile, Definition, History, Launch, Limits, Modules, Outcome, Priority, Registry, Shed,
    ShedReason, Usage, Worker, WorkerError,
};

use super::command_watch::CommandWatch;
use super::cost::{Cost, FREE_RESULT_BYTES};
use super::stats::SubstreamState;
use super::target::{Results, Target};
use crate::config::{CompanionConfig, LimitSettings};

/// A new version applies from the second in which it was added, and that second's chunks come at
/// least 200 ms later. So a copy of the registry this young has every version that a chunk needs.
const REGISTRY_AGE_MAX: Duration = Duration::from_millis(100);

/// A chunk whose checksum has been verified.
pub(crate) struct Verified {
    pub bytes: Bytes,
    pub header: ChunkHeader,
}

pub(crate) struct Shared {
    pub store: Arc<dyn Store>,
    pub blocks: Arc<Blocks>,
    pub client: Client,
    pub modules: Modules,
    pub status: Mutex<CompanionStatus>,
    pub limits: LimitSettings,
    launch: Launch,
    /// A copy of the registry, when it was last read, and the commands' files as they were then.
    registry: tokio::sync::Mutex<(Registry, Option<Instant>, CommandWatch)>,
    substreams: Mutex<Vec<Arc<History>>>,
    states: Mutex<BTreeMap<String, SubstreamState>>,
    warnings: Sampler,
}

impl Shared {
    pub fn new(config: &CompanionConfig, store: Arc<dyn Store>, launch: Launch) -> Self {
        let (limits, modules) = (config.limits(), Modules::new(store.clone()));
        let (status, registry, substreams, states, warnings) = Default::default();
        let client = Client::with_store(store.clone());
        Self {
            blocks: client.blocks().clone(),
            client,
            store,
            modules,
            status,
            limits,
            launch,
            registry,
            substreams,
            states,
            warnings,
        }
    }

    pub fn start_worker(&self, priority: Priority) -> Result<Worker, WorkerError> {
        Worker::start(Launch { priority, ..self.launch.clone() })
    }

    pub fn limits_of(&self, definition: &Definition) -> Limits {
        definition.limits.or(self.limits.defaults).at_most(self.limits.ceiling)
    }

    /// After a failure the last copy is used. That is safe: consumers ignore an outdated result.
    pub async fn refresh_if_stale(&self) {
        if let Err(error) = self.refresh(REGISTRY_AGE_MAX).await {
            self.warn(format_args!("cannot read the substreams: {error}"));
        }
    }

    /// Reads the registry, unless the copy is younger than `age_max`.
    pub async fn refresh(&self, age_max: Duration) -> Result<(), StoreError> {
        let (registry, read_at, commands) = &mut *self.registry.lock().await;
        if read_at.is_some_and(|at| at.elapsed() < age_max) {
            return Ok(());
        }
        *read_at = Some(Instant::now());
        let has_changed = registry.refresh(&*self.store).await?;
        let checked = commands.check(self.launch.commands.as_deref(), registry, &*self.store).await;
        let has_added = checked.unwrap_or_else(|error| {
            self.warn(format_args!("cannot add a version for a command that has changed: {error}"));
            true
        });
        if !has_changed && !has_added {
            return Ok(());
        }
        let readable = registry.histories().filter_map(|history| {
            history.inspect_err(|error| self.warn(format_args!("{error}"))).ok()
        });
        let substreams: Vec<_> = readable.map(Arc::new).collect();
        let mut states = lock(&self.states);
        let mut before = std::mem::take(&mut *states);
        for history in &substreams {
            let (first, latest) = (history.versions()[0].id, history.latest().id);
            // A substream that was removed and added again starts with fresh counters.
            let state = before.remove(history.name()).filter(|it| it.version >= Some(first));
            let mut state = state.unwrap_or_default();
            if state.version.replace(latest) != Some(latest) {
                state.cost = Cost::default();
            }
            states.insert(history.name().to_owned(), state);
        }
        *lock(&self.substreams) = substreams;
        Ok(())
    }

    pub fn substreams(&self) -> Vec<Arc<History>> {
        lock(&self.substreams).clone()
    }

    pub fn substream(&self, name: &str) -> Option<Arc<History>> {
        lock(&self.substreams).iter().find(|history| history.name() == name).cloned()
    }

    /// Reads or changes a substream's state. For a removed substream it returns the default.
    pub fn with_state<T: Default>(
        &self,
        name: &str,
        visit: impl FnOnce(&mut SubstreamState) -> T,
    ) -> T {
        lock(&self.states).get_mut(name).map(visit).unwrap_or_default()
    }

    pub fn cost(&self, name: &str) -> Cost {
        self.with_state(name, |state| state.cost)
    }

    /// The marker to store in place of a substream's results, if it is paused.
    pub fn pause_of(&self, name: &str, now: Instant) -> Option<Shed> {
        self.with_state(name, |state| {
            state.cost.pause_left(now)?;
            let last = state.stats.last_shed.as_ref().map_or("", |problem| &problem.message);
            let detail = format!("it is paused, as it keeps failing ({last})");
            Some(ShedReason::Paused.because(detail))
        })
    }

    /// Reads and verifies each chunk, or says why it cannot be read.
    pub async fn fetch(
        &self,
        keys: &[ChunkKey],
    ) -> Result<Vec<Result<Verified, String>>, StoreError> {
        let names = Vec::from_iter(keys.iter().map(ChunkKey::to_string));
        let lookups = self.blocks.get_many(bucket::EVENTS, &names).await?;
        let verify = |(name, lookup): (&String, epochring_store::Lookup)| {
            let chunk = lookup.decode(bucket::EVENTS, name, |bytes| {
                Ok(Verified { bytes: bytes.clone(), header: Chunk::parse(bytes)?.header })
            });
            chunk.map_err(|error| error.to_string())?.ok_or_else(|| "it is not in the store".into())
        };
        Ok(names.iter().zip(lookups).map(verify).collect())
    }

    /// Counts the outcome of a run, and makes its records.
    pub fn finish(
        &self,
        history: &History,
        target: &Target,
        (outcome, usage): (Outcome, Usage),
    ) -> Results {
        let version = target.version(history).id;
        let outcome = self.enforce_quota(history, (target.size().1, target.chunks()), outcome);
        self.with_state(history.name(), |state| {
            state.count(target, &outcome, Some(usage), clock::second());
            match outcome {
                _ if state.version != Some(version) => {}
                Outcome::Done(_) => state.cost.finished(usage, Instant::now()),
                // This is no fault of the program. A "paused" marker would never be filled in.
                Outcome::Shed(Shed { reason: ShedReason::Absent, .. }) => {}
                Outcome::Shed(_) => state.cost.failed(Instant::now()),
            }
        });
        if let Outcome::Shed(shed) = &outcome {
            self.warn_of(history, target, shed);
        }
        target.results(history, outcome)
    }

    fn warn_of(&self, history: &History, target: &Target, shed: &Shed) {
        self.warn(format_args!("shed {} on {}: {shed}", history.name(), target.key(0).describe()));
    }

    /// Sheds a result that would let its substream store far more than it reads. That is given as
    /// the size of the events and the number of their chunks.
    pub fn enforce_quota(
        &self,
        history: &History,
        (bytes, chunks): (u64, usize),
        outcome: Outcome,
    ) -> Outcome {
        let events_bytes = bytes + (chunks as u64 - 1) * FREE_RESULT_BYTES;
        let Outcome::Done(output) = &outcome else { return outcome };
        let limit = self.limits_of(&history.latest().definition).result_bytes;
        let bytes = output.packed_bytes() as u64;
        let is_over = self.with_state(history.name(), |state| {
            !state.cost.may_store(bytes, events_bytes, limit, Instant::now())
        });
        match is_over {
            true => Outcome::Shed(ShedReason::Output.because("it keeps giving more than it reads")),
            false => outcome,
        }
    }

    /// Counts a run that never started, and makes its markers.
    pub fn skip(&self, history: &History, target: &Target, shed: Shed) -> Results {
        if shed.reason != ShedReason::Paused {
            self.warn_of(history, target, &shed);
        }
        let outcome = Outcome::Shed(shed);
        self.with_state(history.name(), |state| {
            state.count(target, &outcome, None, clock::second())
        });
        target.results(history, outcome)
    }

    /// Counts chunks that could not be run.
    pub fn fail(&self, target: &Target, cause: &dyn std::fmt::Display) {
        lock(&self.status).chunks_failed += target.chunks() as u64;
        self.warn(format_args!("cannot run substreams on {}: {cause}", target.key(0).describe()));
    }

    pub fn warn(&self, message: std::fmt::Arguments<'_>) {
        if self.warnings.is_due() {
            tracing::warn!("{message}");
        }
    }

    /// `waiting` is the length of the queue that all substreams share.
    pub fn report(&self, waiting: u64) -> CompanionStatus {
        let (second, now) = (clock::second(), Instant::now());
        let report =
            |(name, it): (&String, &SubstreamState)| (name.clone(), it.report(second, now));
        let substreams = BTreeMap::from_iter(lock(&self.states).iter().map(report));
        let folder = self.launch.commands.as_deref();
        let commands = folder.map(|it| block_in_place(|| CommandFile::digests_in(it)));
        CompanionStatus {
            chunks_waiting: waiting + substreams.values().map(|stats| stats.waiting).sum::<u64>(),
            results_missing: substreams.values().map(|stats| stats.missing).sum(),
            substreams,
            defaults: Some(self.limits.defaults),
            ceiling: Some(self.limits.ceiling),
            runs_commands: folder.is_some(),
            commands: commands.unwrap_or_default(),
            ..lock(&self.status).clone()
        }
    }
}
