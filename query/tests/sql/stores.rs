//! SQL and the archive on stores that are not our ring.

use epochring_store::Put;
use serde_json::json;

use crate::asking::requests;
use crate::support::*;

async fn queries_give_the_same(backing: Backing) {
    let (cluster, events) = (backing.up(&[]).await, requests(20, 300));
    cluster.add_substream("failed", "select(.status == 500) | {host}", &[]).await;
    cluster.ingest(&events).await;
    let failed = events.iter().filter(|event| event["status"] == 500).count();
    let query = "SELECT count(*), count(*) FILTER (WHERE status = 500), max(n) FROM events";
    assert_eq!(cluster.rows(query).await, json!([[6000, failed, 5999]]));
    assert_eq!(cluster.value("SELECT count(host) FROM failed").await, failed);
    let found = cluster.answer("SELECT host FROM events WHERE n = 7000").await;
    assert_eq!(found["stats"]["chunks_pruned"], 20);

    // The fields of that hour are known by now, but for this one.
    cluster.ingest([json!({"epoch": PAST + 3, "type": "web", "rare": {"only": 1}})]).await;
    let rare = "SELECT sum(rare.only) AS s FROM events";
    assert_eq!(cluster.printed(&[], rare).await, [r#"{"s":1}"#]);
    let index = cluster.run(&["index", "add", "i", "--type=web", "--fields=n"]).await;
    assert!(index.complaint().contains("only a ring's nodes keep indexes"));

    let folder = cluster.archive_folder();
    cluster.archive_once().await.lines();
    let both = cluster.printed(&["--archive", &folder], "SELECT count(*) AS c FROM events").await;
    assert_eq!(both, [r#"{"c":6001}"#]);
}

#[tokio::test]
async fn on_s3() {
    queries_give_the_same(Backing::s3().await).await;
}

#[tokio::test]
async fn on_riak() {
    queries_give_the_same(Backing::riak().await).await;
}

#[tokio::test]
#[ignore = "needs a real store in EPOCHRING_TEST_STORE"]
async fn on_a_real_store() {
    queries_give_the_same(Backing::named().await).await;
}

#[tokio::test]
async fn the_fields_of_a_chunk_that_is_rewritten_are_not_stale() {
    for backing in [Backing::s3().await, Backing::riak().await] {
        let cluster = backing.up(&[]).await;
        let (store, key) = (cluster.store(), format!("{PAST}:1:manual::0"));
        for field in ["before", "after"] {
            let chunk = Put::new("events", &key, chunk_of(PAST, &json!({field: 1})));
            let entry = Put::new("epochs", format!("{PAST}-1"), "manual::0");
            store.put_many(vec![chunk, entry]).await.unwrap();
            let rows = cluster.printed(&[], "SELECT * FROM events").await;
            assert!(rows[0].contains(&format!(r#""{field}":1"#)), "{rows:?}");
        }
    }
}
