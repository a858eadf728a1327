//! Named cursors and groups.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use epochring_consumer_lib::{Consumer, Cursor, Error};
use epochring_runtime::clock;
use rustix::process::Signal;
use serde_json::Value;

use crate::support::*;

/// The numbers of all that is delivered up to the seal after next.
async fn drain(consumer: &mut Consumer) -> Vec<u64> {
    let (end, mut lines) = (clock::second() + 1, Vec::new());
    loop {
        let second = within_timeout(consumer.next()).await.unwrap();
        lines.extend(lines_of(&second.batches));
        if second.second >= end {
            return numbers(&lines);
        }
    }
}

#[tokio::test]
async fn a_consumer_that_has_committed_and_one_that_has_read_nothing_both_resume_after_a_restart() {
    let mut cluster = Cluster::single().await;
    let open = async |cluster: &Cluster, name| {
        cluster.client().events().consume(name, Cursor::now()).await.unwrap()
    };
    let mut first = open(&cluster, "first").await;
    cluster.relocator.store(&generated(6)[1..]).await;
    assert_eq!(drain(&mut first).await, [1, 2, 3, 4, 5]);
    first.commit().await.unwrap();
    open(&cluster, "second").await;
    cluster.relocator.store(&generated(9)[6..]).await;
    assert_eq!(drain(&mut first).await, [6, 7, 8], "and these it does not commit");

    for expected in [&[6, 7, 8][..], &[]] {
        cluster.stop().await;
        cluster.resume().await;
        for name in ["first", "second"] {
            let mut consumer = open(&cluster, name).await;
            assert_eq!(drain(&mut consumer).await, expected, "{name}");
            consumer.commit().await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_cursor_is_listed_with_its_lag_and_a_running_consumer_obeys_a_rewind_and_a_removal() {
    let cluster = Cluster::single().await;
    let start = PAST.to_string();
    cluster.run(&["cursor", "add", "idle", "--from=1h"]).await.lines();
    assert!(cluster.run(&["cursor", "add", "idle"]).await.complaint().contains("exists"));
    let rewound = cluster.run(&["cursor", "rewind", "nobody", "--to=now"]).await;
    assert!(rewound.complaint().contains("there is no cursor"));

    let tail = || Running::start(&mut cluster.command(&["tail", "--cursor=c", "--from", &start]));
    let (mut running, events) = (tail(), one_to_a_chunk(0..2));
    cluster.relocator.store(&events[..1]).await;
    assert_eq!(running.line().await, events[0]);
    assert!(running.end(Signal::TERM).await.success());
    cluster.relocator.store(&events[1..]).await;
    running = tail();
    assert_eq!(running.line().await, events[1]);

    let listed = cluster.run(&["cursor", "list", "--json"]).await.json();
    let lag = |at: usize| listed[at]["lag_seconds"].as_u64().unwrap();
    assert!(
        listed[0]["reads"] == "events" && lag(0) < 600 && (3599..4200).contains(&lag(1)),
        "{listed}"
    );
    cluster.run(&["cursor", "rewind", "c", "--to", &start]).await.lines();
    assert_eq!([running.line().await, running.line().await], events[..]);
    cluster.run(&["cursor", "remove", "c"]).await.lines();
    assert_eq!(running.wait().await.code(), Some(1));
    assert_eq!(cluster.run(&["cursor", "list"]).await.lines().len(), 2);
    assert!(matches!(cluster.client().cursor("c").await, Err(Error::NoSuchCursor(_))));
}

#[tokio::test]
async fn a_cursor_takes_no_commit_from_another_selection_or_from_before_its_removal() {
    let cluster = Cluster::single().await;
    let (client, start) = (cluster.client(), Cursor::at(PAST));
    let (a, b) = (client.events().event_type("a"), client.events().event_type("b"));
    let mut old = a.consume("c", Cursor::now()).await.unwrap();
    within_timeout(old.next()).await.unwrap();
    let refused = b.consume("c", Cursor::now()).await.unwrap_err().to_string();
    assert!(refused.contains("reads events, type=a, and not events, type=b"), "{refused}");

    client.remove_cursor("c").await.unwrap();
    let _member = a.join("c", start.clone()).await.unwrap();
    assert!(matches!(old.commit().await, Err(Error::NoSuchCursor(_))));
    assert_eq!(client.cursor("c").await.unwrap().cursor, start);
    assert!(a.consume("c", start).await.unwrap_err().to_string().contains("a group is reading"));
}

#[tokio::test]
async fn a_consumer_that_retention_has_overtaken_is_told_its_loss_and_goes_on() {
    let cluster = Cluster::start(&["--nodes=1", "--retention=8s"]).await;
    let (events, start) = (cluster.client().events(), Cursor::now());
    let mut consumer = events.consume("slow", start.clone()).await.unwrap();
    within_timeout(consumer.next()).await.unwrap();
    consumer.commit().await.unwrap();
    let paused_at = cluster.client().cursor("slow").await.unwrap().cursor.second();
    cluster.relocator.store(&one_to_a_chunk(0..1)).await;
    let sent_by = clock::second();
    eventually("it has expired", async || {
        let mut probe = events.follow(Cursor::at(sent_by));
        probe.next().await.unwrap().batches.iter().any(Result::is_err).then_some(())
    })
    .await;
    cluster.relocator.store(&one_to_a_chunk(1..2)).await;

    let mut consumer = events.consume("slow", start).await.unwrap();
    let gap = consumer.next().await.unwrap().batches.remove(0).unwrap_err();
    let lost = gap.seconds().unwrap();
    assert!(gap.is_expired() && lost.start <= paused_at && lost.end >= sent_by, "{gap}");
    loop {
        // Expiry goes on meanwhile.
        let batches = within_timeout(consumer.next()).await.unwrap().batches;
        if batches.iter().any(Result::is_ok) {
            return assert_eq!(numbers(&lines_of(&batches)), [1]);
        }
    }
}

struct Member {
    process: Running,
    lines: Arc<Mutex<Vec<String>>>,
}

impl Member {
    fn numbers(&self, range: &std::ops::Range<u64>) -> Vec<u64> {
        numbers(&self.lines.lock().unwrap()).into_iter().filter(|n| range.contains(n)).collect()
    }
}

#[tokio::test]
async fn a_group_of_three_shares_the_stream_and_misses_nothing_when_a_member_dies() {
    let cluster = Cluster::start(&[]).await;
    cluster.add_substream("s", "{n}", &[]).await;
    cluster.run(&["cursor", "add", "g", "--from=1m"]).await.lines();
    let join = || {
        let mut process =
            Running::start(&mut cluster.command(&["tail", "--group=g", "--substream=s"]));
        Member { lines: process.gather(), process }
    };
    let (mut members, mut sent) = ([join(), join(), join()], 0);
    let mut send = async || {
        sent += 100;
        cluster.relocator.store(&one_to_a_chunk(sent - 100..sent)).await;
        sent - 100..sent
    };
    let parts = async |members: &[Member], wave: std::ops::Range<u64>| {
        eventually("the wave is delivered", async || {
            let parts = Vec::from_iter(members.iter().map(|member| member.numbers(&wave)));
            (BTreeSet::from_iter(parts.concat()).len() == wave.clone().count()).then_some(parts)
        })
        .await
    };
    eventually("each has a part, and none is doubled", async || {
        let parts = parts(&members, send().await).await;
        (parts.iter().all(|part| part.len() > 15) && parts.concat().len() == 100).then_some(())
    })
    .await;
    let listed: Value = cluster.run(&["cursor", "list", "--json"]).await.json();
    assert_eq!(listed[0]["members"], 3);
    let other = cluster.run(&["tail", "--group=g"]).await;
    assert!(other.complaint().contains("reads substream s, and not events"), "{other:?}");

    // It dies with its part of a wave undelivered, and more comes before anyone knows.
    pause(members[0].process.pid()).await;
    send().await;
    members[0].process.end(Signal::KILL).await;
    let last = send().await;
    parts(&members, 0..last.end).await;

    // One that leaves in order has committed all that it printed, so a newcomer doubles nothing.
    let wave = send().await;
    assert!(members[1].process.end(Signal::TERM).await.success());
    assert!(members[2].process.end(Signal::TERM).await.success());
    members[0] = join();
    let after = wave.start..send().await.end;
    assert_eq!(sorted(parts(&members, after.clone()).await.concat()), Vec::from_iter(after));
    assert!(members[0].numbers(&(0..wave.start)).is_empty());
}

#[tokio::test]
async fn tail_commits_nothing_that_is_still_in_its_pipe() {
    let cluster = Cluster::single().await;
    cluster.order("cursor add g").await;
    let mut stalled = Running::start(&mut cluster.command(&["tail", "--group=g"]));
    cluster.ingest((0..2000).map(|n| format!(r#"{{"n":{n}}}"#))).await;
    stalled.line().await;
    for _ in 0..2 {
        cluster.next_seal().await;
    }
    stalled.close_stdout();
    assert!(stalled.wait().await.success());
    let mut next = Running::start(&mut cluster.command(&["tail", "--group=g"]));
    for n in 0..2000 {
        assert_eq!(next.line().await, format!(r#"{{"n":{n}}}"#));
    }
}

#[tokio::test]
async fn exec_commits_a_second_only_when_its_command_has_succeeded() {
    let cluster = Cluster::single().await;
    cluster.order("cursor add g").await;
    for n in 0..3 {
        cluster.ingest([format!(r#"{{"n":{n}}}"#)]).await;
    }
    let tail = |command: &str| cluster.command(&["tail", "--group=g", "--exec", command]);
    let failed =
        run(&mut tail("read -r line; case $line in *1*) exit 3;; esac; echo $line"), b"").await;
    assert!(failed.complaint().contains("exit status: 3") && failed.stdout == "{\"n\":0}\n");
    let mut next = Running::start(&mut tail("cat"));
    assert_eq!([next.line().await, next.line().await], [r#"{"n":1}"#, r#"{"n":2}"#]);
    assert!(!cluster.run(&["tail", "--exec=cat"]).await.status.success());
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn now_is_the_clusters_whatever_a_followers_own_clock_says() {
    let (cluster, faults) = (Cluster::single().await, Faults::new());
    for (name, millis) in [("fast", "3600000"), ("slow", "-3600000")] {
        let command = |line: String| {
            let mut command = cluster.command(&Vec::from_iter(line.split(' ')));
            command.envs(faults.with_clock(millis));
            command
        };
        cluster.ingest([serde_json::json!({"n": 0})]).await;
        cluster.next_seal().await;
        cluster.client().set_cursor(name, Cursor::at(0)).await.unwrap();
        run(&mut command(format!("cursor rewind {name} --to=now")), b"").await.lines();
        for flags in ["", " --from=now", " --cursor=NAME", " --group=new-NAME"] {
            let line = format!("tail{}", flags.replace("NAME", name));
            let mut tail = Running::start(&mut command(line));
            let lines = tail.gather();
            let first = eventually("it prints an event", async || {
                cluster.ingest([serde_json::json!({"n": 1})]).await;
                numbers(&lines.lock().unwrap()).first().copied()
            });
            assert_eq!(first.await, 1, "{name}{flags}");
        }
    }
}
