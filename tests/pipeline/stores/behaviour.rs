//! What the pipeline relies on of any `Store`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use epochring_blob::{ChunkKey, bucket, manifest};
use epochring_protocol::wire::KEYS_MAX;
use epochring_runtime::clock;
use epochring_store::{KeyRange, Lookup, Put, Store};
use futures_util::future::join_all;

use crate::support::*;

/// A store with nothing else running on it.
struct Bare {
    backing: Backing,
    _nodes: Vec<Node>,
}

impl Bare {
    async fn of(mut backing: Backing) -> Self {
        let nodes = if backing.address.is_none() { ring(3, &[]).await } else { Vec::new() };
        backing.address = backing.address.or_else(|| Some(nodes[0].url.clone()));
        backing.open().prepare().await.unwrap();
        Self { backing, _nodes: nodes }
    }

    /// A client that shares nothing with the others.
    fn client(&self) -> Arc<dyn Store> {
        self.backing.open()
    }
}

fn owned(keys: &[&str]) -> Vec<String> {
    keys.iter().map(|&key| key.into()).collect()
}

async fn values(store: &dyn Store, bucket: &str, keys: &[String]) -> Vec<Option<Vec<u8>>> {
    let data = |lookup: Lookup| match lookup {
        Lookup::Found(value) => Some(value.data.to_vec()),
        Lookup::Missing => None,
        Lookup::Damaged => panic!("a value is damaged"),
    };
    store.get_many(bucket, keys).await.unwrap().into_iter().map(data).collect()
}

async fn put_keys(store: &dyn Store, bucket: &str, keys: &[String], suffix: &str) {
    let put = |key: &String| Put::new(bucket, key, format!("{key}{suffix}"));
    store.put_many(keys.iter().map(put).collect()).await.unwrap();
}

fn range(start: &str, end: &str) -> KeyRange {
    KeyRange { start: start.into(), end: Some(end.into()) }
}

pub async fn values_come_back_as_they_were_last_written(backing: Backing) {
    let bare = Bare::of(backing).await;
    let (writer, reader, before) = (bare.client(), bare.client(), clock::second());
    let mut keys = owned(&["a+b", "a b", "a%2Bb", "a%20b", "a/b", "a&<b>\"'?#", "zoë", "a.", "a:"]);
    keys.extend(crate::support::keys("many-", 40));
    let expected =
        |suffix: &str| Vec::from_iter(keys.iter().map(|it| Some(format!("{it}{suffix}").into())));
    for suffix in ["", " again"] {
        put_keys(&*writer, bucket::REGISTRY, &keys, suffix).await;
        // Many at once and one by one, since a store may go about those differently.
        assert_eq!(values(&*reader, bucket::REGISTRY, &keys).await, expected(suffix));
        assert_eq!(values(&*reader, bucket::REGISTRY, &keys[..9]).await, expected(suffix)[..9]);
    }
    let written = reader.get_many(bucket::REGISTRY, &keys[..1]).await.unwrap()[0].written();
    assert!((before..=clock::second()).contains(&written.unwrap().as_secs()));

    writer.delete_many(bucket::REGISTRY, &[&keys[..8], &owned(&["never"])].concat()).await.unwrap();
    let left = [vec![None; 8], expected(" again").split_off(8)].concat();
    assert_eq!(values(&*reader, bucket::REGISTRY, &keys).await, left);
    assert_eq!(reader.list(bucket::REGISTRY, range("a", "b")).await.unwrap(), ["a:"]);
    put_keys(&*writer, bucket::REGISTRY, &keys[..1], "").await;
    assert_eq!(reader.list(bucket::REGISTRY, range("a", "b")).await.unwrap(), ["a+b", "a:"]);

    // The keys of chunks whose tags are all escapes differ only at their far end.
    let long = [1, 2].map(|n| format!("{PAST}:{0}:cell:{0}:{0}:{n}", "%C3%AB".repeat(64)));
    let chunks = [vec![0xff; 500_000], b"\r\n--\0".to_vec()];
    let puts = long.iter().zip(&chunks).map(|(key, it)| Put::new(bucket::EVENTS, key, it.clone()));
    writer.put_many(puts.chain([Put::new(bucket::MEMBERS, "empty", "")]).collect()).await.unwrap();
    assert!(values(&*reader, bucket::EVENTS, &long).await == chunks.map(Some));
    assert_eq!(
        values(&*reader, bucket::MEMBERS, &owned(&["empty", "no"])).await,
        [Some(vec![]), None]
    );
}

pub async fn keys_list_in_order_by_range_and_by_page(backing: Backing) {
    let bare = Bare::of(backing).await;
    let (writer, reader) = (bare.client(), bare.client());
    let seconds = (0..520).map(|n| PAST + n).chain([5, 804_571_201, 170_000_001, 2 * PAST]);
    let commits =
        sorted(seconds.flat_map(|second| ["a", "a-b"].map(|cell| format!("{second}:{cell}"))));
    put_keys(&*writer, bucket::COMMITS, &commits, "").await;
    let first = reader.list_page(bucket::COMMITS, &KeyRange::default()).await.unwrap();
    assert!(first == commits[..KEYS_MAX]);

    let points = ["g:1", "g.x:2"].map(|id| [0, 99, 100, PAST].map(|it| format!("{id}:{it:013}")));
    let points = sorted(points.concat());
    put_keys(&*writer, bucket::GRAPH_SECONDS, &points, "").await;
    let dcs = ["a", "a-b", "a.b", "a%20", "ab"];
    let chunks = [PAST, PAST + 1, 5].map(|second| dcs.map(|dc| format!("{second}:{dc}:c:t::0")));
    let chunks = Vec::from_iter(chunks.concat().iter().map(|key| key.parse::<ChunkKey>().unwrap()));
    writer.add_to_manifests(&chunks).await.unwrap();
    let manifests = sorted(chunks.iter().map(manifest::key_for));

    let mut rng = fastrand::Rng::with_seed(1);
    for (name, keys) in
        [(bucket::COMMITS, commits), (bucket::GRAPH_SECONDS, points), (bucket::EPOCHS, manifests)]
    {
        let mut bound = || {
            let key = rng.choice(&keys).unwrap();
            let part = &key[..key.len().min(rng.usize(1..2 * key.len()))];
            format!("{part}{}", rng.choice(["", "", "\u{1}", ".", ";"]).unwrap())
        };
        let random = Vec::from_iter(
            (0..25).map(|_| sorted([bound(), bound()])).map(|it| range(&it[0], &it[1])),
        );
        for range in random.into_iter().chain([KeyRange::default(), range("b", "a")]) {
            let expected = Vec::from_iter(keys.iter().filter(|key| range.contains(key)).cloned());
            assert!(
                reader.list(name, range.clone()).await.unwrap() == expected,
                "{name} {range:?}"
            );
        }
    }
    assert_eq!(reader.list(bucket::CELLS, KeyRange::default()).await.unwrap(), [""; 0]);
}

pub async fn a_manifest_is_the_union_of_what_racing_writers_add(backing: Backing) {
    let bare = Bare::of(backing).await;
    let chunk = |writer, n| format!("{PAST}:1:cell-{writer}:t::{n}").parse::<ChunkKey>().unwrap();
    let write = async |writer| {
        let store = bare.client();
        for n in 0..20 {
            // As a retry does, it adds one of them again.
            store.add_to_manifests(&[chunk(writer, n / 2), chunk(writer, n)]).await.unwrap();
            put_keys(&*store, bucket::MEMBERS, &[format!("{writer}-{n}")], "").await;
        }
    };
    join_all((0..6).map(write)).await;

    let (reader, keys) = (bare.client(), [format!("{PAST}-1"), format!("{PAST}-11")]);
    let [Some(stored), None] = &values(&*reader, bucket::EPOCHS, &keys).await[..] else { panic!() };
    let listed = manifest::chunk_keys(&keys[0], stored).unwrap();
    let expected = (0..6).flat_map(|writer| (0..20).map(move |n| chunk(writer, n).to_string()));
    assert_eq!(sorted(listed.iter().map(ChunkKey::to_string)), sorted(expected));
    assert_eq!(reader.list(bucket::EPOCHS, KeyRange::default()).await.unwrap(), keys[..1]);
    assert_eq!(reader.list(bucket::MEMBERS, KeyRange::default()).await.unwrap().len(), 120);
    assert_eq!(reader.watermark().await.unwrap().listings, 0);
    assert!(reader.put_many(vec![Put::new(bucket::EPOCHS, &keys[0], "no entry")]).await.is_err());
}

pub async fn a_wait_ends_with_a_write_or_else_with_its_time(backing: Backing) {
    let bare = Bare::of(backing).await;
    let (store, keys) = (bare.client(), owned(&["5:dead", "5:alive"]));
    put_keys(&*store, bucket::COMMITS, &owned(&["4:alive"]), "").await;
    for keys in [&keys[..], &[]] {
        let (started, limit) = (Instant::now(), Duration::from_millis(200));
        within_timeout(store.wait_for_any(bucket::COMMITS, keys, limit)).await.unwrap();
        assert!(started.elapsed() >= limit);
    }
    let (wait, writer) = (store.wait_for_any(bucket::COMMITS, &keys, 2 * TIMEOUT), bare.client());
    let write = put_keys(&*writer, bucket::COMMITS, &keys[1..], "");
    within_timeout(async { tokio::join!(wait, write) }).await.0.unwrap();
}
