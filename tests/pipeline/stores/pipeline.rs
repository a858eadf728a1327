//! The pipeline from end to end, on any store.

use epochring_blob::bucket;
use epochring_consumer_lib::{Cursor, Error};
use epochring_runtime::clock;
use epochring_store::{KeyRange, Lookup};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::graphs::await_events;
use crate::support::*;

pub async fn every_role_does_its_work_and_a_restart_loses_nothing(backing: Backing) {
    let (mut cluster, start) = (backing.up(&[]).await, Cursor::now());
    cluster.add_substream("failed", "select(.status >= 400) | {n}", &[]).await;
    cluster.order("graph add hits --type=view --by=status").await;
    cluster.order("cursor add reader").await;
    let other_dir = cluster.dir.path().join("other");
    let (mut other_process, other) =
        Relocator::start_with(&other_dir, &cluster.urls, &[], &backing.env()).await;

    // Two relocators share each second's manifest, and one of the seconds is long past.
    let mut events = generated(600);
    let late = |n| json!({"epoch": PAST, "n": n, "status": 500, "type": "ß+ /%"}).to_string();
    events.extend((600..610).map(late));
    let (ours, theirs): (Vec<_>, Vec<_>) =
        events.iter().partition(|it| it.len() % 2 == 0 || it.contains("605"));
    tokio::join!(cluster.relocator.store(&ours), other.store(&theirs));
    assert_eq!(sorted(cluster.order("read").await), sorted(events.clone()));
    let failed = Vec::from_iter((0..610).filter(|n| n % 2 == 1 || *n >= 600));
    assert_eq!(numbers(&cluster.stored_results("failed").await), failed);
    let polled = cluster.client().events().poll_within(PAST, TIMEOUT).await.unwrap();
    assert_eq!(numbers(&lines_of(&polled.batches)), Vec::from_iter(600..610));
    await_events(&cluster, "hits", 200).await;
    let chart = cluster.run(&["graph", "show", "hits", "--json", "--from=2m"]).await.json();
    let series = chart["series"].as_array().unwrap().iter();
    assert_eq!(series.map(|it| it["overall"].as_f64().unwrap()).sum::<f64>(), 200.0);

    let get = async |path: &str| {
        http()
            .get(format!("{}/{path}", cluster.console()))
            .send()
            .await
            .unwrap()
            .error_for_status()
            .unwrap()
    };
    assert!(get(&format!("v1/epochs/{PAST}")).await.text().await.unwrap().contains(r#""n":609"#));
    let shown: Value = get("page/cluster").await.json().await.unwrap();
    assert_eq!(shown["substreams"]["failed"]["values"], failed.len());
    assert_eq!(shown["relocators"].as_array().unwrap().len(), 2);
    assert!(cluster.order("cluster status").await.concat().contains("0 waiting, 0 shed"));
    assert_eq!(cluster.order("cursor list").await.len(), 2, "a heading, and the one cursor");

    assert_eq!(cluster.order("run --per=chunk --jq=length --reduce=add").await, ["610"]);
    cluster.next_seal().await;
    cluster.add_substream("after", "{n}", &[]).await;
    cluster.order("substream backfill after").await;
    assert_eq!(numbers(&cluster.stored_results("after").await), Vec::from_iter(0..610));

    let mut tail = Running::start(&mut cluster.command(&["tail", "--cursor=reader"]));
    for _ in &events {
        tail.line().await;
    }
    assert!(
        tail.end(Signal::TERM).await.success() && other_process.end(Signal::TERM).await.success()
    );
    cluster.stop().await;
    cluster.resume().await;
    let last = r#"{"n":610,"type":"view","status":404}"#;
    run(&mut cluster.command(&["send", "--ack=stored"]), last.as_bytes()).await.lines();
    assert_eq!(
        Running::start(&mut cluster.command(&["tail", "--cursor=reader"])).line().await,
        last
    );
    let (mut follower, mut followed) = (cluster.client().events().follow(start), Vec::new());
    while followed.last().is_none_or(|line| line != last) {
        followed.extend(lines_of(&within_timeout(follower.next()).await.unwrap().batches));
    }
    assert_eq!(numbers(&followed), Vec::from_iter(0..611));
    assert_eq!(cluster.stored_results("failed").await.len(), failed.len() + 1);
    await_events(&cluster, "hits", 201).await;
}

pub async fn what_is_old_expires_whatever_its_epoch(backing: Backing) {
    let cluster = backing.up(&["--retention=6s"]).await;
    let (store, start) = (cluster.store(), Cursor::now());
    cluster.add_substream("all", ".", &[]).await;
    let epochs = [clock::second(), 804_571_201, PAST, 3_786_912_000];
    cluster.ingest(epochs.map(|epoch| json!({"epoch": epoch}))).await;
    let (mut batches, mut keys) = (cluster.client().events().range(..), Vec::new());
    while let Some(batch) = batches.next().await {
        keys.push(batch.unwrap().key().to_owned());
    }
    assert!(keys.len() >= 3 && cluster.order("cluster retention").await == ["Retention: 6s"]);

    eventually("chunks, results and manifests are gone", async || {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        let mut left = store.get_many(bucket::EVENTS, &keys).await.unwrap();
        left.extend(store.get_many(&bucket::substream("all"), &keys).await.unwrap());
        let manifests = store.list(bucket::EPOCHS, KeyRange::default()).await.unwrap();
        let early = KeyRange { end: Some((start.second() + 2).to_string()), ..KeyRange::default() };
        let commits = store.list(bucket::COMMITS, early).await.unwrap();
        let is_gone = left.iter().all(|it| matches!(it, Lookup::Missing));
        (is_gone && manifests.is_empty() && commits.is_empty()).then_some(())
    })
    .await;
    assert_eq!(cluster.order("read").await, [""; 0]);
    let behind = cluster.client().events().range(PAST..).next().await;
    assert!(matches!(behind, Some(Err(Error::Gap(gap))) if gap.is_expired()));
    let second = within_timeout(cluster.client().events().follow(start).next()).await.unwrap();
    assert!(second.batches[0].as_ref().is_err_and(|gap| gap.is_expired()));

    // The running relocator's cell and the substream are older than the retention too.
    run(&mut cluster.command(&["send", "--ack=stored"]), br#"{"epoch":804571201,"n":1}"#)
        .await
        .lines();
    assert_eq!(numbers(&cluster.order("read --substream=all").await), [1]);
}
