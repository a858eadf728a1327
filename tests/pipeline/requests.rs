//! `POST /v1/events`: what is acknowledged is kept, once.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use epochring_runtime::clock;
use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn every_body_and_every_ack_is_taken_and_the_query_outranks_the_events_tags() {
    let cluster = Cluster::single().await;
    let utf_16 = "\u{feff}{\"n\":8}".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let bodies = [
        ("ack=none", 202, 1, br#"{"n":0,"type":"own"}"#.to_vec()),
        ("", 200, 2, b"[{\"n\":1},\n {\"n\":2}]".to_vec()),
        ("ack=journal", 200, 2, gzip(b"{\"n\":3}\r\n{\"n\":4}\r\n")),
        ("", 200, 2, zstd::encode_all(&b"\x81\xa1n\x05\x81\xa1n\x06"[..], 1).unwrap()),
        ("", 200, 1, br#"{"n":1,"n":7}"#.to_vec()),
        ("ack=stored", 200, 1, utf_16),
    ];
    for (ack, expected, events, body) in bodies {
        let (status, reply) = cluster
            .relocator
            .post(&format!("type=a%20b&dc=eu&subtype=s&epoch={PAST}&{ack}"), body)
            .await;
        assert_eq!((status, &reply["accepted"]), (expected, &json!(events)), "{reply}");
    }
    let read = cluster
        .run(&["read", "--type=a b", "--dc=eu", "--subtype=s", "--until=2023-11-15"])
        .await
        .lines();
    assert_eq!(
        (numbers(&read), read[0].as_str()),
        (Vec::from_iter(0..9), r#"{"n":0,"type":"own"}"#)
    );

    for (query, body) in [
        ("ack=soon", "{}"),
        ("typo=x", "{}"),
        ("type=_rejected", "{}"),
        ("epoch=3", "{}"),
        ("", ""),
    ] {
        let (status, reply) = cluster.relocator.post(query, body).await;
        assert!(status == 400 && reply["error"].is_string(), "{query}: {reply}");
    }
    assert_eq!(cluster.relocator.status().await.books.received, 9);
}

#[tokio::test]
async fn the_reply_names_each_rejected_line_and_what_was_kept_can_be_sent_again() {
    let cluster = Cluster::single().await;
    let (status, reply) = cluster
        .relocator
        .post("ack=stored", "{\"n\":1}\n{\"n\":two}\n\n7\n{\"n\":3,\"epoch\":1}")
        .await;
    let rejections = json!([
        {"item": 2, "line": 2, "reason": "bad_json", "message": "malformed JSON"},
        {"item": 3, "line": 4, "reason": "not_a_map", "message": "not a map"},
    ]);
    let counts = json!({"accepted": 2, "rejected": 2, "rejections": rejections, "retagged": {"bad_epoch": 1}, "duplicate": false});
    assert_eq!((status, reply), (200, counts));
    assert_eq!(cluster.relocator.post("", "oops").await.0, 400);

    let kept = &cluster.events("_rejected").await[0];
    assert_eq!(kept["line"], 2);
    let fixed = kept["original"].as_str().unwrap().replace("two", "2");
    cluster.relocator.post("ack=stored", fixed).await;
    assert_eq!(numbers(&cluster.run(&["read"]).await.lines()), [1, 2, 3]);
}

#[tokio::test]
async fn input_past_each_limit_is_refused_by_name_in_bounded_memory() {
    let cluster = Cluster::single().await;
    let noise = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(900_000));
    let nested = |depth: usize| format!("{}1{}", r#"{"a":"#.repeat(depth), "}".repeat(depth));
    for (body, expected, reason) in [
        (format!(r#"{{"a":"{}"}}"#, "x".repeat(1 << 20)), 413, "too_large"),
        (format!(r#"{{"a":"{noise}"}}"#), 413, "larger_than_a_chunk"),
        (nested(129), 400, "too_deep"),
        (nested(100_000), 400, "too_deep"),
    ] {
        let (status, reply) = cluster.relocator.post("", body).await;
        assert_eq!(
            (status, &reply["rejections"][0]["reason"], &reply["rejected"]),
            (expected, &json!(reason), &json!(1))
        );
    }
    let megabyte = vec![b' '; 1 << 20];
    let each_second =
        String::from_iter((0..100_001).map(|n| format!(r#"{{"epoch":{}}}"#, PAST + n)));
    let bombs =
        [gzip(&megabyte).repeat(4096), zstd::encode_all(&megabyte[..], 1).unwrap().repeat(4096)];
    for body in bombs.into_iter().chain([megabyte.repeat(65), each_second.into()]) {
        let (status, reply) = cluster.relocator.post("", body).await;
        assert!(status == 413 && reply["error"].as_str().unwrap().contains("split it"), "{reply}");
    }
    assert_eq!(cluster.relocator.post("", &gzip(b"{}")[..15]).await.0, 400);
    if let Ok(about) =
        std::fs::read_to_string(format!("/proc/{}/status", cluster.pids("relocator")[0]))
    {
        let peak_kib: u64 = about
            .split("VmHWM:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert!(peak_kib < 400 << 10, "{peak_kib} KiB, for bodies that unpack to 4 GiB");
    }

    cluster.next_seal().await;
    let types = String::from_iter((0..2001).map(|n| format!(r#"{{"type":"t{n}"}}"#)));
    let (_, reply) = cluster.relocator.post("ack=stored", types + &nested(128)).await;
    assert_eq!(
        (&reply["accepted"], &reply["retagged"]),
        (&json!(2002), &json!({"too_many_types": 1}))
    );
    assert_eq!(cluster.relocator.settled(0).await.dropped.total(), 0);
}

#[tokio::test]
async fn a_key_stores_its_request_once_also_at_once_and_across_restarts() {
    let cluster = Cluster::single().await;
    let dir = cluster.dir.path().join("keyed");
    let (mut process, mut relocator) =
        Relocator::start(&dir, &cluster.urls, &["--key-limit=2"]).await;
    let racing = join_all((0..20).map(|_| relocator.try_post("", Some("a"), r#"{"n":1}"#))).await;
    let firsts = racing
        .iter()
        .flatten()
        .filter(|(status, reply)| *status == 200 && reply["duplicate"] == false);
    assert_eq!(firsts.count(), 1);
    assert_eq!(relocator.try_post("", Some("a"), r#"{"n":9}"#).await.unwrap().0, 422);
    assert_eq!(relocator.try_post("ack=none", Some("b"), r#"{"n":2}"#).await.unwrap().0, 202);
    assert_eq!(relocator.try_post("", Some("c"), r#"{"n":9}"#).await.unwrap().0, 429);

    for end in [Signal::KILL, Signal::TERM, Signal::KILL] {
        process.end(end).await;
        (process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
        let (status, reply) =
            relocator.try_post("ack=stored", Some("a"), gzip(br#"{"n":1}"#)).await.unwrap();
        assert_eq!(
            (status, &reply["accepted"], &reply["duplicate"]),
            (200, &json!(1), &json!(true))
        );
        let logs = || epochring_runtime::files::numbered(&dir.join("journal"), "log").unwrap();
        eventually("the journal is trimmed", async || logs().is_empty().then_some(())).await;
    }
    assert_eq!(numbers(&cluster.run(&["read"]).await.lines()), [1, 2]);
}

/// Posts numbered events, each request with a key, and retries what gets no answer.
struct Load {
    next: AtomicU64,
    acknowledged: std::sync::Mutex<Vec<u64>>,
    unanswered: std::sync::Mutex<Vec<(u64, String)>>,
}

impl Load {
    const EVENTS_PER_REQUEST: u64 = 4;

    fn new() -> Self {
        Self { next: 0.into(), acknowledged: Default::default(), unanswered: Default::default() }
    }

    /// Returns once the relocator is gone.
    async fn post_until_it_dies(&self, relocator: &Relocator) {
        join_all((0..4).map(async |_| while self.post(relocator, true).await {})).await;
    }

    async fn post(&self, relocator: &Relocator, may_be_new: bool) -> bool {
        let retry = self.unanswered.lock().unwrap().pop();
        let Some((first, body)) = retry.or_else(|| may_be_new.then(|| self.request())) else {
            return false;
        };
        match relocator.try_post("", Some(&first.to_string()), body.clone()).await {
            Some((200, _)) => {
                self.acknowledged.lock().unwrap().extend(first..first + Self::EVENTS_PER_REQUEST)
            }
            answer => {
                self.unanswered.lock().unwrap().push((first, body));
                return answer.is_some();
            }
        }
        true
    }

    /// Its events are of the open second, of those around it, and of the past, so that one record
    /// of the journal is spread over two seals.
    fn request(&self) -> (u64, String) {
        let (first, now) =
            (self.next.fetch_add(Self::EVENTS_PER_REQUEST, Relaxed), clock::second());
        let events = (first..)
            .zip([now, now + 1, now - 1, PAST])
            .map(|(n, epoch)| format!(r#"{{"n":{n},"epoch":{epoch}}}"#));
        (first, events.collect())
    }

    /// Waits until some seal has been stored, and then for a part of a second.
    async fn reach(&self, relocator: &Relocator, millis_into_second: u32) {
        let before = self.acknowledged.lock().unwrap().len();
        eventually("more is acknowledged", async || {
            (self.acknowledged.lock().unwrap().len() > before + 40).then_some(())
        })
        .await;
        let received = relocator.status().await.books.received;
        relocator.until("that is stored", |status| status.books.stored >= received).await;
        let is_due = || (clock::now().subsec_millis() + 1000 - millis_into_second) % 1000 < 100;
        eventually("the moment has come", async || is_due().then_some(())).await;
    }

    async fn assert_each_is_stored_once(&self, cluster: &Cluster, relocator: &Relocator) {
        while self.post(relocator, false).await {}
        relocator.settled(0).await;
        let (stored, acknowledged) = (
            numbers(&cluster.run(&["read"]).await.lines()),
            sorted(self.acknowledged.lock().unwrap().clone()),
        );
        assert_eq!(acknowledged.len() as u64, self.next.load(Relaxed));
        assert!(
            stored == acknowledged,
            "{} stored, {} acknowledged",
            stored.len(),
            acknowledged.len()
        );
    }
}

#[tokio::test]
async fn kill_9_under_load_loses_and_doubles_nothing() {
    let (cluster, load) = (Cluster::single().await, Load::new());
    let dir = cluster.dir.path().join("doomed");
    // A second is sealed 200 ms into the next.
    for millis in [100, 200, 215, 300, 900, 0] {
        let (mut process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
        tokio::join!(load.post_until_it_dies(&relocator), async {
            load.reach(&relocator, millis).await;
            process.end(Signal::KILL).await;
        });
        // A run that dies while it replays changes nothing either.
        Relocator::start(&dir, &cluster.urls, &[]).await.0.end(Signal::KILL).await;
    }
    let (_process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
    load.assert_each_is_stored_once(&cluster, &relocator).await;
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn a_power_cut_under_load_loses_and_doubles_nothing() {
    let (cluster, load) = (Cluster::single().await, Load::new());
    let dir = cluster.dir.path().join("doomed");
    std::fs::create_dir(&dir).unwrap();
    for (seed, millis) in (0..).zip([700, 200, 400]) {
        let faults = Faults::new();
        faults.begin_journal(&dir);
        let (mut process, relocator) =
            Relocator::start_with(&dir, &cluster.urls, &[], &faults.env()).await;
        tokio::join!(load.post_until_it_dies(&relocator), async {
            load.reach(&relocator, millis).await;
            process.end(Signal::KILL).await;
        });
        faults.cut_power(&dir, seed);
    }
    let (_process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
    load.assert_each_is_stored_once(&cluster, &relocator).await;
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[tokio::test]
async fn a_full_disk_or_a_failed_fsync_is_a_retryable_refusal_and_never_an_acknowledgement() {
    let (cluster, faults) = (Cluster::single().await, Faults::new());
    let dir = cluster.dir.path().join("failing");
    let (mut process, relocator) =
        Relocator::start_with(&dir, &cluster.urls, &[], &faults.env()).await;
    relocator.post("ack=stored", r#"{"n":0}"#).await;
    for (n, fault) in [(1, "full"), (2, "bad-fsync")] {
        faults.begin(fault);
        assert_eq!(
            relocator.try_post("", Some(fault), format!(r#"{{"n":{n}}}"#)).await.unwrap().0,
            503
        );
        assert_eq!(relocator.post("", r#"{"n":99}"#).await.0, 503);
        faults.end(fault);
        let retry = async || {
            relocator
                .try_post("", Some(fault), format!(r#"{{"n":{n}}}"#))
                .await
                .filter(|(status, _)| *status == 200)
        };
        assert_eq!(eventually("it takes requests again", retry).await.1["duplicate"], false);
    }
    process.end(Signal::KILL).await;
    let (_process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
    relocator.settled(0).await;
    assert_eq!(numbers(&cluster.run(&["read"]).await.lines()), [0, 1, 2]);
}

#[tokio::test]
async fn stored_is_answered_only_once_the_ring_has_it() {
    let cluster = Cluster::single().await;
    let node = cluster.pids("node")[0];
    pause(node).await;
    let waiting = cluster.relocator.post("ack=stored", r#"{"n":1}"#);
    tokio::pin!(waiting);
    tokio::select! {
        answer = &mut waiting => panic!("{answer:?}"),
        _ = cluster.relocator.until("it is spooled", |status| status.spool_bytes > 0) => {}
    }
    assert_eq!(cluster.relocator.post("ack=journal", r#"{"n":2}"#).await.0, 200);
    assert!(futures_util::FutureExt::now_or_never(&mut waiting).is_none());
    signal(node, Signal::CONT);
    assert_eq!(waiting.await.0, 200);
    assert_eq!(numbers(&cluster.run(&["read"]).await.lines())[0], 1);
}
