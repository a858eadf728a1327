//! The agent stores each line of a file once, whatever is done to the file.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use epochring_protocol::status::AgentStatus;
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const HEADER: &str = "# a header that every file opens with\n";

fn append(path: &Path, text: &str) {
    File::options()
        .create(true)
        .append(true)
        .open(path)
        .unwrap()
        .write_all(text.as_bytes())
        .unwrap();
}

/// Lines of one length, so that a file's size tells nothing of which it holds.
fn lines(numbers: Range<u64>) -> String {
    numbers.map(|n| format!("{{\"n\":{n:4}}}\n")).collect()
}

#[tokio::test]
async fn every_line_is_stored_once_through_rotation_truncation_and_restarts() {
    let cluster = Cluster::single().await;
    let [log, first, second, third, fourth] = ["", ".1", ".2", ".3", ".4"]
        .map(|suffix| cluster.dir.path().join(format!("app.log{suffix}")));
    let begin = |numbers| fs::write(&log, HEADER.to_owned() + &lines(numbers)).unwrap();
    let start = async || Agent::start(&cluster, "agent", &["--file=app=app.log"]).await;
    begin(0..10);
    let mut agent = start().await;
    agent.has_stored(11).await;

    // The application writes to the renamed file until it is told to open the new one.
    fs::rename(&log, &first).unwrap();
    begin(20..30);
    append(&first, &lines(10..15));
    agent.has_stored(27).await;
    append(&first, &lines(15..20));
    append(&log, "{\"n\":");
    agent.has_stored(32).await;
    append(&log, "  30}\n");
    assert_eq!(agent.has_stored(33).await.possible_gaps, 0);

    // It has grown past the old offset by the time that the agent looks.
    pause(agent.process.pid()).await;
    append(&log, &lines(31..40));
    fs::copy(&log, &second).unwrap();
    begin(40..70);
    signal(agent.process.pid(), Signal::CONT);
    assert_eq!(agent.has_stored(73).await.possible_gaps, 1);
    assert!(fs::read_to_string(&agent.log).unwrap().contains("possible gap"));

    append(&log, &lines(70..80));
    agent.until("it has read them", |status| status.books.received == 83).await;
    agent.process.end(Signal::KILL).await;
    append(&log, &lines(80..85));
    fs::rename(&log, &third).unwrap();
    begin(85..90);
    fs::rename(&log, &fourth).unwrap();
    begin(90..100);
    let mut agent = start().await;
    let is_read = |status: &AgentStatus| {
        status.files.len() >= 3 && status.files.iter().all(|file| file.offset == file.bytes)
    };
    agent.until("all is read", |status| is_read(status) && status.books.pending == 0).await;
    assert!(agent.process.end(Signal::TERM).await.success());

    let (numbered, headers): (Vec<_>, Vec<_>) = cluster
        .run(&["read", "--type=app"])
        .await
        .lines()
        .into_iter()
        .partition(|line| line.contains("\"n\""));
    assert_eq!((numbers(&numbered), headers.len()), (Vec::from_iter(0..100), 5));
}

#[tokio::test]
async fn copies_are_read_once_whatever_the_pattern_matches_and_however_they_are_named() {
    let cluster = Cluster::single().await;
    for (kind, pattern, copy) in [("all", "*", "app.log.#"), ("one", "app.log", "app.#.log")] {
        let dir = cluster.dir.path().join(kind);
        let (log, flag) = (dir.join("app.log"), format!("--file={kind}={kind}/{pattern}"));
        let rotate = |number: &str| {
            fs::copy(&log, dir.join(copy.replace('#', number))).unwrap();
            fs::write(&log, "").unwrap();
        };
        let name = format!("agent-{kind}");
        let start = async || Agent::start(&cluster, &name, &[&flag]).await;
        fs::create_dir(&dir).unwrap();
        append(&log, &lines(0..5));
        let mut agent = start().await;
        agent.has_stored(5).await;

        // The agent sees the copy, and reads on, before the truncation.
        fs::copy(&log, dir.join(copy.replace('#', "1"))).unwrap();
        append(&log, &lines(5..10));
        agent.has_stored(10).await;
        fs::write(&log, "").unwrap();
        agent.until("it notices", |status| status.possible_gaps == 1).await;
        assert!(agent.process.end(Signal::TERM).await.success());

        // It has read nothing of the file that is now rotated, twice.
        for (numbers, number) in [(10..15, "3"), (15..20, "2")] {
            append(&log, &lines(numbers));
            rotate(number);
        }
        append(&log, &lines(20..25));
        let mut agent = start().await;
        agent.has_stored(15).await;
        assert!(agent.process.end(Signal::TERM).await.success());

        // The folder is mounted only after the agent has started.
        fs::rename(&dir, dir.with_extension("away")).unwrap();
        let agent = start().await;
        agent.until("it misses them", |status| status.possible_gaps > 0).await;
        fs::rename(dir.with_extension("away"), &dir).unwrap();
        append(&log, &lines(25..30));
        agent.has_stored(5).await;
        let read = cluster.run(&["read", "--type", kind]).await.lines();
        assert_eq!(numbers(&read), Vec::from_iter(0..30), "{kind}");
    }
}

#[tokio::test]
async fn a_rule_reads_followed_files_and_what_it_cannot_read_is_kept() {
    let cluster = Cluster::single().await;
    let flags = [
        "--file=*.java-log",
        r"--rule=(?<time>\S+) (?<n:int>\d+) (?<message>.*)",
        r"--record-start=\d",
        "--type=java",
        "--dc=eu",
    ];
    let agent = Agent::start(&cluster, "agent", &flags).await;
    let text = format!(
        "1 x\n2{}\n2023-11-14T22:13:20Z 1 failed\r\n\tat one\r\n\tat two\r\n",
        "x".repeat(3 << 20)
    );
    append(&cluster.dir.path().join("new.java-log"), &text);
    let books = agent.has_stored(1).await.books;
    assert_eq!(books.rejected.to_string(), "2 (1 no_match, 1 too_large)");
    let read = cluster.run(&["read", "--type=java", "--dc=eu", "--until=2023-11-15"]).await.lines();
    assert_eq!(
        read,
        [r#"{"time":"2023-11-14T22:13:20Z","n":1,"message":"failed\n\tat one\n\tat two"}"#]
    );
    assert_eq!(cluster.events("_rejected").await[0]["original"], "1 x");
}

#[tokio::test]
async fn an_old_log_with_no_year_is_filed_by_when_it_was_written() {
    let cluster = Cluster::single().await;
    let log = cluster.dir.path().join("old.log");
    append(&log, "Dec 31 23:00:00 a b: one\nJun  1 12:00:00 a b: two\n");
    let written = epochring_protocol::time::parse("2023-06-02").unwrap();
    File::options()
        .write(true)
        .open(&log)
        .unwrap()
        .set_modified(UNIX_EPOCH + Duration::from_secs(written))
        .unwrap();
    Agent::start(&cluster, "agent", &["--file=old=old.log", "--format=syslog"])
        .await
        .has_stored(2)
        .await;
    let times = Vec::from_iter(cluster.events("old").await.iter().map(|it| it["time"].clone()));
    assert_eq!(times, ["2022-12-31T23:00:00Z", "2023-06-01T12:00:00Z"]);
}

#[tokio::test]
async fn a_log_that_is_replaced_by_a_longer_copy_gives_only_its_new_lines() {
    let cluster = Cluster::single().await;
    let dir = cluster.dir.path().join("logs");
    let [log, draft, backup] =
        ["app.log", ".app.log.Ab12Cd", "app.log~"].map(|name| dir.join(name));
    let start = async || Agent::start(&cluster, "agent", &["--file=logs/*"]).await;
    fs::create_dir(&dir).unwrap();
    fs::write(&log, lines(0..200)).unwrap();
    let mut agent = start().await;
    agent.has_stored(200).await;

    // As rsync does, with the time for the agent to see its temporary file.
    for (draft, count) in [(&draft, 240), (&dir.join("app.log.new"), 270), (&dir.join("x1"), 300)] {
        fs::write(draft, lines(0..count)).unwrap();
        for _ in 0..2 {
            cluster.next_seal().await;
        }
        fs::rename(draft, &log).unwrap();
        agent.has_stored(count).await;
    }

    // As an editor does, and as `cp` does, which stalls half way.
    for (has_backup, count) in [(true, 400), (false, 500)] {
        if has_backup {
            fs::rename(&log, &backup).unwrap();
        }
        fs::write(&log, lines(0..100)).unwrap();
        agent
            .until("it has looked", |it| has_backup || it.files[0].bytes < it.files[0].offset)
            .await;
        for _ in 0..4 {
            cluster.next_seal().await;
        }
        append(&log, &lines(100..count));
        agent.has_stored(count).await;
    }

    assert!(agent.process.end(Signal::TERM).await.success());
    fs::write(&draft, lines(0..600)).unwrap();
    fs::rename(&draft, &log).unwrap();
    assert_eq!(start().await.has_stored(100).await.possible_gaps, 0);
    assert_eq!(numbers(&cluster.order("read").await), Vec::from_iter(0..600));
}

#[tokio::test]
async fn a_record_that_a_rotation_splits_is_whole_and_two_that_it_parts_stay_two() {
    let cluster = Cluster::single().await;
    let trace: &[&str] = &[r"--rule=(?<n:int>\d+) (?<text>.*)", r"--record-start=\d"];
    let cases = [
        ("json", &[][..], ["{\"n\":1,\"te", "xt\":\"a\"}\n"], vec![json!({"n": 1, "text": "a"})]),
        ("apart", &[], ["{\"n\":1}", "{\"n\":2}\n"], vec![json!({"n": 1}), json!({"n": 2})]),
        (
            "trace",
            trace,
            ["1 a\n at b\n", " at c\n"],
            vec![json!({"n": 1, "text": "a\n at b\n at c"})],
        ),
    ];
    for (name, flags, [first, second], expected) in cases {
        let log = cluster.dir.path().join(format!("{name}.log"));
        fs::write(&log, "").unwrap();
        let agent = Agent::start(
            &cluster,
            name,
            &[&[&*format!("--file={name}={name}.log")], flags].concat(),
        )
        .await;
        agent.until("it follows it", |status| status.files.len() == 1).await;
        append(&log, first);
        fs::rename(&log, log.with_extension("log.1")).unwrap();
        append(&log, second);
        assert_eq!(agent.has_stored(expected.len() as u64).await.books.rejected.total(), 0);
        let mut stored = cluster.events(name).await;
        stored.sort_by_key(|event| event["n"].as_u64());
        assert_eq!(stored, expected);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_last_line_with_no_line_feed_is_sent_unless_its_writer_may_go_on() {
    let cluster = Cluster::single().await;
    let mut open = File::create(cluster.dir.path().join("open.log")).unwrap();
    open.write_all(b"the first half").unwrap();
    cluster.write("json.log", "{\"n\":1}");
    cluster.write("text.log", "the end");
    let agent = Agent::start(&cluster, "agent", &["--file=*.log"]).await;
    agent.has_stored(2).await;
    open.write_all(b" and the second\n").unwrap();
    agent.has_stored(3).await;
    let expected = [
        r#"{"message":"the end"}"#,
        r#"{"message":"the first half and the second"}"#,
        r#"{"n":1}"#,
    ];
    assert_eq!(sorted(cluster.order("read").await), expected);
}
