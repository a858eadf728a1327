//! What a scan reads, what it passes over, and what it does about a chunk that it cannot read.

use serde_json::json;

use crate::asking::requests;
use crate::support::*;

#[tokio::test]
async fn tags_and_header_ranges_prune_chunks_and_only_the_columns_asked_for_are_sent() {
    let cluster = Cluster::start(&["--nodes=4", "--no-restart"]).await;
    // Chunks this large stay loose while no companion runs, so each has its own ranges.
    cluster.kill(&cluster.pids("companion")).await;
    cluster.ingest(requests(20, 1000)).await;
    cluster.ingest([json!({"epoch": PAST, "dc": "far", "type": "other", "n": -1})]).await;
    let read = async |rest: &str| {
        let answer = cluster.answer(&format!("SELECT count(*) FROM events WHERE {rest}")).await;
        let stats = &answer["stats"];
        json!([answer["rows"][0][0], stats["chunks_read"], stats["chunks_pruned"]])
    };
    for (filter, expected) in [
        ("_time >= '2023-11-14T22:13:25Z' AND _time < '2023-11-14 22:13:27'", [2000, 2, 0]),
        ("_time > '2023-11-14T22:13:38.5Z' OR epoch % 100 = 1", [2000, 2, 0]),
        ("CAST(_time AS DATE) = '2023-11-15'", [0, 0, 0]),
        ("dc = 'far'", [1, 1, 0]),
        ("type LIKE 'o%'", [1, 1, 0]),
        ("type = 'web' AND n BETWEEN 1990 AND 2009", [20, 2, 18]),
        ("type = 'web' AND (n = 5 OR n IN (7, 19999))", [3, 2, 18]),
        ("type = 'web' AND host > 'host-9'", [0, 20, 0]),
        ("type = 'web' AND host = 'nobody'", [0, 0, 20]),
        ("type = 'web' AND at < 1700000000.5", [500, 1, 19]),
    ] {
        assert_eq!(read(filter).await, json!(expected), "{filter}");
    }
    let bytes = async |columns: &str| {
        let answer = cluster.answer(&format!("SELECT {columns} FROM events")).await;
        answer["stats"]["bytes_fetched"].as_u64().unwrap()
    };
    assert!(bytes("sum(status)").await * 4 < bytes("max(agent.token)").await);

    cluster.kill(&cluster.pids("node")[..1]).await;
    assert_eq!(
        cluster.value("SELECT sum(n) FROM events WHERE type = 'web'").await,
        19_999 * 10_000
    );
}

#[tokio::test]
async fn a_sample_reads_that_share_of_the_seconds_and_says_so() {
    let cluster = Cluster::single().await;
    cluster.ingest(one_to_a_chunk(0..2000)).await;
    let query = "SELECT count(*) FROM events";
    let sampled = cluster.sql(&["--sample=1%", "--format=csv", "--stats"], query).await;
    let count: u64 = sampled.lines()[1].parse().unwrap();
    assert!((18..=22).contains(&count), "{count}");
    assert!(sampled.stderr.contains("a sample of 1% of the seconds"), "{}", sampled.stderr);
    assert!(sampled.stderr.contains(&format!("from {count} chunks")), "{}", sampled.stderr);
    assert_eq!(cluster.value(query).await, 2000);
}

#[tokio::test]
async fn a_chunk_that_cannot_be_read_fails_the_query_unless_a_part_will_do() {
    const QUERY: &str = "SELECT sum(n) FROM events";
    let cluster = Cluster::single().await;
    let chunk = |n: u64| chunk_of(PAST + n, &json!({"n": n}));
    cluster.put_chunk(PAST + 1, 0, chunk(1)).await;
    cluster.put_chunk(PAST + 2, 0, chunk(2)[..20].to_vec()).await;
    let lost = cluster.put_chunk(PAST + 4, 0, chunk(4)).await;
    http().delete(cluster.object_url(0, "events", &lost)).send().await.unwrap();

    let named = |second| format!("a chunk of type \"manual\" in second {}", PAST + second);
    for second in [2, 4] {
        let failed = cluster.sql(&[], &format!("{QUERY} WHERE epoch = {}", PAST + second)).await;
        assert!(
            failed.complaint().contains(&named(second)) && failed.stdout.is_empty(),
            "{failed:?}"
        );
    }
    assert_eq!(cluster.try_query(QUERY).await.0, 502);
    assert_eq!(cluster.value(&format!("{QUERY} WHERE epoch < {}", PAST + 2)).await, 1);
    let partial = cluster.sql(&["--partial", "--format=csv"], QUERY).await;
    assert_eq!(partial.lines()[1], "1");
    assert!(partial.stderr.contains("partial: 2 parts") && partial.stderr.contains(&named(4)));
    let url = format!("{}/v1/sql?partial=true&format=csv", cluster.console());
    let answer = http().post(url).body(QUERY).send().await.unwrap();
    assert_eq!(answer.headers()["epochring-result"], "partial");
}
