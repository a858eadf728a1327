//! Riak through rolling restarts, wrong clocks and many writers.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use epochring_blob::bucket;
use epochring_store::{KeyRange, Lookup, Put, Store};
use futures_util::future::try_join_all;

use crate::support::*;

async fn prepared() -> (Arc<Mutex<Riak>>, Arc<dyn Store>, Backing) {
    let (riak, backing) = Riak::start().await;
    let store = backing.open();
    store.prepare().await.unwrap();
    (riak, store, backing)
}

async fn value(store: &dyn Store, bucket: &str, key: &str) -> String {
    match store.get_many(bucket, &[key.into()]).await.unwrap().remove(0) {
        Lookup::Found(value) => String::from_utf8(value.data.into()).unwrap(),
        other => panic!("{bucket}/{key}: {other:?}"),
    }
}

#[tokio::test]
async fn a_manifest_that_only_one_replica_has_is_found() {
    let (riak, store, _backing) = prepared().await;
    store.add_to_manifests(&[format!("{PAST}:1:c:t::0").parse().unwrap()]).await.unwrap();
    riak.lock().unwrap().has_single_copies = true;
    let key = format!("{PAST}-1");
    assert_eq!(value(&*store, bucket::EPOCHS, &key).await, "1:c:t::0");
    assert_eq!(store.list(bucket::EPOCHS, KeyRange::default()).await.unwrap(), [key]);
}

#[tokio::test]
async fn an_overwrite_through_a_node_whose_clock_is_behind_wins() {
    let (riak, store, _backing) = prepared().await;
    riak.lock().unwrap().clock_is_behind = true;
    for bucket in [bucket::REGISTRY, bucket::CELLS, "substream-s"] {
        for data in ["old", "new"] {
            store.put_many(vec![Put::new(bucket, "key", data)]).await.unwrap();
        }
        assert_eq!(value(&*store, bucket, "key").await, "new");
    }
}

#[tokio::test]
async fn a_node_that_is_starting_is_waited_for() {
    let (riak, store, backing) = prepared().await;
    store.put_many(vec![Put::new(bucket::REGISTRY, "key", "value")]).await.unwrap();
    let restart =
        || riak.lock().unwrap().starts_until = Some(Instant::now() + Duration::from_millis(500));
    restart();
    assert_eq!(value(&*store, bucket::REGISTRY, "key").await, "value");
    restart();
    backing.open().prepare().await.unwrap();
}

#[tokio::test]
async fn many_tasks_of_many_processes_that_edit_one_set_leave_few_siblings() {
    let (riak, store, backing) = prepared().await;
    let stores = Vec::from_iter((0..8).map(|_| backing.open()));
    let put =
        |n: usize| stores[n % 8].put_many(vec![Put::new(bucket::FIELDS, format!("{n:09}"), "x")]);
    try_join_all((0..256).map(put)).await.unwrap();
    assert_eq!(store.list(bucket::FIELDS, KeyRange::default()).await.unwrap().len(), 256);
    assert!(riak.lock().unwrap().siblings_max <= 8);
}

#[tokio::test]
async fn a_cluster_too_small_to_lose_a_node_is_named_as_the_cause() {
    let (riak, store, _backing) = prepared().await;
    riak.lock().unwrap().one_of_three_is_down = true;
    let error = store.get_many(bucket::REGISTRY, &keys("k", 200)).await.unwrap_err();
    assert!(error.is_transient() && error.to_string().contains("on a small cluster"), "{error}");
}
