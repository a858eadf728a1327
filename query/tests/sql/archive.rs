//! The archive holds each event once, and reads as one table with the ring.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::json;

use crate::asking::requests;
use crate::support::*;

const TALLY: &str = "SELECT count(*) AS events, count(DISTINCT n) AS distinct_n FROM events";

/// Every file that a reader of Parquet would take.
pub fn files(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let inside = |path: PathBuf| if path.is_dir() { files(&path) } else { vec![path] };
    sorted(paths.flat_map(inside).filter(|path| path.extension().is_some_and(|it| it == "parquet")))
}

fn tally(events: usize) -> [String; 1] {
    [format!(r#"{{"events":{events},"distinct_n":{events}}}"#)]
}

/// Kills an archiver three times while events and late events come, and then lets one finish.
/// Returns how many events there are.
pub async fn archive_through_crashes(cluster: &Cluster) -> usize {
    let (to, events) = (&cluster.archive_folder(), requests(40, 100));
    let staged = || fs::read_dir(format!("{to}/_staging")).into_iter().flatten().count();
    for (round, share) in events.chunks(1000).enumerate() {
        let archiver = ["archive", "--to", to, "--every=1s", "--log=error"];
        let (mut archiver, before) =
            (Running::start(&mut cluster.command(&archiver)), files(to).len());
        // Late, and spread over days, so that there are many files to be caught between.
        let spread = share.iter().cloned().zip(0..).map(|(mut event, place)| {
            event["epoch"] = (PAST - place % 25 * 86_400).into();
            event
        });
        let is_time = async || match round {
            0 => (staged() > 0 || files(to).len() > before).then_some(()),
            1 => (files(to).len() > before).then_some(()),
            _ => Some(()),
        };
        let crash = async {
            eventually("it is at work", is_time).await;
            archiver.end(if round < 3 { Signal::KILL } else { Signal::TERM }).await;
        };
        if round == 2 {
            cluster.ingest(spread).await;
            crash.await;
        } else {
            tokio::join!(cluster.ingest(spread), crash);
        }
        if round > 0 {
            assert_eq!(cluster.printed(&["--archive", to], TALLY).await, tally(1000 * (round + 1)));
        }
    }
    cluster.archive_once().await.lines();
    events.len()
}

#[tokio::test]
async fn each_event_is_archived_once_through_crashes_and_is_counted_once_with_the_ring() {
    let (cluster, empty) = (Cluster::single().await, Cluster::single().await);
    let (count, to) = (archive_through_crashes(&cluster).await, &cluster.archive_folder());
    let (archive, flags) = (Path::new(to), ["--archive", to]);
    assert_eq!(empty.printed(&flags, TALLY).await, tally(count));
    let raw = "SELECT _raw FROM events ORDER BY n";
    assert!(empty.printed(&flags, raw).await == cluster.printed(&[], raw).await);

    cluster.ingest([json!({"epoch": PAST, "type": "web", "n": -1})]).await;
    cluster.put_chunk(PAST, 0, chunk_of(PAST, &json!({"n": -2}))).await;
    assert_eq!(cluster.printed(&flags, TALLY).await, tally(count + 2));

    // This recreates the state after a crash between the commit and the move.
    cluster.archive_once().await.lines();
    let log = fs::read_dir(archive.join("_log")).unwrap();
    let newest = log.map(|it| it.unwrap().path()).max().unwrap();
    let entry: serde_json::Value = fs::read_to_string(newest).unwrap().parse().unwrap();
    let [name, staged] =
        ["name", "staged"].map(|it| archive.join(entry["files"][0][it].as_str().unwrap()));
    fs::rename(&name, staged).unwrap();
    assert_eq!(empty.printed(&flags, TALLY).await, tally(count + 1));
    cluster.archive_once().await.lines();

    fs::write(&name, b"PAR1 no more").unwrap();
    empty.assert_fails(&flags, TALLY, name.file_name().unwrap().to_str().unwrap()).await;
    assert_eq!(empty.printed(&[flags[0], flags[1], "--partial"], TALLY).await, tally(count));
}

#[tokio::test]
async fn a_query_gives_the_same_from_the_archive_as_from_the_ring() {
    let (cluster, empty) = (Cluster::single().await, Cluster::single().await);
    let (to, mut events) = (&cluster.archive_folder(), requests(30, 10));
    events[3]["rare"] = json!({"only": "once"});
    cluster.ingest(&events).await;
    cluster.archive_once().await.lines();
    let long = "/".repeat(128);
    cluster
        .ingest([
            json!({"epoch": PAST + 86_400, "type": "web", "n": 1000, "status": "teapot", "date": 1, "Host": 2}),
            json!({"epoch": PAST, "type": "../a b=%", "dc": "far", "n": 1001}),
            json!({"epoch": PAST, "type": long, "n": 1002}),
        ])
        .await;
    cluster.archive_once().await.lines();
    let folder = |file: PathBuf| file.parent()?.strip_prefix(to).ok()?.to_str().map(String::from);
    let folders = files(to).into_iter().map(|file| folder(file).unwrap());
    let expected = [
        "type=..%2Fa%20b%3D%25/date=2023-11-14",
        "type=web/date=2023-11-14",
        "type=web/date=2023-11-15",
    ];
    assert_eq!(Vec::from_iter(folders.filter(|it| it.len() < 100)), expected);

    for (flags, query) in [
        (&[][..], "SELECT _time, type, dc, n, status, at, agent, rare.only, date, Host, host, _chunk FROM events".to_owned()),
        (&[], format!("SELECT n FROM events WHERE type IN ('{long}', '../a b=%') AND dc <> 'far'")),
        (&[], format!("SELECT n, status FROM events WHERE epoch % 2 = 1 AND epoch > {} AND agent.is_bot", PAST + 20)),
        (&["--sample=20%"], "SELECT n FROM events".into()),
    ] {
        let query = format!("{query} ORDER BY n");
        let from_ring = cluster.printed(flags, &query).await;
        assert!(!from_ring.is_empty());
        assert_eq!(empty.printed(&[flags, &["--archive", to]].concat(), &query).await, from_ring, "{query}");
    }
    fs::remove_dir_all(format!("{to}/type=web")).unwrap();
    let rows = cluster.printed(&["--archive", to], TALLY).await;
    assert_eq!(rows, tally(303), "the ring still has them");
    let other_types = cluster.run(&["archive", "--to", to, "--type=web"]).await;
    assert!(other_types.complaint().contains("was started with all types"));
}

#[tokio::test]
async fn what_the_archiver_cannot_read_is_told_of_and_still_comes_from_the_ring() {
    let cluster = Cluster::single().await;
    for n in 0..6 {
        cluster.ingest([json!({"n": n})]).await;
    }
    let key = cluster.value("SELECT _chunk FROM events WHERE n = 3").await;
    let sealed = cluster.get(0, "events", key.as_str().unwrap()).await.1;
    let second = epochring_blob::Chunk::parse(&sealed).unwrap().header.sealed;
    let cell = key.as_str().unwrap().split(':').nth(2).unwrap();
    assert_eq!(cluster.put(0, "commits", &format!("{second}:{cell}"), "no record").await, 204);

    assert!(cluster.archive_once().await.complaint().contains("lacks 1 part"));
    let to = cluster.archive_folder();
    let both = cluster.sql(&["--archive", &to, "--format=json", "--stats"], TALLY).await;
    assert_eq!(both.lines(), tally(6));
    assert!(["skip 1 part", "from 1 chunk"].iter().all(|it| both.stderr.contains(it)), "{both:?}");
}

#[tokio::test]
async fn of_two_archivers_one_stops_and_nothing_is_doubled() {
    let cluster = Cluster::single().await;
    let to = &cluster.archive_folder();
    let words = ["archive", "--to", to, "--every=1s", "--log=error"];
    cluster.ingest(generated(90)).await;
    let mut both = [(); 2]
        .map(|()| Running::start(cluster.command(&words).stderr(std::process::Stdio::null())));
    eventually("one has stopped", async || both.iter_mut().any(Running::has_ended).then_some(()))
        .await;
    eventually("the files are there", async || (files(to).len() >= 3).then_some(())).await;
    assert_eq!(cluster.printed(&["--archive", to], TALLY).await, tally(90));
}
