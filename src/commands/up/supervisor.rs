//! Starts the children of `up` in order, keeps them running, and stops them in reverse.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use epochring_monitoring::cluster::{ClusterClient, Health};
use epochring_protocol::status::{NodeStatus, Phase, RelocatorStatus};
use rustix::process::Signal;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::child::{Child, Role};
use super::cluster_file::{ClusterFile, Process};
use super::layout::Layout;

/// A node that rebuilds its indexes can take a while.
const START_WAIT: Duration = Duration::from_secs(300);
/// Above the time that any role allows itself.
const STOP_WAIT: Duration = Duration::from_secs(30);
const HOOKS_WAIT: Duration = Duration::from_secs(5);
const EAGER_POLL: Duration = Duration::from_millis(10);
pub(super) const WATCH_POLL: Duration = Duration::from_millis(100);

pub(super) struct Supervisor {
    pub layout: Layout,
    pub restarts: bool,
}

impl Supervisor {
    /// Returns once an event that is sent will be stored, and its substreams run.
    pub async fn start(&mut self) -> anyhow::Result<ClusterFile> {
        let admin = ClusterClient::default();
        let (relocator, others) =
            self.layout.children.split_last_mut().context("nothing to start")?;
        for child in others.iter_mut() {
            child.start()?;
        }
        for child in others {
            let is_in_ring = |status: &Value| status["phase"] != Phase::Waiting.to_string();
            await_status(&admin, child, is_in_ring).await?;
        }
        relocator.start()?;
        let is_known = |status: &RelocatorStatus| status.cell.is_some();
        await_status(&admin, relocator, is_known).await?;
        Ok(self.describe())
    }

    /// Restarts what dies, and keeps the cluster's file current. Ends only with an error.
    pub async fn watch(&mut self, dir: &Path) -> anyhow::Result<()> {
        let mut written = self.describe();
        loop {
            sleep(WATCH_POLL).await;
            for child in &mut self.layout.children {
                child.supervise(self.restarts)?;
            }
            let current = self.describe();
            if current != written {
                // A full disk is no reason to take the cluster down.
                current.write(dir).unwrap_or_else(|error| tracing::error!("{error:#}"));
                written = current;
            }
        }
    }

    /// The relocator goes first, so that its last second is stored and its substreams run.
    pub async fn stop(&mut self) {
        for role in [Role::Relocator, Role::Console, Role::Query, Role::Companion, Role::Node] {
            if role == Role::Companion && timeout(HOOKS_WAIT, self.await_hooks()).await.is_err() {
                tracing::warn!("consumers will compute some results of the last second themselves");
            }
            let mut running: Vec<_> =
                self.layout.children.iter_mut().filter(|child| child.role == role).collect();
            for signal in [Signal::TERM, Signal::KILL] {
                running.iter().for_each(|child| child.signal(signal));
                let deadline = Instant::now() + STOP_WAIT;
                while !running.is_empty() && Instant::now() < deadline {
                    sleep(EAGER_POLL).await;
                    running.retain_mut(|child| child.reap().is_ok() && child.pid().is_some());
                }
                running.iter().for_each(|child| tracing::warn!("{} does not stop", child.name));
            }
        }
    }

    async fn await_hooks(&self) {
        let admin = ClusterClient::default();
        let is_running = |child: &&Child| child.role == Role::Node && child.pid().is_some();
        let has_hooks = |node: &NodeStatus| node.hooks_pending > 0;
        // Twice, since a hook can pass from a node not yet asked to one that was.
        for _ in 0..2 {
            for node in self.layout.children.iter().filter(is_running) {
                let url = node.port.url();
                while admin.status(&url).await.up().is_some_and(has_hooks) {
                    sleep(EAGER_POLL).await;
                }
            }
        }
    }

    fn describe(&self) -> ClusterFile {
        let process = |child: &Child| {
            let role = child.role.name().to_owned();
            let pb = child.pb.as_ref().map(|port| port.advertised.clone());
            Some(Process { role, pid: child.pid()?, url: child.port.url(), dir: child.dir(), pb })
        };
        let children = &self.layout.children;
        let url = |role| children.iter().find(|it| it.role == role).map(|it| it.port.url());
        ClusterFile {
            cluster: self.layout.cluster.clone(),
            udp: self.layout.udp.advertised.clone(),
            ingest: url(Role::Relocator).unwrap_or_default(),
            console: url(Role::Console).unwrap_or_default(),
            processes: children.iter().filter_map(process).collect(),
        }
    }
}

async fn await_status<T: serde::de::DeserializeOwned>(
    admin: &ClusterClient,
    child: &mut Child,
    is_ready: impl Fn(&T) -> bool,
) -> anyhow::Result<()> {
    let deadline = Instant::now() + START_WAIT;
    while Instant::now() < deadline {
        if let Some(status) = child.reap()? {
            bail!("{} could not start ({status}); its reason is above", child.name);
        }
        match admin.status(&child.port.url()).await {
            Health::Up(status) if is_ready(&status) => return Ok(()),
            Health::Down { error } if error.contains("certificate") => {
                bail!("cannot call {} at {}: {error}", child.name, child.port.url())
            }
            _ => sleep(EAGER_POLL).await,
        }
    }
    bail!("{} was not ready within {START_WAIT:?}", child.name)
}
