//! Whatever senders send and however slow the link is, events reach the store.

use epochring_blob::bucket;
use serde_json::json;

use crate::support::*;

pub async fn no_tags_stop_the_relocator(backing: Backing) {
    let (cluster, longest) = (backing.up(&[]).await, "я".repeat(64));
    cluster.add_substream("s", "{n}", &[]).await;
    let tags = [
        ["1", "оформление_заказа", "ошибка_оплаты_банковской_картой"],
        [&longest, &longest, &longest],
        [&longest[2..], "a", ""],
        [&("/".repeat(126) + ".."), "..", "."],
        ["..", "a/../b", "~/~"],
        ["\0\n|", "%", " "],
        ["1", "plain", ""],
    ];
    let event = |(n, [dc, kind, subtype]): (usize, [&str; 3])| json!({"n": n, "epoch": PAST, "dc": dc, "type": kind, "subtype": subtype});
    cluster.ingest(tags.into_iter().enumerate().map(event)).await;
    assert_eq!(numbers(&cluster.order("read").await), Vec::from_iter(0..7));
    assert_eq!(numbers(&cluster.stored_results("s").await), Vec::from_iter(0..7));
    assert_eq!(cluster.events(&longest).await.len(), 1);
    assert_eq!(cluster.relocator.status().await.books.retagged.total(), 0);
}

pub async fn a_backlog_drains_through_a_slow_link_and_is_sent_about_once(mut backing: Backing) {
    let (events, home) = (noise(4000), tempfile::tempdir().unwrap());
    let node = if backing.address.is_none() { Some(Node::started("n", &[]).await) } else { None };
    backing.address = backing.address.or(node.as_ref().map(|node| node.url.clone()));
    let link = backing.slow_down(200_000).await;
    let (_process, relocator) =
        Relocator::start_with(&home.path().join("r"), backing.address(), &[], &backing.env()).await;
    assert_eq!(relocator.post("", events.join("\n")).await.0, 200);
    assert_eq!(relocator.settled(4000).await.stored, 4000);
    assert!((3_000_000..9_000_000).contains(&link.uploaded()), "{}", link.uploaded());
}

#[tokio::test]
async fn long_names_stay_whole_on_a_server_that_allows_them() {
    let (s3, backing) = S3::start().await;
    s3.lock().unwrap().part_bytes_max = usize::MAX;
    let (cluster, dc) = (backing.up(&[]).await, "%D1%8F".repeat(60));
    let (entry, manifest) = (format!("{dc}:c:manual::0"), format!("{PAST}-{dc}"));
    for (name, data) in [
        (format!("events/{PAST}:{entry}"), chunk_of(PAST, &json!({"n": 0}))),
        (format!("epochs/{manifest}/0123"), entry.clone().into()),
    ] {
        s3.lock().unwrap().insert(&format!("some/prefix/{name}"), data.into(), Default::default());
    }
    cluster
        .ingest([
            json!({"n": 1, "epoch": PAST, "dc": "я".repeat(60), "pad": " ".repeat(256 << 10)}),
        ])
        .await;
    assert_eq!(numbers(&cluster.order("read").await), [0, 1]);
    assert!(!s3.lock().unwrap().objects.keys().any(|name| name.contains("~/~")));

    let store = backing.open();
    store.delete_many(bucket::EVENTS, &[format!("{PAST}:{entry}")]).await.unwrap();
    store.delete_many(bucket::EPOCHS, &[manifest]).await.unwrap();
    assert_eq!(s3.lock().unwrap().objects.keys().filter(|it| it.contains("%D1")).count(), 1);
}

#[tokio::test]
async fn a_chunk_whose_name_the_store_refuses_is_kept_under_another_and_a_broken_store_changes_none()
 {
    let (s3, backing) = S3::start().await;
    let cluster = backing.up(&[]).await;
    s3.lock().unwrap().refused = Some("forbidden");
    // Only a chunk that is too large for a pack has its type in an object's name.
    let event = |(n, kind)| json!({"n": n, "type": kind, "pad": " ".repeat(256 << 10)});
    cluster.ingest(["a", "forbidden", "z"].into_iter().enumerate().map(event)).await;
    assert!(cluster.events("_overflow").await == [event((1, "forbidden"))]);

    s3.lock().unwrap().refused = Some("/events/");
    assert_eq!(cluster.relocator.post("", event((3, "a")).to_string()).await.0, 200);
    cluster.relocator.until("it waits", |status| status.clusters[0].error.is_some()).await;
    s3.lock().unwrap().refused = None;
    assert_eq!(cluster.relocator.settled(4).await.stored, 4);
    assert_eq!(numbers(&cluster.order("read").await), [0, 1, 2, 3]);

    for denials in 1..=4 {
        s3.lock().unwrap().denials = denials;
        cluster.ingest([event((denials, "b"))]).await;
    }
    assert_eq!(cluster.events("b").await.len(), 4);
}

#[tokio::test]
async fn an_import_into_a_slow_cluster_ends_and_live_events_are_stored_meanwhile() {
    let (node, home) = (Node::started("n", &[]).await, tempfile::tempdir().unwrap());
    let link = SlowLink::to(&node.url["http://".len()..], 50_000).await;
    let (_process, relocator) = Relocator::start(&home.path().join("r"), &link.address, &[]).await;
    let file = home.path().join("old.json");
    std::fs::write(&file, one_to_a_chunk(0..8000).join("\n")).unwrap();
    let flags = ["import", file.to_str().unwrap(), "--type=old", "--to", &relocator.http];
    let mut import = Running::start(&mut epochring(&flags));
    while !import.has_ended() {
        let (status, reply) = relocator.post("ack=stored", "{}").await;
        assert_eq!(status, 200, "{reply}");
    }
    assert!(import.wait().await.success());
    assert_eq!(node.run(&["read", "--type=old"]).await.lines().len(), 8000);
}

#[tokio::test]
async fn a_lease_that_cannot_be_written_is_a_warning() {
    let backing = Backing::s3().await;
    let (cluster, front) = (backing.up(&[]).await, backing.front.as_ref().unwrap());
    front.fail(|request| request.path.ends_with("/members/graphs").then_some(Fault::Broken));
    cluster.order("graph add all").await;
    let is_warning = |line: &str| line.contains("WARN") && line.contains("cannot run the graphs");
    eventually("it says so", async || cluster.log().lines().any(is_warning).then_some(())).await;
}
