//! A batch that an agent has given to two relocators is stored once.

use std::collections::BTreeMap;
use std::path::PathBuf;

use epochring_blob::bucket;
use epochring_store::{KeyRange, Put};
use rustix::process::Signal;
use serde::de::IgnoredAny;
use serde_json::json;

use crate::support::*;

/// A relocator that has taken an agent's events, and has been killed before it reached a cluster.
struct Dead {
    dir: PathBuf,
    /// The agent keeps calling it, so no other test may get it.
    _port: Port,
}

impl Dead {
    /// It holds the agent's events 1 to 8, and another sender's 0 and 9 with the same tags.
    async fn with_batch(cluster: &Cluster) -> Self {
        Self::with_batch_of(cluster, "--failover-after=10m").await
    }

    async fn with_batch_of(cluster: &Cluster, agents_flag: &str) -> Self {
        let (dir, port) = (cluster.dir.path().join("dead"), Port::reserve());
        let address = format!("--http={}", port.address);
        let (mut process, relocator) = Relocator::start(&dir, "127.0.0.1:1", &[&address]).await;
        let mut agent =
            Agent::start(cluster, "agent", &[&format!("--to={}", relocator.http), agents_flag])
                .await;
        let event = |n: u64| json!({"n": n, "epoch": PAST}).to_string();
        let large = json!({"n": 9, "epoch": PAST, "noise": noise(200)});
        agent.send_text(8, &String::from_iter((1..9).map(event))).await;
        assert_eq!(relocator.post("", event(0)).await.0, 200);
        agent.until("it has handed them over", |status| status.handed_over == 8).await;
        assert_eq!(relocator.post("", large.to_string()).await.0, 200);
        agent.process.end(Signal::KILL).await;
        process.end(Signal::KILL).await;
        Self { dir, _port: port }
    }

    /// Runs it, at another address, until it has stored what it held.
    async fn drain(&self, cluster: &Cluster, env: &[(&str, &str)]) {
        let (mut process, relocator) =
            Relocator::start_with(&self.dir, &cluster.urls, &[], env).await;
        relocator.settled(0).await;
        assert!(process.end(Signal::TERM).await.success());
    }
}

async fn agent_that_fails_over(cluster: &Cluster, to: &Relocator) -> Agent {
    Agent::start(cluster, "agent", &[&format!("--to={}", to.http), "--failover-after=1s"]).await
}

async fn fail_over(cluster: &Cluster) {
    let agent = agent_that_fails_over(cluster, &cluster.relocator).await;
    assert_eq!(agent.has_stored(8).await.maybe_doubled, 0);
    assert!(std::fs::read_to_string(&agent.log).unwrap().contains("8 events go elsewhere"));
}

/// Range reads and followers both get each of the numbers below `end` once.
async fn assert_once(cluster: &Cluster, end: u64) {
    cluster.next_seal().await;
    cluster.ingest([json!({"n": end})]).await;
    assert_eq!(numbers(&cluster.order("read").await), Vec::from_iter(0..=end));
    let (mut tail, mut followed) =
        (Running::start(&mut cluster.command(&["tail", "--from=0"])), Vec::new());
    while !numbers(&followed).contains(&end) {
        followed.push(tail.line().await);
    }
    assert_eq!(numbers(&followed), Vec::from_iter(0..=end));
}

pub async fn a_relocator_that_returns_after_a_failover_doubles_nothing(backing: Backing) {
    let cluster = backing.up(&[]).await;
    let dead = Dead::with_batch(&cluster).await;
    fail_over(&cluster).await;
    dead.drain(&cluster, &backing.env()).await;
    assert_once(&cluster, 10).await;
}

pub async fn a_failover_of_what_was_stored_doubles_nothing(backing: Backing) {
    let cluster = backing.up(&[]).await;
    let dead = Dead::with_batch(&cluster).await;
    dead.drain(&cluster, &backing.env()).await;
    fail_over(&cluster).await;
    assert_once(&cluster, 10).await;
}

#[tokio::test]
async fn chunks_that_a_dead_relocator_claimed_and_did_not_list_are_listed_for_it() {
    let cluster = Cluster::single().await;
    let dead = Dead::with_batch(&cluster).await;
    dead.drain(&cluster, &[]).await;
    let store = cluster.store();
    for list in [bucket::EPOCHS, bucket::CATALOG] {
        let keys = store.list(list, KeyRange::default()).await.unwrap();
        store.delete_many(list, &keys).await.unwrap();
    }
    assert!(cluster.order("read").await.is_empty());
    fail_over(&cluster).await;
    let mut read = numbers(&cluster.order("read").await);
    read.retain(|n| (1..9).contains(n));
    assert_eq!(read, Vec::from_iter(1..9));
}

#[tokio::test]
async fn a_batch_that_is_stored_elsewhere_during_its_upload_is_left_out() {
    let cluster = Cluster::single().await;
    let (dead, node) = (Dead::with_batch(&cluster).await, cluster.pids("node")[0]);
    pause(node).await;
    let (next, second) =
        Relocator::start(&cluster.dir.path().join("next"), &cluster.urls, &[]).await;
    let agent = agent_that_fails_over(&cluster, &second).await;
    second.until("it has sealed the batch", |status| status.clusters[0].waiting == 8).await;
    pause(next.pid()).await;
    signal(node, Signal::CONT);

    let link = SlowLink::to(cluster.node_url(0).trim_start_matches("http://"), 30_000).await;
    let (_back, first) = Relocator::start(&dead.dir, &link.address, &[]).await;
    eventually("its chunk is on the way", async || (link.uploaded() > 20_000).then_some(())).await;
    signal(next.pid(), Signal::CONT);
    agent.has_stored(8).await;
    first.settled(0).await;
    assert_once(&cluster, 10).await;
}

#[tokio::test]
async fn a_claim_that_lands_after_its_lease_and_a_failover_doubles_nothing() {
    let (s3, backing) = S3::start().await;
    let (cluster, front) = (backing.up(&[]).await, backing.front.as_ref().unwrap());
    let dead = Dead::with_batch_of(&cluster, "--failover-after=1s").await;
    front.fail(|request| {
        (request.method == "PUT" && request.path.contains("/batch-claims/")).then_some(Fault::Held)
    });
    let (back, first) = Relocator::start_with(&dead.dir, &cluster.urls, &[], &backing.env()).await;
    eventually("its claim is on its way", async || front.faults().into_keys().next()).await;
    pause(back.pid()).await;
    front.fail(|_| None);
    let leases =
        s3.lock().unwrap().objects.extract_if(.., |name, _| name.contains("claims:")).count();
    assert_eq!(leases, 1, "its lease runs out");

    fail_over(&cluster).await;
    front.release();
    signal(back.pid(), Signal::CONT);
    first.settled(0).await;
    assert_once(&cluster, 10).await;
}

#[tokio::test]
async fn a_batch_waits_for_anothers_lease_until_that_runs_out() {
    let cluster = Cluster::single().await;
    let (dead, store) = (Dead::with_batch(&cluster).await, cluster.store());
    dead.drain(&cluster, &[]).await;
    let keys = store.list(bucket::CLAIMS, KeyRange::default()).await.unwrap();
    let (_, record) = cluster.get(0, bucket::CLAIMS, &keys[0]).await;
    type Claim = (String, u64, Vec<String>, BTreeMap<u64, IgnoredAny>, IgnoredAny);
    let record: BTreeMap<String, Claim> = rmp_serde::from_slice(&record[5..]).unwrap();
    let lease = async |seconds: u64| {
        let batches = Vec::from_iter(record["claim"].3.keys());
        let lease = json!({"format": 1, "seconds": seconds, "batches": batches}).to_string();
        store.put_many(vec![Put::new(bucket::MEMBERS, "@claims:other", lease)]).await.unwrap();
    };
    lease(3600).await;
    let agent = agent_that_fails_over(&cluster, &cluster.relocator).await;
    let is_waiting = |error: &String| error.contains("another relocator is storing");
    cluster.relocator.until("it waits", |it| it.clusters[0].error.iter().any(is_waiting)).await;
    lease(2).await;
    agent.has_stored(8).await;
    assert_once(&cluster, 10).await;
}

#[tokio::test]
async fn a_mirror_gets_a_batch_that_only_the_main_cluster_had() {
    let (cluster, mirror) = (Cluster::single().await, Cluster::single().await);
    let dead = Dead::with_batch(&cluster).await;
    dead.drain(&cluster, &[]).await;
    let (dir, flag) = (cluster.dir.path().join("next"), format!("--mirror=m={}", mirror.urls));
    let (_process, next) = Relocator::start(&dir, &cluster.urls, &[&flag]).await;
    agent_that_fails_over(&cluster, &next).await.has_stored(8).await;
    next.until("both have it", |status| status.clusters.iter().all(|it| it.waiting == 0)).await;
    assert_eq!(numbers(&mirror.order("read").await), Vec::from_iter(1..9));
    assert_once(&cluster, 10).await;
}
