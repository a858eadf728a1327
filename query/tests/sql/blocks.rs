//! Packs and blocks are read a row group at a time, and never change an answer.

use serde_json::{Value, json};

use crate::asking::requests;
use crate::indexes::by_index;
use crate::support::*;

const TOTAL: &str = "SELECT sum(n), count(*) FROM events";

/// The rows, and how many chunks came from blocks.
async fn ask(cluster: &Cluster, query: &str) -> (Value, u64) {
    let mut answer = cluster.answer(query).await;
    (answer["rows"].take(), answer["stats"]["chunks_in_blocks"].as_u64().unwrap())
}

#[tokio::test]
async fn blocks_give_the_rows_that_whole_events_give() {
    let cluster = Cluster::start(&["--nodes=4", "--no-restart"]).await;
    let mut events = requests(40, 1100);
    for (n, event) in events.iter_mut().enumerate() {
        if n % 7 == 0 || n / 1100 == 5 {
            event.as_object_mut().unwrap().remove("host");
        }
        event["code"] =
            [json!(null), json!(1), json!("one"), json!([1]), json!({"a": 1})][n % 5].clone();
        event["note"] = json!(format!("a text that is too long to lie in its view: {}", n % 9000));
    }
    let few = |n: u64| json!({"epoch": PAST + n, "type": "rows", "dc": n % 2, "host": "host-1", "status": n});
    cluster.ingest(events.into_iter().chain((0..70).map(few))).await;

    let queries = [
        "SELECT count(*) FROM events",
        "SELECT host, count(*), count(host) FROM events GROUP BY 1 ORDER BY 1",
        "SELECT epoch, type, dc, status, count(*) FROM events GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4",
        "SELECT _chunk, count(*) FROM events WHERE status = 404 GROUP BY 1 ORDER BY 1",
        "SELECT code::text, agent.is_bot, sum(n), max(at) FROM events GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT _time, n, agent, note FROM events WHERE type = 'web' AND host = 'host-3' \
         AND status = 500 ORDER BY n",
        "SELECT sum(n * length(note)), count(DISTINCT note), sum(epoch - n) FROM events WHERE type = 'web'",
        "SELECT count(*), sum(status) FROM events WHERE dc = '0' AND epoch BETWEEN 1700000003 AND 1700000050",
        "SELECT count(*), sum(r.n) FROM events e JOIN events r ON r.host = e.host \
         AND r.epoch BETWEEN e.epoch - 1 AND e.epoch + 1 WHERE e.status = 500 AND e.n % 50 = 0",
    ];
    let mut expected = Vec::new();
    for query in queries {
        let whole = query.replace("JOIN events", "JOIN whole").replace("FROM events", "FROM whole");
        let whole =
            format!("WITH whole AS (SELECT *, agent, _chunk FROM events WHERE _raw <> '') {whole}");
        expected.push(cluster.rows(&whole).await);
        assert_eq!(Some(&cluster.rows(query).await), expected.last(), "{query}");
    }
    cluster.order("cluster compact").await;
    assert!(ask(&cluster, TOTAL).await.1 >= 110);
    cluster.kill(&cluster.pids("node")[..1]).await;
    for (query, expected) in queries.into_iter().zip(expected) {
        assert_eq!(cluster.rows(query).await, expected, "{query}");
    }
}

#[tokio::test]
async fn a_repeated_text_is_held_once_when_it_comes_from_a_block() {
    const QUERY: &str = "SELECT count(*) AS pairs, sum(length(a.trace) + length(b.trace)) AS bytes
        FROM events a JOIN events b ON a.n = b.n";
    let cluster = Cluster::single().await;
    let trace = |n: u64| format!("{:01000}", n / 1000 * 10 + n % 10);
    let event = |n| json!({"epoch": PAST + n / 1000, "n": n, "trace": trace(n)});
    cluster.ingest((0..40_000).map(event)).await;
    cluster.order("cluster compact").await;
    assert!(ask(&cluster, QUERY).await.1 >= 40);
    let rows = cluster.printed(&["--memory=16MiB"], QUERY).await;
    assert_eq!(rows, [r#"{"pairs":40000,"bytes":80000000}"#]);
}

#[tokio::test]
async fn a_row_group_is_pruned_by_its_range() {
    let cluster = Cluster::single().await;
    cluster.ingest(requests(128, 40)).await;
    cluster.order("cluster compact").await;
    assert_eq!(ask(&cluster, TOTAL).await, (json!([[5119 * 2560, 5120]]), 128));
    let found = cluster.answer("SELECT count(*) FROM events WHERE n = 6000").await;
    assert_eq!(json!([found["rows"], found["stats"]["chunks_pruned"]]), json!([[[0]], 128]));
}

#[tokio::test]
async fn an_index_finds_the_same_before_and_after_compaction() {
    const QUERY: &str = "SELECT sum(n) FROM events WHERE type = 'web' AND host = 'host-3'";
    let cluster = Cluster::single().await;
    cluster.ingest(requests(64, 40)).await;
    let expected = cluster.rows(QUERY).await;
    let add = "index add hosts --type web --fields host,nonesuch --backfill";
    let told = cluster.run(&Vec::from_iter(add.split(' '))).await.stderr;
    assert!(told.contains("the field nonesuch") && !told.contains("the field host"), "{told}");
    for _ in 0..2 {
        assert_eq!(by_index(&cluster, "hosts", QUERY).await["rows"], expected);
        cluster.order("cluster compact").await;
    }

    let manifest = cluster.object_url(0, "epochs", &format!("{}-1", PAST + 1));
    assert_eq!(http().delete(manifest).send().await.unwrap().status(), 204);
    let scanned = cluster.rows(&QUERY.replace("host =", "host || '' =")).await;
    assert_ne!(scanned, expected);
    assert_eq!(by_index(&cluster, "hosts", QUERY).await["rows"], scanned);
}

#[tokio::test]
async fn a_block_hides_no_late_rewritten_or_lost_chunk() {
    let cluster = Cluster::single().await;
    cluster.ingest((0..8).map(|n| json!({"epoch": PAST + n, "type": "manual", "n": 1}))).await;
    cluster.order("cluster compact").await;
    assert_eq!(ask(&cluster, TOTAL).await, (json!([[8, 8]]), 8));
    let keys = cluster.rows("SELECT _chunk FROM events ORDER BY epoch").await;
    let key = |second: usize| keys[second][0].as_str().unwrap();

    cluster.put_chunk(PAST + 3, 1, chunk_of(PAST + 3, &json!({"n": 10}))).await;
    assert_eq!(ask(&cluster, TOTAL).await, (json!([[18, 9]]), 8));
    cluster.put(0, "events", key(4), chunk_of(PAST + 4, &json!({"n": 0.5}))).await;
    assert_eq!(ask(&cluster, TOTAL).await, (json!([[17.5, 9]]), 7));
    cluster.order("cluster compact").await;
    assert_eq!(cluster.rows(TOTAL).await, json!([[17.5, 9]]));

    cluster.put(0, "events", key(6), "no chunk").await;
    cluster.assert_fails(&[], TOTAL, &format!("in second {}", PAST + 6)).await;
    cluster.put(0, "events", key(6), chunk_of(PAST + 6, &json!({"n": 1}))).await;
    assert_eq!(cluster.rows(TOTAL).await, json!([[17.5, 9]]));
    http().delete(cluster.object_url(0, "events", key(2))).send().await.unwrap();
    cluster.assert_fails(&[], TOTAL, &format!("in second {}", PAST + 2)).await;
}

#[tokio::test]
async fn merging_keeps_the_order_of_the_columns() {
    let cluster = Cluster::single().await;
    let fields = ["d", "a", "c", "e", "b", "f"];
    for (second, field) in (PAST..).zip(fields) {
        cluster.ingest([json!({"epoch": second, field: 1})]).await;
    }
    for _ in 0..2 {
        let row = &cluster.printed(&[], "SELECT * FROM events ORDER BY epoch LIMIT 1").await[0];
        let places = fields.map(|field| row.find(&format!(r#""{field}":"#)).unwrap());
        assert!(places.is_sorted(), "{row}");
        cluster.order("cluster compact").await;
    }
}

#[tokio::test]
async fn equal_rows_of_many_blocks_are_counted_exactly() {
    let cluster = Cluster::single().await;
    // Few values and many, and values that are absent or null.
    let mut expected = std::collections::BTreeMap::new();
    for (round, values) in [3, 3000, 9000, 3000, 3500, 5].into_iter().enumerate() {
        let event = |n: usize| {
            let page = (!n.is_multiple_of(11))
                .then(|| format!("/{}", n % values + round % 2 * 2 * values));
            *expected.entry(page.clone()).or_insert(0) += 1;
            let mut event = json!({"epoch": PAST + (round * 100 + n % 90) as u64, "page": page});
            event.as_object_mut().unwrap().retain(|_, it| !it.is_null() || n.is_multiple_of(2));
            event
        };
        cluster.ingest(Vec::from_iter((0..12_000).map(event))).await;
    }
    let query = "SELECT page, count(*) FROM events GROUP BY 1 ORDER BY 1 NULLS FIRST";
    assert!(cluster.rows(query).await == json!(Vec::from_iter(expected)));
}
