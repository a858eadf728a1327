//! Compaction changes nothing that a reader sees, on any store.

use epochring_blob::bucket;
use epochring_consumer_lib::Cursor;
use epochring_store::{KeyRange, Lookup};
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

/// Live and late events in packs, and a chunk too large for a pack.
async fn fill(cluster: &Cluster) {
    cluster.ingest(generated(90)).await;
    cluster.ingest(one_to_a_chunk(100..400)).await;
    cluster.ingest((1000..3000).map(|n| json!({"epoch": PAST + 150, "n": n}))).await;
}

async fn all_that_is_read(cluster: &Cluster) -> [Vec<String>; 5] {
    [
        cluster.order("read").await,
        cluster.order("read --type=view").await,
        cluster.order(&format!("read --from={} --until={}", PAST + 149, PAST + 152)).await,
        cluster.order("run --per=chunk --jq=[$epoch,$type,length]").await,
        cluster.stored_results("numbers").await,
    ]
}

pub async fn reads_results_and_cursors_are_the_same_afterwards(backing: Backing) {
    let mut cluster = backing.up(&[]).await;
    cluster.add_substream("numbers", "{n}", &[]).await;
    cluster.order("cursor add early").await;
    fill(&cluster).await;
    cluster.next_seal().await;
    let middle = Cursor::now();
    fill(&cluster).await;
    let before = all_that_is_read(&cluster).await;
    assert_eq!((before[0].len(), numbers(&before[0])), (2 * 2390, numbers(&before[4])));

    cluster.order("cluster compact").await;
    let store = cluster.store();
    assert_eq!(store.list(bucket::EPOCHS, KeyRange::default()).await.unwrap(), [""; 0]);
    let mut batches = cluster.client().events().range(PAST + 150..=PAST + 150);
    while let Some(batch) = batches.next().await {
        let key = [batch.unwrap().key().to_owned()];
        for name in [bucket::EVENTS, &bucket::substream("numbers")] {
            assert!(matches!(store.get_many(name, &key).await.unwrap()[..], [Lookup::Missing]));
        }
    }
    assert!(store.list(bucket::CATALOG, KeyRange::default()).await.unwrap().len() <= 10);
    cluster.stop().await;
    cluster.resume().await;
    assert!(all_that_is_read(&cluster).await == before);

    let mut tail = Running::start(&mut cluster.command(&["tail", "--cursor=early"]));
    let mut followed = Vec::new();
    while followed.len() < before[0].len() {
        followed.push(tail.line().await);
    }
    assert!(tail.end(Signal::TERM).await.success());
    let (mut follower, mut rest) = (cluster.client().events().follow(middle), Vec::new());
    while rest.len() < 2390 {
        rest.extend(lines_of(&within_timeout(follower.next()).await.unwrap().batches));
    }
    assert!(followed[2390..] == rest && sorted(followed) == sorted(before[0].clone()));

    cluster.add_substream("later", "{n}", &[]).await;
    cluster.order("substream backfill later").await;
    assert!(cluster.stored_results("later").await == before[4]);
}

pub async fn two_compactors_and_a_reader_lose_and_double_nothing(backing: Backing) {
    let cluster = backing.up(&[]).await;
    cluster.add_substream("numbers", "{n}", &[]).await;
    for _ in 0..2 {
        fill(&cluster).await;
        let before = all_that_is_read(&cluster).await;
        let mut range = cluster.client().events().range(..);
        let mut read = vec![Ok(range.next().await.unwrap().unwrap())];
        let compact = async || cluster.order("cluster compact").await;
        let compacted = async { tokio::join!(compact(), compact()) };
        let reading = async {
            loop {
                assert!(cluster.order("read").await == before[0]);
            }
        };
        tokio::select! { _ = compacted => {}, () = reading => {} }
        while let Some(batch) = range.next().await {
            read.push(Ok(batch.unwrap()));
        }
        assert!(lines_of(&read) == before[0] && all_that_is_read(&cluster).await == before);
    }
}
