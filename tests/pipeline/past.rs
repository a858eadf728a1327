//! Backfills and one-off runs, on the nodes that hold the chunks.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_backfill_stores_the_newest_version_for_its_range_and_can_be_repeated() {
    let cluster = Cluster::start(&["--no-restart"]).await;
    cluster.relocator.store(&one_to_a_chunk(0..200)).await;
    cluster.next_seal().await;
    cluster.add_substream("s", "[1, .n]", &[]).await;
    let backfill = async |range: &[&str]| {
        let report =
            cluster.run(&[&["substream", "backfill", "s", "--json"], range].concat()).await.json();
        ["computed", "kept"].map(|count| report[count].as_u64().unwrap())
    };
    let stored = async || cluster.run(&["read", "--substream=s", "--fallback=report"]).await;
    let results =
        |version: fn(u64) -> u8| Vec::from_iter((0..200).map(|n| format!("[{},{n}]", version(n))));
    assert!(stored().await.complaint().ends_with("200 gaps"));
    assert_eq!(backfill(&[]).await, [200, 0]);
    assert_eq!(stored().await.lines(), results(|_| 1));
    assert_eq!(backfill(&[]).await, [0, 200]);
    assert_eq!(cluster.companion_count("chunks_past").await, 200);

    cluster.add_substream("s", "[2, .n]", &[]).await;
    let [from, until] =
        [("from", 50), ("until", 150)].map(|(flag, n)| format!("--{flag}={}", PAST + n));
    cluster.kill(&cluster.pids("companion")[..1]).await;
    assert_eq!(backfill(&[&from, &until]).await, [100, 0]);
    assert_eq!(stored().await.lines(), results(|n| 1 + u8::from((50..150).contains(&n))));

    // A backfill that breaks off leaves readers to compute the rest, with its version.
    cluster.kill(&cluster.pids("companion")).await;
    let broken = cluster.run(&["substream", "backfill", "s", &from]).await;
    assert!(broken.complaint().contains("has a companion that can serve"), "{broken:?}");
    assert_eq!(
        cluster.run(&["read", "--substream=s"]).await.lines(),
        results(|n| 1 + u8::from(n >= 50))
    );
}

#[tokio::test]
async fn a_run_maps_on_the_owning_nodes_and_reduces_at_the_caller() {
    let cluster = Cluster::start(&["--nodes=5"]).await;
    cluster.relocator.store(&[one_to_a_chunk(0..300), generated(30)].concat()).await;
    let until = format!("--until={}", PAST + 300);
    let mapped = cluster.run(&["run", &until, "--jq=.n * 2"]).await.lines();
    assert_eq!(mapped, Vec::from_iter((0..300).map(|n| (n * 2).to_string())));
    assert_eq!(cluster.companion_count("chunks_past").await, 300);
    for node in cluster.processes("node") {
        let status: Value = status(node["url"].as_str().unwrap()).await.unwrap();
        assert_eq!(status["chunks_read_remotely"], 0, "{status}");
    }

    let flags = ["run", "--type=view", "--type=buy", "--per=chunk", "--jq={($type): length}"];
    let reduce = "--reduce=reduce (.[] | to_entries[]) as $e ({}; .[$e.key] += $e.value)";
    assert_eq!(
        cluster.run(&[&flags[..], &[reduce]].concat()).await.json(),
        json!({ "view": 10, "buy": 10 })
    );
    assert_eq!(
        cluster.run(&["run", "--until=1", "--jq=.", "--reduce=length"]).await.lines(),
        ["0"]
    );

    let wrong = cluster.run(&["run", "--jq=.n", "--reduce=.n"]).await;
    assert!(wrong.complaint().contains("--reduce"), "{wrong:?}");
    for (jq, printed) in [("--jq=.n | keys", ""), ("--jq=select(.n < 2) | 1 / .n", "1\n")] {
        let failed = cluster.run(&["run", &until, jq]).await;
        assert!(failed.complaint().contains("failed on") && failed.stdout == printed, "{failed:?}");
    }
    assert_eq!(cluster.run(&["run", &until, "--jq=try (.n | keys)"]).await.lines(), [""; 0]);
    cluster.add_substream("broken", ".n | keys", &[]).await;
    for line in [["backfill", "broken", &until], ["test", "--substream=broken", "--from=1"]] {
        let failed = cluster.run(&[&["substream"], &line[..]].concat()).await;
        assert!(failed.complaint().contains("errors, and no value"), "{failed:?}");
    }
    let jq = "--jq=def f: 1 + f; if .n == 7 then f else .n end";
    let holed = cluster.run(&["run", &until, jq, "--reduce=length"]).await;
    assert!(holed.complaint().ends_with("1 gap") && holed.stdout == "299\n", "{holed:?}");
}
