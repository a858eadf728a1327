//! A substream reads the same whoever computes it.

use epochring_consumer_lib::{Cursor, Fallback};
use epochring_runtime::clock;
use serde_json::{Value, json};

use crate::support::*;

const FAILURES: &str = "select(.status >= 500) | {n, name: .user.name}";

fn failures_among(count: usize) -> Vec<String> {
    let failure = |n| format!(r#"{{"n":{n},"name":"zoë \"{}\""}}"#, n % 7);
    sorted((3..count).step_by(4).map(failure))
}

/// Lets the current second pass, so that what follows is sealed in a later one.
async fn next_second() {
    let second = clock::second();
    eventually("the next second", async || (clock::second() > second).then_some(())).await;
}

#[tokio::test]
async fn a_new_substream_runs_on_the_very_next_event_and_is_computed_for_the_past() {
    let cluster = Cluster::start(&[]).await;
    cluster.relocator.store(&generated(10)).await;
    cluster.add_substream("seen", "[.n, $type]", &[]).await;
    let mut follower =
        cluster.client().substream("seen").fallback(Fallback::Wait).follow(Cursor::now());
    cluster.relocator.fire(&[r#"{"n":10}"#]);
    let mut batches = Vec::new();
    while batches.is_empty() {
        batches = within_timeout(follower.next()).await.unwrap().batches;
    }
    assert_eq!(lines_of(&batches), [r#"[10,"event"]"#]);
    assert_eq!(cluster.run(&["read", "--substream=seen"]).await.lines().len(), 11);

    cluster.add_substream("quiet", ".n", &[]).await;
    let (mut follower, end) =
        (cluster.client().substream("quiet").follow(Cursor::now()), clock::second() + 2);
    while follower.cursor().second() < end {
        assert!(within_timeout(follower.next()).await.unwrap().batches.is_empty());
    }
}

#[tokio::test]
async fn with_the_companions_stopped_a_consumer_gets_the_same_results() {
    let cluster = Cluster::start(&["--no-restart"]).await;
    cluster.add_substream("failures", FAILURES, &[]).await;
    cluster.add_substream("clicks", "length", &["--per=chunk", "--type=click"]).await;
    let events = generated(600);
    cluster.relocator.store(&events[..300]).await;
    assert_eq!(sorted(cluster.stored_results("failures").await), failures_among(300));

    cluster.kill(&cluster.pids("companion")).await;
    let mut tail =
        Running::start(&mut cluster.command(&["tail", "--substream=failures", "--from=0"]));
    cluster.relocator.store(&events[300..]).await;
    let read = cluster.run(&["read", "--substream=failures"]).await.lines();
    assert_eq!(sorted(read.clone()), failures_among(600));
    for line in read {
        assert_eq!(tail.line().await, line);
    }
    let counts = cluster.run(&["read", "--substream=clicks"]).await.lines();
    assert_eq!(counts.iter().map(|count| count.parse::<u32>().unwrap()).sum::<u32>(), 200);

    let strict = cluster.run(&["read", "--substream=failures", "--fallback=report"]).await;
    assert!(strict.complaint().contains("no companion has stored it"), "{strict:?}");
    assert_eq!(sorted(strict.stdout.lines().map(String::from)), failures_among(300));
}

#[tokio::test]
async fn an_error_on_one_event_is_counted_and_the_others_go_on() {
    let cluster = Cluster::single().await;
    cluster.add_substream("plus", ".v + 1", &[]).await;
    cluster.relocator.store(&[r#"{"v":1}"#, r#"{"v":"x"}"#, r#"{"v":3}"#]).await;
    let read = cluster.run(&["read", "--substream=plus", "--fallback=wait"]).await;
    assert_eq!(read.lines(), ["2", "4"]);
    assert!(read.stderr.contains(r#"1 error, such as: string ("x") and number (1)"#), "{read:?}");
    assert_eq!(cluster.stats("plus").await["errors"], 1);
    let shown = cluster.run(&["substream", "show", "plus"]).await.stdout;
    assert!(
        shown.contains(r#"string ("x") and number (1)"#) && shown.contains(r#"on {"v":"x"}"#),
        "{shown}"
    );
}

#[tokio::test]
async fn each_chunk_keeps_the_version_that_was_in_force_at_its_seal() {
    let cluster = Cluster::single().await;
    let event = |kind| format!(r#"{{"epoch":{PAST},"type":"{kind}"}}"#);
    let change = async |version: u32, kind: &str| {
        next_second().await;
        cluster.add_substream("s", &format!("[{version}, .type]"), &["--type", kind]).await;
        // Late events go into whichever seal is next, so the one before the change must be past.
        let before = clock::second() - 1;
        assert!(cluster.client().events().poll_within(before, TIMEOUT).await.unwrap().complete);
        cluster.relocator.store(&[event("a"), event("b")]).await;
    };
    change(1, "a").await;
    change(2, "b").await;
    assert_eq!(cluster.stored_results("s").await, [r#"[1,"a"]"#, r#"[2,"b"]"#]);

    cluster.kill(&cluster.pids("companion")).await;
    change(3, "a").await;
    change(4, "b").await;
    let all = cluster.run(&["read", "--substream=s"]).await.lines();
    assert_eq!(all, [r#"[1,"a"]"#, r#"[2,"b"]"#, r#"[3,"a"]"#, r#"[4,"b"]"#]);
    let batches = cluster.run(&["read", "--substream=s", "--batches"]).await.lines();
    for (batch, version) in batches.iter().zip(1..) {
        let batch: Value = batch.parse().unwrap();
        assert_eq!((&batch["version"], &batch["items"][0][0]), (&json!(version), &json!(version)));
        assert_eq!(batch["computed_here"], version > 2);
    }
    assert_eq!(batches.len(), 4);

    // A new substream of the same name inherits no results.
    cluster.run(&["substream", "remove", "s"]).await.lines();
    assert!(cluster.run(&["read", "--substream=s"]).await.complaint().contains("no substream"));
    assert_eq!(cluster.run(&["substream", "list", "--json"]).await.json(), json!([]));
    cluster.add_substream("s", "5", &["--type=a"]).await;
    assert_eq!(cluster.run(&["read", "--substream=s"]).await.lines(), ["5"; 4]);
}

#[tokio::test]
async fn a_missing_parent_reads_as_null_and_is_created_by_assignment() {
    let cluster = Cluster::single().await;
    let jq = r#"(.geo.city // "none"), (.geo.city? == "x"), (.geo.city = "x")"#;
    cluster.add_substream("geo", jq, &[]).await;
    cluster.relocator.store(&[r#"{"a":1}"#]).await;
    let expected = [r#""none""#, "false", r#"{"a":1,"geo":{"city":"x"}}"#];
    assert_eq!(cluster.stored_results("geo").await, expected);
}

#[tokio::test]
async fn putting_a_chunk_and_its_entry_again_runs_the_substreams_again() {
    let cluster = Cluster::start(&[]).await;
    cluster.add_substream("v", ".v", &[]).await;
    for value in ["1", "2"] {
        cluster
            .put_chunk(PAST, 0, chunk_of(PAST, &json!({"v": value.parse::<u8>().unwrap()})))
            .await;
        let read =
            async || cluster.run(&["read", "--substream=v", "--fallback=wait"]).await.lines();
        eventually("the result follows", async || (read().await == [value]).then_some(())).await;
    }
}
