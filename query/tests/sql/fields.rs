//! Fields as columns, with no schema to declare, and the forms of output.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_field_of_mixed_kinds_loses_no_value_and_can_be_cast() {
    let cluster = Cluster::single().await;
    let events = [r#"{"v":5}"#, r#"{"v":"slow"}"#, r#"{"v":[5,6]}"#, r#"{"v":null}"#];
    cluster.ingest(events).await;
    assert_eq!(cluster.printed(&[], "SELECT v FROM events").await, events);
    assert_eq!(cluster.value("SELECT sum(TRY_CAST(v AS BIGINT)) FROM events").await, 5);

    let more =
        [r#""5""#, "10", "18446744073709551615", "true", r#"{"a":[{"b":"c"}]}"#, r#""\"q\"""#];
    cluster.ingest(more.map(|value| format!(r#"{{"type":"more","v":{value}}}"#))).await;
    let shown = cluster.printed(&[], "SELECT v FROM events WHERE type = 'more'").await;
    assert_eq!(shown, more.map(|value| format!(r#"{{"v":{value}}}"#)));
    let gives = async |query, rows| cluster.assert_rows(query, rows).await;
    gives("SELECT v FROM events WHERE v = 'slow'", json!([["slow"]])).await;
    gives("SELECT count(*) FROM events WHERE v = 5", json!([[2]])).await;
    gives(r#"SELECT count(*) FROM events WHERE v = '"q"'"#, json!([[1]])).await;
    gives("SELECT count(*) FROM events WHERE v = 18446744073709551614", json!([[0]])).await;
    gives("SELECT count(*) FROM events WHERE v = 18446744073709551615", json!([[1]])).await;
    gives("SELECT sum(v), max(v) FROM events WHERE v < 100", json!([[20.0, 10.0]])).await;
    let query = "SELECT v FROM events WHERE v BETWEEN 5 AND 10 ORDER BY 1 DESC LIMIT 1";
    gives(query, json!([[10]])).await;
    gives("SELECT count(*) FROM (SELECT v FROM events GROUP BY v)", json!([[10]])).await;
    gives("SELECT v[-1], json_array_length(v) FROM events WHERE v[0] = 5", json!([[6, 2]])).await;
    gives("SELECT v.a[0].b FROM events WHERE v.a IS NOT NULL", json!([["c"]])).await;
    gives("SELECT unnest(json_items(v)) FROM events", json!([["5"], ["6"]])).await;
}

#[tokio::test]
async fn one_odd_value_leaves_a_field_of_numbers_its_order() {
    let cluster = Cluster::single().await;
    let values = [json!(200), json!(1000), json!("-"), json!(90), json!(true), json!(null)];
    cluster.ingest(values.iter().zip(88..).map(|(v, n)| json!({"v": v, "n": n}))).await;
    let gives = async |query, rows| cluster.assert_rows(query, rows).await;
    gives("SELECT v AS w FROM events ORDER BY w DESC LIMIT 2", json!([[1000], [200]])).await;
    let query = "SELECT DISTINCT v FROM events ORDER BY v";
    gives(query, json!([[90], [200], [1000], ["-"], [true], [null]])).await;
    let query = "SELECT v FROM events UNION SELECT v FROM events ORDER BY 1 LIMIT 1";
    gives(query, json!([[90]])).await;
    gives("SELECT n FROM events QUALIFY rank() OVER (ORDER BY v) = 1", json!([[91]])).await;
    gives("SELECT first_value(n ORDER BY v DESC) FROM events", json!([[89]])).await;
    gives("SELECT max(w) FROM (SELECT v AS w FROM events)", json!([[1000.0]])).await;
    gives("SELECT v FROM events WHERE v > (SELECT avg(v) FROM events)", json!([[1000]])).await;
    gives("SELECT v AS w FROM events GROUP BY w HAVING w >= 500", json!([[1000]])).await;
    gives("SELECT count(*) FROM events WHERE coalesce(v, 0) < 100", json!([[4]])).await;
    gives("SELECT count(*) FROM events a JOIN events b ON a.v > b.v", json!([[3]])).await;
    gives("SELECT b.v FROM events a JOIN events b ON a.v = b.n", json!([["-"]])).await;
    gives("SELECT v FROM events WHERE v IN (SELECT n FROM events)", json!([[90]])).await;
    gives("SELECT count(*) FROM events WHERE v IN (90, '-') OR v = true", json!([[3]])).await;
    let query = "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY v) FROM events";
    gives(query, json!([[200.0]])).await;
}

#[tokio::test]
async fn distinct_on_takes_positions_and_keeps_a_mixed_field_in_order() {
    let cluster = Cluster::single().await;
    let values = [json!(10), json!("x"), json!(9), json!(100), json!("9"), json!(20)];
    cluster.ingest(values.iter().zip(0..).map(|(v, n)| json!({"v": v, "n": n, "g": n / 4}))).await;
    let firsts = json!([[0, 9], [1, "9"]]);
    let gives = async |query, rows| cluster.assert_rows(query, rows).await;
    gives("SELECT DISTINCT ON (g) g, v FROM events ORDER BY g, v", firsts.clone()).await;
    gives("SELECT DISTINCT ON (1) g, v FROM events ORDER BY 1, 2", firsts.clone()).await;
    gives("SELECT DISTINCT ON (1) n / 4, v FROM events ORDER BY 1, 2", firsts.clone()).await;
    gives("SELECT DISTINCT ON (1) g AS n, v AS g FROM events ORDER BY n, g", firsts.clone()).await;
    let query = "SELECT * FROM (SELECT DISTINCT ON (1) g, v FROM events ORDER BY g, v) ORDER BY g";
    gives(query, firsts).await;
    gives("SELECT DISTINCT ON (g) n FROM events ORDER BY g DESC, v DESC", json!([[5], [3]])).await;
    let query = "SELECT DISTINCT ON (v) v FROM events ORDER BY v DESC LIMIT 3";
    gives(query, json!([[100], [20], [10]])).await;
    let query = "SELECT count(*) FROM (SELECT DISTINCT ON (1) v FROM events ORDER BY v)";
    gives(query, json!([[6]])).await;
}

#[tokio::test]
async fn every_field_is_a_column_under_its_own_path_and_case() {
    let cluster = Cluster::single().await;
    let common = |n| json!({"epoch": PAST, "type": "push", "n": n, "Id": 1, "id": "x", "repo": {"name": "a/b"}});
    let mut events = Vec::from_iter((0..300).map(common));
    events[7]["deep"] = json!({"a": {"b": {"c": {"d": {"e": {"f": {"g": {"h": {"i": 1.5}}}}}}}}});
    cluster.ingest(&events).await;
    let odd =
        r#"{"type":{"of":"map"},"_time":3,"log.level":"warn","a.b":1,"a":{"b":2},"k":1,"k":2}"#;
    let by_id = Value::from_iter((0..700).map(|id| (format!("id{id}"), json!(id))));
    cluster.ingest([odd.to_owned(), json!({"type": "wide", "by": by_id}).to_string()]).await;

    let gives = async |query, rows| cluster.assert_rows(query, rows).await;
    let query = "SELECT Id, id, repo.name, e.repo.name = \"repo.name\" FROM events e WHERE n = 0";
    gives(query, json!([[1, "x", "a/b", true]])).await;
    gives("SELECT n FROM events WHERE deep.a.b.c.d.e.f.g.h.i > 1", json!([[7]])).await;
    let query = "SELECT repo, _time, dc FROM events WHERE n = 0";
    gives(query, json!([[{"name": "a/b"}, "2023-11-14T22:13:20Z", "1"]])).await;
    let query = "SELECT type, _raw.type.of, _raw._time, k FROM events WHERE k > 0";
    gives(query, json!([["event", "map", 3, 2]])).await;
    let query = r#"SELECT log.level, a.b, "a\.b" FROM events WHERE k > 0"#;
    gives(query, json!([["warn", 2, 1]])).await;
    gives(r#"SELECT "by.id699" FROM events WHERE type = 'wide'"#, json!([[699]])).await;
    let query = "SELECT extract(hour FROM _time AT TIME ZONE 'Asia/Tokyo') FROM events WHERE n = 0";
    gives(query, json!([[7]])).await;
    let query = "SELECT count(n) FROM events WHERE _time < TIMESTAMP '2023-11-14 23:00:00' AT TIME ZONE 'Europe/Berlin'";
    gives(query, json!([[0]])).await;
    // No event of this hour has it.
    let query = "SELECT count(*), count(n) FROM events WHERE _time > now() - INTERVAL '10 minutes'";
    gives(query, json!([[2, 0]])).await;
    let query = "WITH events AS (SELECT n FROM events WHERE n < 2) SELECT sum(n) FROM events";
    gives(query, json!([[1]])).await;
    let query = "SELECT n, rank() OVER (ORDER BY n DESC) FROM events WHERE n > 297 ORDER BY n";
    gives(query, json!([[298, 2], [299, 1]])).await;
    let raw = cluster.printed(&[], "SELECT _raw AS e FROM events WHERE n = 7").await;
    assert_eq!(raw, [format!(r#"{{"e":{}}}"#, events[7])]);

    let inner = "SELECT _raw AS e FROM (SELECT *, _raw FROM events) AS it WHERE n = 7";
    assert_eq!(cluster.printed(&[], inner).await, raw);

    let described =
        cluster.rows("DESCRIBE SELECT * FROM events WHERE type = 'push' AND _raw <> ''").await;
    let described = described.as_array().unwrap().iter().map(|it| format!("{} {}", it[0], it[1]));
    assert_eq!(
        sorted(described).join(", ").replace('"', ""),
        "Id integer, _raw.epoch integer, _raw.type text, _time timestamp, dc text, \
         deep.a.b.c.d.e.f.g.h.i float, epoch integer, id text, n integer, repo.name text, \
         subtype text, type text"
    );
}

#[tokio::test]
async fn a_substream_is_a_table_whether_or_not_its_results_are_stored() {
    let cluster = Cluster::single().await;
    cluster.ingest(&generated(60)[..30]).await;
    let failed = "select(.status >= 500) | {n, by: {who: .user.name}}";
    cluster.add_substream("failed", failed, &[]).await;
    cluster.add_substream("just-n", ".n", &["--type=buy"]).await;
    cluster.next_seal().await;
    cluster.ingest(&generated(60)[30..]).await;
    let tables = json!([["events", "events"], ["failed", "substream"], ["just-n", "substream"]]);
    assert_eq!(cluster.rows("SHOW TABLES").await, tables);
    let query = r#"SELECT count(*), count(DISTINCT f.by.who), sum(value)
        FROM failed f LEFT JOIN "just-n" j ON j.value = f.n"#;
    assert_eq!(cluster.rows(query).await, json!([[15, 7, 11 + 23 + 35 + 47 + 59]]));
    assert_eq!(cluster.value("SELECT count(*) FROM failed WHERE type = 'buy'").await, 5);
}

#[tokio::test]
async fn text_stays_text_in_a_spreadsheet_and_a_terminal() {
    let cluster = Cluster::single().await;
    let texts = ["=1+1", " @x", "-2+3", "a,\"b\"\nc", "", "\u{1b}[2J", "日本"];
    let events = texts.iter().zip(-1..).map(
        |(text, n)| json!({"+t": text, "n": n, "m": if n < 0 { json!(-5) } else { json!("-x") }}),
    );
    cluster.ingest(events.chain([json!({"n": 10})])).await;
    let csv =
        cluster.sql(&["--format=csv"], r#"SELECT "+t", n, m FROM events ORDER BY n"#).await.stdout;
    assert_eq!(
        csv,
        "'+t,n,m\n'=1+1,-1,-5\n' @x,0,'-x\n'-2+3,1,'-x\n\"a,\"\"b\"\"\nc\",2,'-x\n\"\",3,'-x\n\
         \u{1b}[2J,4,'-x\n日本,5,'-x\n,10,\n"
    );
    let table =
        cluster.sql(&[], r#"SELECT "+t", n FROM events WHERE n > 3 ORDER BY n"#).await.lines();
    assert_eq!(table, [r"+t          n", r"\u{1b}[2J   4", r"日本        5", r"NULL       10"]);
}
