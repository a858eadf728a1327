//! Joins of events to events within a window, and to files.

use serde_json::{Value, json};

use crate::asking::requests;
use crate::support::*;

/// Whether a request is in the window of an error.
type Window = fn(&Value, &Value) -> bool;

fn gap(error: &Value, request: &Value, field: &str) -> f64 {
    request[field].as_f64().unwrap() - error[field].as_f64().unwrap()
}

#[tokio::test]
async fn a_window_is_a_key_of_the_join_however_it_is_written() {
    let (cluster, events) = (Cluster::single().await, requests(60, 5));
    cluster.ingest(&events).await;
    let windows: [(&str, Window); 8] = [
        (
            "r.host = e.host AND r._time BETWEEN e._time - INTERVAL '10 seconds' AND e._time + INTERVAL '10 seconds'",
            |e, r| e["host"] == r["host"] && gap(e, r, "epoch").abs() <= 10.0,
        ),
        ("r._time > e._time AND r._time - e._time <= INTERVAL '2.5 seconds'", |e, r| {
            (1.0..=2.0).contains(&gap(e, r, "epoch"))
        }),
        ("abs(e.epoch - r.epoch) < 3 AND r.status = 404", |e, r| {
            gap(e, r, "epoch").abs() < 3.0 && r["status"] == 404
        }),
        ("e.epoch - r.epoch BETWEEN 4 AND 7 AND e.host = r.host", |e, r| {
            e["host"] == r["host"] && (-7.0..=-4.0).contains(&gap(e, r, "epoch"))
        }),
        ("r.epoch >= e.epoch + 1 AND r.epoch < e.epoch + 2", |e, r| gap(e, r, "epoch") == 1.0),
        (
            "to_timestamp_millis(r.epoch * 1000) BETWEEN e._time AND e._time + INTERVAL '1 second'",
            |e, r| (0.0..=1.0).contains(&gap(e, r, "epoch")),
        ),
        ("r.n - 100 BETWEEN e.n - 3 AND e.n", |e, r| (97.0..=100.0).contains(&gap(e, r, "n"))),
        ("r.at BETWEEN e.at - 0.5 AND e.at + 0.25", |e, r| {
            (-0.5..=0.25).contains(&gap(e, r, "at"))
        }),
    ];
    let errors = Vec::from_iter(events.iter().filter(|it| it["status"] == 500));
    let recent =
        Vec::from_iter(errors.iter().filter(|it| it["epoch"].as_u64().unwrap() >= PAST + 30));
    for (on, is_near) in windows {
        let near = |error: &Value| events.iter().filter(|it| is_near(error, it)).count();
        let pairs: usize = errors.iter().map(|it| near(it)).sum();
        let alone = errors.iter().filter(|it| near(it) == 0).count();
        let join = format!("events e JOIN events r ON {on} WHERE e.status = 500");
        let matches = format!("SELECT 1 FROM events r WHERE {on}");
        for (from, expected) in [
            (join.clone(), pairs),
            (format!("events r, events e WHERE {on} AND e.status = 500"), pairs),
            (format!("events e LEFT JOIN events r ON {on} WHERE e.status = 500"), pairs + alone),
            (format!("events r RIGHT JOIN events e ON {on} WHERE e.status = 500"), pairs + alone),
            (format!("events e WHERE e.status = 500 AND NOT EXISTS ({matches})"), alone),
            (
                format!("{join} AND e.epoch >= {}", PAST + 30),
                recent.iter().map(|it| near(it)).sum(),
            ),
        ] {
            let query = format!("SELECT count(*) FROM {from}");
            assert_eq!(cluster.value(&query).await, expected, "{query}");
            let plan = cluster.rows(&format!("EXPLAIN {query}")).await.to_string();
            assert!(plan.contains("#slot") && !plan.contains("NestedLoop"), "{query}: {plan}");
        }
    }
    let join = "SELECT count(*) FROM events e JOIN events r ON abs(r.epoch - e.epoch) <= 2";
    let answer = cluster.answer(&format!("{join} WHERE e.epoch = {}", PAST + 20)).await;
    assert_eq!(answer["rows"], json!([[5 * 25]]));
    let chunks = answer["stats"]["chunks_read"].as_u64().unwrap();
    assert!(chunks <= 7, "the range passes to the other side");
}

#[tokio::test]
async fn a_file_is_a_table_as_csv_json_or_parquet() {
    let cluster = Cluster::single().await;
    cluster.ingest(generated(8)).await;
    let csv = cluster
        .write("codes.csv", "\u{feff}status;meaning\r\n200;\"fine; really\"\r\n404;gone\r\n");
    let lines =
        "{\"status\":200,\"meaning\":\"fine; really\"}\n{\"status\":404,\"meaning\":\"gone\"}";
    let (json, packed) =
        (cluster.write("codes.jsonl", lines), cluster.write("codes.gz", gzip(lines.as_bytes())));
    for file in [csv, json, packed] {
        let query = "SELECT meaning, count(*) AS n FROM events JOIN codes USING (status) GROUP BY 1 ORDER BY 1";
        let rows = cluster.printed(&["--table", &format!("codes={file}")], query).await;
        assert_eq!(rows, [r#"{"meaning":"fine; really","n":4}"#, r#"{"meaning":"gone","n":2}"#]);
    }

    let archive = cluster.archive_folder();
    cluster.run(&["archive", "--once", "--type=buy", "--to", &archive]).await.lines();
    let table = format!("bought={}", crate::archive::files(&archive)[0].display());
    let query = "SELECT sum(e.n) AS n FROM events e JOIN bought b ON b.n = e.n AND b.user.name = e.user.name";
    assert_eq!(cluster.printed(&["--table", &table], query).await, [r#"{"n":7}"#]);

    let broken = format!("t={}", cluster.write("broken.jsonl", "{\"a\":1}\n{\"a\":\n"));
    cluster.assert_fails(&["--table", &broken], "SELECT 1", "broken.jsonl: line 2").await;
}
