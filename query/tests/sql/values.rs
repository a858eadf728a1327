//! Values that are easily got wrong: times that are text, local times, and integers at their limit.

use serde_json::json;

use crate::support::*;

/// In the order of time, which is not that of their letters.
const TIMES: [&str; 6] = [
    "2026-07-01T01:30:00+02:00",
    "2026-07-01",
    "2026-07-01 14:00:00 +0530",
    "2026-07-01T10:00:00Z",
    "2026-07-01 10:00:00.5",
    "2026-06-30T23:30:00-12:00",
];

#[tokio::test]
async fn times_that_are_text_compare_and_sort_as_times() {
    let cluster = Cluster::single().await;
    let event = |(n, time)| json!({"n": n, "at": time, "end": "2026-07-01T12:00:00+02:00", "odd": if n == 0 { json!(5) } else { json!(time) }});
    cluster.ingest(TIMES.iter().enumerate().rev().map(event)).await;
    cluster.order("index add times --type event --fields at --backfill").await;
    cluster.order("index add ends --type event --fields end --backfill").await;
    for (condition, expected) in [
        ("at BETWEEN '2026-07-01 08:00' AND '2026-07-01 10:00'", vec![2, 3]),
        ("at NOT BETWEEN '2026-07-01 08:00' AND '2026-07-01 10:00'", vec![0, 1, 4, 5]),
        ("at >= '2026-07-01'", vec![1, 2, 3, 4, 5]),
        ("at < '2026-07'", vec![0]),
        ("'2026-07-01T12:00:00+02:00' < at", vec![4, 5]),
        ("at = '2026-07-01 08:30'", vec![2]),
        ("at <> '2026-07-01 08:30'", vec![0, 1, 3, 4, 5]),
        ("at IN ('2026-06-30 23:30:00', '2026-07-01T11:30Z')", vec![0, 5]),
        ("at NOT IN ('2026-06-30 23:30:00', 'never')", vec![1, 2, 3, 4, 5]),
        ("at = '2026-07-01'", vec![1]),
        ("at > \"end\"", vec![4, 5]),
        ("at > TIMESTAMP '2026-07-01 10:00:00'", vec![4, 5]),
        ("at BETWEEN '2026/07/01 08:00' AND '01/Jul/2026:12:00:00 +0200'", vec![2, 3]),
        ("at > '2026-07-01 12:00 Europe/Berlin'", vec![4, 5]),
        ("at < 'July 1, 2026' AND type < '2026-7-1 10:00' IS FALSE", vec![0]),
        ("at IS NOT DISTINCT FROM '2026-07-01 08:30'", vec![2]),
        ("CASE at WHEN '2026-07-01 08:30' THEN true END", vec![2]),
        ("greatest(at, \"end\") <> \"end\" AND n <> 3", vec![4, 5]),
        ("at = '2026/07/01 08:30'", vec![2]),
        ("at IN ('2026/07/01 08:30', '01/Jul/2026:12:00:00 +0200', '00:11')", vec![2, 3]),
        ("CASE at WHEN '2026/07/01 08:30' THEN true END", vec![2]),
        ("at LIKE '2026-06%'", vec![5]),
        ("odd BETWEEN '2026-07-01 08:00' AND '2026-07-01 10:00'", vec![2, 3]),
        ("at = (SELECT max(at) FROM events)", vec![5]),
        ("\"end\" = '2026-07-01T12:00:00+02:00' AND at < '2026-07-01 00:00'", vec![0]),
    ] {
        for kind in ["", "type = 'event' AND"] {
            let rows =
                cluster.rows(&format!("SELECT n FROM events WHERE {kind} {condition}")).await;
            let mut found = serde_json::from_value::<Vec<Vec<u8>>>(rows).unwrap().concat();
            found.sort();
            assert_eq!(found, expected, "{kind} {condition}");
        }
    }
    for unclear in ["yesterday", "07/01/2026", "2026-07-01 10:00 CST"] {
        let query = format!("SELECT n FROM events WHERE at > '{unclear}'");
        cluster.assert_fails(&[], &query, "is not clearly one").await;
    }
    let gives = async |query, rows| cluster.assert_rows(query, rows).await;
    gives("SELECT at FROM events ORDER BY at", json!(TIMES.map(|it| [it]))).await;
    gives("SELECT DISTINCT at FROM events ORDER BY 1 DESC LIMIT 1", json!([[TIMES[5]]])).await;
    gives("SELECT n FROM events ORDER BY odd LIMIT 3", json!([[0], [1], [2]])).await;
    gives("SELECT min(at), max(at), count(*) FROM events", json!([[TIMES[0], TIMES[5], 6]])).await;
    let query = "SELECT n > 2, max(at) FROM events GROUP BY 1 ORDER BY 2";
    gives(query, json!([[false, TIMES[2]], [true, TIMES[5]]])).await;
    let query = "SELECT max(at) FROM events GROUP BY ROLLUP (type)";
    gives(query, json!([[TIMES[5]], [TIMES[5]]])).await;
    gives("SELECT min(at) OVER () FROM events LIMIT 1", json!([[TIMES[0]]])).await;
    gives("SELECT first_value(n ORDER BY at DESC) FROM events", json!([[5]])).await;
    gives("SELECT DISTINCT ON (type) n FROM events ORDER BY type, at", json!([[0]])).await;
    gives("SELECT n FROM events QUALIFY row_number() OVER (ORDER BY at) = 3", json!([[2]])).await;
    let query =
        "SELECT '2026-07-01 10:00:00 [main]' BETWEEN '2026-07-01 09:00' AND '2026-07-01 11:00'";
    gives(query, json!([[true]])).await;
    let query =
        "SELECT max(v), min(v) FROM (VALUES ('2026-07 report'), ('2026-07'), ('2026-07!')) t(v)";
    gives(query, json!([["2026-07!", "2026-07"]])).await;
}

#[tokio::test]
async fn a_local_time_is_not_printed_as_utc() {
    let cluster = Cluster::single().await;
    cluster.ingest([json!({"epoch": 1_751_329_800})]).await;
    let local = "_time AT TIME ZONE 'America/New_York'";
    for (column, expected) in [
        ("_time".into(), "2025-07-01T00:30:00Z"),
        ("CAST(_time AS TIMESTAMP)".into(), "2025-07-01T00:30:00Z"),
        (local.into(), "2025-06-30T20:30:00"),
        (format!("date_trunc('day', {local})"), "2025-06-30T00:00:00"),
        (format!("({local}) AT TIME ZONE 'America/New_York'"), "2025-06-30T20:30:00-04:00"),
    ] {
        let query = format!("SELECT t FROM (SELECT {column} AS t FROM events)");
        assert_eq!(cluster.value(&query).await, expected, "{query}");
        assert_eq!(cluster.sql(&["--format=csv"], &query).await.lines(), ["t", expected]);
    }
    let count = |condition: &str| {
        format!("SELECT count(*) FROM (SELECT {local} AS t FROM events) WHERE {condition}")
    };
    let in_local = count("t BETWEEN '2025-06-30 20:00' AND '2025-06-30 21:00'");
    assert_eq!(cluster.value(&in_local).await, 1);
    let in_utc = "SELECT count(*) FROM events WHERE _time < now() AT TIME ZONE 'UTC'";
    assert_eq!(cluster.value(in_utc).await, 1);
    for mixed in [
        count("t > '2025-06-30T20:00:00-04:00'"),
        count("date_trunc('hour', t) < now()"),
        format!("SELECT _time FROM events UNION ALL SELECT {local} FROM events"),
    ] {
        cluster.assert_fails(&[], &mixed, "gives a local time").await;
    }
}

#[tokio::test]
async fn a_placeholder_is_neither_before_a_time_nor_after_it() {
    let cluster = Cluster::single().await;
    cluster.ingest(["-", "", "n/a", "2026-07-01T10:00:00Z"].map(|at| json!({ "at": at }))).await;
    for condition in ["at < '2026-07-01 11:00'", "at > '2026-07-01'"] {
        let rows = cluster.rows(&format!("SELECT at FROM events WHERE {condition}")).await;
        assert_eq!(rows, json!([["2026-07-01T10:00:00Z"]]), "{condition}");
    }
}

#[tokio::test]
async fn a_count_that_the_size_cap_has_cut_short_says_so() {
    let (cluster, mut rng) = (Cluster::single().await, fastrand::Rng::with_seed(1));
    let count = async || cluster.sql(&[], "SELECT count(*) FROM events").await.stderr;
    cluster.ingest([json!({})]).await;
    assert!(!count().await.contains("expired"));
    cluster.order("cluster retention --size-cap 1MB").await;
    eventually("it says so", async || {
        let mut noise = || String::from_iter((0..1000).map(|_| rng.alphanumeric()));
        cluster.ingest(Vec::from_iter((0..500).map(|_| json!({"noise": noise()})))).await;
        count().await.contains("may have expired").then_some(())
    })
    .await;
}

#[tokio::test]
async fn an_integer_that_overflows_is_an_error() {
    let cluster = Cluster::single().await;
    cluster.ingest([i64::MAX, i64::MAX, i64::MIN].map(|v| json!({"v": v, "k": 1}))).await;
    cluster.order("index add ks --type event --fields k --backfill").await;
    for query in [
        "SELECT v + 1 FROM events",
        "SELECT v - 1 FROM events",
        "SELECT v * 2 FROM events",
        "SELECT -v FROM events",
        "SELECT 9223372036854775807 + 1",
        "SELECT CAST(2147483647 AS INT) + CAST(k AS INT) FROM events",
        "SELECT count(*) FROM events WHERE v + 1 < 0",
        "SELECT count(*) FROM events WHERE k < 4611686018427387904 * 2",
        "SELECT count(*) FROM events WHERE epoch * 9223372036854775807 > 0",
        "SELECT v FROM events WHERE type = 'event' AND k = 1 AND v * 2 > 0",
        "SELECT count(*) FROM events a JOIN events b ON a.v + b.k = b.v",
        "SELECT count(*) FROM events GROUP BY v + k",
        "SELECT sum(v) FROM events WHERE v > 0",
        "SELECT k, sum(v) FILTER (WHERE v > 0) FROM events GROUP BY k",
        "SELECT sum(v) OVER (ORDER BY v DESC) FROM events",
        "SELECT sum(_time - TIMESTAMP '1900-01-01') FROM events",
        "SELECT sum(CAST(v AS DECIMAL(38, 0)) * v) FROM events",
        "SELECT k FROM events WHERE k IN (SELECT v * v FROM events)",
    ] {
        let (status, answer) = cluster.try_query(query).await;
        let is_overflow = answer.to_string().contains("integer overflow");
        assert!(status == 400 && is_overflow, "{query}: {answer}");
    }
    let gives = async |query, rows| cluster.assert_rows(query, rows).await;
    let query = "SELECT sum(v), sum(DISTINCT v), sum(k) + 1 FROM events";
    gives(query, json!([[i64::MAX - 1, -1, 4]])).await;
    gives("SELECT max(CASE WHEN v < 0 THEN v + 1 END) FROM events", json!([[i64::MIN + 1]])).await;
    let query = "SELECT avg(_time - TIMESTAMP '1900-01-01') = max(_time - TIMESTAMP '1900-01-01') FROM events";
    gives(query, json!([[true]])).await;
    gives("SELECT sum(k) FROM events WHERE k = 2", json!([[null]])).await;
    gives("SELECT max(CAST(v AS DOUBLE) * 2) FROM events", json!([[2f64.powi(64)]])).await;
    let named = cluster.answer("SELECT sum(k), max(k + 1), min(type) FROM events").await;
    let types = named["columns"].as_array().unwrap().iter().map(|it| it["type"].clone());
    assert_eq!(Vec::from_iter(types), ["integer", "integer", "text"]);
    assert!(!named["columns"].to_string().contains('_'), "{named}");
}

#[tokio::test]
async fn zero_is_one_value_whatever_its_sign() {
    let cluster = Cluster::single().await;
    cluster.ingest([0.0, -0.0, 3.0].map(|f| json!({"f": f, "g": 1}))).await;
    cluster.assert_rows("SELECT count(DISTINCT f) FROM events", json!([[2]])).await;
    let several = "SELECT count(DISTINCT f), avg(DISTINCT f), count(DISTINCT g) FROM events";
    cluster.assert_rows(several, json!([[2, 1.5, 1]])).await;
}
