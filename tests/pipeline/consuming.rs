//! The library: polls, ranges, followers and cursors.

use std::time::Duration;

use epochring_consumer_lib::{Cursor, Error, Follower, Second, Selection, Sender};
use epochring_runtime::clock;
use rustix::process::Signal;
use serde::{Deserialize, Serialize};

use crate::support::*;

async fn follow_until(follower: &mut Follower, is_wanted: impl Fn(&Second) -> bool) -> Second {
    within_timeout(async {
        loop {
            let second = follower.next().await.unwrap();
            if is_wanted(&second) {
                return second;
            }
            assert!(second.batches.is_empty(), "{second:?}");
        }
    })
    .await
}

#[tokio::test]
async fn what_the_sender_sends_is_polled_back_into_the_callers_types() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Order<'a> {
        epoch: u64,
        item: &'a str,
        id: u64,
        price: f64,
    }
    let cluster = Cluster::single().await;
    let (events, epoch) = (cluster.client().events(), clock::second() + 1);
    assert!(!events.poll(epoch + 3600).await.unwrap().complete);

    let order = Order { epoch, item: "tea", id: u64::MAX, price: 0.1 + 0.2 };
    let sender = Sender::new(&cluster.relocator.udp).unwrap();
    sender.send(&order).unwrap();
    sender.send(&serde_json::json!({ "epoch": epoch })).unwrap();
    assert!(sender.send(&[1, 2]).is_err());
    cluster.relocator.settled(2).await;

    let polled = events.poll_within(epoch, TIMEOUT).await.unwrap();
    assert!(polled.complete && polled.waiting_for.is_empty());
    let items: Vec<_> =
        polled.batches.iter().flat_map(|batch| batch.as_ref().unwrap().items::<Order>()).collect();
    assert!(
        matches!(&items[..], [Ok(first), Err(Error::Mismatch { .. })] if *first == order),
        "{items:?}"
    );
}

#[tokio::test]
async fn a_range_is_in_time_order_and_keeps_to_its_filters() {
    let cluster = Cluster::single().await;
    // Epochs with fewer digits, and more manifests than one page of a listing holds.
    let epochs: Vec<u64> =
        [170_000_001, 999_999_999].into_iter().chain(PAST..PAST + 1100).collect();
    let event = |epoch: &u64| {
        format!(r#"{{"epoch":{epoch},"dc":"d:{}","subtype":"s|{}"}}"#, epoch % 2, epoch % 3)
    };
    cluster.relocator.store(&Vec::from_iter(epochs.iter().rev().map(event))).await;

    let read = async |selection: Selection, range: std::ops::Range<u64>| {
        let (mut batches, mut found) = (selection.range(range), Vec::new());
        while let Some(batch) = batches.next().await {
            found.push(batch.unwrap().epoch());
        }
        found
    };
    let events = || cluster.client().events();
    assert_eq!(read(events(), 0..u64::MAX).await, epochs);
    assert_eq!(read(events(), 999_999_999..PAST + 2).await, epochs[1..4]);
    assert_eq!(read(events(), PAST + 1..PAST + 1).await, [0; 0]);
    let filtered = events().dc("d:0").subtype("s|0").subtype("s|1");
    let expected =
        Vec::from_iter(epochs.iter().copied().filter(|epoch| epoch % 2 == 0 && epoch % 3 < 2));
    assert_eq!(read(filtered, 0..u64::MAX).await, expected);
    assert_eq!(read(events().event_type("other"), 0..u64::MAX).await, [0; 0]);
}

#[tokio::test]
async fn a_stored_cursor_resumes_across_a_restart_with_nothing_missed_or_doubled() {
    let mut cluster = Cluster::single().await;
    let mut follower = cluster.client().events().follow(Cursor::now());
    cluster.relocator.store(&[r#"{"n":1}"#]).await;
    let first = follow_until(&mut follower, |second| !second.batches.is_empty()).await;
    assert_eq!(lines_of(&first.batches), [r#"{"n":1}"#]);
    let saved = serde_json::to_string(follower.cursor()).unwrap();

    let later = [format!(r#"{{"epoch":{PAST},"n":2}}"#), r#"{"n":3}"#.into()];
    cluster.relocator.store(&later[..1]).await;
    cluster.stop().await;
    cluster.resume().await;
    cluster.relocator.store(&later[1..]).await;
    let mut follower = cluster.client().events().follow(serde_json::from_str(&saved).unwrap());
    for event in later {
        let second = follow_until(&mut follower, |second| !second.batches.is_empty()).await;
        assert_eq!(lines_of(&second.batches), [event]);
    }
    let now = clock::second();
    follow_until(&mut follower, |second| second.second > now && second.batches.is_empty()).await;
}

#[tokio::test]
async fn a_silent_relocator_is_passed_over_and_its_events_come_late() {
    let cluster = Cluster::single().await;
    let (process, slow) =
        Relocator::start(&cluster.dir.path().join("slow"), &cluster.urls, &["--name=slow"]).await;
    slow.until("the store knows it", |status| status.cell.is_some()).await;
    let mut follower = cluster.client().events().follow(Cursor::now());
    pause(process.pid()).await;
    slow.fire(&[r#"{"from":"slow"}"#]);
    let stalled = follow_until(&mut follower, |second| !second.waiting_for.is_empty()).await;
    assert!(!stalled.late && stalled.waiting_for[0].starts_with("slow-"));
    let polled = cluster.client().events().poll(stalled.second).await.unwrap();
    assert_eq!((polled.complete, polled.waiting_for), (false, stalled.waiting_for));

    cluster.relocator.fire(&[r#"{"from":"live"}"#]);
    let live = follow_until(&mut follower, |second| !second.batches.is_empty()).await;
    assert_eq!(lines_of(&live.batches), [r#"{"from":"live"}"#]);
    signal(process.pid(), Signal::CONT);
    let caught_up = follow_until(&mut follower, |second| second.late).await;
    assert_eq!(caught_up.second, stalled.second);
    let delivered = follow_until(&mut follower, |second| !second.batches.is_empty()).await;
    assert_eq!(lines_of(&delivered.batches), [r#"{"from":"slow"}"#]);
}

#[tokio::test]
async fn the_example_daemon_adds_up_what_the_example_app_sends_without_a_companion() {
    let cluster = Cluster::single().await;
    let jq = "{sales: length, cents: map(.cents) | add}";
    cluster.add_substream("revenue", jq, &["--type=sale", "--per=chunk"]).await;
    cluster.kill(&cluster.pids("companion")).await;
    let mut daemon =
        Running::start(example("epoch_daemon").arg("90").env("EPOCHRING_CLUSTER", &cluster.urls));
    assert!(daemon.line().await.contains(": 0 sales, 0 cents"));
    run(example("sending_app").args([&cluster.relocator.udp, "30"]), b"").await.lines();

    let (mut sales, mut cents) = (0, 0);
    within_timeout(async {
        while sales < 30 {
            let line = daemon.line().await;
            let number = |place| line.split(' ').nth(place).unwrap().parse::<u32>().unwrap();
            (sales, cents) = (sales + number(1), cents + number(3));
        }
    })
    .await;
    assert_eq!((sales, cents), (30, 12_750));
}

#[tokio::test]
async fn a_consumer_that_stores_its_cursor_with_its_output_has_each_event_once_whatever_is_killed()
{
    let (cluster, mut rng) = (Cluster::start(&[]).await, fastrand::Rng::with_seed(5));
    let second_folder = cluster.dir.path().join("second");
    let start_second =
        async || Relocator::start(&second_folder, &cluster.urls, &["--name=b"]).await;
    let (mut process, mut second) = start_second().await;
    let (path, from) = (cluster.dir.path().join("output"), PAST.to_string());
    let start = || {
        Running::start(
            example("exactly_once").arg(&path).arg(&from).env("EPOCHRING_CLUSTER", &cluster.urls),
        )
    };
    let output = || std::fs::read_to_string(&path).unwrap_or_default();

    let (mut consumer, mut sent) = (start(), 0);
    for round in 0..12 {
        for relocator in [&cluster.relocator, &second] {
            // Every other event is late, by an hour or by years.
            let event = |n: u64| match n % 4 {
                0 => format!("{{\"n\":{n},\"epoch\":{}}}\n", PAST + n % 7),
                1 => format!("{{\"n\":{n},\"epoch\":{}}}\n", clock::second() - 3600),
                _ => format!("{{\"n\":{n}}}\n"),
            };
            let (body, key) = (String::from_iter((sent..sent + 500).map(event)), sent.to_string());
            let post =
                async || relocator.try_post("", Some(&key), &*body).await.filter(|it| it.0 == 200);
            eventually("it is acknowledged", post).await;
            sent += 500;
        }
        match round % 4 {
            1 => cluster.kill(&cluster.pids("relocator")).await,
            3 => {
                process.end([Signal::KILL, Signal::TERM][round / 4 % 2]).await;
                (process, second) = start_second().await;
            }
            _ => {}
        }
        // Now as it writes a second, and now at any moment.
        let before = output().len();
        match round % 3 {
            0 => eventually("it writes", async || (output().len() > before).then_some(())).await,
            _ => tokio::time::sleep(Duration::from_millis(rng.u64(..700))).await,
        }
        consumer.end(Signal::KILL).await;
        consumer = start();
    }
    let end = clock::second() + 1;
    let is_past_the_end = || {
        let place = std::fs::read(path.with_extension("place")).ok()?;
        let place: serde_json::Value = serde_json::from_slice(&place).unwrap();
        let cursor: Cursor = serde_json::from_value(place["cursor"].clone()).unwrap();
        (cursor.second() > end && output().lines().count() as u64 >= sent).then_some(())
    };
    eventually("it has caught up", async || is_past_the_end()).await;
    assert_eq!(
        numbers(&Vec::from_iter(output().lines().map(String::from))),
        Vec::from_iter(0..sent)
    );
}

#[tokio::test]
async fn a_cursor_of_now_is_before_a_seal_that_still_takes_late_events() {
    let (second, cursor) = eventually("a second has just begun", async || {
        let (before, cursor, after) = (clock::now(), Cursor::now(), clock::now());
        let is_early = after.as_secs() == before.as_secs() && after.subsec_millis() < 200;
        is_early.then_some((after.as_secs(), cursor))
    })
    .await;
    assert_eq!(cursor.second(), second - 1);
}
