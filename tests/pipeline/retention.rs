//! What is old goes, its space comes back, and readers are told.

use epochring_consumer_lib::{Client, Cursor, Error};
use epochring_runtime::clock;
use reqwest::Method;
use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn events_expire_by_when_they_came_whatever_date_they_carry() {
    let cluster = Cluster::start(&["--retention=8s"]).await;
    cluster.add_substream("all", ".", &[]).await;
    let events =
        [clock::second(), 3_786_912_000, 1_000_000_000].map(|at| format!(r#"{{"epoch":{at}}}"#));
    cluster.relocator.store(&events).await;
    assert_eq!(sorted(cluster.run(&["read"]).await.lines()), sorted(events));
    eventually("they are gone", async || {
        cluster.run(&["read"]).await.lines().is_empty().then_some(())
    })
    .await;
    let has_chunks = |node| memchr::memmem::find(&cluster.folder(node).bytes(), b"ERCK").is_some();
    eventually("their files are gone", async || (!(0..3).any(has_chunks)).then_some(())).await;

    let asked = cluster.run(&["read", "--from=1h", "--substream=all"]).await;
    assert!(asked.lines().is_empty() && asked.stderr.contains("has expired"), "{asked:?}");
    assert!(
        cluster
            .run(&["read", "--from=1h", "--fallback=report"])
            .await
            .complaint()
            .ends_with("1 gap")
    );
}

#[tokio::test]
async fn a_bucket_has_its_own_retention_and_an_expired_value_uncovers_no_older_one() {
    let mut node = Node::started("n", &["--retention=forever"]).await;
    node.put("kept", "old").await;
    node.put("replaced", "old").await;
    let set = node.run(&["cluster", "retention", "1s", "--bucket=b"]).await;
    assert_eq!(set.lines(), ["Retention: forever, 1s for b"]);
    node.put("replaced", "new").await;
    node.put("brief", "new").await;
    node.until("a segment has expired", |status| status.work.segments_expired > 0).await;
    node.stop().await;
    node.flags = vec!["--retention=2d".into()];
    node.start().await;
    assert_eq!(node.call(Method::GET, "/buckets/b/keys?keys=true").await.1, r#"{"keys":["kept"]}"#);
    assert_eq!(node.get("replaced").await.0, 404);

    node.until("the flag counts", |status| {
        status.ring.as_ref().unwrap().policy.retention.to_string() == "2d"
    })
    .await;
    assert_eq!(
        node.run(&["cluster", "retention", "--bucket=b", "--inherit"]).await.lines(),
        ["Retention: 2d"]
    );
    let refused = node.run(&["cluster", "retention", "1h", "--bucket=registry"]).await;
    assert!(refused.complaint().contains("never expires"));
}

#[tokio::test]
async fn the_size_cap_takes_the_oldest_on_every_node_and_repair_brings_none_back() {
    let (mut nodes, keys) = (ring(3, &["--size-cap=4MB"]).await, keys("k", 120));
    nodes[0].fill(&keys[..20], 100_000).await;
    nodes[2].kill().await;
    for batch in keys[20..].chunks(2) {
        nodes[0].fill(batch, 100_000).await;
    }
    for node in &nodes[..2] {
        node.until("it is under its cap", |status| status.bytes <= 4_000_000).await;
    }
    nodes[2].start().await;
    nodes[0].run(&["cluster", "repair"]).await.lines();
    let kept = nodes[2].readable(&keys).await;
    assert!((30..40).contains(&kept.len()) && keys.ends_with(&kept), "{kept:?}");
    // A value that is gone may stay in a file that it shares with a newer one, within the cap.
    for node in &nodes {
        eventually("its files hold the newest, and no more than the cap", async || {
            let held = node.on_disk(&keys);
            (held.len() < 40 && held.ends_with(&keys[90..])).then_some(())
        })
        .await;
    }
    assert!(nodes[2].run(&["read"]).await.stderr.contains("gone to the size cap"));
    let lifted = nodes[1].run(&["cluster", "retention", "--size-cap=none", "--json"]).await.json();
    assert!(lifted["size_cap"].is_null() && lifted["horizon"]["is_capped"] == true, "{lifted}");
}

#[tokio::test]
async fn the_two_copies_of_a_rewrite_count_once_against_the_cap() {
    let (node, keys) = (Node::started("n", &["--repair-rate=1MB"]).await, keys("k", 64));
    node.fill(&keys, 100_000).await;
    node.run(&["cluster", "retention", "--size-cap=4MB"]).await.lines();
    node.until("its segment is rewritten", |status| status.work.segments_rewritten > 0).await;
    // Nine tenths of the cap, in sixteenths of the one segment.
    assert_eq!(node.readable(&keys).await, keys[32..]);
}

#[tokio::test]
async fn keys_that_are_moving_away_do_not_count_against_the_cap() {
    let (nodes, keys) = (ring(5, &["--size-cap=1MB", "--weight=8"]).await, keys("k", 100));
    nodes[0].fill(&keys, 30_000).await;
    assert!(nodes[0].status().await.bytes > 1_200_000);
    nodes[0].run(&["cluster", "join", &nodes[0].url, "--weight=1"]).await.lines();
    assert_eq!(nodes[1].readable(&keys).await, keys);
}

#[tokio::test]
async fn a_follower_that_expiry_overtakes_is_told_the_range_and_goes_on_from_what_is_left() {
    let cluster = Cluster::start(&["--nodes=1", "--retention=6s"]).await;
    let (selection, events) = (cluster.client().events(), generated(4));
    let mut follower = selection.follow(Cursor::now());
    cluster.relocator.store(&events[..1]).await;
    while within_timeout(follower.next()).await.unwrap().batches.is_empty() {}
    let paused = follower.cursor().clone();

    // One of these comes by a relocator that will have left no trace.
    let (mut process, brief) =
        Relocator::start(&cluster.dir.path().join("brief"), &cluster.urls, &[]).await;
    tokio::join!(brief.store(&events[1..2]), cluster.relocator.store(&events[2..3]));
    process.end(Signal::TERM).await;
    let (store, lost_until) = (epochring_store::open(&cluster.urls).unwrap(), clock::second());
    eventually("they expire", async || {
        (store.watermark().await.unwrap().listings > lost_until + 1).then_some(())
    })
    .await;
    cluster.relocator.store(&events[3..]).await;

    let (mut follower, mut batches) = (selection.follow(paused), Vec::new());
    while batches.iter().all(Result::is_err) {
        batches.extend(within_timeout(follower.next()).await.unwrap().batches);
    }
    assert_eq!(lines_of(&batches.split_off(batches.len() - 1)), events[3..]);
    assert!(
        batches.len() <= 3 && batches.iter().all(|gap| gap.as_ref().unwrap_err().is_expired()),
        "{batches:?}"
    );
    let (from, until) = batches[0].as_ref().unwrap_err().key().split_once("..").unwrap();
    assert!(
        from.parse::<u64>().unwrap() < lost_until && until.parse::<u64>().unwrap() > lost_until
    );

    let old = selection.poll(lost_until).await.unwrap();
    assert!(old.complete && matches!(&old.batches[..], [Err(gap)] if gap.is_expired()), "{old:?}");
}

#[tokio::test]
async fn a_follower_is_told_of_a_relocator_that_came_and_went_with_no_other_running() {
    let (node, home, start) = (
        Node::started("n", &["--retention=2s"]).await,
        tempfile::tempdir().unwrap(),
        Cursor::now(),
    );
    let (mut process, relocator) = Relocator::start(&home.path().join("r"), &node.url, &[]).await;
    relocator.store(&["{}"]).await;
    process.end(Signal::TERM).await;
    let has_no_cells = async || {
        node.call(Method::GET, "/buckets/cells/keys?keys=true").await.1 == r#"{"keys":[]}"#
    };
    eventually("its cell expires", async || has_no_cells().await.then_some(())).await;
    let mut follower = Client::new(&node.url).unwrap().events().follow(start);
    let batches = within_timeout(follower.next()).await.unwrap().batches;
    assert!(matches!(&batches[..], [Err(gap)] if gap.is_expired()), "{batches:?}");
}

#[tokio::test]
async fn segments_that_are_mostly_overwritten_are_rewritten() {
    let (node, keys) = (Node::started("n", &["--segment-size=1MB"]).await, keys("k", 100));
    for round in 0..20 {
        node.fill(&keys[round..], 10_000).await;
    }
    node.until("its disk shrinks", |status| status.bytes < 3_000_000).await;
    assert_eq!(node.readable(&keys).await, keys);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn under_a_limit_of_256_files_20_000_chunks_come_and_go_while_a_consumer_reads() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let node = Node::started("n", &["--retention=2s", "--segment-size=16KB"]).await;
    let limit = Rlimit { current: Some(256), maximum: Some(256) };
    prlimit(Pid::from_raw(node.pid() as i32), Resource::Nofile, limit).unwrap();
    let (store, client) =
        (epochring_store::open(&node.url).unwrap(), Client::new(&node.url).unwrap());
    let (mut most_files, mut read) = (0, 0);
    for epoch in PAST..PAST + 400 {
        let chunk = chunk_of(epoch, &serde_json::json!({}));
        let keys =
            Vec::from_iter((0..50).map(|n| format!("{epoch}:1:manual::{n}").parse().unwrap()));
        let put = |key: &epochring_blob::ChunkKey| {
            epochring_store::Put::new("events", key.as_str(), chunk.clone())
        };
        store.put_many(keys.iter().map(put).collect()).await.unwrap();
        store.add_to_manifests(&keys).await.unwrap();
        let mut batches = client.events().range(epoch..=epoch);
        while let Some(batch) = batches.next().await {
            match batch {
                Ok(_) => read += 1,
                Err(error) => {
                    assert!(matches!(&error, Error::Gap(gap) if gap.is_expired()), "{error}")
                }
            }
        }
        most_files =
            most_files.max(std::fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().count());
    }
    assert!(most_files < 48 && read > 19_000, "{most_files} files, {read} chunks");
    let left = || ["segments", "index"].map(|dir| node.dir().join(dir).read_dir().unwrap().count());
    eventually("every file is gone", async || (left() == [0, 0]).then_some(())).await;
}
