//! Packs and blocks on the ring. What holds on every store is in `stores/compaction.rs`.

use std::time::Duration;

use epochring_blob::block::{BlockKind, BlockName};
use epochring_blob::result::ChunkResult;
use epochring_blob::{Chunk, bucket};
use epochring_runtime::clock;
use epochring_store::{KeyRange, Lookup};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

async fn catalog(cluster: &Cluster, kind: BlockKind) -> Vec<BlockName> {
    let names = cluster.store().list(bucket::CATALOG, KeyRange::default()).await.unwrap();
    let names = names.into_iter().map(|name| BlockName::try_from(name).unwrap());
    names.filter(|name| name.kind == kind).collect()
}

async fn listed(cluster: &Cluster, bucket: &str) -> Vec<String> {
    let url = format!("{}/buckets/{bucket}/keys?keys=true", cluster.node_url(0));
    let found: Value = http().get(url).send().await.unwrap().json().await.unwrap();
    sorted(found["keys"].as_array().unwrap().iter().map(|it| it.as_str().unwrap().to_owned()))
}

/// Each documented key with what it holds, as a program that speaks Riak finds them.
async fn through_riak(cluster: &Cluster) -> Vec<(String, String)> {
    let mut all = Vec::new();
    for name in [bucket::EPOCHS, bucket::EVENTS, &bucket::substream("numbers")] {
        for key in listed(cluster, name).await {
            let (status, value) = cluster.get(0, name, &key).await;
            assert_eq!(status, 200, "{name}/{key}");
            let held = match name {
                bucket::EPOCHS => value,
                bucket::EVENTS => Chunk::parse(&value).unwrap().to_json_lines().unwrap(),
                _ => format!("{:?}", ChunkResult::decode(&value).unwrap()).into(),
            };
            all.push((format!("{name}/{key}"), String::from_utf8(held).unwrap()));
        }
    }
    all
}

#[tokio::test]
async fn every_documented_key_reads_the_same_through_riaks_api() {
    let cluster = Cluster::start(&[]).await;
    cluster.add_substream("numbers", "{n}", &[]).await;
    cluster.ingest(one_to_a_chunk(0..5).into_iter().chain(generated(30))).await;
    cluster.ingest((0..2000).map(|n| json!({"epoch": PAST + 2, "n": n}))).await;
    cluster.stored_results("numbers").await;
    let before = through_riak(&cluster).await;
    let events = before.iter().filter(|(key, _)| key.starts_with("events/"));
    let lines = events.flat_map(|(_, held)| held.lines().map(String::from));
    assert!(sorted(lines) == sorted(cluster.order("read").await));
    cluster.order("cluster compact").await;
    assert_eq!(through_riak(&cluster).await, before);
}

#[tokio::test]
async fn a_chunk_in_a_block_can_be_rewritten_deleted_and_posted_to_a_companion() {
    let cluster = Cluster::single().await;
    cluster.ingest((0..3).map(|n| json!({"epoch": PAST + n, "type": "manual", "n": n}))).await;
    cluster.order("cluster compact").await;
    let keys = listed(&cluster, bucket::EVENTS).await;
    cluster.add_substream("numbers", "{n}", &[]).await;

    let companion = cluster.processes("companion")[0]["url"].as_str().unwrap().to_owned();
    let posted = http().post(format!("{companion}/?epoch={PAST}")).json(&keys[..1]).send().await;
    assert!(posted.unwrap().status().is_success());
    let has_result = async || cluster.get(0, &bucket::substream("numbers"), &keys[0]).await.0;
    eventually("it has a result", async || (has_result().await == 200).then_some(())).await;

    let rewritten = chunk_of(PAST + 1, &json!({"n": 10}));
    assert_eq!(cluster.put(0, bucket::EVENTS, &keys[1], rewritten).await, 204);
    http().delete(cluster.object_url(0, bucket::EVENTS, &keys[2])).send().await.unwrap();
    for _ in 0..2 {
        assert_eq!(numbers(&cluster.order(&format!("read --until={}", PAST + 2)).await), [0, 10]);
        assert_eq!(cluster.get(0, bucket::EVENTS, &keys[2]).await.0, 404);
        assert!(cluster.run(&["read"]).await.stderr.contains(&format!("second {}", PAST + 2)));
        cluster.order("cluster compact").await;
    }
}

#[tokio::test]
async fn records_do_not_grow_with_types_or_substreams() {
    let cluster = Cluster::single().await;
    for number in 0..20 {
        cluster.add_substream(&format!("s{number}"), "{n}", &[]).await;
    }
    cluster.next_seal().await;
    let written =
        async || metric(cluster.node_url(0), "epochring_node_records_written_total").await;
    let (before, began) = (written().await.unwrap(), clock::second());
    cluster.ingest((0..300).map(|n| json!({"type": format!("t{n}"), "n": n}))).await;
    assert_eq!(cluster.stored_results("s19").await.len(), 300);
    let seconds = (clock::second() + 1 - began) as f64;
    assert!(written().await.unwrap() - before <= 10.0 + 5.0 * seconds);
}

#[tokio::test]
async fn it_runs_by_itself_and_the_status_says_how_far_it_has_come() {
    let cluster = Cluster::single().await;
    let progress =
        async || cluster.run(&["cluster", "status", "--json"]).await.json()["compaction"].take();
    for n in 0..3 {
        cluster.ingest([json!({"n": n})]).await;
    }
    assert_eq!(progress().await["packs"], 3);
    // Packs wait for a minute, which would take up most of the time that a wait is allowed.
    let written = catalog(&cluster, BlockKind::Events).await[0].written.0;
    while clock::second() < written + 55 {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    eventually("the packs are merged", async || {
        tokio::time::sleep(Duration::from_millis(500)).await;
        (progress().await["packs"] == 0).then_some(())
    })
    .await;
    assert_eq!(catalog(&cluster, BlockKind::Events).await.len(), 1);
    assert_eq!(numbers(&cluster.order("read").await), [0, 1, 2]);
}

#[tokio::test]
async fn the_folders_of_every_release_are_compacted_like_any_other() {
    for release in kept_releases() {
        let cluster = Cluster::start_in(copy_kept(&release), &[], &[]).await;
        let results = cluster.order("read --substream odd --fallback report").await;
        cluster.order("cluster compact").await;
        for name in [bucket::EVENTS, bucket::EPOCHS, &bucket::substream("odd")] {
            assert_eq!(cluster.store().list(name, KeyRange::default()).await.unwrap(), [""; 0]);
        }
        assert!(cluster.order("read").await == kept_events(0..200));
        assert_eq!(cluster.order("read --substream odd --fallback report").await, results);
        let mut tail = Running::start(&mut cluster.command(&["tail", "--cursor=half"]));
        assert_eq!(tail.line().await, kept_events(150..151)[0]);
    }
}

#[tokio::test]
async fn a_damaged_block_is_read_elsewhere_and_repaired() {
    let cluster = Cluster::start(&["--no-restart"]).await;
    cluster.ingest(noise(200)).await;
    cluster.order("cluster compact").await;
    let names = cluster.store().list(bucket::BLOCKS, KeyRange::default()).await.unwrap();
    let [Lookup::Found(block)] =
        &cluster.store().get_many(bucket::BLOCKS, &names).await.unwrap()[..]
    else {
        panic!("not one block: {names:?}")
    };
    let middle = &block.data[block.data.len() / 2..][..64];
    (0..2).for_each(|node| cluster.folder(node).rot(middle));
    for node in 0..3 {
        let read = cluster.run(&["read", "--cluster", cluster.node_url(node)]).await.lines();
        assert!(read == noise(200));
    }
    cluster.order("cluster repair").await;
    for node in 0..3 {
        assert!(memchr::memmem::find(&cluster.folder(node).bytes(), &block.data).is_some());
    }
}

#[tokio::test]
async fn a_block_expires_neither_before_its_events_nor_long_after() {
    let cluster = Cluster::start(&["--nodes=1", "--retention=30s"]).await;
    let began = clock::second();
    cluster.ingest(noise(200)).await;
    cluster.order("cluster compact").await;
    assert_eq!(catalog(&cluster, BlockKind::Events).await[0].generation, 1);
    eventually("they are gone", async || {
        tokio::time::sleep(Duration::from_millis(200)).await;
        let left = cluster.run(&["read"]).await.stdout.lines().count();
        assert!(left == 200 || clock::second() >= began + 30, "they went early");
        (left == 0 && cluster.folder(0).bytes().len() < 100_000).then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_size_cap_takes_the_oldest_blocks() {
    let cluster = Cluster::single().await;
    cluster.order("cluster retention --size-cap 4MB").await;
    let events = noise(8000);
    for some in events.chunks(2000) {
        cluster.ingest(some).await;
        cluster.order("cluster compact").await;
    }
    eventually("it is under its cap", async || {
        (status(cluster.node_url(0)).await?["bytes"].as_u64()? <= 4_000_000).then_some(())
    })
    .await;
    let read = cluster.run(&["read"]).await;
    let kept = Vec::from_iter(read.stdout.lines().map(String::from));
    assert!(
        (2000..6000).contains(&kept.len()) && kept.ends_with(&events[6000..]),
        "{}",
        kept.len()
    );
    assert!(read.stderr.contains("gone to the size cap"), "{}", read.stderr);
}

#[tokio::test]
async fn merging_drops_nothing_that_fits_under_the_size_cap() {
    // Small chunks go into packs, and large ones are loose.
    for per_second in [20, 300] {
        let cluster = Cluster::single().await;
        cluster.order("cluster retention --size-cap 32MB").await;
        let dated = |(n, event): (usize, String)| {
            format!(r#"{{"epoch":{},{}"#, PAST + (n / per_second) as u64, &event[1..])
        };
        let events = Vec::from_iter(noise(38_400).into_iter().enumerate().map(dated));
        for some in events.chunks(2400) {
            cluster.ingest(some).await;
        }
        cluster.order("cluster compact").await;
        assert!(cluster.order("read").await == events, "{per_second}");
        let is_most = async || {
            let bytes = status(cluster.node_url(0)).await?["bytes"].as_u64()?;
            (28_800_000..=32_000_000).contains(&bytes).then_some(())
        };
        eventually("they take most of the cap, and no more", is_most).await;
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn a_power_cut_at_any_step_loses_and_doubles_nothing() {
    let mut cluster = Cluster::start(&["--no-restart"]).await;
    cluster.add_substream("numbers", "{n}", &[]).await;
    let (data, mut count) = (cluster.dir.path().join("data"), 0);
    // Each cut follows one more write of the compactor than the last.
    for step in 1..=6 {
        cluster.ingest(one_to_a_chunk(count..count + 50)).await;
        let large = (count + 50..count + 1100).map(|n| json!({"epoch": PAST + count, "n": n}));
        cluster.ingest(large).await;
        count += 1100;
        cluster.stored_results("numbers").await;
        cluster.stop().await;
        let faults = Faults::new();
        faults.begin_journal(&data);
        cluster.resume_with(&faults.env()).await;

        let store = cluster.store();
        let mut compactor = Running::start(&mut cluster.command(&["cluster", "compact"]));
        let (mut changes, mut seen) = (0, None);
        eventually("it has come so far", async || {
            let mut keys = Vec::new();
            for name in [bucket::BLOCKS, bucket::CATALOG, bucket::EVENTS, bucket::EPOCHS] {
                keys.extend(store.list(name, KeyRange::default()).await.unwrap());
            }
            changes += u64::from(seen.replace(keys.clone()).is_some_and(|before| before != keys));
            (changes >= step || compactor.has_ended()).then_some(())
        })
        .await;
        pause(cluster.up.pid()).await;
        let pids = cluster.pids("");
        pids.iter().for_each(|&pid| signal(pid, Signal::KILL));
        drop(compactor);
        eventually("they are gone", async || (!pids.iter().any(|&it| is_alive(it))).then_some(()))
            .await;
        cluster.up.end(Signal::KILL).await;
        faults.cut_power(&data, step);
        _ = std::fs::remove_file(data.join("cluster.json"));

        cluster.resume().await;
        let all = Vec::from_iter(0..count);
        assert!(numbers(&cluster.order("read").await) == all, "step {step}");
        let results = cluster.order("read --substream=numbers --fallback=report").await;
        assert!(numbers(&results) == all, "step {step}");
    }
    cluster.order("cluster compact").await;
    assert!(numbers(&cluster.order("read").await) == Vec::from_iter(0..count));
}
