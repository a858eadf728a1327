//! Substreams keep their results through new versions, wrong clocks and companions that are away.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use epochring_runtime::clock;
use serde_json::json;

use crate::support::*;

fn script(folder: &Path, name: &str, body: &str) {
    let draft = folder.join(".draft");
    fs::write(&draft, format!("#!/bin/sh\n{body}\n")).unwrap();
    fs::set_permissions(&draft, fs::Permissions::from_mode(0o755)).unwrap();
    fs::rename(draft, folder.join(name)).unwrap();
}

#[tokio::test]
async fn a_backfill_that_fails_hides_no_result_whose_events_are_gone() {
    let cluster = Cluster::single().await;
    cluster.add_substream("s", "{n}", &[]).await;
    cluster.ingest(one_to_a_loose_chunk(0..4)).await;
    assert_eq!(numbers(&cluster.stored_results("s").await), [0, 1, 2, 3]);
    let chunks = cluster.store().list("events", Default::default()).await.unwrap();
    cluster.store().delete_many("events", &chunks[..2]).await.unwrap();
    cluster.next_seal().await;

    // It fails on the chunks that are left too, which must not cost them their results.
    cluster.add_substream("s", "def f: 1 + f; f", &[]).await;
    cluster.run(&["substream", "backfill", "s"]).await.complaint();
    cluster.store().delete_many("events", &chunks[2..]).await.unwrap();
    let read = cluster.run(&["read", "--substream=s"]).await;
    assert!(numbers(&read.lines()) == [0, 1, 2, 3] && read.stderr.contains("an earlier version"));

    cluster.order("substream remove s").await;
    cluster.add_substream("s", "{other: .n}", &[]).await;
    assert_eq!(cluster.run(&["read", "--substream=s"]).await.stdout, "");
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn a_version_starts_by_the_clusters_clock_whatever_its_authors_says() {
    let (cluster, faults) = (Cluster::single().await, Faults::new());
    for (version, millis) in [(1, "0"), (2, "3600000"), (3, "-3600000")] {
        let mut add = cluster.command(&["substream", "add", "s", &format!("--jq={version}")]);
        run(add.envs(faults.with_clock(millis)), b"").await.lines();
        cluster.ingest([json!({})]).await;
    }
    assert_eq!(cluster.stored_results("s").await, ["1", "2", "3"]);
}

#[tokio::test]
async fn a_command_whose_file_has_changed_is_a_new_version() {
    let folder = tempfile::tempdir().unwrap();
    let commands = format!("--commands={}", folder.path().display());
    script(folder.path(), "say", "echo 1");
    let cluster = Cluster::start(&[&commands]).await;
    let add = async || cluster.run(&["substream", "add", "s", "--command=say"]).await.stderr;
    assert!(add().await.contains("version 1") && add().await.contains("unchanged"));
    for version in 1..=3 {
        cluster.ingest([json!({})]).await;
        assert_eq!(cluster.stored_results("s").await.len(), version);
        script(folder.path(), "say", &format!("echo {}", version + 1));
    }
    assert!(add().await.contains("version 4"));
    let batches = cluster.order("read --substream=s --batches --fallback=report").await;
    let batches = batches.iter().map(|line| line.parse::<serde_json::Value>().unwrap());
    let versions = Vec::from_iter(batches.map(|it| json!([it["version"], it["items"][0]])));
    assert_eq!(json!(versions), json!([[1, 1], [2, 2], [3, 3]]));
}

async fn what_a_companion_missed_is_filled_in_and_shown_until_then(backing: Backing) {
    let folder = tempfile::tempdir().unwrap();
    script(folder.path(), "slow", "while [ ! -e go ]; do sleep 0.1; done; cat");
    let commands = format!("--commands={}", folder.path().display());
    let cluster = backing.up(&["--no-restart", &commands]).await;
    cluster.ingest(one_to_a_loose_chunk(1000..1001)).await;
    cluster.add_substream("quick", "{n}", &[]).await;
    cluster.order("substream add slow --command=slow").await;
    let (companion, store) = (&cluster.processes("companion")[0], cluster.store());
    let address = companion["url"].as_str().unwrap().replace("http://", "--listen=");
    cluster.kill(&cluster.pids("companion")).await;
    let earlier = store.list("events", Default::default()).await.unwrap();
    assert_eq!(earlier.len(), 1);
    cluster.ingest(one_to_a_chunk(0..100)).await;
    // A companion that reaches a chunk only after the `add` runs the new substream on it too.
    for name in ["quick", "slow"] {
        store.delete_many(&epochring_blob::bucket::substream(name), &earlier).await.unwrap();
    }
    // The group goes on after these, as if a crash had cost them their place in its queue.
    store.delete_many("registry", &["cursor:@companions".into()]).await.unwrap();
    cluster.next_seal().await;

    let flags = ["companion", "--stop-with-stdin", "--node", &cluster.urls, &address, &commands];
    let _again = Running::start(cluster.command(&flags).envs(GENEROUS_LIMITS));
    let shows = async |words: &str| cluster.order("cluster status").await.concat().contains(words);
    eventually("status shows them", async || shows("missing results").await.then_some(())).await;
    fs::write(folder.path().join("go"), "").unwrap();
    eventually("they are filled in", async || (!shows("missing").await).then_some(())).await;
    for name in ["quick", "slow"] {
        let read = cluster.run(&["read", "--substream", name, "--fallback=report"]).await;
        let lines = Vec::from_iter(read.stdout.lines().map(String::from));
        assert_eq!(numbers(&lines), Vec::from_iter(0..100), "what came before it is left alone");
    }
}

#[tokio::test]
async fn what_a_companion_missed_is_filled_in_on_the_ring() {
    what_a_companion_missed_is_filled_in_and_shown_until_then(Backing::ring().await).await;
}

#[tokio::test]
async fn what_a_companion_missed_is_filled_in_on_s3() {
    what_a_companion_missed_is_filled_in_and_shown_until_then(Backing::s3().await).await;
}

#[tokio::test]
async fn results_are_shown_as_missing_until_their_command_is_back() {
    let folder = tempfile::tempdir().unwrap();
    let [file, away] = ["pass", "away"].map(|name| folder.path().join(name));
    script(folder.path(), "pass", "cat");
    let commands = format!("--commands={}", folder.path().display());
    let cluster = Cluster::start(&["--nodes=1", &commands]).await;
    cluster.order("substream add s --command=pass").await;
    fs::rename(&file, &away).unwrap();
    cluster.ingest(one_to_a_chunk(0..20)).await;
    let has_tried =
        async || cluster.log().contains("cannot fill in the results of s").then_some(());
    eventually("it has tried to fill them in", has_tried).await;
    let shows = async || cluster.order("cluster status").await.concat().contains("missing results");
    assert!(shows().await);
    fs::rename(&away, &file).unwrap();
    eventually("they are filled in", async || (!shows().await).then_some(())).await;
    let read = cluster.order("read --substream=s --fallback=report").await;
    assert_eq!(numbers(&read), Vec::from_iter(0..20));
}

#[tokio::test]
async fn a_late_event_that_is_sent_right_after_an_add_gets_its_version() {
    let cluster = Cluster::single().await;
    for version in ["1", "2", "3", "4"] {
        // Early in a second, the one before it still takes late events.
        let (now, second) = (clock::now(), Duration::from_secs(clock::second() + 1));
        tokio::time::sleep(second - now).await;
        cluster.add_substream("s", version, &[]).await;
        cluster.ingest([json!({"epoch": PAST})]).await;
    }
    assert_eq!(cluster.stored_results("s").await, ["1", "2", "3", "4"]);
}
