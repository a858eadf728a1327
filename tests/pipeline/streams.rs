//! Syslog and events over TCP, on the port that takes datagrams.

use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn one_port_takes_syslog_json_and_msgpack_by_udp_and_by_tcp() {
    let cluster = Cluster::start(&["--nodes=1", "--zone=Asia/Tokyo", "--sender-field=from"]).await;
    cluster
        .relocator
        .send(&[&b"<14>Nov 15 2023 07:13:20 web1 shop: udp"[..], b"<14>shop: men\xfa"])
        .await;
    let mut stream = TcpStream::connect(&cluster.relocator.udp).await.unwrap();
    let counted = r#"<14>1 2023-11-14T23:13:20+01:00 web1 shop - - - {"type":"order","n":1}"#;
    let text = format!(
        "<14>line\n{} {counted}{{\"n\":2}}\n{{\"big\":\"{}\"}}\n",
        counted.len(),
        "x".repeat(3 << 20)
    );
    stream.write_all(&[text.as_bytes(), b"\x81\xa1n\x03"].concat()).await.unwrap();

    // The connection stays open, so no message waits for the next one.
    let books = cluster.relocator.settled(7).await;
    assert_eq!((books.stored, books.rejected.to_string().as_str()), (6, "1 (1 too_large)"));
    let past = cluster
        .run(&["read", &format!("--from={PAST}"), &format!("--until={}", PAST + 1)])
        .await
        .lines();
    let header = r#"{"facility":"user","severity":"info","time":"2023-11-14T22:13:20Z","host":"web1","app":"shop""#;
    assert_eq!(
        sorted(past),
        [r#""message":"udp""#, r#""type":"order","n":1"#]
            .map(|rest| format!(r#"{header},{rest},"from":"127.0.0.1"}}"#))
    );
    let events = cluster.events("event").await;
    let contents =
        events.iter().map(|event| event.get("message").unwrap_or(&event["n"]).to_string());
    assert_eq!(sorted(contents), ["\"line\"", "\"menú\"", "\"udp\"", "2", "3"]);
    assert_eq!(cluster.events("_rejected").await[0]["cut"], json!(true));
}

#[tokio::test]
async fn a_relocator_with_no_room_makes_a_stream_wait_and_drops_none_of_it() {
    let limit = [("EPOCHRING_RELOCATOR_SPOOL_LIMIT", "10B")];
    let cluster = Cluster::start_with(&["--nodes=1"], &limit).await;
    let (node, mut stream) =
        (cluster.pids("node")[0], TcpStream::connect(&cluster.relocator.udp).await.unwrap());
    pause(node).await;
    stream.write_all(b"<14>first\n").await.unwrap();
    cluster
        .relocator
        .until("it is full", |status| status.refusal.is_some() && status.spool_bytes > 0)
        .await;
    stream.write_all(b"<14>second\n").await.unwrap();
    // Two seals go by, in which a datagram is dropped.
    for dropped in 1..=2 {
        cluster.relocator.fire(&["{}"]);
        cluster
            .relocator
            .until("it is dropped", |status| status.books.dropped.total() >= dropped)
            .await;
    }
    signal(node, rustix::process::Signal::CONT);
    let books = cluster.relocator.settled(4).await;
    assert_eq!((books.stored, books.dropped.total()), (2, 2));
}

#[tokio::test]
async fn senders_that_stall_within_large_events_are_cut_off_and_hold_up_no_other() {
    let cluster = Cluster::single().await;
    let connect = async |text: &str| {
        let mut stream = TcpStream::connect(&cluster.relocator.udp).await.unwrap();
        stream.write_all(text.as_bytes()).await.unwrap();
        stream
    };
    let begun = format!(r#"{{"n":1,"pad":"{}"#, "x".repeat(50_000));
    let _stalled = futures_util::future::join_all((0..40).map(|_| connect(&begun))).await;
    let _others = (
        connect("{\"n\":0}\n").await,
        connect(&format!("{begun}{}\"}}\n", "y".repeat(400_000))).await,
    );
    let is_done = |status: &epochring_protocol::status::RelocatorStatus| {
        status.books.stored == 2 && status.refused_requests.total() > 0
    };
    let status = cluster.relocator.until("it has made room", is_done).await;
    assert!(status.refused_requests.to_string().ends_with("no_room)"));
    assert_eq!(numbers(&cluster.order("read --type=event").await), [0, 1]);
}

#[tokio::test]
async fn slow_senders_of_large_events_take_turns_and_none_is_cut_off() {
    let cluster = Cluster::single().await;
    let send = async |n| {
        let mut stream = TcpStream::connect(&cluster.relocator.udp).await.unwrap();
        let event = format!("{{\"n\":{n},\"pad\":\"{}\"}}\n", "x".repeat(100_000));
        let mut pace = tokio::time::interval(std::time::Duration::from_millis(100));
        for piece in event.as_bytes().chunks(1200) {
            pace.tick().await;
            stream.write_all(piece).await.unwrap();
        }
    };
    futures_util::future::join_all((0..40).map(send)).await;
    assert_eq!(cluster.relocator.settled(40).await.stored, 40);
}
