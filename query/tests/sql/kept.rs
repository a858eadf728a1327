//! The archive and the index of every release.

use serde_json::Value;

use crate::support::*;

#[tokio::test]
async fn what_every_release_has_archived_and_indexed_is_read() {
    for release in kept_releases() {
        let kept = Cluster::start_in(copy_kept(&release), &[], &[]).await;
        let query = "SELECT text FROM events WHERE type = 'kept' AND n = 13";
        assert_eq!(kept.printed(&[], query).await, [r#"{"text":"é6"}"#]);

        let parse = |json: &String| json.parse::<Value>().unwrap();
        let raw = |row: &String| match parse(row)["_raw"].take() {
            Value::String(text) => parse(&text),
            event => event,
        };
        let archive = ["--archive", &kept.archive_folder()];
        // The archive gives each event once, both with the ring that it came from and with another.
        for cluster in [&kept, &Cluster::single().await] {
            let rows = cluster.printed(&archive, "SELECT _raw FROM events ORDER BY n").await;
            assert!(rows.iter().map(raw).eq(kept_events(0..200).iter().map(parse)));
        }
    }
}
