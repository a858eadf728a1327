//! External stores that fail, and companions that die while they follow one.

use std::time::Duration;

use axum::http::Method;
use epochring_blob::bucket;
use epochring_consumer_lib::{Client, Cursor, Error};
use epochring_store::{KeyRange, Lookup, Retention};
use rustix::process::Signal;
use serde_json::Value;

use crate::support::*;

/// Every event up to the `count`th, as one follower gets them.
async fn follow(client: Client, start: Cursor, count: usize) -> Vec<u64> {
    let (mut follower, mut lines) = (client.events().follow(start), Vec::new());
    while lines.len() < count {
        match within_timeout(follower.next()).await {
            Err(Error::Unavailable(_)) => {}
            second => lines.extend(lines_of(&second.unwrap().batches)),
        }
    }
    numbers(&lines)
}

async fn each_event_is_stored_once(backing: Backing) {
    let (cluster, start, front) =
        (backing.up(&[]).await, Cursor::now(), backing.front.as_ref().unwrap());
    cluster.add_substream("s", "{n}", &[]).await;
    let (mut rng, mut is_first) = (fastrand::Rng::with_seed(5), true);
    front.fail(move |request| {
        let is_manifest = request.method == Method::PUT && request.path.contains("/epochs/");
        let faults = [Fault::Throttled, Fault::Broken, Fault::StoredButFailed, Fault::StoredButCut];
        match is_manifest && std::mem::take(&mut is_first) {
            true => Some(Fault::StoredButSilent),
            false => faults.get(rng.usize(..16)).copied(),
        }
    });
    let following = tokio::spawn(follow(cluster.client(), start, 150));
    cluster.ingest([one_to_a_loose_chunk(0..40), one_to_a_chunk(40..100)].concat()).await;

    // For longer than a client retries, so that the relocator sends its whole batch again.
    front.fail(|request| request.path.contains("/commits/").then_some(Fault::StoredButFailed));
    cluster.relocator.send(&one_to_a_chunk(100..150)).await;
    cluster.relocator.until("it has given up once", |it| it.clusters[0].error.is_some()).await;
    front.fail(|_| None);
    let books = cluster.relocator.settled(150).await;

    let all = Vec::from_iter(0..150);
    assert_eq!((books.stored, front.faults().len()), (150, 5));
    assert_eq!(following.await.unwrap(), all);
    assert_eq!(numbers(&cluster.order("read").await), all);
    assert_eq!(numbers(&cluster.order("read --substream=s").await), all);
}

#[tokio::test]
async fn each_event_is_stored_once_whatever_s3_answers() {
    each_event_is_stored_once(Backing::s3().await).await;
}

#[tokio::test]
async fn each_event_is_stored_once_whatever_riak_answers() {
    each_event_is_stored_once(Backing::riak().await).await;
}

#[tokio::test]
async fn a_riak_node_that_is_down_is_passed_over_and_siblings_do_not_pile_up() {
    let ((riak, mut backing), down) = (Riak::start().await, Port::reserve());
    backing.address = Some(format!("{},{}/ours", backing.address(), down.address));
    backing.open().prepare().await.unwrap();
    let write = async |writer: u8| {
        let store = backing.open();
        for n in 0..40 {
            let chunk = format!("{PAST}:1:c{writer}:t::{n}").parse().unwrap();
            store.add_to_manifests(&[chunk]).await.unwrap();
        }
    };
    futures_util::future::join_all((0..4).map(write)).await;
    let keys = backing.open().list(bucket::EPOCHS, KeyRange::default()).await.unwrap();
    let found = backing.open().get_many(bucket::EPOCHS, &keys).await.unwrap();
    assert!(
        matches!(&found[..], [Lookup::Found(it)] if it.data.split(|&b| b == b'|').count() == 160)
    );
    let riak = riak.lock().unwrap();
    assert!((2..=4).contains(&riak.siblings_max) && riak.keys("ours.epochs") == keys);
}

#[tokio::test]
async fn riaks_empty_fallback_nodes_are_not_taken_for_an_empty_store() {
    let (riak, backing) = Riak::start().await;
    let (store, keys) = (backing.open(), ["cursor:c".to_owned(), format!("{PAST}-1")]);
    store.prepare().await.unwrap();
    store.client_expiry().unwrap().set_retention(Retention::FOREVER).await.unwrap();
    riak.lock().unwrap().owners_are_down = true;
    let starting = backing.open();
    let (prepared, cursor, manifest) = tokio::join!(
        starting.prepare(),
        store.get_many(bucket::REGISTRY, &keys[..1]),
        store.get_many(bucket::EPOCHS, &keys[1..]),
    );
    let errors = [prepared.unwrap_err(), cursor.unwrap_err(), manifest.unwrap_err()];
    assert!(errors.iter().all(|error| error.is_transient()), "{errors:?}");
    riak.lock().unwrap().owners_are_down = false;
    assert_eq!(starting.client_expiry().unwrap().retention().await.unwrap(), Retention::FOREVER);
}

#[tokio::test]
async fn the_sweep_leaves_what_others_put_into_our_folders() {
    let (s3, backing) = S3::start().await;
    let cluster = backing.up(&["--retention=1s"]).await;
    let theirs =
        ["events/type=a/1.parquet", "events/_log/1.json", "imports/a.csv", "cells/a", "epochs/1/a"];
    let theirs = theirs.map(|name| format!("some/prefix/{name}"));
    theirs.iter().for_each(|name| s3.lock().unwrap().insert(name, "x".into(), Default::default()));
    // Each round takes a sweep that is later than the one that the round before saw.
    for _ in 0..2 {
        cluster.ingest(one_to_a_chunk(0..1)).await;
        let has_chunk =
            || s3.lock().unwrap().objects.keys().any(|it| it.contains("/event-blocks/"));
        eventually("the chunk is swept", async || (!has_chunk()).then_some(())).await;
    }
    assert!(theirs.iter().all(|name| s3.lock().unwrap().objects.contains_key(name)));
}

#[tokio::test]
async fn a_relocator_deletes_what_has_expired_if_no_companion_runs() {
    let (s3, backing) = S3::start().await;
    let cluster = backing.up(&["--retention=2s", "--no-restart"]).await;
    cluster.kill(&cluster.pids("companion")).await;
    let has_pack = || s3.lock().unwrap().objects.keys().any(|it| it.contains("/event-blocks/"));
    let stored = eventually("the pack is stored", async || has_pack().then_some(()));
    tokio::join!(cluster.ingest(one_to_a_chunk(0..1)), stored);
    eventually("the pack is swept", async || (!has_pack()).then_some(())).await;
}

#[tokio::test]
async fn companions_share_the_chunks_and_take_over_those_of_one_that_dies() {
    let backing = Backing::s3().await;
    let (cluster, port) = (backing.up(&["--no-restart"]).await, Port::reserve());
    let flags =
        ["companion", "--store", backing.address(), "--listen", &port.address, "--log=error"];
    let mut second =
        Running::start(cluster.command(&flags).arg("--stop-with-stdin").envs(GENEROUS_LIMITS));
    let companions = async |shares: &[u64]| {
        eventually("they have their shares", async || {
            tokio::time::sleep(Duration::from_millis(100)).await;
            let status = cluster.run(&["cluster", "status", "--json"]).await.json();
            let all =
                status["store"]["companions"].as_array()?.iter().map(|it| it["companion"].clone());
            let up = Vec::from_iter(all.filter(|it| it["state"] == "up"));
            up.iter().map(|it| &it["shares"]).eq(shares).then_some(up)
        })
        .await
    };
    cluster.add_substream("s", "{n}", &[]).await;
    companions(&[16, 16]).await;
    cluster.ingest(one_to_a_loose_chunk(0..100)).await;
    assert_eq!(cluster.stored_results("s").await.len(), 100);
    let count = |it: &Value| it["chunks_read"].as_u64().unwrap();
    let read = Vec::from_iter(companions(&[16, 16]).await.iter().map(count));
    assert!(read[0] + read[1] == 100 && read[0].min(read[1]) > 20, "{read:?}");

    second.end(Signal::KILL).await;
    cluster.ingest(one_to_a_chunk(100..200)).await;
    assert_eq!(numbers(&cluster.stored_results("s").await), Vec::from_iter(0..200));
    assert_eq!(companions(&[32]).await[0]["sweeps"], true);
}

#[tokio::test]
async fn one_relocator_writes_to_a_ring_and_to_s3_and_a_cursor_is_good_on_both() {
    let (node, backing, home) =
        (Node::started("n", &[]).await, Backing::s3().await, tempfile::tempdir().unwrap());
    let (start, flag) = (Cursor::now(), format!("--mirror=cloud={}", backing.address()));
    let (_process, relocator) =
        Relocator::start_with(&home.path().join("r"), &node.url, &[&flag], &backing.env()).await;
    let front = backing.front.as_ref().unwrap();
    front.fail(|_| Some(Fault::Throttled));
    relocator.store(&one_to_a_chunk(0..10)).await;
    let mut on_ring = Client::new(&node.url).unwrap().events().follow(start.clone());
    let mut seen = 0;
    while seen < 10 {
        seen += within_timeout(on_ring.next()).await.unwrap().batches.len();
    }
    assert_eq!(relocator.status().await.clusters[1].waiting, 10);

    front.fail(|_| None);
    relocator.store(&one_to_a_chunk(10..20)).await;
    let on_s3 = || Client::with_store(backing.open());
    assert_eq!(follow(on_s3(), start, 20).await, Vec::from_iter(0..20));
    assert_eq!(follow(on_s3(), on_ring.cursor().clone(), 10).await, Vec::from_iter(10..20));
}
