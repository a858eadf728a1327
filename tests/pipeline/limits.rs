//! A bad substream hurts only itself.

use std::time::Duration;

use epochring_consumer_lib::{Error, WorkerSettings};
use serde_json::json;

use crate::support::*;

const LOOP: &str = "last(repeat(1))";

/// Each with the reason that it is shed for, and what a reader is told.
const HOGS: [(&str, &str, &str); 4] = [
    ("cpu", LOOP, "of CPU"),
    ("stack", "def f: 1 + f; f", "recursed too deep"),
    ("output", r#"repeat("x" * 10000)"#, "it gave over"),
    ("memory", r#""x" * 1000000000 | length"#, "it needed over"),
];

#[tokio::test]
async fn four_hogs_together_leave_the_events_and_a_good_substream_whole() {
    let cluster = Cluster::start(&[]).await;
    let hogs = &HOGS[..if cfg!(target_os = "linux") { 4 } else { 3 }];
    for (name, jq, _) in hogs {
        let limit = if *name == "cpu" { "--cpu-limit=300ms" } else { "--stack-limit=4MiB" };
        cluster.add_substream(name, jq, &[limit]).await;
    }
    cluster.add_substream("z-good", ".n", &[]).await;
    let (pids, events) = (cluster.pids(""), one_to_a_chunk(0..60));
    for wave in events.chunks(20) {
        cluster.relocator.store(wave).await;
    }
    assert_eq!(cluster.run(&["read"]).await.lines(), events);
    assert_eq!(
        cluster.stored_results("z-good").await,
        Vec::from_iter((0..60).map(|n| n.to_string()))
    );
    assert_eq!(cluster.stats("z-good").await["shed"], json!({}));

    let mut settings = WorkerSettings::default();
    settings.program = Some(built("epochring"));
    (settings.stack_bytes, settings.memory_bytes) = (4 << 20, 256 << 20);
    for (name, _, told) in hogs {
        eventually("it is paused", async || cluster.stats(name).await["shed"]["paused"].as_u64())
            .await;
        let shown = cluster.run(&["substream", "show", name]).await.stdout;
        assert!(shown.contains(&format!("last shed  {name}: ")) && shown.contains(told), "{shown}");

        settings.cpu = Duration::from_millis(if *name == "cpu" { 200 } else { 20_000 });
        let mut batches =
            cluster.client().workers(settings.clone()).substream(name).range(PAST..=PAST);
        let fallback = within_timeout(batches.next()).await;
        assert!(
            matches!(&fallback, Some(Err(Error::Gap(gap))) if gap.reason().contains(told)),
            "{fallback:?}"
        );
    }
    assert_eq!(cluster.pids(""), pids, "no daemon died");
}

#[tokio::test]
async fn a_substream_that_keeps_failing_is_paused_and_comes_back_by_itself() {
    let cluster = Cluster::single().await;
    let jq = "if .n < 100 then range(1000) | sin else .n end";
    cluster.add_substream("moody", jq, &["--result-limit=1KB"]).await;
    cluster.relocator.store(&one_to_a_chunk(0..40)).await;
    let read = cluster.run(&["read", "--substream=moody", "--fallback=wait"]).await;
    assert!(
        read.complaint().contains("it is paused") && read.stderr.ends_with("40 gaps\n"),
        "{read:?}"
    );
    let shed = cluster.stats("moody").await["shed"].clone();
    assert!(
        shed["paused"].as_u64().unwrap() > 20 && shed["output"].as_u64().unwrap() >= 3,
        "{shed}"
    );
    let computed = cluster.run(&["read", "--substream=moody"]).await.lines();
    assert_eq!(computed.len(), 40_000, "a consumer's own limit is higher");

    let mut n = 100;
    eventually("it runs again", async || {
        cluster.relocator.store(&one_to_a_chunk(n..n + 1)).await;
        n += 1;
        (cluster.stats("moody").await["chunks"] != 0).then_some(())
    })
    .await;
    assert_eq!(cluster.stats("moody").await["paused"], 0);
}

#[tokio::test]
async fn a_heavy_substream_falls_behind_alone() {
    let cluster = Cluster::single().await;
    cluster.add_substream("light", ".n", &[]).await;
    cluster.add_substream("heavy", "last(range(300000))", &[]).await;
    cluster.relocator.store(&one_to_a_chunk(0..500)).await;
    assert_eq!(cluster.stored_results("light").await.len(), 500);
    let heavy = cluster.stats("heavy").await;
    assert!(heavy["chunks"].as_u64().unwrap() < 400 && heavy["shed"] == json!({}), "{heavy}");
}

#[tokio::test]
async fn many_moderate_substreams_together_do_not_hold_up_a_light_one() {
    let cluster = Cluster::single().await;
    for n in 0..14 {
        cluster.add_substream(&format!("moderate-{n}"), "last(range(100000))", &[]).await;
    }
    cluster.add_substream("light", ".n", &[]).await;
    cluster.relocator.store(&one_to_a_chunk(0..300)).await;
    assert_eq!(cluster.stored_results("light").await.len(), 300);
    let moderate = cluster.stats("moderate-0").await;
    assert!(moderate["chunks"].as_u64().unwrap() < 200, "{moderate}");
}

#[tokio::test]
async fn a_substream_cannot_fill_the_disks_from_small_chunks() {
    let cluster = Cluster::single().await;
    cluster.add_substream("swell", "range(1000) | sin", &["--result-limit=10KB"]).await;
    cluster.relocator.store(&one_to_a_chunk(0..200)).await;
    let read = cluster.run(&["read", "--substream=swell", "--fallback=wait"]).await;
    assert!(read.complaint().contains("more than it reads"), "{}", read.stderr);
    assert!((20..60).contains(&cluster.stats("swell").await["chunks"].as_u64().unwrap()));
}

#[tokio::test]
async fn a_substream_is_shed_at_its_own_limits_on_time_and_queue() {
    let cluster = Cluster::single().await;
    cluster.add_substream("late", LOOP, &["--time-limit=500ms", "--type=a"]).await;
    cluster.add_substream("full", LOOP, &["--queue-limit=5", "--type=event"]).await;
    cluster.relocator.store(&[r#"{"type":"a"}"#]).await;
    eventually("it is shed", async || cluster.stats("late").await["shed"]["time"].as_u64()).await;
    cluster.relocator.store(&one_to_a_chunk(0..50)).await;
    let overflow = async || cluster.stats("full").await["shed"]["queue"].as_u64();
    eventually("its queue overflows", async || overflow().await.filter(|&count| count > 35)).await;
}

#[tokio::test]
async fn no_definition_gets_more_than_the_operators_ceiling() {
    let mut cluster = Cluster::single().await;
    cluster.add_substream("greedy", "range(1000) | sin", &["--result-limit=2MB"]).await;
    cluster.stop().await;
    cluster.resume_with(&[("EPOCHRING_COMPANION_RESULT_CEILING", "1KB")]).await;
    cluster.relocator.store(&["{}"]).await;
    let read = cluster.run(&["read", "--substream=greedy", "--fallback=wait"]).await;
    assert!(read.complaint().contains("it gave over 1.0 kB"), "{read:?}");
    let refused = cluster.run(&["substream", "add", "s", "--jq=.", "--result-limit=2KB"]).await;
    assert!(refused.complaint().contains("over the ceiling of 1.0 kB"), "{refused:?}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_busy_worker_has_an_empty_environment_and_ends_with_its_companion() {
    let limits =
        [("EPOCHRING_COMPANION_CPU_LIMIT", "5m"), ("EPOCHRING_COMPANION_TIME_LIMIT", "5m")];
    let cluster = Cluster::start_with(&["--nodes=1", "--no-restart"], &limits).await;
    cluster.add_substream("loop", LOOP, &[]).await;
    cluster.relocator.store(&["{}"]).await;
    let companion = cluster.pids("companion")[0];
    let busy = eventually("it is isolated", async || isolated_workers(companion).pop());
    assert_eq!(std::fs::read(format!("/proc/{}/environ", busy.await)).unwrap(), b"");

    let workers = children_of(companion);
    cluster.kill(&[companion]).await;
    eventually("its workers have ended", async || {
        (!workers.iter().any(|&pid| is_alive(pid))).then_some(())
    })
    .await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_workers_that_a_burst_has_started_end_but_for_one() {
    let limits =
        [("EPOCHRING_COMPANION_CPU_LIMIT", "5m"), ("EPOCHRING_COMPANION_TIME_LIMIT", "5m")];
    let cluster = Cluster::start_with(&["--nodes=1"], &limits).await;
    for name in ["a", "b", "c"] {
        cluster.add_substream(name, "last(range(5000000))", &[]).await;
    }
    cluster.relocator.store(&["{}"]).await;
    let companion = cluster.pids("companion")[0];
    let count = || isolated_workers(companion).len();
    eventually("several are isolated", async || (count() > 1).then_some(())).await;
    for name in ["a", "b", "c"] {
        let results = cluster.order(&format!("read --substream {name} --fallback wait")).await;
        assert_eq!(results, ["4999999"]);
    }
    eventually("one is left", async || (count() == 1).then_some(())).await;
}

/// They are told their niceness last.
#[cfg(target_os = "linux")]
fn isolated_workers(companion: u32) -> Vec<u32> {
    let is_apart = |pid: &u32| {
        let arguments = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        arguments.ends_with(b"\x0014\0")
    };
    children_of(companion).into_iter().filter(is_apart).collect()
}
