//! The agent follows files and takes datagrams, and loses neither when anything restarts.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use epochring_relocator::Books;
use epochring_relocator::agent::AgentStatus;
use rustix::process::Signal;
use serde_json::Value;

use crate::support::*;

struct Agent {
    process: Running,
    udp: String,
    http: String,
    log: PathBuf,
}

impl Agent {
    async fn start(cluster: &Cluster, name: &str, flags: &[&str]) -> Self {
        let listen = [
            "agent",
            "--stop-with-stdin",
            "--udp=127.0.0.1:0",
            "--http=127.0.0.1:0",
            "--name",
            name,
            "--dir",
            name,
        ];
        let (mut command, log) = (
            cluster.command(&[&listen, flags].concat()),
            cluster.dir.path().join(format!("{name}.stderr")),
        );
        let process =
            Running::start(command.current_dir(&cluster.dir).stderr(File::create(&log).unwrap()));
        let (udp, http) = eventually("the agent says where it listens", async || {
            let log = fs::read_to_string(&log).unwrap();
            let (udp, rest) = log.split_once("udp://")?.1.split_once(", with status on ")?;
            Some((udp.into(), rest.split_once('\n')?.0.into()))
        })
        .await;
        Self { process, udp, http, log }
    }

    async fn until(&self, what: &str, holds: impl Fn(&AgentStatus) -> bool) -> AgentStatus {
        eventually(what, async || {
            let status: AgentStatus = serde_json::from_value(status(&self.http).await?).unwrap();
            let Books { received, stored, pending, rejected, dropped, .. } = &status.books;
            assert_eq!(*received, stored + pending + rejected.total() + dropped.total());
            Some(status).filter(&holds)
        })
        .await
    }

    async fn has_stored(&self, events: u64) -> AgentStatus {
        self.until("it has stored them", |status| {
            status.books.stored >= events && status.books.pending == 0
        })
        .await
    }

    /// Returns once it has received them.
    async fn send(&self, numbers: Range<u64>) {
        let before = self.until("it answers", |_| true).await.books.received;
        let datagram = String::from_iter(numbers.clone().map(|n| format!(r#"{{"n":{n}}}"#)));
        std::net::UdpSocket::bind("127.0.0.1:0")
            .unwrap()
            .send_to(datagram.as_bytes(), &self.udp)
            .unwrap();
        self.until("it has them", |status| {
            status.books.received >= before + numbers.end - numbers.start
        })
        .await;
    }
}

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
async fn the_buffer_outlasts_an_outage_and_a_kill_and_events_keep_their_second() {
    let mut cluster = Cluster::single().await;
    cluster.stop().await;
    let mut agent = Agent::start(&cluster, "agent", &["--buffer-limit=1B"]).await;
    agent.send(0..10).await;
    agent
        .until("they are buffered", |status| status.buffer_bytes > 0 && status.error.is_some())
        .await;
    let until = format!("--until={}", epochring_service::clock::second());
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
async fn a_relocator_that_is_killed_for_good_loses_nothing() {
    let cluster = Cluster::single().await;
    let (sent, maybe_doubled) = kill_one_of_three(&cluster, false).await;
    let stored = Vec::from_iter(
        cluster.events("event").await.iter().filter_map(|event: &Value| event["n"].as_u64()),
    );
    assert!(stored.len() as u64 <= sent + maybe_doubled);
    assert!(std::collections::BTreeSet::from_iter(stored).into_iter().eq(0..sent));
}
