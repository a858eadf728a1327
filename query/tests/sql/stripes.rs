//! Columns that are asked for again come merged across chunks, and never change an answer.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::asking::requests;
use crate::support::*;

const TOTAL: &str = "SELECT sum(n), count(*) FROM events";

fn files(cluster: &Cluster) -> Vec<PathBuf> {
    let entries = fs::read_dir(cluster.folder(0).0.join("stripes")).into_iter().flatten();
    entries.flatten().map(|entry| entry.path()).collect()
}

/// The rows, and how many chunks came in stripes.
async fn ask(cluster: &Cluster, query: &str) -> (Value, u64) {
    let mut answer = cluster.answer(query).await;
    (answer["rows"].take(), answer["stats"]["chunks_striped"].as_u64().unwrap())
}

/// Asks until so many chunks come in stripes, and gives the rows, which may not change meanwhile.
async fn when_striped(cluster: &Cluster, query: &str, chunks_min: u64) -> Value {
    let (first, _) = ask(cluster, query).await;
    eventually(&format!("{query} reads stripes"), async || {
        let (rows, striped) = ask(cluster, query).await;
        assert_eq!(rows, first, "{query}");
        (striped >= chunks_min).then_some(rows)
    })
    .await
}

#[tokio::test]
async fn stripes_give_the_rows_that_chunks_give() {
    let cluster = Cluster::start(&["--nodes=4", "--no-restart"]).await;
    let mut events = requests(70, 600);
    for (n, event) in events.iter_mut().enumerate() {
        if n % 7 == 0 || n / 600 == 5 {
            event.as_object_mut().unwrap().remove("host");
        }
        event["code"] =
            [json!(null), json!(1), json!("one"), json!([1]), json!({"a": 1})][n % 5].clone();
        event["note"] = json!(format!("a text that is too long to lie in its view: {}", n % 9000));
    }
    let few = |n: u64| json!({"epoch": PAST + n, "type": "rows", "dc": n % 2, "host": "host-1", "status": n});
    cluster.ingest(events.into_iter().chain((0..70).map(few))).await;

    for query in [
        "SELECT count(*) FROM events",
        "SELECT host, count(*), count(host) FROM events GROUP BY 1 ORDER BY 1",
        "SELECT epoch, type, dc, status, count(*) FROM events GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4",
        "SELECT _chunk, count(*) FROM events WHERE status = 404 GROUP BY 1 ORDER BY 1",
        "SELECT code::text, agent.is_bot, sum(n), max(at) FROM events GROUP BY 1, 2 ORDER BY 1, 2",
        "SELECT _time, n, agent, note FROM events WHERE type = 'web' AND host = 'host-3' \
         AND status = 500 ORDER BY n",
        "SELECT sum(n * length(note)), count(DISTINCT note), sum(epoch - n) FROM events WHERE type = 'web'",
        "SELECT count(*), sum(r.n) FROM events e JOIN events r ON r.host = e.host \
         AND r.epoch BETWEEN e.epoch - 1 AND e.epoch + 1 WHERE e.status = 500 AND e.n % 50 = 0",
    ] {
        // Whole events never come in stripes.
        let whole = query.replace("JOIN events", "JOIN whole").replace("FROM events", "FROM whole");
        let whole =
            format!("WITH whole AS (SELECT *, agent, _chunk FROM events WHERE _raw <> '') {whole}");
        let expected = ask(&cluster, &whole).await;
        assert_eq!((when_striped(&cluster, query, 50).await, 0), expected, "{query}");
    }
    let expected = cluster.rows(TOTAL).await;
    cluster.kill(&cluster.pids("node")[..1]).await;
    assert_eq!(when_striped(&cluster, TOTAL, 50).await, expected);
}

#[tokio::test]
async fn a_repeated_text_is_held_once_when_it_comes_in_stripes() {
    const QUERY: &str = "SELECT count(*) AS pairs, sum(length(a.trace) + length(b.trace)) AS bytes
        FROM events a JOIN events b ON a.n = b.n";
    let cluster = Cluster::single().await;
    let trace = |n: u64| format!("{:01000}", n / 1000 * 10 + n % 10);
    let event = |n| json!({"epoch": PAST + n / 1000, "n": n, "trace": trace(n)});
    cluster.ingest((0..40_000).map(event)).await;
    when_striped(&cluster, QUERY, 40).await;
    let rows = cluster.printed(&["--memory=16MiB"], QUERY).await;
    assert_eq!(rows, [r#"{"pairs":40000,"bytes":80000000}"#]);
}

#[tokio::test]
async fn only_what_is_asked_for_twice_is_merged_and_a_stripe_is_pruned_by_its_range() {
    // Only columns have the ranges in their headers.
    let cluster =
        Cluster::start_with(&["--nodes=1"], &[("EPOCHRING_RELOCATOR_LAYOUT", "columns")]).await;
    cluster.ingest(requests(128, 40)).await;
    let needle = "SELECT count(*) FROM events WHERE n = 5";
    let raw = "SELECT max(_raw) FROM events";
    for query in [needle, needle, raw, raw, TOTAL] {
        assert_eq!(ask(&cluster, query).await.1, 0, "{query}");
    }
    assert_eq!(files(&cluster), [] as [PathBuf; 0]);
    assert_eq!(ask(&cluster, TOTAL).await, (json!([[5119 * 2560, 5120]]), 128));

    let found = cluster.answer(needle).await;
    let read = ["chunks_striped", "chunks_pruned"].map(|name| &found["stats"][name]);
    assert_eq!(json!([found["rows"], read]), json!([[[1]], [32, 96]]));
    let command = cluster.sql(&["--stats"], TOTAL).await;
    assert!(command.stderr.contains("128 of the chunks came in stripes"), "{command:?}");
}

#[tokio::test]
async fn a_command_that_has_just_started_finds_the_stripes_on_a_larger_ring() {
    let cluster = Cluster::start(&["--nodes=5"]).await;
    cluster.ingest(requests(128, 10)).await;
    when_striped(&cluster, TOTAL, 64).await;
    for _ in 0..3 {
        let told = cluster.sql(&["--stats"], TOTAL).await.stderr;
        let (before, _) = told.split_once(" of the chunks came in stripes").expect(&told);
        assert!(before.rsplit(' ').next().unwrap().parse::<u64>().unwrap() >= 64, "{told}");
    }
}

#[tokio::test]
async fn what_an_index_finds_is_not_merged() {
    let cluster = Cluster::single().await;
    cluster.ingest(requests(64, 40)).await;
    cluster.order("index add hosts --type web --fields host --backfill").await;
    for _ in 0..3 {
        let query = "SELECT sum(n) FROM events WHERE type = 'web' AND host = 'host-3'";
        let stats = &cluster.answer(query).await["stats"];
        assert_eq!(json!([stats["indexes"], stats["chunks_striped"]]), json!([["hosts"], 0]));
    }
}

#[tokio::test]
async fn a_stripe_hides_no_late_rewritten_or_lost_chunk() {
    let cluster = Cluster::single().await;
    let put = async |second: u64, number: usize, n: Value| {
        cluster.put_chunk(PAST + second, number, chunk_of(PAST + second, &json!({"n": n}))).await
    };
    let mut keys = Vec::new();
    for second in 0..8 {
        keys.push(put(second, 0, json!(1)).await);
    }
    assert_eq!(when_striped(&cluster, TOTAL, 8).await, json!([[8, 8]]));
    put(3, 1, json!(10)).await;
    assert_eq!(when_striped(&cluster, TOTAL, 9).await, json!([[18, 9]]));
    put(4, 0, json!(0.5)).await;
    assert_eq!(when_striped(&cluster, TOTAL, 9).await, json!([[17.5, 9]]));

    let fails_for = async |second: u64| {
        for _ in 0..3 {
            cluster.assert_fails(&[], TOTAL, &format!("in second {}", PAST + second)).await;
        }
    };
    cluster.put_chunk(PAST + 6, 0, b"no chunk".to_vec()).await;
    fails_for(6).await;
    put(6, 0, json!(1)).await;
    when_striped(&cluster, TOTAL, 9).await;
    http().delete(cluster.object_url(0, "events", &keys[2])).send().await.unwrap();
    fails_for(2).await;
}

#[tokio::test]
async fn a_file_of_stripes_that_is_damaged_or_gone_is_made_anew() {
    let mut cluster = Cluster::single().await;
    cluster.ingest(requests(64, 40)).await;
    let expected = when_striped(&cluster, TOTAL, 64).await;
    let harms: [fn(&PathBuf); 3] = [
        |file| {
            let mut bytes = fs::read(file).unwrap();
            let middle = bytes.len() / 2;
            bytes[middle] ^= 1;
            fs::write(file, bytes).unwrap();
        },
        |file| fs::write(file, "").unwrap(),
        |file| fs::remove_dir_all(file.parent().unwrap()).unwrap(),
    ];
    for harm in harms {
        harm(&files(&cluster)[0]);
        let (rows, striped) = ask(&cluster, TOTAL).await;
        assert!(rows == expected && striped < 64, "{rows} {striped}");
        assert_eq!(when_striped(&cluster, TOTAL, 64).await, expected);
    }
    cluster.stop().await;
    cluster.resume_with(&[("EPOCHRING_NODE_STRIPE_CACHE", "0")]).await;
    for _ in 0..3 {
        assert_eq!(ask(&cluster, TOTAL).await, (expected.clone(), 0));
    }
    assert_eq!(files(&cluster), [] as [PathBuf; 0]);
}

#[tokio::test]
async fn stripes_keep_to_their_budget_and_give_way_to_a_size_cap() {
    const QUERY: &str = "SELECT max(agent.token) FROM events";
    let cluster =
        Cluster::start_with(&["--nodes=1"], &[("EPOCHRING_NODE_STRIPE_CACHE", "100KB")]).await;
    cluster.ingest(requests(320, 40)).await;
    let expected = when_striped(&cluster, QUERY, 32).await;
    for _ in 0..3 {
        let (rows, striped) = ask(&cluster, QUERY).await;
        assert!(rows == expected && (32..160).contains(&striped), "{rows} {striped}");
    }
    let bytes: u64 = files(&cluster).iter().map(|file| file.metadata().unwrap().len()).sum();
    let counted = metric(cluster.node_url(0), "epochring_node_stripe_bytes").await.unwrap();
    assert!(bytes > 0 && bytes as f64 <= counted && counted <= 100_000.0, "{bytes} {counted}");

    cluster.order("cluster retention --size-cap 1MB").await;
    eventually("they are gone", async || files(&cluster).is_empty().then_some(())).await;
    assert_eq!(cluster.value("SELECT count(*) FROM events").await, 320 * 40);
}

#[tokio::test]
async fn stripes_expire_with_their_chunks() {
    let cluster = Cluster::start(&["--nodes=1", "--retention=8s"]).await;
    eventually("there is a stripe", async || {
        cluster.ingest(one_to_a_chunk(0..8)).await;
        ask(&cluster, TOTAL).await;
        (ask(&cluster, TOTAL).await.1 > 0 && !files(&cluster).is_empty()).then_some(())
    })
    .await;
    eventually("it is gone", async || files(&cluster).is_empty().then_some(())).await;
    assert_eq!(cluster.value("SELECT count(*) FROM events").await, 0);
}
