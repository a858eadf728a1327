//! Disks that are full, fail, hang or lose power, and clocks that are wrong.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::cell::{Cell, RefCell};
use std::time::Duration;

use epochring_blob::SEAL_DELAY;
use epochring_runtime::clock;
use futures_util::future::join_all;
use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn a_full_disk_refuses_writes_serves_reads_expires_and_recovers() {
    let (faults, keys) = (Faults::new(), keys("k", 10));
    let mut node = Node::new("n", &[]);
    node.start_with(&faults.env()).await;
    node.fill(&keys, 0).await;
    let dir = tempfile::tempdir().unwrap();
    let (_process, relocator) = Relocator::start(&dir.path().join("r"), &node.url, &[]).await;
    node.run(&["cluster", "retention", "5s", "--bucket=b"]).await.lines();
    let brief = crate::support::keys("brief", 1);
    node.fill(&brief, 0).await;

    faults.begin("full");
    assert_eq!(node.put("refused", "value").await, 503);
    relocator.send(&generated(5)).await;
    relocator.until("they wait", |status| status.clusters[0].waiting == 5).await;
    assert!(node.run(&["cluster", "status"]).await.stdout.contains("takes no writes"));
    node.kill().await;
    node.start_with(&faults.env()).await;
    assert_eq!(node.readable(&keys).await, keys);
    eventually("expiry frees space", async || node.on_disk(&brief).is_empty().then_some(())).await;

    faults.end("full");
    assert_eq!(relocator.settled(5).await.stored, 5);
    assert_eq!(node.run(&["read"]).await.lines().len(), 5);
    assert_eq!(node.get("refused").await.0, 404);
}

#[tokio::test]
async fn a_failed_fsync_is_never_acknowledged_or_counted() {
    let faults = Faults::new();
    let mut nodes = ring_with(3, &[], |n| if n > 0 { faults.env() } else { Vec::new() }).await;
    assert_eq!(nodes[0].put("before", "value").await, 204);
    faults.begin("bad-fsync");
    assert_eq!(nodes[1].put("k", "value").await, 503);
    assert_eq!(nodes[0].put("k?w=1", "value").await, 204);
    nodes[0].kill().await;
    assert_eq!(nodes[1].put("lost?w=1", "value").await, 503);
    assert_eq!(nodes[1].get("lost").await.0, 404);

    faults.end("bad-fsync");
    assert_eq!(nodes[1].put("after", "value").await, 204);
    nodes[1].kill().await;
    nodes[1].start().await;
    for key in ["before", "after"] {
        assert_eq!(nodes[1].get(key).await.1, "value");
    }
}

#[tokio::test]
async fn a_node_whose_disk_hangs_is_passed_over_and_catches_up() {
    let (faults, keys) = (Faults::new(), keys("k", 40));
    let nodes = ring_with(3, &[], |n| if n == 0 { faults.env() } else { Vec::new() }).await;
    faults.begin("hung");
    for (key, node) in keys.iter().zip(nodes.iter().cycle()) {
        assert_eq!(node.put(key, value_of(key, 0)).await, 204);
    }
    nodes[0].until("it says so", |status| status.write_failure.is_some()).await;
    faults.end("hung");
    nodes[0].until_on_disk(&keys).await;
}

#[tokio::test]
async fn a_later_write_wins_though_its_node_has_the_slower_clock() {
    let faults = Faults::new();
    let nodes = ring_with(3, &[], |n| faults.with_clock(["400", "0", "-400"][n])).await;
    for (node, value) in nodes.iter().zip(["first", "second", "third"]) {
        assert_eq!(node.put("k", value).await, 204);
        assert_eq!(nodes[0].get("k").await.1, value);
    }
}

#[tokio::test]
async fn a_clock_that_is_years_ahead_expires_nothing() {
    let (faults, mut nodes, keys) = (Faults::new(), ring(3, &[]).await, keys("k", 10));
    nodes[0].fill(&keys, 0).await;
    nodes[2].stop().await;
    nodes[2].start_with(&faults.with_clock("100000000000")).await;
    settle(&nodes).await;
    nodes[0].kill().await;
    assert_eq!(nodes[2].get(&format!("{}?r=1", keys[0])).await.0, 200);
    assert_eq!(nodes[2].on_disk(&keys), keys);
    assert!(nodes[2].log().contains("off the ring's"));
}

#[tokio::test]
async fn a_node_that_returns_with_a_slow_clock_revives_nothing_and_repair_settles() {
    let (faults, keys) = (Faults::new(), keys("k", 100));
    let mut nodes = ring(3, &["--retention=3s"]).await;
    nodes[0].fill(&keys, 0).await;
    nodes[2].kill().await;
    for node in &nodes[..2] {
        node.until("all has expired", |status| status.segments == 0).await;
    }
    nodes[2].start_with(&faults.with_clock("-20000")).await;
    nodes[0].run(&["cluster", "repair"]).await.lines();
    let offered =
        nodes[2].until("it has expired too", |status| status.segments == 0).await.work.keys_offered;
    nodes[0].run(&["cluster", "repair"]).await.lines();
    for node in &nodes {
        let status = node.status().await;
        assert_eq!((status.records, status.work.copies_sent), (0, 0));
    }
    assert_eq!(nodes[2].status().await.work.keys_offered, offered);
}

#[tokio::test]
async fn a_power_cut_on_every_node_at_once_loses_nothing_that_was_acknowledged() {
    let (mut cluster, acknowledged) =
        (Cluster::start(&["--no-restart"]).await, RefCell::new(Vec::new()));
    let (data, next) = (cluster.dir.path().join("data"), Cell::new(0));
    // Some are large enough to go round the page cache.
    let value = |key: &str| value_of(key, if key.ends_with('7') { 150_000 } else { 3000 });
    let (mut sealed, mut sent) = (Vec::new(), 0);
    cluster.stop().await;
    for seed in 0..4 {
        let faults = Faults::new();
        faults.begin_journal(&data);
        cluster
            .resume_with(&[faults.env(), vec![("EPOCHRING_NODE_SEGMENT_SIZE", "200KB")]].concat())
            .await;
        let recovered = cluster.relocator.settled(0).await.received;
        let write = async |node: usize| loop {
            let key = format!("k{}", next.replace(next.get() + 1));
            let request =
                http().put(cluster.object_url(node % 3, "b", &key)).header("content-type", "a/b");
            match request.body(value(&key)).send().await {
                Ok(response) if response.status() == 204 => acknowledged.borrow_mut().push(key),
                Ok(_) => {}
                Err(_) => break,
            }
        };
        let cut = async {
            let events = Vec::from_iter((sent..sent + 5000).map(|n| format!(r#"{{"n":{n}}}"#)));
            for burst in events.chunks(10) {
                cluster.relocator.send(burst).await;
                let status = cluster.relocator.status().await;
                let safe = (status.books.stored + status.clusters[0].waiting - recovered) as usize;
                if safe > 0 && acknowledged.borrow().len() > 100 * (seed as usize + 1) {
                    sealed.extend_from_slice(&events[..safe]);
                    break;
                }
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
            sent += 5000;
            pause(cluster.up.pid()).await;
            let pids = cluster.pids("");
            pids.iter().for_each(|&pid| signal(pid, Signal::KILL));
            eventually("they are gone", async || {
                (!pids.iter().any(|&pid| is_alive(pid))).then_some(())
            })
            .await;
        };
        tokio::join!(join_all((0..9).map(write)), cut);
        cluster.up.end(Signal::KILL).await;
        assert!(faults.cut_power(&data, seed) > 0, "the cut found nothing to drop");
        _ = std::fs::remove_file(data.join("cluster.json"));
    }

    cluster.resume().await;
    for key in acknowledged.take() {
        assert!(cluster.get(0, "b", &key).await.1 == value(&key), "{key} is lost");
    }
    cluster.relocator.settled(0).await;
    let read = cluster.run(&["read"]).await.lines();
    assert!(sealed.iter().all(|event| read.iter().filter(|line| *line == event).count() == 1));
    assert!(!cluster.log().contains("refill"), "a torn write is no loss");
}

#[tokio::test]
async fn a_power_cut_loses_nothing_that_was_sealed_in_the_spool() {
    let (mut node, home) = (Node::new("n", &[]), tempfile::tempdir().unwrap());
    let (dir, events) = (home.path().join("relocator"), generated(90));
    std::fs::create_dir(&dir).unwrap();
    for (seed, events) in (0..).zip(events.chunks(30)) {
        let faults = Faults::new();
        faults.begin_journal(&dir);
        let (mut process, relocator) =
            Relocator::start_with(&dir, &node.url, &[], &faults.env()).await;
        relocator.send(events).await;
        relocator
            .until("they are sealed", |status| status.clusters[0].waiting == 30 * (seed + 1))
            .await;
        process.end(Signal::KILL).await;
        faults.cut_power(&dir, seed);
    }
    node.start().await;
    let (_process, relocator) = Relocator::start(&dir, &node.url, &[]).await;
    relocator.settled(90).await;
    assert_eq!(sorted(node.run(&["read"]).await.lines()), sorted(events));
}

#[tokio::test]
async fn of_two_nodes_one_with_a_clock_years_behind_writes_nothing_that_has_expired() {
    let (faults, mut nodes) = (Faults::new(), ring(2, &[]).await);
    nodes[1].stop().await;
    nodes[1].start_with(&faults.with_clock("-100000000000")).await;
    eventually("it is taken", async || (nodes[1].put("k", "v").await == 204).then_some(())).await;
    nodes[1].stop().await;
    nodes[1].start().await;
    settle(&nodes).await;
    assert_eq!(nodes[1].get("k").await.1, "v");
}

#[tokio::test]
async fn a_seal_whose_fsync_hangs_does_not_stall_receiving() {
    let (cluster, faults, dir) =
        (Cluster::single().await, Faults::new(), tempfile::tempdir().unwrap());
    let (_process, relocator) =
        Relocator::start_with(&dir.path().join("r"), &cluster.urls, &[], &faults.env()).await;
    relocator.until("it has a cell", |status| status.cell.is_some()).await;
    faults.begin("hung");
    let due = Duration::from_secs(clock::second() + 1) + SEAL_DELAY;
    eventually("a seal has begun", async || (clock::now() > due).then_some(())).await;
    // Each is a whole chunk, and together they are more than may wait unpacked.
    for sent in (1..=100).map(|datagrams| datagrams * 5000) {
        relocator.fire(&["{}".repeat(5000)]);
        let status = relocator.until("it is received", |it| it.books.received == sent).await;
        assert_eq!(status.books.stored, 0);
    }
    faults.end("hung");
    assert_eq!(relocator.settled(500_000).await.stored, 500_000);
}
