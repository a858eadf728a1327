//! An index makes a lookup read few chunks, and never changes an answer.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::asking::requests;
use crate::support::*;

const SMALL_SEGMENTS: [(&str, &str); 1] = [("EPOCHRING_NODE_SEGMENT_SIZE", "16KiB")];

/// The files of a node's indexes.
fn runs(cluster: &Cluster, node: usize) -> Vec<PathBuf> {
    let list = |dir: PathBuf| fs::read_dir(dir).into_iter().flatten().flatten().map(|it| it.path());
    list(cluster.folder(node).0.join("search")).flat_map(list).flat_map(list).collect()
}

/// The answer, once the server has heard of the index and uses it.
pub async fn by_index(cluster: &Cluster, name: &str, query: &str) -> Value {
    eventually(&format!("{query} uses {name}"), async || {
        Some(cluster.answer(query).await).filter(|it| it["stats"]["indexes"] == json!([name]))
    })
    .await
}

/// Stores each so many events as a pack. Those stay apart, since no companion is left to merge them.
async fn in_packs(cluster: &Cluster, events: &[impl ToString], per_pack: usize) {
    cluster.kill(&cluster.pids("companion")).await;
    for some in events.chunks(per_pack) {
        cluster.ingest(some.iter().map(ToString::to_string)).await;
    }
}

#[tokio::test]
async fn lookups_give_the_rows_of_a_scan_from_fewer_chunks() {
    let mut cluster = Cluster::start_with(&["--no-restart"], &SMALL_SEGMENTS).await;
    let events = requests(300, 3);
    in_packs(&cluster, &events[..600], 90).await;
    cluster.ingest([json!({"type": "other", "n": 77}), json!({"type": "web", "status": 1})]).await;
    // A pack has thirty chunks. The two above share a row group, which so has the key 77 too.
    cluster.order("index add ids --type web --fields n --backfill").await;
    cluster.order("index add trio --type web --fields host,agent.is_bot,at --backfill").await;
    in_packs(&cluster, &events[600..], 90).await;

    let lookups = [
        ("ids", "n = 77", 31),
        ("ids", "n IN (1, 850, 5000)", 60),
        ("ids", "n > 20 AND n <= 26 AND status <> 404", 30),
        ("ids", "n = 77 AND epoch > 1700000100", 1),
        ("trio", "host = 'host-3' AND agent.is_bot AND at BETWEEN 1700000190 AND 1700000230", 80),
        ("trio", "host IN ('host-1', 'host-10') AND NOT agent.is_bot AND at > 1700000290", 10),
        ("trio", "host = 'host-1'", 300),
    ];
    let compare = async |cluster: &Cluster| {
        for (index, filter, chunks_max) in lookups {
            let query = format!("SELECT * FROM events WHERE type = 'web' AND {filter}");
            let found = by_index(cluster, index, &query).await;
            // `coalesce` hides the condition from the indexes.
            let hidden = format!(
                "SELECT * FROM events WHERE type = 'web' AND coalesce({filter}, random() > 1) ORDER BY n"
            );
            let scanned = cluster.answer(&hidden).await;
            assert_eq!(scanned["stats"]["indexes"], json!([]));
            assert_eq!(found["columns"], scanned["columns"], "{filter}");
            assert_eq!(found["rows"], scanned["rows"], "{filter}");
            let chunks = found["stats"]["chunks_read"].as_u64().unwrap();
            assert!(chunks <= chunks_max, "{filter}: {found}");
        }
    };
    compare(&cluster).await;
    assert_eq!(cluster.value("SELECT count(*) FROM events WHERE n = 77").await, 2);
    let limited = "SELECT host FROM events WHERE type = 'web' AND host = 'host-1' LIMIT 2";
    assert_eq!(cluster.rows(limited).await, json!([["host-1"], ["host-1"]]));

    // One node's files are gone, another's are damaged, and then the third node is down.
    cluster.stop().await;
    fs::remove_dir_all(cluster.folder(0).0.join("search")).unwrap();
    assert!(!runs(&cluster, 1).is_empty());
    for (number, run) in runs(&cluster, 1).into_iter().enumerate() {
        let mut bytes = fs::read(&run).unwrap();
        let place = [10, bytes.len() - 6][number % 2];
        bytes[place] ^= 1;
        fs::write(run, bytes).unwrap();
    }
    cluster.resume().await;
    cluster.kill(&[&cluster.pids("node")[2..], &cluster.pids("companion")].concat()).await;
    compare(&cluster).await;

    cluster.order("index remove ids").await;
    cluster.order("index remove trio").await;
    eventually("the files are gone", async || runs(&cluster, 0).is_empty().then_some(())).await;
    assert!(cluster.run(&["index", "remove", "ids"]).await.complaint().contains("no index"));
}

#[tokio::test]
async fn the_past_is_indexed_on_request_and_found_either_way() {
    const QUERY: &str = "SELECT n FROM events WHERE type = 'event' AND n = 5";
    let cluster = Cluster::start_with(&["--nodes=1", "--no-restart"], &SMALL_SEGMENTS).await;
    // The noise fills segments. No range of `n` rules out a pack, so only the index can.
    let event = |(at, noise)| json!({"epoch": PAST + at as u64, "n": at % 100 * 3 + at / 100, "noise": noise});
    in_packs(&cluster, &Vec::from_iter(noise(300).into_iter().enumerate().map(event)), 100).await;
    for _ in 0..3 {
        cluster.next_seal().await;
    }
    let added = cluster.run(&["index", "add", "ns", "--type=event", "--fields=n"]).await;
    assert!(added.stderr.contains("index backfill ns"), "{added:?}");
    let before = by_index(&cluster, "ns", QUERY).await;
    assert_eq!((&before["rows"], &before["stats"]["chunks_read"]), (&json!([[5]]), &json!(300)));
    cluster.order("index backfill ns").await;
    cluster.listed("index", "ns", |it| it["entries"] == 300 && it["segments_left_out"] == 0).await;
    let after = by_index(&cluster, "ns", QUERY).await;
    assert_eq!((&after["rows"], &after["stats"]["chunks_read"]), (&json!([[5]]), &json!(100)));
}

#[tokio::test]
async fn a_lookup_sees_what_a_scan_would_at_once() {
    const QUERY: &str = "SELECT * FROM events WHERE type = 'manual' AND id = 1";
    let cluster = Cluster::single().await;
    let chunk = |event: Value| chunk_of(PAST, &event);
    cluster.order("index add ids --type manual --fields id").await;
    cluster.put_chunk(PAST, 0, chunk(json!({"id": 1, "v": 1}))).await;
    by_index(&cluster, "ids", QUERY).await;
    let fields = async || {
        let rows = cluster.rows(QUERY).await;
        let rows = rows.as_array().unwrap().iter();
        Value::from_iter(rows.map(|row| json!(row.as_array().unwrap()[6..])))
    };
    cluster.put_chunk(PAST, 1, chunk(json!({"id": 1, "v": "two", "w": true}))).await;
    assert_eq!(fields().await, json!([[1, null], ["two", true]]), "a new field and a new kind");
    cluster.put(0, "events", &format!("{PAST}:1:manual::2"), chunk(json!({"id": 1, "v": 3}))).await;
    cluster.put_chunk(PAST, 0, chunk(json!({"id": 2}))).await;
    assert_eq!(fields().await, json!([["two", true]]), "one is not listed, and one is rewritten");
    cluster.put_chunk(PAST, 3, b"no chunk".to_vec()).await;
    assert_eq!(cluster.try_query(QUERY).await.0, 502);
}

#[tokio::test]
async fn a_lookup_tells_of_a_lost_second_as_a_scan_does() {
    const QUERY: &str = "SELECT n FROM events WHERE type = 'event' AND n = 1";
    let cluster = Cluster::single().await;
    cluster.order("index add ns --type event --fields n").await;
    cluster.ingest(one_to_a_chunk(0..3)).await;
    by_index(&cluster, "ns", QUERY).await;
    let cell = cluster.relocator.status().await.cell.unwrap().to_string();
    cluster.kill(&cluster.pids("relocator")).await;
    cluster.run(&["cluster", "retire", &cell]).await.lines();
    assert_eq!(cluster.try_query(QUERY).await.0, 502);
    let before = by_index(&cluster, "ns", &format!("{QUERY} AND epoch < {}", PAST + 9)).await;
    assert_eq!(before["rows"], json!([[1]]));
}

#[tokio::test]
async fn a_lookup_tells_of_a_lost_chunk_as_a_scan_does() {
    const QUERY: &str = "SELECT id FROM events WHERE type = 'manual' AND id = 1";
    for nodes in ["--nodes=1", "--nodes=5"] {
        let cluster = Cluster::start(&[nodes]).await;
        cluster.order("index add ids --type manual --fields id").await;
        let mut keys = Vec::new();
        for id in 0..20 {
            let chunk = chunk_of(PAST + id, &json!({"id": id}));
            keys.push(cluster.put_chunk(PAST + id, 0, chunk).await);
        }
        eventually("no chunk is in doubt", async || {
            let stats = by_index(&cluster, "ids", QUERY).await["stats"].take();
            (stats["chunks_read"] == 1 && stats["chunks_pruned"] == 0).then_some(())
        })
        .await;
        cluster.store().delete_many("events", &keys[1..2]).await.unwrap();
        let (status, answer) = cluster.try_query(QUERY).await;
        let lost = format!("in second {}", PAST + 1);
        assert!(status == 502 && answer.to_string().contains(&lost), "deleted: {answer}");
        let later = format!("{QUERY} AND epoch > {}", PAST + 1);
        assert_eq!(by_index(&cluster, "ids", &later).await["rows"], json!([]));

        assert_eq!(cluster.put(0, "epochs", &format!("{}-1", PAST + 30), "manual::0").await, 204);
        assert_eq!(cluster.try_query(&later).await.0, 502, "never stored");
    }
}

#[tokio::test]
async fn a_lookup_tells_of_the_chunks_of_a_lost_segment() {
    const QUERY: &str = "SELECT n FROM events WHERE type = 'event' AND n = 5";
    let mut cluster = Cluster::start_with(&["--nodes=1"], &SMALL_SEGMENTS).await;
    cluster.order("index add ns --type event --fields n").await;
    for numbers in [0..300, 300..310] {
        let event = |(n, noise)| json!({"epoch": PAST + n, "n": n, "noise": noise});
        cluster.ingest(numbers.zip(noise(300)).map(event)).await;
    }
    assert_eq!(by_index(&cluster, "ns", QUERY).await["rows"], json!([[5]]));
    cluster.stop().await;
    let has = |path: &PathBuf, key: String| {
        memchr::memmem::find(&fs::read(path).unwrap(), key.as_bytes()).is_some()
    };
    let mut segments = cluster.folder(0).segments().into_iter();
    let lost = segments.find(|path| has(path, format!("event-blocks\0e1:{PAST}:"))).unwrap();
    assert!(!has(&lost, format!("block-catalog\0e1:{PAST}:")), "it is still listed");
    fs::remove_file(lost).unwrap();
    cluster.resume().await;
    eventually("the loss is told", async || {
        let (status, answer) = cluster.try_query(QUERY).await;
        assert_ne!(status, 200, "{answer}");
        (status == 502).then_some(())
    })
    .await;
}

#[tokio::test]
async fn an_index_expires_with_its_chunks() {
    let cluster = Cluster::start_with(&["--nodes=1", "--retention=8s"], &SMALL_SEGMENTS).await;
    eventually("it has a file", async || {
        cluster.ingest(one_to_a_chunk(0..300)).await;
        cluster.order("index add ns --type event --fields n --backfill").await;
        (!runs(&cluster, 0).is_empty()).then_some(())
    })
    .await;
    cluster.listed("index", "ns", |it| it["entries"] == 0).await;
    eventually("its files are gone", async || runs(&cluster, 0).is_empty().then_some(())).await;
    assert_eq!(cluster.value("SELECT count(*) FROM events").await, 0);
}
