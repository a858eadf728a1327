//! A search finds what a plain scan does, wherever the events are stored.

use std::collections::BTreeMap;

use epochring_consumer_lib::{Hit, Search};
use serde_json::{Value, json};

use super::plain_scan::{Event, Generator};
use crate::support::*;

async fn hits_of(search: Search) -> Vec<Hit> {
    let (mut hits, mut all) = (search.hits(), Vec::new());
    while let Some(hit) = hits.next().await {
        all.push(hit.unwrap());
    }
    all
}

/// Compares hits, pages of hits and counts with a scan of what `read` prints, in reverse.
async fn compare(cluster: &Cluster, substream: Option<&str>, queries: std::ops::Range<u64>) {
    let client = cluster.client();
    let selection = substream.map_or(client.events(), |name| client.substream(name));
    let (mut batches, mut epochs, mut events) = (selection.range(..), Vec::new(), Vec::new());
    while let Some(batch) = batches.next().await {
        let batch = batch.unwrap();
        epochs.extend(std::iter::repeat_n(batch.epoch(), batch.len()));
        events.extend(lines_of(&[Ok(batch)]).iter().map(|line| Event::new(line)));
    }
    let (mut generator, mut with_hits) = (Generator::new(&events, queries.start), 0);
    for number in queries.clone() {
        let (text, plain) = generator.query((number % 3) as u8);
        let at = |share: usize| epochs[epochs.len() * share / 8];
        let range = if number % 4 == 3 { at(1)..at(6) } else { 0..u64::MAX };
        let is_hit =
            |(event, epoch): &(&Event, &u64)| range.contains(epoch) && plain.matches(event);
        let expected = Vec::from_iter(events.iter().zip(&epochs).rev().filter(is_hit));
        let search = selection.clone().matching(text.parse().unwrap()).search(range.clone());
        let hits = hits_of(search.clone()).await;
        assert_eq!(hits.len(), expected.len(), "{text}");
        assert!(
            hits.iter().map(Hit::json).eq(expected.iter().map(|(event, _)| &*event.line)),
            "{text}"
        );

        let mut slots = BTreeMap::new();
        expected.iter().for_each(|(_, epoch)| *slots.entry(*epoch - *epoch % 60).or_default() += 1);
        let histogram = search.clone().histogram(Some(60)).await.unwrap();
        assert_eq!(
            (histogram.total.hits, histogram.slots),
            (hits.len() as u64, Vec::from_iter(slots)),
            "{text}"
        );
        if let Some(middle) = hits.get(hits.len() / 3) {
            let page = hits_of(search.before(middle.id().clone()).limit(7)).await;
            assert!(
                page.iter().map(Hit::id).eq(hits[hits.len() / 3 + 1..].iter().take(7).map(Hit::id)),
                "{text}"
            );
            with_hits += 1;
        }
    }
    assert!(2 * with_hits > queries.count());
}

pub async fn hits_are_those_of_a_plain_scan_before_and_after_compaction(backing: Backing) {
    let cluster = backing.up(&[]).await;
    cluster.add_substream("short", "select(.n % 3 == 0) | del(.user)", &[]).await;
    let mut rng = fastrand::Rng::with_seed(3);
    let texts = [
        "Timed out: upstream",
        "timeout of 3.5 s",
        "東京のサーバーが落ちた",
        "数据库error",
        "École élève",
        "GET /a/b.png?x=1",
    ];
    let mut event = |n: u64, epoch: Option<u64>| {
        let mut event = json!({"n": n, "type": (["a", "b"][rng.usize(..9) / 8]), "dc": rng.u8(..2),
            "text": format!("{} id{}", texts[rng.usize(..6)], rng.u32(..3000)),
            "ip": format!("10.0.{}.{}", rng.u8(..4), rng.u8(..50)),
            "user": ([json!(null), json!("bo@example.com"), json!({"name": "Bo", "tags": [n % 7, {"x": 0.5}]})][rng.usize(..3)].clone())});
        epoch.into_iter().for_each(|epoch| event["epoch"] = epoch.into());
        event
    };
    // Live ones, late ones that overlap in time, a chunk with a key of its own, and short epochs.
    cluster.ingest(Vec::from_iter((0..300).map(|n| event(n, None)))).await;
    for part in 0..2 {
        cluster
            .ingest(Vec::from_iter((0..1500).map(|n| event(n, Some(PAST + part + n / 3)))))
            .await;
    }
    cluster.ingest(Vec::from_iter((0..2500).map(|n| event(n, Some(PAST + 250))))).await;
    cluster.ingest(Vec::from_iter((0..9).map(|n| event(n, Some(7 * 10u64.pow(n as u32)))))).await;
    for round in [0, 100] {
        compare(&cluster, None, round..round + 24).await;
        compare(&cluster, Some("short"), round..round + 6).await;
        cluster.order("cluster compact").await;
    }
}

#[tokio::test]
#[ignore = "needs the public data"]
async fn hits_in_the_public_data_are_those_of_a_plain_scan_on_the_ring() {
    compare_on_public_data(Backing::ring().await).await;
}

#[tokio::test]
#[ignore = "needs the public data, and a real store in EPOCHRING_TEST_STORE"]
async fn hits_in_the_public_data_are_those_of_a_plain_scan_on_a_named_store() {
    compare_on_public_data(Backing::named().await).await;
}

async fn compare_on_public_data(backing: Backing) {
    let cluster = backing.up(&[]).await;
    let files = [
        ("access/rootly_apache_combined.log", "--type=access"),
        ("events/wikipedia_edits.ndjson", "--type=wiki --time-field=time"),
        ("events/github_events_2021.ndjson", "--type=github"),
        ("events/usgs_earthquakes.ndjson", "--type=quake --time-field=properties.time"),
    ];
    for (file, flags) in files {
        let path = data(file);
        cluster
            .run(&Vec::from_iter(
                ["import", path.to_str().unwrap()].into_iter().chain(flags.split(' ')),
            ))
            .await
            .lines();
    }
    for round in [0, 100] {
        compare(&cluster, None, round..round + 60).await;
        cluster.order("cluster compact").await;
    }
    let mut counts = BTreeMap::<String, u64>::new();
    for event in cluster.events("wiki").await.iter().filter(|it| it["isRobot"] == true) {
        *counts.entry(event["channel"].to_string()).or_default() += 1;
    }
    let top = cluster.order("search isRobot:true --top=channel --limit=999").await;
    let pair = |line: &String| {
        let top: Value = line.parse().unwrap();
        (top["value"].to_string(), top["count"].as_u64().unwrap())
    };
    assert!(top.iter().map(pair).is_sorted_by_key(|it| std::cmp::Reverse(it.1)));
    assert_eq!(BTreeMap::from_iter(top.iter().map(pair)), counts);
}
