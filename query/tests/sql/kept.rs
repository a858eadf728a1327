//! The archive and the index of every release.

use crate::support::*;

#[tokio::test]
async fn what_every_release_has_archived_and_indexed_is_read() {
    for release in kept_releases() {
        let kept = Cluster::start_in(copy_kept(&release), &[], &[]).await;
        let found = kept
            .run(&[
                "sql",
                "--format=json",
                "SELECT text FROM events WHERE type = 'kept' AND n = 13",
            ])
            .await;
        assert_eq!(found.lines(), [r#"{"text":"é6"}"#]);

        let archive = format!("--archive={}", kept.dir.path().join("archive").display());
        let all = ["sql", &archive, "--format=json", "SELECT _raw FROM events ORDER BY n"];
        // With the ring that it came from, each event is there once, and with another, all are.
        for cluster in [&kept, &Cluster::single().await] {
            let raw = |row: &String| match row.parse::<serde_json::Value>().unwrap()["_raw"].take()
            {
                serde_json::Value::String(text) => text.parse().unwrap(),
                event => event,
            };
            let expected =
                kept_events(0..200).into_iter().map(|it| it.parse::<serde_json::Value>().unwrap());
            assert!(cluster.run(&all).await.lines().iter().map(raw).eq(expected));
        }
    }
}
