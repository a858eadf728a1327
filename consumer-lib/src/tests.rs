//! Consumers and groups on the in-memory store, with simulated time.

use std::sync::Arc;
use std::time::Duration;

use epochring_blob::{Cell, CellId, Commit, bucket};
use epochring_runtime::clock;
use epochring_store::memory::MemoryStore;
use epochring_store::{Put, Store};

use crate::{Client, Consumer, Cursor, Error, Selection};

const START: u64 = 1_700_000_000;
const CHUNKS: usize = 40;

/// A store with one running relocator.
async fn stream() -> (Arc<MemoryStore>, Selection) {
    clock::simulate(Duration::from_secs(START));
    let (store, (dc, udp, http)) = (Arc::new(MemoryStore::default()), Default::default());
    let cell = Cell { dc, first: START, last: None, udp, http };
    store.put_many(vec![Put::new(bucket::CELLS, "r", cell.encode())]).await.unwrap();
    (store.clone(), Client::with_store(store).events().keys_only())
}

/// Commits a second, and returns the keys of its chunks in order.
async fn commit(store: &MemoryStore, second: u64) -> Vec<String> {
    let keys = Vec::from_iter((0..CHUNKS).map(|n| format!("{second}:1:r:event::{n:02}")));
    let chunks = keys.iter().map(|key| key.parse().unwrap()).collect();
    let commit = Commit { chunks, ..Commit::default() };
    let key = Commit::key(second, &CellId::from_key("r".into()));
    store.put_many(vec![Put::new(bucket::COMMITS, key, commit.encode())]).await.unwrap();
    keys
}

/// The keys that a consumer gets until nothing has come for so many seconds.
async fn drain(consumer: &mut Consumer, seconds: u64) -> Vec<String> {
    let mut keys = Vec::new();
    while let Ok(next) = clock::timeout(Duration::from_secs(seconds), consumer.next()).await {
        keys.extend(next.unwrap().batches.into_iter().map(|it| it.unwrap().key().to_owned()));
    }
    keys.sort();
    keys
}

#[tokio::test(start_paused = true)]
async fn a_consumer_resumes_after_its_commit_and_rides_out_an_outage() {
    let (store, selection) = stream().await;
    let open = async || selection.consume("reader", Cursor::at(START)).await.unwrap();
    let (mut consumer, committed) = (open().await, commit(&store, START).await);
    assert_eq!(drain(&mut consumer, 1).await, committed);
    consumer.commit().await.unwrap();
    let uncommitted = commit(&store, START + 1).await;
    assert_eq!(drain(&mut consumer, 1).await, uncommitted);

    consumer = open().await;
    assert_eq!(drain(&mut consumer, 1).await, uncommitted);
    let missed = commit(&store, START + 2).await;
    store.set_down(true);
    assert!(matches!(consumer.next().await, Err(Error::Unavailable(_))));
    store.set_down(false);
    assert_eq!(drain(&mut consumer, 1).await, missed);
}

#[tokio::test(start_paused = true)]
async fn a_group_splits_the_stream_and_takes_over_from_a_member_that_dies() {
    let (store, selection) = stream().await;
    let join = async |label| selection.join_with_label("@g", label, Cursor::at(START)).await;
    let (mut one, mut two) = (join("one").await.unwrap(), join("two").await.unwrap());
    tokio::join!(drain(&mut one, 5), drain(&mut two, 5));
    assert_eq!((one.shares().len(), two.shares().len()), (16, 16));
    assert_eq!(Vec::from_iter(selection.client.group_labels("@g").await.unwrap()), ["one", "two"]);

    let all = commit(&store, START).await;
    let (of_one, of_two) = tokio::join!(drain(&mut one, 1), drain(&mut two, 1));
    let mut both = [&of_one[..], &of_two].concat();
    both.sort();
    assert!(both == all && !of_one.is_empty() && !of_two.is_empty());

    drop(two);
    assert!(drain(&mut one, 3).await.is_empty(), "the lease of the dead member still runs");
    assert_eq!(drain(&mut one, 10).await, of_two);
}

#[tokio::test(start_paused = true)]
async fn join_and_consume_refuse_the_names_of_infrastructure_groups() {
    let (_, selection) = stream().await;
    assert!(selection.join("@g", Cursor::at(START)).await.is_err());
    assert!(selection.consume("@g", Cursor::at(START)).await.is_err());
}
