//! Three copies on three nodes, any of which coordinates.

use futures_util::future::join_all;
use reqwest::Method;
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

fn find(haystack: &[u8], needle: &[u8]) -> Option<usize> {
    memchr::memmem::find(haystack, needle)
}

#[tokio::test]
async fn on_five_nodes_a_chunk_has_three_copies_and_is_decoded_once_on_its_own_node() {
    let cluster = Cluster::start(&["--nodes=5"]).await;
    for number in 0..10 {
        cluster.add_substream(&format!("s{number}"), &format!(".n + {number}"), &[]).await;
    }
    cluster.ingest(one_to_a_loose_chunk(0..80)).await;

    // Before any consumer reads, every read of a chunk is a companion's.
    let nodes = eventually("all results are stored", async || {
        let status = cluster.run(&["cluster", "status", "--json"]).await.json();
        let nodes = status["nodes"].as_array().unwrap().clone();
        let stored: u64 = nodes
            .iter()
            .map(|node| node["companion"]["results_stored"].as_u64().unwrap_or(0))
            .sum();
        (stored == 800).then_some(nodes)
    })
    .await;
    let mut decoded = 0;
    for report in &nodes {
        let (node, companion) = (&report["node"], &report["companion"]);
        assert_eq!(node["chunks_read_remotely"], 0);
        assert_eq!(node["chunks_read_locally"], companion["chunks_announced"]);
        assert_eq!(node["chunks_read_locally"], companion["chunks_decoded"]);
        assert_ne!(companion["chunks_decoded"], 0);
        decoded += companion["chunks_decoded"].as_u64().unwrap();
    }
    assert_eq!((nodes.len(), decoded), (5, 80));
    assert_eq!(cluster.stored_results("s7").await, Vec::from_iter((7..87).map(|n| n.to_string())));

    let disks: Vec<_> = (0..5).map(|node| cluster.folder(node).bytes()).collect();
    let (mut batches, mut chunks) = (cluster.client().events().range(..), 0);
    while let Some(batch) = batches.next().await {
        let chunk = cluster.get(chunks % 5, "events", batch.unwrap().key()).await.1;
        assert_eq!(disks.iter().filter(|disk| find(disk, &chunk).is_some()).count(), 3);
        chunks += 1;
    }
    assert_eq!(chunks, 80);
}

#[tokio::test]
async fn with_one_node_killed_consumers_get_the_same_and_writes_go_on() {
    let cluster = Cluster::start(&["--nodes=5", "--no-restart"]).await;
    cluster.add_substream("numbers", ".n", &[]).await;
    let events: Vec<_> = (0..100).map(|n| format!(r#"{{"epoch":{},"n":{n}}}"#, PAST + n)).collect();
    let numbers = Vec::from_iter((0..100).map(|n| n.to_string()));
    cluster.relocator.store(&events[..50]).await;
    assert_eq!(cluster.stored_results("numbers").await, numbers[..50]);

    // The first node, which clients and the relocator have been using.
    cluster.kill(&cluster.pids("node")[..1]).await;
    assert_eq!(cluster.stored_results("numbers").await, numbers[..50]);
    cluster.relocator.store(&events[50..]).await;
    assert_eq!(cluster.run(&["read"]).await.lines(), events);
    assert_eq!(
        cluster.stored_results("numbers").await,
        numbers,
        "the next owner's companion steps in"
    );
    assert!(cluster.run(&["cluster", "status"]).await.stdout.contains("4 of 5 nodes up"));
}

#[tokio::test]
async fn with_too_few_nodes_nothing_is_acknowledged_or_called_missing() {
    let cluster = Cluster::start(&["--no-restart"]).await;
    let key = cluster.put_chunk(PAST, 0, chunk_of(PAST, &json!({}))).await;
    cluster.kill(&cluster.pids("node")[1..]).await;
    assert_eq!(cluster.put(0, "b", "k", "v").await, 503);
    assert_eq!(cluster.get(0, "events", "absent").await.0, 503);
    assert_eq!(cluster.get(0, "epochs", &format!("{PAST}-1")).await.0, 503);
    assert_eq!(cluster.get(0, "events", &key).await.0, 200, "one copy of a chunk is enough");
    let read = cluster.run(&["read"]).await;
    assert!(read.complaint().contains("for a listing to be sure; node-"), "{read:?}");
}

#[tokio::test]
async fn a_node_that_was_away_does_not_hide_what_it_missed() {
    let mut cluster = Cluster::start(&["--no-restart"]).await;
    cluster.put_chunk(PAST, 0, chunk_of(PAST, &json!({"n": 0}))).await;
    cluster.put(0, "b", "k", "old").await;
    cluster.kill(&cluster.pids("node")[2..]).await;
    cluster.put_chunk(PAST, 1, chunk_of(PAST, &json!({"n": 1}))).await;
    cluster.put(0, "b", "k", "new").await;
    cluster.stop().await;
    cluster.resume().await;

    assert_eq!(cluster.get(2, "b", "k").await.1, b"new");
    let through_it = cluster.run(&["read", "--cluster", cluster.node_url(2)]).await;
    assert_eq!(through_it.lines(), [r#"{"n":0}"#, r#"{"n":1}"#]);
}

#[tokio::test]
async fn a_hung_node_is_passed_over_and_taken_back() {
    let cluster = Cluster::start(&[]).await;
    let pid = cluster.pids("node")[2];
    let suspects = async || status(cluster.node_url(0)).await.unwrap()["suspects"].clone();
    pause(pid).await;
    assert_eq!(cluster.put(0, "b", "k", "v").await, 204);
    assert!(suspects().await.as_array().unwrap().contains(&json!("node-3")));
    assert_eq!(cluster.get(0, "b", "k").await.1, b"v");
    signal(pid, Signal::CONT);
    eventually("it is trusted again", async || (suspects().await == json!([])).then_some(())).await;
}

#[tokio::test]
async fn riaks_object_routes_work_through_any_node() {
    let cluster = Cluster::start(&["--nodes=4"]).await;
    let ping = http().get(format!("{}/ping", cluster.node_url(3))).send().await.unwrap();
    assert_eq!(ping.text().await.unwrap(), "OK");
    assert_eq!(
        cluster.get(1, "b", "k").await,
        (reqwest::StatusCode::NOT_FOUND, b"not found\n".into())
    );

    let put = |key| http().put(cluster.object_url(0, "b", key)).body("one");
    assert_eq!(put("k").send().await.unwrap().status(), 400);
    assert_eq!(put("k").header("content-type", "junk").send().await.unwrap().status(), 415);
    assert_eq!(
        put("a+b%2Fc").header("content-type", "text/x-own").send().await.unwrap().status(),
        204
    );
    for node in 0..4 {
        let response = http().get(cluster.object_url(node, "b", "a%20b%2fc")).send().await.unwrap();
        assert_eq!(response.headers()["content-type"], "text/x-own");
        assert_eq!(response.text().await.unwrap(), "one");
    }
    assert_eq!(cluster.put(2, "b", "a+b%2Fc", "").await, 204);
    assert_eq!(cluster.get(1, "b", "a+b%2Fc").await, (reqwest::StatusCode::OK, Vec::new()));
    for key in ["%00", "%FF"] {
        assert_eq!(cluster.put(0, "b", key, "v").await, 400);
    }
}

#[tokio::test]
async fn racing_additions_to_a_manifest_are_all_kept() {
    let cluster = Cluster::start(&[]).await;
    let (key, entries) = (format!("{PAST}-1"), Vec::from_iter((0..60).map(|n| format!("t::{n}"))));
    let add =
        |n: usize| cluster.put(n % 3, "epochs", &key, format!("{}|{}\n", entries[n], entries[0]));
    assert!(join_all((0..60).map(add)).await.iter().all(|status| *status == 204));
    assert_eq!(cluster.put(0, "epochs", &key, "not an entry").await, 400);
    let manifest = String::from_utf8(cluster.get(1, "epochs", &key).await.1).unwrap();
    assert_eq!(sorted(manifest.split('|')), sorted(entries.iter().map(String::as_str)));
}

#[tokio::test]
async fn a_damaged_chunk_is_an_error_that_names_its_second_and_the_rest_is_read() {
    let cluster = Cluster::start(&[]).await;
    cluster.add_substream("all", ".", &[]).await;
    let chunks: Vec<_> = (0..4).map(|n| chunk_of(PAST + n / 2, &json!({"n": n}))).collect();
    let mut altered = chunks[1].clone();
    altered[50] ^= 1;
    for (number, chunk) in [&chunks[0], &altered, &chunks[2], &chunks[3]].into_iter().enumerate() {
        cluster.put_chunk(PAST + number as u64 / 2, number, chunk.clone()).await;
    }
    let [first, second] =
        [0, 1].map(|n| format!("a chunk of type \"manual\" in second {}", PAST + n));
    let results = cluster.run(&["read", "--substream=all"]).await;
    assert!(
        results.complaint().contains(&first) && results.stdout.lines().count() == 3,
        "{results:?}"
    );

    // One good copy is enough, and none is not.
    (0..2).for_each(|node| cluster.folder(node).rot(&chunks[0]));
    (0..3).for_each(|node| cluster.folder(node).rot(&chunks[2]));
    let read = cluster.run(&["read"]).await;
    assert_eq!(read.stdout, "{\"n\":0}\n{\"n\":3}\n");
    let advice = "its events are left out, so check `epochring cluster status`";
    let expected = format!(
        "cannot read {first}: it is damaged: its checksum does not match; {advice}\n\
         cannot read {second}: it is damaged: no copy passes its checksum; {advice}\n\
         epochring: the output has 2 gaps"
    );
    assert_eq!(read.complaint(), expected);
}

#[tokio::test]
async fn the_pipelines_own_buckets_refuse_what_would_mislead_readers() {
    let cluster = Cluster::single().await;
    let manifest = format!("{PAST}-1");
    assert_eq!(cluster.put(0, "epochs", &manifest, format!("t::{}", "9".repeat(5000))).await, 400);
    assert_eq!(cluster.put(0, "epochs", &manifest, "t::0|".repeat(20_000)).await, 413);
    assert_eq!(cluster.put(0, "cells", "c", "junk").await, 400);

    let cell =
        |last| json!({"format": 1, "dc": "1", "first": 1, "last": last, "udp": "", "http": ""});
    for last in [None, Some(2), None] {
        assert_eq!(cluster.put(0, "cells", "c", cell(last).to_string()).await, 204);
    }
    assert_eq!(cluster.get(0, "cells", "c").await.1, cell(Some(2)).to_string().as_bytes());

    // That cell is closed and its commit records are nowhere, which a follower must be told.
    let mut follower = cluster.client().events().follow(epochring_consumer_lib::Cursor::at(0));
    for key in ["1:c", "2:c"] {
        let batches = within_timeout(follower.next()).await.unwrap().batches;
        assert!(matches!(&batches[..], [Err(gap)] if gap.key() == key), "{batches:?}");
    }
}

#[tokio::test]
async fn a_call_from_a_release_with_another_protocol_is_refused_with_the_upgrade_step() {
    let node = Node::started("a", &[]).await;
    // Release 0.1 sends no number, and a later release sends a higher one.
    let old = node.request(Method::POST, "/v1/replica/heartbeat");
    let new = node.request(Method::POST, "/v1/batch/put").header("x-epochring-protocol", "99");
    for (request, protocols) in [(old, "protocols 1 and 3"), (new, "protocols 2 and 99")] {
        let answer = request.send().await.unwrap();
        assert_eq!(answer.status(), 503, "callers keep their data and try again");
        let text = answer.text().await.unwrap();
        assert!(text.contains(protocols) && text.contains("upgrade the older one"), "{text}");
    }
}
