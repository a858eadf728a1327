//! The pipeline's health, from what agents and relocators say of themselves over HTTP.
//!
//! These reports are not events, and the relocators' addresses are remembered. So the score is
//! still known while intake or the ring fails.

mod advice;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Mutex;
use std::time::Duration;

use epochring_protocol::events::IntakeClient;
use epochring_protocol::status::{AgentReport, Flow, RelocatorStatus};
use epochring_runtime::clock::{self, Instant, MissedTickBehavior, interval, timeout};
use epochring_runtime::lock;
use epochring_service::metrics::Metrics;
use epochring_store::{CellDirectory, Store};
use futures_util::future::join_all;
use serde::Serialize;

use self::advice::{Advice, Advisor, score};

const SAMPLE_PERIOD: Duration = Duration::from_secs(2);
const SAMPLES_PER_LISTING: u64 = 3;
const STARTING_TIME: Duration = Duration::from_secs(4);
const HISTORY_SAMPLES_MAX: usize = 450;

const AGENTS_SHOWN_MAX: usize = 100;

/// The whole pipeline at one moment.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Sample {
    pub time: u64,
    /// What enters the pipeline, leaves the relocators and waits, and how busy those are on average.
    #[serde(flatten)]
    pub flow: Flow,
    /// Near 1 is healthy.
    pub score: f64,
    /// Events that relocators have lost since the sample before, or in the first, since they started.
    pub dropped: u64,
}

#[derive(Debug, Clone, Serialize)]
pub struct Reporter {
    /// Its name, or its URL.
    pub name: String,
    #[serde(flatten)]
    pub flow: Flow,
    /// What a relocator has lost since it started.
    #[serde(skip)]
    dropped: u64,
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Health {
    pub now: Option<Sample>,
    /// The advice of the last phase that has ended. Before that, it is to change nothing.
    pub advice: Option<Advice>,
    pub relocators: Vec<Reporter>,
    pub agent_count: usize,
    /// The agents with the longest queues.
    pub agents: Vec<Reporter>,
    /// The last quarter of an hour.
    pub history: VecDeque<Sample>,
}

impl Health {
    /// Adds it to a daemon's metrics, once it is known.
    pub fn report(&self, metrics: &mut Metrics) {
        let Some((Sample { flow, score, .. }, advice)) = self.now.zip(self.advice) else { return };
        for (name, help, value) in [
            ("score", "Near 1 is healthy", score),
            ("input_rate", "Events that enter the pipeline a second", flow.input),
            ("output_rate", "Events that leave the relocators a second", flow.output),
            ("queue_length", "Events that wait beyond the open second", flow.queued),
            ("busy_ratio", "How busy the relocators are on average", flow.busy),
            ("agents", "Agents that report", self.agent_count as f64),
            ("relocators", "Relocators that answer", self.relocators.len() as f64),
            ("advised_relocators", "Relocators that should run", advice.relocators.into()),
        ] {
            metrics.level(&format!("pipeline_{name}"), help, value);
        }
    }
}

#[derive(Default)]
pub struct Monitor(Mutex<Health>);

impl Monitor {
    pub fn health(&self) -> Health {
        lock(&self.0).clone()
    }

    /// Never ends. The advice changes once in each `phase`.
    pub async fn run(&self, store: &dyn Store, phase: Duration) {
        let (client, mut cells) = (IntakeClient::default(), CellDirectory::default());
        let (mut advisor, mut advice, mut phase_began) = (Advisor::default(), None, Instant::now());
        let (mut ticks, started) = (interval(SAMPLE_PERIOD), Instant::now());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut failures = epochring_runtime::log::Failures::default();
        let mut losses = BTreeMap::new();
        for round in 0u64.. {
            ticks.tick().await;
            let is_due =
                round.is_multiple_of(SAMPLES_PER_LISTING) || lock(&self.0).relocators.is_empty();
            if is_due {
                let listed = timeout(SAMPLE_PERIOD, cells.refresh(store)).await;
                let listed =
                    listed.map_or(Err("timed out".into()), |it| it.map_err(|it| it.to_string()));
                failures
                    .note("cannot list the relocators, so those that are known are asked", &listed);
            }
            let (relocators, mut agents) = ask(&client, &cells).await;
            let (flow, running) = (total_flow(&relocators, &agents), relocators.len() as u32);
            // The console starts before the relocators do, and that is no outage.
            if running == 0 && started.elapsed() < STARTING_TIME {
                ticks.reset_after(SAMPLE_PERIOD / 10);
                continue;
            }
            if phase_began.elapsed() >= phase {
                advice = Some(advisor.advise(running, &flow, phase.as_secs_f64()));
                phase_began = Instant::now();
            }
            let reason = "nothing changes before the first phase ends";
            let advice = advice.or(Some(Advice { relocators: running.max(1), reason }));
            let score = if running == 0 { 0.0 } else { score(&flow) };
            let dropped = newly_dropped(&mut losses, &cells, &relocators);
            let (now, agent_count) =
                (Sample { time: clock::second(), flow, score, dropped }, agents.len());
            agents.sort_by(|a, b| {
                b.flow.queued.round().total_cmp(&a.flow.queued.round()).then(a.name.cmp(&b.name))
            });
            agents.truncate(AGENTS_SHOWN_MAX);

            let mut health = lock(&self.0);
            let mut history = std::mem::take(&mut health.history);
            history.drain(..(history.len() + 1).saturating_sub(HISTORY_SAMPLES_MAX));
            history.push_back(now);
            *health = Health { now: Some(now), advice, relocators, agent_count, agents, history };
        }
    }
}

/// What relocators have lost beyond the totals in `known`, which it brings up to date.
fn newly_dropped(
    known: &mut BTreeMap<String, u64>,
    cells: &CellDirectory,
    relocators: &[Reporter],
) -> u64 {
    known.retain(|url, _| cells.open().any(|(_, cell)| cell.http == *url));
    let new = |Reporter { name, dropped, .. }: &Reporter| {
        let before = known.insert(name.clone(), *dropped).unwrap_or(0);
        // A lower total is that of a relocator which has started again.
        dropped.checked_sub(before).unwrap_or(*dropped)
    };
    relocators.iter().map(new).sum()
}

/// The relocators that answer, and the agents that report to them.
async fn ask(client: &IntakeClient, cells: &CellDirectory) -> (Vec<Reporter>, Vec<Reporter>) {
    let urls = BTreeSet::from_iter(cells.open().map(|(_, cell)| cell.http.clone()));
    let ask = async |url: String| {
        let (status, agents) = tokio::join!(client.status(&url), client.agents(&url));
        let RelocatorStatus { flow, books, .. } = status.ok()?;
        Some((
            Reporter { name: url, flow, dropped: books.dropped.total() },
            agents.unwrap_or_default(),
        ))
    };
    let answers = join_all(urls.into_iter().map(ask)).await;
    let (relocators, reports): (Vec<_>, Vec<_>) = answers.into_iter().flatten().unzip();
    let mut reports: Vec<AgentReport> = reports.concat();
    reports.sort_by_key(|report| report.number);
    let newest = BTreeMap::from_iter(reports.into_iter().map(|report| (report.run, report)));
    (
        relocators,
        newest
            .into_values()
            .map(|it| Reporter { name: it.name, flow: it.flow, dropped: 0 })
            .collect(),
    )
}

/// Sums the flows. Events that come through an agent count as input only once, at the agent.
fn total_flow(relocators: &[Reporter], agents: &[Reporter]) -> Flow {
    let sum = |all: &[Reporter], part: fn(&Flow) -> f64| {
        all.iter().fold(0.0, |sum, it| sum + part(&it.flow))
    };
    let direct = (sum(relocators, |it| it.input) - sum(agents, |it| it.output)).max(0.0);
    Flow {
        input: direct + sum(agents, |it| it.input),
        output: sum(relocators, |it| it.output),
        queued: sum(relocators, |it| it.queued) + sum(agents, |it| it.queued),
        busy: sum(relocators, |it| it.busy) / relocators.len().max(1) as f64,
    }
}
