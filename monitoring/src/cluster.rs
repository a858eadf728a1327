//! Asks every process of a cluster for its status, for the page and for the commands.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use epochring_blob::{Cell, CellId};
use epochring_consumer_lib::{Client, Error};
use epochring_protocol::client;
use epochring_protocol::placement::Member;
use epochring_protocol::policy::Change;
use epochring_protocol::status::{
    COMPANION_GROUP, COMPANION_STATUS_PATH, CompanionStatus, NodeStatus, Phase, RelocatorStatus,
    RingStatus, STATUS_PATH, SubstreamStats,
};
use epochring_protocol::wire;
use epochring_runtime::transport::{Answer, Request, Transport};
use epochring_store::{CellDirectory, Retention, Store, StoreError};
use futures_util::future::join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;

const TIMEOUT: Duration = Duration::from_secs(3);

/// Long enough for a change to the ring to be agreed while some nodes hang.
const ORDER_TIMEOUT: Duration = Duration::from_secs(60);

/// A process's status, or why there is none.
#[derive(Debug, Serialize)]
#[serde(tag = "state", rename_all = "lowercase")]
pub enum Health<T> {
    Up(T),
    Down { error: String },
}

impl<T> Health<T> {
    pub fn up(&self) -> Option<&T> {
        if let Self::Up(status) = self { Some(status) } else { None }
    }
}

#[derive(Debug, Serialize)]
pub struct NodeReport {
    #[serde(flatten)]
    pub member: Member,
    pub node: Health<NodeStatus>,
    pub companion: Health<CompanionStatus>,
}

/// A companion, with the address that takes its jobs: its node's, or in follow mode its own.
#[derive(Debug, Serialize)]
pub struct CompanionReport {
    #[serde(flatten)]
    pub member: Member,
    pub companion: Health<CompanionStatus>,
}

/// An external store: S3 or Riak.
#[derive(Debug, Serialize)]
pub struct StoreReport {
    pub address: String,
    pub retention: Retention,
    pub companions: Vec<CompanionReport>,
}

/// The relocator of a cell that has not been closed.
#[derive(Debug, Serialize)]
pub struct RelocatorReport {
    pub cell: CellId,
    pub dc: String,
    pub first: u64,
    pub udp: String,
    pub http: String,
    pub relocator: Health<RelocatorStatus>,
}

pub struct ClusterClient(Arc<dyn Transport>);

impl Default for ClusterClient {
    fn default() -> Self {
        Self(client::transport())
    }
}

impl ClusterClient {
    pub async fn status<T: DeserializeOwned>(&self, url: &str) -> Health<T> {
        self.get(url, STATUS_PATH).await
    }

    pub async fn get<T: DeserializeOwned>(&self, url: &str, path: &str) -> Health<T> {
        self.fetch(url, path).await.unwrap_or_else(|error| Health::Down { error })
    }

    /// Fails if the process denies this client access.
    async fn fetch<T: DeserializeOwned>(&self, url: &str, path: &str) -> Result<Health<T>, String> {
        let error = match Request::get(format!("{url}{path}")).send(&*self.0, TIMEOUT).await {
            Ok(Answer { status, body, .. }) if status.is_client_error() => {
                match client::denial(status, &body) {
                    Some(cause) => return Err(cause),
                    None => "something else listens there".to_owned(),
                }
            }
            Ok(Answer { status, body, .. }) => match serde_json::from_slice(&body) {
                Ok(parsed) => return Ok(Health::Up(parsed)),
                Err(_) if status == 503 => String::from_utf8_lossy(&body).trim().to_owned(),
                Err(_) => "something else listens there, or another release of epochring".into(),
            },
            Err(error) => error.cause,
        };
        Ok(Health::Down { error })
    }

    /// The first address at which a member answers, and that member's view of the ring.
    async fn ring(&self, cluster: &str) -> Result<(String, RingStatus), StoreError> {
        let (mut silent, mut outside) = (Vec::new(), None);
        for url in epochring_store::parse_cluster(cluster)? {
            match self.fetch(&url, STATUS_PATH).await.map_err(StoreError::Denied)? {
                Health::Up(NodeStatus { name, ring: Some(mut ring), .. }) => {
                    // The address that worked is better than the one that a lone node guesses.
                    if let [alone] = &mut ring.members[..]
                        && alone.name == name
                    {
                        alone.url.clone_from(&url);
                    }
                    return Ok((url, ring));
                }
                Health::Up(NodeStatus { name, phase: Phase::Left, .. }) => {
                    outside = Some(format!("{name} at {url} has left its ring; ask another node"));
                }
                Health::Up(NodeStatus { name, mut tasks, .. }) => {
                    let blocker = tasks.pop().and_then(|task| task.blocker).unwrap_or_default();
                    outside = Some(format!("{name} at {url} is in no ring yet: it {blocker}"));
                }
                Health::Down { error } => silent.push(format!("{url} ({error})")),
            }
        }
        Err(outside.map_or(StoreError::Unreachable(silent.join(", ")), StoreError::Unavailable))
    }

    /// The ring that the first answering address belongs to, and each of its nodes.
    pub async fn nodes(&self, cluster: &str) -> Result<(RingStatus, Vec<NodeReport>), StoreError> {
        let (_, ring) = self.ring(cluster).await?;
        let everyone = ring.members.iter().chain(&ring.leaving).cloned();
        let nodes = join_all(everyone.map(|member| self.node(member, ring.cluster))).await;
        Ok((ring, nodes))
    }

    /// Reports on an external store and its companions. For a ring, use [`nodes`](Self::nodes).
    pub async fn followed_store(
        &self,
        address: &str,
        store: &Arc<dyn Store>,
    ) -> Result<Option<StoreReport>, StoreError> {
        let Some(expiry) = store.client_expiry() else { return Ok(None) };
        let (address, retention) = (address.to_owned(), expiry.retention().await?);
        let urls = Client::with_store(store.clone()).group_labels(COMPANION_GROUP).await;
        let urls = urls.map_err(|error| match error {
            Error::Unavailable(cause) => StoreError::Down(cause),
            error => StoreError::Unusable(error.to_string()),
        })?;
        let report = async |(id, url): (u64, String)| CompanionReport {
            companion: self.status(&url).await,
            member: Member { id, name: url.clone(), seat: url.clone(), url, weight: 1, zone: None },
        };
        let companions = join_all((0..).zip(urls).map(report)).await;
        Ok(Some(StoreReport { address, retention, companions }))
    }

    /// The companions of a ring's members, or those that follow another store.
    pub async fn companions(&self, cluster: &str) -> Result<Vec<CompanionReport>, StoreError> {
        let store = epochring_store::open(cluster)?;
        if let Some(report) = self.followed_store(cluster, &store).await? {
            return Ok(report.companions);
        }
        let (ring, nodes) = self.nodes(cluster).await?;
        let report = |NodeReport { member, companion, .. }| CompanionReport { member, companion };
        Ok(nodes.into_iter().take(ring.members.len()).map(report).collect())
    }

    /// Asks a member to propose a change to the ring. Returns a ring version that includes it.
    pub async fn order(&self, cluster: &str, change: &Change) -> anyhow::Result<u64> {
        let (url, _) = self.ring(cluster).await?;
        wire::call(&*self.0, &url, change, ORDER_TIMEOUT).await.map_err(|error| match error {
            StoreError::Refused(cause) => anyhow::anyhow!(cause),
            StoreError::Unreachable(cause) => anyhow::anyhow!(
                "{url} did not answer ({cause}); `cluster status` shows whether it made the change"
            ),
            error => error.into(),
        })
    }

    async fn node(&self, member: Member, cluster: u64) -> NodeReport {
        let (node, companion) =
            tokio::join!(self.status(&member.url), self.get(&member.url, COMPANION_STATUS_PATH));
        let node = match node {
            Health::Up(NodeStatus { name, ring: Some(its), .. })
                if its.cluster != cluster || name != member.name =>
            {
                let why = "belongs to another cluster, or is another member";
                Health::Down { error: format!("the {name} at its address {why}") }
            }
            node => node,
        };
        NodeReport { member, node, companion }
    }

    /// The relocators of the open cells, newest first.
    pub async fn relocators(&self, store: &dyn Store) -> Result<Vec<RelocatorReport>, StoreError> {
        let directory = CellDirectory::read(store).await?;
        directory.unreadable().iter().for_each(|damage| tracing::warn!("{damage}"));
        let mut cells: Vec<_> = directory.open().collect();
        cells.sort_by_key(|(_, cell)| std::cmp::Reverse(cell.first));
        Ok(join_all(cells.into_iter().map(|(id, cell)| self.relocator(id, cell))).await)
    }

    pub async fn relocator(&self, id: &CellId, cell: &Cell) -> RelocatorReport {
        let relocator = match self.status::<RelocatorStatus>(&cell.http).await {
            Health::Up(status) if status.cell.as_ref().is_some_and(|current| current != id) => {
                Health::Down { error: "another run has its address".into() }
            }
            health => health,
        };
        let Cell { dc, first, udp, http, .. } = cell.clone();
        RelocatorReport { cell: id.clone(), dc, first, udp, http, relocator }
    }
}

/// Each substream's counts, over all companions that answered.
pub fn substream_totals<'a>(
    companions: impl IntoIterator<Item = &'a Health<CompanionStatus>>,
) -> BTreeMap<String, SubstreamStats> {
    let mut totals = BTreeMap::<_, SubstreamStats>::new();
    for companion in companions.into_iter().filter_map(Health::up) {
        for (name, stats) in &companion.substreams {
            totals.entry(name.clone()).or_default().merge(stats);
        }
    }
    totals
}
