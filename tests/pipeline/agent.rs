//! The agent's batches reach a relocator once, whichever side restarts.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::*;

#[tokio::test]
async fn the_buffer_outlasts_an_outage_and_a_kill_and_events_keep_their_second() {
    let mut cluster = Cluster::single().await;
    cluster.stop().await;
    let mut agent = Agent::start(&cluster, "agent", &["--buffer-limit=1B"]).await;
    agent.send(0..10).await;
    agent
        .until("they are buffered", |status| status.buffer_bytes > 0 && status.error.is_some())
        .await;
    let until = format!("--until={}", epochring_runtime::clock::second());
    agent.send(10..15).await;
    let books =
        agent.until("they are dropped", |status| status.books.dropped.total() > 0).await.books;
    assert_eq!(books.dropped.to_string(), "5 (5 buffer_full)");
    agent.process.end(Signal::KILL).await;

    cluster.resume().await;
    let mut agent = Agent::start(&cluster, "agent", &[]).await;
    agent.has_stored(10).await;
    assert_eq!(numbers(&cluster.run(&["read", &until]).await.lines()), Vec::from_iter(0..10));
    agent.send(20..25).await;
    assert!(agent.process.end(Signal::TERM).await.success());
    assert_eq!(cluster.relocator.settled(15).await.stored, 15, "what it held at the end was sent");
}

/// Two agents send numbered events to three relocators, and one is killed while it holds some.
/// Returns what was sent, and the agents' count of what they may have doubled.
async fn kill_one_of_three(cluster: &Cluster, comes_back: bool) -> (u64, u64) {
    let dir = |name: &str| cluster.dir.path().join(name);
    let port = Port::reserve();
    let address = port.url().replace("http://", "--http=");
    let (mut doomed, relocator) =
        Relocator::start(&dir("doomed"), &cluster.urls, &[&address]).await;
    let third = Relocator::start(&dir("third"), &cluster.urls, &[]).await;
    let to = format!("--to={},{},{}", cluster.relocator.http, relocator.http, third.1.http);
    let flags =
        [to.as_str(), if comes_back { "--failover-after=80s" } else { "--failover-after=1s" }];
    let agents =
        [Agent::start(cluster, "one", &flags).await, Agent::start(cluster, "two", &flags).await];
    for agent in &agents {
        agent.until("it has three", |status| status.relocators.len() == 3).await;
    }
    let mut sent = 0;
    let mut send = async || {
        for agent in &agents {
            agent.send(sent..sent + 5).await;
            sent += 5;
        }
    };
    eventually("the doomed one holds events", async || {
        send().await;
        (relocator.status().await.books.pending > 0).then_some(())
    })
    .await;
    doomed.end(Signal::KILL).await;
    for agent in &agents {
        send().await;
        agent.until("it does without", |status| status.relocators.len() == 2).await;
    }
    let _again = if comes_back {
        Some(Relocator::start(&dir("doomed"), &cluster.urls, &[&address]).await)
    } else {
        None
    };
    let mut maybe_doubled = 0;
    for agent in &agents {
        maybe_doubled += agent.has_stored(sent / 2).await.maybe_doubled;
    }
    (sent, maybe_doubled)
}

#[tokio::test]
async fn a_relocator_that_is_killed_and_comes_back_loses_and_doubles_nothing() {
    let cluster = Cluster::single().await;
    let (sent, maybe_doubled) = kill_one_of_three(&cluster, true).await;
    assert!(
        numbers(&cluster.run(&["read"]).await.lines()).into_iter().eq(0..sent)
            && maybe_doubled == 0
    );
}

#[tokio::test]
async fn a_relocator_that_is_killed_for_good_loses_and_doubles_nothing() {
    let cluster = Cluster::single().await;
    let (sent, maybe_doubled) = kill_one_of_three(&cluster, false).await;
    let stored = cluster.events("event").await;
    let stored = sorted(stored.iter().filter_map(|event: &Value| event["n"].as_u64()));
    assert_eq!((stored, maybe_doubled), (Vec::from_iter(0..sent), 0));
}

/// Returns once the relocator has acknowledged ten events that no cluster has.
async fn hand_over_ten(agent: &Agent, relocator: &Relocator) {
    agent.send(0..10).await;
    agent.until("it has handed them over", |status| status.handed_over == 10).await;
    assert_eq!(relocator.status().await.books.pending, 10);
}

#[tokio::test]
async fn by_default_a_batch_waits_for_its_relocator_through_a_long_restart_while_later_ones_go_on()
{
    let (cluster, port) = (Cluster::single().await, Port::reserve());
    let (dir, address) = (cluster.dir.path().join("r"), format!("--http={}", port.address));
    let (mut process, relocator) = Relocator::start(&dir, "127.0.0.1:1", &[&address]).await;
    pause(cluster.pids("relocator")[0]).await;
    let to = format!("--to={},{}", cluster.relocator.http, relocator.http);
    let agent = Agent::start(&cluster, "agent", &[&to]).await;
    hand_over_ten(&agent, &relocator).await;
    process.end(Signal::KILL).await;
    signal(cluster.pids("relocator")[0], Signal::CONT);
    // Each takes a second.
    for n in 10..30 {
        agent.send(n..n + 1).await;
        agent.until("a later one is stored", |status| status.books.stored >= n - 9).await;
    }
    let (_process, relocator) = Relocator::start(&dir, &cluster.urls, &[&address]).await;
    relocator.settled(10).await;
    assert_eq!(agent.has_stored(30).await.maybe_doubled, 0);
    assert!(!fs::read_to_string(&agent.log).unwrap().contains("go elsewhere"));
    assert_eq!(numbers(&cluster.order("read").await), Vec::from_iter(0..30));
}

#[tokio::test]
async fn an_outage_of_all_relocators_does_not_count_against_the_one_that_has_a_batch() {
    let (cluster, port) = (Cluster::single().await, Port::reserve());
    let (dir, address) = (cluster.dir.path().join("r"), format!("--http={}", port.address));
    let (mut process, relocator) = Relocator::start(&dir, "127.0.0.1:1", &[&address]).await;
    let to = format!("--to={},127.0.0.1:1", relocator.http);
    let agent = Agent::start(&cluster, "agent", &[&to, "--failover-after=1s"]).await;
    hand_over_ten(&agent, &relocator).await;
    process.end(Signal::KILL).await;
    for _ in 0..4 {
        cluster.next_seal().await;
    }
    let _again = Relocator::start(&dir, &cluster.urls, &[&address]).await;
    assert_eq!(agent.has_stored(10).await.maybe_doubled, 0);
    assert!(!fs::read_to_string(&agent.log).unwrap().contains("go elsewhere"));
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn an_agent_that_was_down_for_a_day_doubles_nothing() {
    let (cluster, port, faults) = (Cluster::single().await, Port::reserve(), Faults::new());
    let (dir, address) = (cluster.dir.path().join("r"), format!("--http={}", port.address));
    let yesterday = faults.with_clock("-86400000");
    let (mut process, relocator) =
        Relocator::start_with(&dir, "127.0.0.1:1", &[&address], &yesterday).await;
    let to = format!("--to={}", relocator.http);
    let mut agent = Agent::start(&cluster, "agent", &[&to]).await;
    hand_over_ten(&agent, &relocator).await;
    agent.process.end(Signal::KILL).await;
    process.end(Signal::KILL).await;

    let (_process, relocator) = Relocator::start(&dir, &cluster.urls, &[&address]).await;
    relocator.settled(10).await;
    Agent::start(&cluster, "agent", &[&to]).await.has_stored(10).await;
    assert_eq!(numbers(&cluster.order("read").await), Vec::from_iter(0..10));
}

#[tokio::test]
async fn a_batch_that_rots_in_the_buffer_is_counted_and_holds_up_no_other() {
    let cluster = Cluster::single().await;
    let mut agent = Agent::start(&cluster, "agent", &["--to=127.0.0.1:1"]).await;
    for (numbers, bytes) in [(0..10, 4096), (10..15, 8192)] {
        agent.send(numbers).await;
        agent.until("they are buffered", |status| status.buffer_bytes == bytes).await;
    }
    agent.process.end(Signal::KILL).await;
    let path = cluster.dir.path().join("agent/batch/0.batch");
    let mut bytes = fs::read(&path).unwrap();
    let zstd = memchr::memmem::find(&bytes, b"\x28\xb5\x2f\xfd").unwrap();
    bytes[zstd] ^= 1;
    fs::write(path, bytes).unwrap();
    let books = Agent::start(&cluster, "agent", &[]).await.has_stored(5).await.books;
    assert_eq!(books.dropped.to_string(), "10 (10 buffer_damaged)");
}
