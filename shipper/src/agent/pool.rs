//! Chooses the relocators that an agent sends to: the first three that answer, ranked by a hash of
//! their address and the agent's name. So a relocator that comes or goes moves only its own agents.
//!
//! The agent asks those relocators for their status every second, which tells it their load and
//! whether they take events.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use epochring_protocol::status::AgentReport;
use epochring_runtime::clock::{self, Instant};
use epochring_runtime::log::Failures;
use epochring_runtime::{lock, random};
use epochring_store::{CellDirectory, Store};
use futures_util::future::join_all;
use siphasher::sip::SipHasher13;

use super::Agent;

const CHOSEN_MAX: usize = 3;
const PROBE_PAUSE: Duration = Duration::from_secs(1);
const LISTING_AGE_MAX: Duration = Duration::from_secs(15);

/// The chosen relocators, each with its load in events a second.
#[derive(Debug, Default)]
pub(super) struct Pool(Mutex<Vec<(String, u64)>>);

impl Pool {
    pub fn urls(&self) -> Vec<String> {
        lock(&self.0).iter().map(|(url, _)| url.clone()).collect()
    }

    pub fn has_other_than(&self, url: &str) -> bool {
        lock(&self.0).iter().any(|(chosen, _)| chosen != url)
    }

    /// Picks at random, weighted towards low load, so that many agents do not all rush to the least
    /// loaded relocator. `random` is from 0 up to 1.
    pub fn pick(&self, random: f64) -> Option<String> {
        let chosen = lock(&self.0);
        let mean = chosen.iter().map(|(_, load)| *load as f64).sum::<f64>() / chosen.len() as f64;
        let weight = |load: u64| (load as f64 + mean / 10.0 + 1.0).powi(-2);
        let mut left = random * chosen.iter().map(|(_, load)| weight(*load)).sum::<f64>();
        let picked = chosen.iter().find(|(_, load)| {
            left -= weight(*load);
            left < 0.0
        });
        picked.or(chosen.last()).map(|(url, _)| url.clone())
    }

    /// Leaves a relocator out until it next answers a probe.
    pub fn avoid(&self, url: &str) {
        lock(&self.0).retain(|(chosen, _)| chosen != url);
    }
}

/// Rendezvous hashing, with the relocators of the agent's own DC first.
fn rank(name: &str, mut relocators: Vec<(bool, String)>) -> Vec<String> {
    let score = |url: &str| SipHasher13::new().hash(format!("{name}\0{url}").as_bytes());
    relocators.sort_by_cached_key(|(is_same_dc, url)| (!is_same_dc, score(url)));
    relocators.dedup_by(|a, b| a.1 == b.1);
    relocators.into_iter().map(|(_, url)| url).collect()
}

/// Probes the relocators and updates the pool. Never returns.
pub(super) async fn keep_current(agent: &Agent, store: Option<Arc<dyn Store>>) {
    let (config, mut directory) = (&agent.config, CellDirectory::default());
    let name = config.name.clone().unwrap_or_else(epochring_service::listener::host_name);
    let mut ranked = rank(&name, config.to.iter().map(|url| (true, url.clone())).collect());
    let (mut listed, mut wants_listing) = (Instant::now(), true);
    let (run, mut failures) = (random::u64(..), Failures::default());
    for number in 0.. {
        let (mut causes, mut report_to) = (Vec::new(), None);
        if let Some(store) = store.as_ref().filter(|_| wants_listing) {
            // If the cluster is down, the last list stays in use, since its relocators still take
            // events.
            causes.extend(directory.refresh(&**store).await.err().map(|error| error.to_string()));
            let is_same_dc = |dc: &String| config.dc.as_ref().is_none_or(|own| own == dc);
            let open = directory.open().map(|(_, cell)| (is_same_dc(&cell.dc), cell.http.clone()));
            ranked = rank(&name, open.collect());
            listed = Instant::now();
        }
        let (mut chosen, mut untried) = (Vec::new(), &ranked[..]);
        while chosen.len() < CHOSEN_MAX && !untried.is_empty() {
            let (urls, rest) = untried.split_at(untried.len().min(CHOSEN_MAX - chosen.len()));
            untried = rest;
            let statuses = join_all(urls.iter().map(|url| agent.client.status(url))).await;
            for (url, status) in urls.iter().zip(statuses) {
                report_to = report_to.or(status.is_ok().then_some(url));
                match status.map(|status| (status.refusal, status.flow.input as u64)) {
                    Ok((None, load)) => chosen.push((url.clone(), load)),
                    Ok((Some(cause), _)) => causes.push(format!("{url}: {cause}")),
                    Err(error) => causes.push(format!("{url}: {error}")),
                }
            }
        }
        wants_listing = chosen.is_empty() || listed.elapsed() > LISTING_AGE_MAX;
        if chosen.is_empty() {
            agent.set_error(Some(causes.pop().unwrap_or("the cluster has no relocator".into())));
        }
        *lock(&agent.pool.0) = chosen;
        // The report also goes to a relocator that refuses events, since a backlog matters most
        // then.
        if let Some(url) = report_to {
            let report = AgentReport { name: name.clone(), run, number, flow: agent.meter.flow() };
            let reported = agent.client.report(url, &report).await;
            failures.note(format_args!("{url} does not take this agent's reports"), &reported);
        }
        clock::sleep(PROBE_PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_relocator_takes_its_share_of_the_agents_and_moves_no_others() {
        let first = |agent: usize, relocators: usize| {
            rank(&format!("web{agent}"), (0..relocators).map(|n| (true, format!("r{n}"))).collect())
                .remove(0)
        };
        let moved = Vec::from_iter((0..1000).filter(|&agent| first(agent, 9) != first(agent, 10)));
        assert!((70..130).contains(&moved.len()), "{}", moved.len());
        assert!(moved.iter().all(|&agent| first(agent, 10) == "r9"));
    }

    #[test]
    fn the_least_loaded_gets_most_and_equals_get_the_same() {
        let shares = |loads: [u64; 3]| {
            let chosen = (0..).zip(loads).map(|(n, load)| (format!("{n}"), load));
            let pool = Pool(Mutex::new(chosen.collect()));
            let picks =
                Vec::from_iter((0..300).filter_map(|n| pool.pick((f64::from(n) + 0.5) / 300.0)));
            ["0", "1", "2"].map(|url| picks.iter().filter(|pick| *pick == url).count())
        };
        assert_eq!([shares([0; 3]), shares([500; 3])], [[100; 3]; 2]);
        let [busy, idle, middle] = shares([9000, 1000, 3000]);
        assert!(0 < busy && busy < middle && 2 * middle < idle, "{busy} {middle} {idle}");
    }
}
