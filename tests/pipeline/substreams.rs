//! A substream reads the same whoever computes it, and a bad one hurts only itself.

use std::time::Duration;

use epochring_consumer_lib::{Cursor, Error, Fallback, WorkerSettings};
use epochring_service::clock;
use serde_json::{Value, json};

use crate::support::*;

const FAILURES: &str = "select(.status >= 500) | {n, name: .user.name}";

fn failures_among(count: usize) -> Vec<String> {
    let failure = |n| format!(r#"{{"n":{n},"name":"zoë \"{}\""}}"#, n % 7);
    sorted((3..count).step_by(4).map(failure))
}

async fn stats(cluster: &Cluster, name: &str) -> Value {
    cluster.run(&["substream", "show", name, "--json"]).await.json()["stats"].clone()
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
        batches = within_patience(follower.next()).await.unwrap().batches;
    }
    assert_eq!(lines_of(&batches), [r#"[10,"event"]"#]);
    assert_eq!(cluster.run(&["read", "--substream=seen"]).await.lines().len(), 11);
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

/// Checks that each program is shed for the reason that it is named after, and a good one is not.
async fn assert_shed(cluster: &Cluster, programs: &[(&str, &str)]) {
    for (name, jq) in [("z-good", ".n")].iter().chain(programs) {
        cluster.add_substream(name, jq, &[]).await;
    }
    cluster.relocator.store(&[r#"{"n":1}"#]).await;
    assert_eq!(cluster.stored_results("z-good").await, ["1"]);
    for &(reason, _) in programs {
        let read = cluster.run(&["read", "--substream", reason, "--fallback=wait"]).await;
        assert!(read.complaint().contains("it was shed"), "{read:?}");
        assert_eq!(stats(cluster, reason).await["shed"], json!({ reason: 1 }));
    }
}

#[tokio::test]
async fn a_loop_is_ended_on_the_companion_and_in_the_fallback() {
    let cluster =
        Cluster::start_with(&["--nodes=1"], &[("EPOCHRING_COMPANION_CPU_LIMIT", "300ms")]).await;
    assert_shed(&cluster, &[("cpu", "last(repeat(1))")]).await;
    let mut settings = WorkerSettings::default();
    settings.program = Some(env!("CARGO_BIN_EXE_epochring").into());
    settings.cpu = Duration::from_millis(200);
    let looping = cluster.client().workers(settings).substream("cpu").range(..).next().await;
    assert!(
        matches!(&looping, Some(Err(Error::Gap(gap))) if gap.reason().contains("of CPU")),
        "{looping:?}"
    );
}

#[tokio::test]
async fn programs_that_outgrow_a_limit_are_shed_and_the_others_finish() {
    let limits = [
        ("EPOCHRING_COMPANION_MEMORY_LIMIT", "256MiB"),
        ("EPOCHRING_COMPANION_RESULT_LIMIT", "1KB"),
    ];
    let cluster = Cluster::start_with(&["--nodes=1"], &limits).await;
    let mut programs = vec![("stack", "def f: 1 + f; f"), ("output", "range(1000) | sin")];
    programs
        .extend(cfg!(target_os = "linux").then_some(("memory", r#""x" * 1000000000 | length"#)));
    assert_shed(&cluster, &programs).await;
    let computed = cluster.run(&["read", "--substream=output"]).await.lines();
    assert_eq!(computed.len(), 1000, "a consumer's own limit is higher");
}

#[tokio::test]
async fn a_heavy_substream_falls_behind_alone() {
    let cluster = Cluster::single().await;
    cluster.add_substream("light", ".n", &[]).await;
    cluster.add_substream("heavy", "last(range(300000))", &[]).await;
    let events: Vec<_> = (0..500).map(|n| format!(r#"{{"epoch":{},"n":{n}}}"#, PAST + n)).collect();
    cluster.relocator.store(&events).await;
    assert_eq!(cluster.stored_results("light").await.len(), 500);
    let heavy = stats(&cluster, "heavy").await;
    assert!(heavy["chunks"].as_u64().unwrap() < 400 && heavy["shed"] == json!({}), "{heavy}");
}

#[tokio::test]
async fn a_worker_is_killed_at_its_time_limit_and_its_substream_then_runs_apart() {
    let limits =
        [("EPOCHRING_COMPANION_TIME_LIMIT", "500ms"), ("EPOCHRING_COMPANION_WORKERS", "1")];
    let cluster = Cluster::start_with(&["--nodes=1"], &limits).await;
    cluster.add_substream("loop", "last(repeat(1))", &[]).await;
    cluster.relocator.store(&["{}"]).await;
    let shed = async |reason: &str| stats(&cluster, "loop").await["shed"][reason].as_u64();
    eventually("it is shed", async || shed("time").await).await;

    // More than its own lane can queue. In the main lane, these would all wait their turn.
    let events: Vec<_> = (0..200).map(|n| format!(r#"{{"epoch":{}}}"#, PAST + n)).collect();
    cluster.relocator.store(&events).await;
    eventually("its lane overflows", async || shed("queue").await.filter(|&count| count > 50))
        .await;
}

#[tokio::test]
async fn an_error_on_one_event_is_counted_and_the_others_go_on() {
    let cluster = Cluster::single().await;
    cluster.add_substream("plus", ".v + 1", &[]).await;
    cluster.relocator.store(&[r#"{"v":1}"#, r#"{"v":"x"}"#, r#"{"v":3}"#]).await;
    let read = cluster.run(&["read", "--substream=plus", "--fallback=wait"]).await;
    assert_eq!(read.lines(), ["2", "4"]);
    assert!(read.stderr.contains(r#"1 error, such as: cannot calculate "x" + 1"#), "{read:?}");
    assert_eq!(stats(&cluster, "plus").await["errors"], 1);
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
        assert!(cluster.client().events().poll_within(before, PATIENCE).await.unwrap().complete);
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

    // A new substream of the same name inherits no results.
    cluster.run(&["substream", "remove", "s"]).await.lines();
    assert!(cluster.run(&["read", "--substream=s"]).await.complaint().contains("no substream"));
    assert_eq!(cluster.run(&["substream", "list", "--json"]).await.json(), json!([]));
    cluster.add_substream("s", "5", &["--type=a"]).await;
    assert_eq!(cluster.run(&["read", "--substream=s"]).await.lines(), ["5"; 4]);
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

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_busy_worker_ends_with_its_companion() {
    let limits =
        [("EPOCHRING_COMPANION_CPU_LIMIT", "5m"), ("EPOCHRING_COMPANION_TIME_LIMIT", "5m")];
    let cluster = Cluster::start_with(&["--nodes=1", "--no-restart"], &limits).await;
    cluster.add_substream("first", ".", &[]).await;
    cluster.add_substream("loop", "last(repeat(1))", &[]).await;
    cluster.relocator.store(&["{}"]).await;
    assert_eq!(cluster.stored_results("first").await, ["{}"], "it does not wait for the loop");

    let companion = cluster.pids("companion")[0];
    let is_worker = |pid: &u32| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        status.contains(&format!("\nPPid:\t{companion}\n"))
    };
    let names = std::fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.file_name());
    let workers: Vec<u32> =
        names.filter_map(|name| name.to_str()?.parse().ok()).filter(is_worker).collect();
    assert!(!workers.is_empty());
    cluster.kill(&[companion]).await;
    eventually("its workers have ended", async || {
        (!workers.iter().any(|&pid| is_alive(pid))).then_some(())
    })
    .await;
}
