//! What goes in over UDP comes back as it was sent, or is counted.

use std::net::UdpSocket;

use epochring_blob::{CHUNK_BYTES_MAX, Chunk, Codec, Layout, msgpack};
use epochring_consumer_lib::Cursor;
use epochring_runtime::clock;
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

/// Every stored chunk of an epoch.
async fn chunks_of(cluster: &Cluster, epoch: u64) -> Vec<Vec<u8>> {
    let mut chunks = Vec::new();
    for batch in cluster.client().events().poll(epoch).await.unwrap().batches {
        chunks.push(cluster.get(0, "events", batch.unwrap().key()).await.1);
    }
    chunks
}

#[tokio::test]
async fn events_come_back_as_sent_and_still_do_after_a_restart() {
    let mut cluster = Cluster::start_with(&[], &[("EPOCHRING_NODE_SEGMENT_SIZE", "2KB")]).await;
    let mut events = generated(3000);
    cluster.relocator.send(&events[..2900]).await;
    let (lines, array) = (events[2900..2950].join("\n"), format!("[{}]", events[2950..].join(",")));
    cluster.relocator.fire(&[
        lines.as_bytes(),
        array.as_bytes(),
        b"\x82\xa1z\x01\xa1a\xc4\x01\xff\x80",
    ]);
    events.extend([r#"{"z":1,"a":{"$binary":"/w=="}}"#.into(), "{}".into()]);
    assert_eq!(cluster.relocator.settled(3002).await.stored, 3002);

    let read = cluster.run(&["read"]).await.lines();
    assert!(sorted(&read) == sorted(&events));
    let clicks = Vec::from_iter(events.iter().filter(|event| event.contains("click")).cloned());
    assert!(
        cluster.run(&["read", "--type", "click"]).await.lines() == clicks,
        "a type keeps its order"
    );

    cluster.stop().await;
    assert!(cluster.folder(0).segments().len() > 1, "closed segments take part too");
    cluster.resume().await;
    assert!(cluster.run(&["read"]).await.lines() == read);
}

#[tokio::test]
async fn sigterm_stores_the_open_second_and_runs_its_substreams() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.add_substream("numbers", ".n", &[]).await;
    let events = generated(300);
    cluster.relocator.send(&events[..270]).await;
    cluster.relocator.fire(&events[270..280]);
    let mut stream = std::net::TcpStream::connect(&cluster.relocator.udp).unwrap();
    std::io::Write::write_all(
        &mut stream,
        (events[280..290].join("\n") + "\n<14>half a li").as_bytes(),
    )
    .unwrap();
    assert_eq!(cluster.relocator.post("", events[290..].join("\n")).await.0, 200);
    cluster.stop().await;
    let spool = cluster.dir.path().join("data/relocator/spool");
    let cells = spool.read_dir().unwrap().filter(|entry| entry.as_ref().unwrap().path().is_dir());
    assert_eq!(cells.count(), 0, "nothing is left for the next run");

    cluster.resume().await;
    assert_eq!(sorted(cluster.run(&["read"]).await.lines()), sorted(events));
    assert_eq!(cluster.stored_results("numbers").await.len(), 300);
    assert_eq!(cluster.events("_rejected").await[0]["original"], "<14>half a li");
}

#[tokio::test]
async fn bad_input_is_counted_and_sampled_and_costs_nothing_else() {
    let cluster = Cluster::single().await;
    let datagrams: [&[u8]; 5] = [
        b"{\"n\":1}\n{\"n\":oops}\n{\"n\":2}",
        b"plain \x1b[31m text",
        b"",
        b"\x81\xa1n\x03\x81\xa1",
        b"[4,{\"n\":4}]",
    ];
    cluster.relocator.fire(&datagrams);
    let books = cluster.relocator.settled(9).await;
    let reasons = "5 (1 bad_json, 1 empty, 1 not_a_map, 1 truncated, 1 unknown_format)";
    assert_eq!((books.stored, books.rejected.to_string().as_str()), (4, reasons));
    assert_eq!(cluster.run(&["read"]).await.stdout, "{\"n\":1}\n{\"n\":2}\n{\"n\":3}\n{\"n\":4}\n");
    assert!(cluster.log().contains(r"unknown_format: plain \u{1b}[31m text"), "{}", cluster.log());
    let kept = cluster.events("_rejected").await;
    assert_eq!((kept.len(), books.rejected_kept), (5, 5));
    assert_eq!(
        (&kept[0]["reason"], &kept[0]["original"]),
        (&json!("bad_json"), &json!("{\"n\":oops}"))
    );
    assert_eq!(kept[3]["original"], json!({"$binary": "gaE="}));
    assert!(kept[0]["source"].as_str().unwrap().starts_with("udp://127.0.0.1:"));
    assert!(cluster.run(&["cluster", "status"]).await.stdout.contains(reasons));
}

#[tokio::test]
async fn rejections_beyond_the_rate_are_counted_and_not_kept_and_no_event_can_pose_as_one() {
    let cluster =
        Cluster::start_with(&["--nodes=1"], &[("EPOCHRING_RELOCATOR_REJECTED_RATE", "1")]).await;
    cluster.relocator.fire(&["oops\n".repeat(1000), r#"{"type":"_rejected"}"#.into()]);
    let books = cluster.relocator.settled(1001).await;
    assert_eq!((books.rejected.total(), books.stored, books.retagged.total()), (1000, 1, 1));
    assert!((10..1000).contains(&books.rejected_kept));
    assert_eq!(cluster.events("_rejected").await.len() as u64, books.rejected_kept);
    assert_eq!(cluster.events("event").await.len(), 1);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn balance_spreads_the_measured_senders_over_the_relocators() {
    let cluster = Cluster::single().await;
    let (_process, idle) =
        Relocator::start(&cluster.dir.path().join("idle"), &cluster.urls, &[]).await;
    idle.until("the cluster knows it", |status| status.cell.is_some()).await;
    for (host, events) in [(1, 50), (2, 30), (3, 25)] {
        let sender = std::net::UdpSocket::bind(format!("127.0.0.{host}:0")).unwrap();
        sender.send_to("{}".repeat(events).as_bytes(), &cluster.relocator.udp).unwrap();
    }
    cluster.relocator.settled(105).await;
    let proposal = cluster.run(&["cluster", "balance", "--json"]).await.json();
    let plan = |place: usize| {
        ["source", "to"].map(|field| proposal["sources"][place][field].as_str().unwrap())
    };
    let expected =
        [["127.0.0.1", &cluster.relocator.udp], ["127.0.0.2", &idle.udp], ["127.0.0.3", &idle.udp]];
    assert_eq!([0, 1, 2].map(plan), expected);
    assert!(cluster.run(&["cluster", "balance"]).await.lines()[1].ends_with("stay"));
}

#[tokio::test]
async fn a_ten_megabyte_second_of_noise_becomes_valid_chunks() {
    let (cluster, mut rng) = (Cluster::start(&[]).await, fastrand::Rng::with_seed(1));
    let noisy = |_| {
        use msgpack::Token::{Bin, Map, Str, Uint};
        let (mut event, mut noise) = (Vec::new(), vec![0; 10_000]);
        rng.fill(&mut noise);
        for token in [Map(2), Str(b"epoch"), Uint(PAST), Str(b"noise"), Bin(&noise)] {
            msgpack::write(&mut event, token);
        }
        event
    };
    let events: Vec<_> = (0..1000).map(noisy).collect();
    cluster.relocator.store(&events).await;

    let chunks = chunks_of(&cluster, PAST).await;
    assert!(chunks.len() > 20 && chunks.iter().all(|chunk| chunk.len() <= CHUNK_BYTES_MAX));
    let rows =
        chunks.iter().map(|chunk| Chunk::parse(chunk).unwrap().unpack().unwrap().bytes().clone());
    assert!(rows.collect::<Vec<_>>().concat() == events.concat());
}

#[tokio::test]
async fn the_codec_and_the_tag_fields_are_settings() {
    let cluster =
        Cluster::start(&["--nodes=1", "--codec=gzip", "--time-field=at", "--type-field=kind"])
            .await;
    let event = r#"{"at":"2023-11-14T22:13:20Z","kind":"mine","type":"other"}"#;
    cluster.relocator.store(&[event]).await;
    run(&mut cluster.command(&["send", "--type=sent"]), b"{}").await.lines();
    cluster.relocator.settled(2).await;
    assert_eq!(cluster.run(&["read", "--type=sent"]).await.lines(), ["{}"]);
    assert_eq!(cluster.run(&["read", "--until=2023-11-15", "--type=mine"]).await.lines(), [event]);
    assert_eq!(
        Chunk::parse(&chunks_of(&cluster, PAST).await[0]).unwrap().header.codec,
        Codec::Gzip
    );
}

#[tokio::test]
async fn two_relocators_in_one_dc_lose_nothing_of_each_others() {
    let cluster = Cluster::start(&[]).await;
    // The same name, through another node, into the same epochs.
    let (_process, twin) =
        Relocator::start(&cluster.dir.path().join("twin"), cluster.node_url(2), &[]).await;
    let event = |n: u64| format!(r#"{{"epoch":{},"n":{n}}}"#, PAST + n % 20);
    let events: Vec<_> = (0..2000).map(event).collect();
    tokio::join!(cluster.relocator.store(&events[..1000]), twin.store(&events[1000..]));
    assert!(sorted(cluster.run(&["read"]).await.lines()) == sorted(events));
}

#[tokio::test]
async fn the_next_run_sends_what_a_killed_relocator_had_sealed_and_closes_its_cell() {
    let mut cluster = Cluster::single().await;
    let (dir, start, events) = (cluster.dir.path().join("doomed"), Cursor::now(), generated(30));
    let (mut process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
    relocator.store(&events[..29]).await;
    cluster.kill(&cluster.pids("node")).await;
    relocator.send(&events[29..]).await;
    relocator
        .until("it is sealed", |status| {
            status.spool_bytes > 0 && status.clusters[0].error.is_some()
        })
        .await;
    process.end(Signal::KILL).await;

    cluster.stop().await;
    cluster.resume().await;
    let (_process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
    assert_eq!(relocator.settled(1).await.stored, 1);
    let (mut follower, mut followed) = (cluster.client().events().follow(start), Vec::new());
    while followed.len() < events.len() {
        followed.extend(lines_of(&within_timeout(follower.next()).await.unwrap().batches));
    }
    assert_eq!(sorted(followed), sorted(events));
    let now = epochring_runtime::clock::second();
    assert!(cluster.client().events().poll_within(now, TIMEOUT).await.unwrap().complete);
}

#[tokio::test]
async fn a_full_spool_drops_and_counts_datagrams_and_refuses_requests() {
    let cluster = Cluster::start_with(
        &["--nodes=1", "--no-restart"],
        &[("EPOCHRING_RELOCATOR_SPOOL_LIMIT", "10B")],
    )
    .await;
    cluster.kill(&cluster.pids("node")).await;
    cluster.relocator.send(&["{}"]).await;
    cluster.relocator.until("it is sealed", |status| status.spool_bytes > 0).await;
    cluster.relocator.send(&["{}", "{}"]).await;
    let books =
        cluster.relocator.until("they are dropped", |status| status.books.pending == 1).await.books;
    assert_eq!(books.dropped.to_string(), "2 (2 spool_full)");
    for ack in ["ack=none", "ack=journal"] {
        let (status, reply) = cluster.relocator.post(ack, "{}").await;
        assert!(status == 503 && reply["error"].as_str().unwrap().ends_with("its spool is full"));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn what_the_kernel_drops_is_in_the_books() {
    let cluster =
        Cluster::start_with(&["--nodes=1"], &[("EPOCHRING_RELOCATOR_RECEIVE_BUFFER", "64KiB")])
            .await;
    let pid = cluster.pids("relocator")[0];
    pause(pid).await;
    cluster.relocator.fire(&generated(20_000));
    signal(pid, Signal::CONT);
    cluster.relocator.settled(20_000).await;
    let books = cluster.relocator.store(&["{}"]).await;
    assert!(books.dropped.total() > 0);
    assert_eq!(books.stored + books.dropped.total(), 20_001);
    let datagrams = format!("{} of these are datagrams", books.dropped.total());
    assert!(cluster.order("cluster status").await.concat().contains(&datagrams));
    assert_eq!(cluster.run(&["read"]).await.lines().len() as u64, books.stored);
    assert_eq!(cluster.relocator.status().await.receive_buffer_bytes, 64 << 10);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn with_the_usual_small_buffer_a_burst_waits_whole_and_in_order_for_a_relocator_that_is_held_up()
 {
    let small = [("EPOCHRING_RELOCATOR_RECEIVE_BUFFER", "208KiB")];
    let cluster = Cluster::start_with(&["--nodes=1"], &small).await;
    let events = Vec::from_iter((0..8000).map(|n| format!(r#"{{"epoch":{PAST},"n":{n}}}"#)));
    pause(cluster.pids("relocator")[0]).await;
    cluster.relocator.fire(&events);
    signal(cluster.pids("relocator")[0], Signal::CONT);
    assert_eq!(cluster.relocator.settled(8000).await.dropped.total(), 0);
    assert!(cluster.order("read").await == events);
}

#[tokio::test]
async fn a_flood_of_types_takes_no_place_from_others_and_every_retag_is_in_its_answer() {
    let cluster = Cluster::single().await;
    cluster.ingest([r#"{"type":"order"}"#]).await;
    let mut retagged = 0;
    for round in 0..3 {
        let flood = Vec::from_iter((0..2100).map(|n| format!(r#"{{"type":"{round}-{n}"}}"#)));
        for body in
            [flood.join("\n"), r#"{"type":"order"}"#.into(), format!(r#"{{"type":"new-{round}"}}"#)]
        {
            let (_, reply) = cluster.relocator.post("", body).await;
            retagged += reply["retagged"]["too_many_types"].as_u64().unwrap_or(0);
        }
    }
    cluster.relocator.settled(0).await;
    assert_eq!((cluster.events("order").await.len(), cluster.events("new-1").await.len()), (4, 1));
    assert!(retagged > 0 && cluster.events("_overflow").await.len() as u64 == retagged);
}

#[tokio::test]
async fn types_keep_their_place_through_a_restart_and_a_retry_is_told_of_its_retags() {
    let mut cluster = Cluster::single().await;
    let of_types = |prefix: &str, count: u64| {
        String::from_iter((0..count).map(|n| format!("{{\"type\":\"{prefix}-{n}\"}}\n")))
    };
    cluster.ingest(of_types("used", 12).lines()).await;
    cluster.stop().await;
    cluster.resume().await;
    let body = of_types("flood", 2100) + &of_types("used", 12);
    for is_retry in [false, true] {
        let posted = cluster.relocator.try_post("ack=stored", Some("key"), body.clone()).await;
        let (_, reply) = posted.unwrap();
        assert_eq!(reply["duplicate"], is_retry);
        assert_eq!(reply["retagged"], json!({"too_many_types": 100}));
        // Now the types that overflowed are in use too.
        cluster.ingest(body.lines().skip(2000).take(100)).await;
    }
    assert_eq!(cluster.events("used-11").await.len(), 2);
}

#[tokio::test]
async fn a_chunk_that_rots_in_the_spool_is_a_gap_for_readers_and_a_loss_in_the_books() {
    let mut cluster = Cluster::single().await;
    cluster.kill(&cluster.pids("node")).await;
    cluster.relocator.send(&["{}"]).await;
    cluster.stop().await;
    let spool = cluster.dir.path().join("data/relocator/spool");
    let cell = spool.read_dir().unwrap().next().unwrap().unwrap().path();
    for (_, path) in epochring_runtime::files::numbered(&cell, "seal").unwrap() {
        let mut bytes = std::fs::read(&path).unwrap();
        memchr::memmem::find(&bytes, b"ERCK").inspect(|at| bytes[at + 10] ^= 1);
        std::fs::write(&path, bytes).unwrap();
    }
    cluster.resume().await;
    assert_eq!(cluster.relocator.settled(1).await.dropped.to_string(), "1 (1 spool_damaged)");
    assert!(cluster.run(&["read"]).await.complaint().contains("it was lost, either by the store"));
    let followed = cluster.run(&["tail", "--from=0", "--fallback=report"]).await;
    assert!(followed.complaint().contains("its file in the spool is damaged"));
}

#[tokio::test]
async fn either_layout_gives_the_same_events_and_results() {
    let events = generated(600);
    for (name, layout) in [("rows", Layout::Rows), ("columns", Layout::Columns)] {
        let flags = ["--nodes=1"];
        let cluster = Cluster::start_with(&flags, &[("EPOCHRING_RELOCATOR_LAYOUT", name)]).await;
        cluster.add_substream("failed", "select(.status >= 500) | .n", &[]).await;
        let epoch = clock::second();
        cluster
            .relocator
            .post(&format!("type=a&epoch={epoch}&ack=stored"), events.join("\n"))
            .await;
        let chunks = chunks_of(&cluster, epoch).await;
        assert_eq!(Chunk::parse(&chunks[0]).unwrap().header.layout, layout);
        assert!(cluster.run(&["read"]).await.lines() == events);
        let failed = (3..600).step_by(4).map(|n| n.to_string());
        assert_eq!(cluster.stored_results("failed").await, Vec::from_iter(failed));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn several_receiving_threads_keep_every_event_and_each_senders_order() {
    let threads = [("EPOCHRING_RELOCATOR_RECEIVE_THREADS", "3")];
    let cluster = Cluster::start_with(&["--nodes=1"], &threads).await;
    let senders = Vec::from_iter((0..12).map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()));
    for round in 0..20 {
        for (number, sender) in senders.iter().enumerate() {
            let events = (round * 10..round * 10 + 10).map(|n| json!({"from": number, "n": n}));
            let datagram = String::from_iter(events.map(|event| event.to_string())) + "junk";
            sender.send_to(datagram.as_bytes(), &cluster.relocator.udp).unwrap();
        }
        let received = (round + 1) * 12 * 11;
        cluster.relocator.until("they are received", |it| it.books.received == received).await;
    }
    let books = cluster.relocator.settled(20 * 12 * 11).await;
    assert_eq!((books.stored, books.rejected.total()), (2400, 240));
    let events = cluster.events("event").await;
    for number in 0..12 {
        let its = events.iter().filter(|event| event["from"] == number);
        assert!(its.map(|event| event["n"].as_u64().unwrap()).eq(0..200), "sender {number}");
    }
}
