//! Comparisons with DuckDB and pyarrow on public data, and an archive on a real S3 server.

use serde_json::{Value, json};
use tokio::process::Command;

use crate::archive::archive_through_crashes;
use crate::support::*;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sql");

async fn oracle(arguments: &[&str]) -> Vec<Value> {
    let mut python = Command::new("python3");
    let printed = run(python.arg(format!("{FOLDER}/oracle.py")).args(arguments), b"").await;
    printed.lines().iter().map(|line| line.parse().unwrap()).collect()
}

/// Sums of floats differ in their last digits with the order of their terms.
fn rounded(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(rounded).collect(),
        Value::Number(number) => format!("{:.11e}", number.as_f64().unwrap()).into(),
        _ => value.clone(),
    }
}

#[tokio::test]
#[ignore = "needs the public data, and DuckDB"]
async fn queries_on_real_data_give_the_rows_that_duckdb_gives_on_the_files() {
    let dir = tempfile::tempdir().unwrap();
    let codes = dir.path().join("codes.csv");
    let csv = "status,meaning\n200,fine\n304,as before\n404,gone\n500,broken\n418,tea\n";
    std::fs::write(&codes, csv).unwrap();
    let table = format!("codes={}", codes.display());
    let cluster = Cluster::start_with(&["--nodes=1"], &[("EPOCHRING_QUERY_TABLE", &table)]).await;
    let (folder, mut compared, mut in_blocks) = (data("").display().to_string(), 0, 0);
    for set in oracle(&["answers", &folder, codes.to_str().unwrap()]).await {
        let words = set["import"].as_array().unwrap().iter().map(|word| word.as_str().unwrap());
        // One line of one log is cut short, which the import reports and DuckDB leaves out.
        cluster.run(&Vec::from_iter(["import"].into_iter().chain(words))).await;
        for index in set["indexes"].as_array().unwrap() {
            cluster.order(&format!("index add {} --backfill", index.as_str().unwrap())).await;
        }
        let pairs = set["answers"].as_array().unwrap();
        for (at, pair) in pairs.iter().chain(pairs).enumerate() {
            if at == pairs.len() {
                cluster.order("cluster compact").await;
            }
            let (query, theirs) = (pair[0].as_str().unwrap(), &pair[1]);
            assert!(*theirs != json!([]) && *theirs != json!([[0]]), "{query} asks for nothing");
            let ours = cluster.answer(query).await;
            assert_eq!(rounded(&ours["rows"]), rounded(theirs), "{query}");
            in_blocks += usize::from(ours["stats"]["chunks_in_blocks"] != 0);
            compared += 1;
        }
    }
    assert!(compared >= 50 && in_blocks >= 25, "{compared} {in_blocks}");
}

#[tokio::test]
#[ignore = "needs DuckDB and pyarrow"]
async fn duckdb_and_pyarrow_count_each_event_once_after_three_kills() {
    let cluster = Cluster::single().await;
    let count = archive_through_crashes(&cluster).await;
    let ours = "SELECT count(*), count(DISTINCT n), sum(status), count(DISTINCT CAST(_time AS DATE)), min(type) FROM events";
    let ours = cluster.rows(ours).await[0].take();
    assert_eq!(ours[0], count);
    assert_eq!(oracle(&["archive", &cluster.archive_folder()]).await, [ours.clone(), ours]);
}

#[tokio::test]
#[ignore = "needs a real S3 in EPOCHRING_TEST_STORE"]
async fn an_archive_on_s3_goes_on_from_where_it_was() {
    let (cluster, empty, s3) =
        (Cluster::single().await, Cluster::single().await, Backing::named().await);
    let on = async |cluster: &Cluster, words: &[&str]| {
        run(cluster.command(words).envs(s3.env()), b"").await
    };
    let query = "SELECT count(*), max(type) FROM events";
    let count = ["sql", "--archive", s3.address(), "--format=csv", query];
    for round in 1..=2 {
        cluster.ingest(generated(30).into_iter().chain([r#"{"type":"z/ %"}"#.into()])).await;
        on(&cluster, &["archive", "--to", s3.address(), "--once"]).await.lines();
        for reader in [&cluster, &empty] {
            assert_eq!(on(reader, &count).await.lines()[1], format!("{},z/ %", 31 * round));
        }
    }
    let missing = on(&cluster, &["archive", "--to=s3://other", "--once"]).await;
    assert!(missing.complaint().contains("NoSuchBucket"), "{missing:?}");
}
