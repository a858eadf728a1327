//! Sinks, against mocks: each fills in its own outage, and holds up no other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use epochring_runtime::clock;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::graphs::await_events;
use crate::support::{
    Carbon, Cluster, Elasticsearch, PAST, Server, eventually, free_address, sorted,
};

#[tokio::test]
async fn any_label_becomes_one_node_of_its_own_in_graphite() {
    let (cluster, (_reserved, address)) = (Cluster::single().await, free_address());
    let carbon = Carbon::start(address).await;
    cluster.order("graph add by.field --by=field --series-max=6").await;
    cluster.order(&format!("sink add carbon --graphite={address} --every=10s")).await;
    let labels =
        ["GET /cart", "web1.example", "web1_example", "", "other", "x 1 1\nforged", "last"];
    let events = labels
        .iter()
        .zip((1..=7).rev())
        .flat_map(|(field, count)| vec![json!({"epoch": PAST + 3, "field": field}); count]);
    cluster.ingest(events).await;
    let nodes = [
        "GET_20_2Fcart",
        "web1_2Eexample",
        "web1__example",
        "_",
        "_6Fther",
        "x_201_201_0Aforged",
        "other",
    ];
    let points = nodes
        .iter()
        .zip((1..=7).rev())
        .map(|(node, count)| ((format!("epochring.by_2Efield.{node}"), PAST), f64::from(count)));
    assert_eq!(carbon.points(28.0).await, points.collect());
}

#[tokio::test]
async fn carbon_gets_what_it_missed_under_the_original_times_after_each_outage() {
    let (mut cluster, (_reserved, address)) = (Cluster::single().await, free_address());
    cluster.order("graph add all").await;
    cluster.order(&format!("sink add carbon --graphite={address} --every=2s")).await;
    let (start, mut expected) = (clock::second(), BTreeMap::new());
    while clock::second() < start + 20 {
        let epoch = clock::second();
        cluster.ingest([json!({ "epoch": epoch })]).await;
        *expected.entry(("epochring.all".to_owned(), epoch / 2 * 2)).or_default() += 1.0;
    }
    cluster
        .listed("sink", "carbon", |it| {
            it["error"].as_str().is_some_and(|it| it.contains("refused"))
        })
        .await;
    let carbon = Carbon::start(address).await;
    assert_eq!(carbon.points(expected.values().sum()).await, expected);
    cluster.listed("sink", "carbon", |it| it["error"].is_null()).await;

    drop(carbon);
    let ((_, early), total) = expected.pop_first().unwrap();
    let now = clock::second();
    cluster.ingest([json!({ "epoch": early }), json!({ "epoch": now })]).await;
    cluster.listed("sink", "carbon", |it| it["error"].is_string()).await;
    cluster.stop().await;
    cluster.resume().await;
    let newest = expected.get(&("epochring.all".into(), now / 2 * 2)).unwrap_or(&0.0) + 1.0;
    let refilled = Carbon::start(address).await.points(total + 1.0 + newest).await;
    assert_eq!(
        Vec::from_iter(refilled.into_iter().map(|((_, time), value)| (time, value))),
        [(early, total + 1.0), (now / 2 * 2, newest)]
    );
}

#[tokio::test]
async fn elasticsearch_gets_each_item_under_one_id_whatever_it_refuses() {
    let cluster = Cluster::single().await;
    let authorization = Some("Basic dXNlcjpodW50ZXIy".into());
    let state = Elasticsearch {
        overloads_left: 40,
        request_bytes_max: 8000,
        authorization,
        ..Default::default()
    };
    let (state, start) = (Arc::new(Mutex::new(state)), clock::second() - 2);
    let answering = state.clone();
    let server = Server::start(move |path, headers, body| {
        answering.lock().unwrap().answer(path, headers, body)
    })
    .await;
    cluster.add_substream("errors", "select(.bad) | {n}", &[]).await;
    cluster.order(&format!("sink add es --substream=errors --elasticsearch={}", server.url)).await;
    let events = (0..400).map(|n| json!({"epoch": PAST, "bad": n % 2 == 0, "n": if n == 100 { json!("x") } else { json!(n) }}));
    cluster.ingest(events).await;
    cluster
        .listed("sink", "es", |it| it["error"].as_str().is_some_and(|it| it.contains("401")))
        .await;

    let url = server.url.replace("://", "://user:hunter2@");
    cluster.order(&format!("sink add es --substream=errors --elasticsearch={url}")).await;
    let listed = cluster
        .listed("sink", "es", |it| it["status"]["sent"] == 199 && it["error"].is_null())
        .await;
    assert_eq!(listed["status"]["rejected"], 1);
    assert!(
        listed["status"]["last_problem"].as_str().unwrap().contains("document_parsing_exception")
    );
    assert!(!(listed.to_string() + &cluster.log()).contains("hunter2"));
    let documents = state.lock().unwrap().documents.clone();
    let numbers = sorted(documents.values().map(|it| it["n"].as_u64().unwrap()));
    assert_eq!(numbers, Vec::from_iter((0..400).step_by(2).filter(|n| *n != 100)));
    assert!(
        documents.iter().all(|((index, _), it)| index == "epochring-es"
            && it["@timestamp"] == "2023-11-14T22:13:20Z")
    );
    assert_eq!(state.lock().unwrap().overwrites, 0, "only what was refused is sent again");

    let add =
        |from: u64| format!("sink add es --substream=errors --elasticsearch={url} --from={from}");
    let said = async |line: String| cluster.run(&Vec::from_iter(line.split(' '))).await;
    assert!(said(add(clock::second() - 1)).await.stderr.contains("unchanged"));
    assert!(said(add(start - 100)).await.complaint().contains("--again"));
    assert!(said(add(start - 100) + " --type=event").await.complaint().contains("--again"));
    cluster.order(&(add(start) + " --again")).await;
    eventually("it has sent them again", async || {
        (state.lock().unwrap().overwrites == 199).then_some(())
    })
    .await;
    assert_eq!(state.lock().unwrap().documents, documents);
}

#[tokio::test]
async fn a_sink_that_hangs_holds_up_no_other_and_loses_nothing_itself() {
    let (cluster, hanging) =
        (Cluster::single().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let hanging = hanging.local_addr().unwrap();
    let batches = Arc::new(Mutex::new(Vec::<Value>::new()));
    let kept = batches.clone();
    let server = Server::start(move |path, _, body| {
        kept.lock().unwrap().extend((path == "/").then(|| body.parse().unwrap()));
        (if path == "/" { 204 } else { 302 }, path.to_owned())
    })
    .await;
    cluster.order("graph add all").await;
    cluster.order(&format!("sink add carbon --graphite={hanging} --every=1s")).await;
    for (name, url) in [
        ("hangs", format!("http://{hanging}")),
        ("moved", format!("{}/old", server.url)),
        ("works", server.url.clone()),
    ] {
        cluster.order(&format!("sink add {name} --type=order --webhook={url}")).await;
    }
    let received = async |sink: &str| {
        let batches = batches.lock().unwrap();
        let of_sink = batches.iter().filter(|batch| batch["sink"] == sink);
        let items =
            Vec::from_iter(of_sink.flat_map(|batch| batch["items"].as_array().unwrap().clone()));
        (items.len() >= 2500).then_some(items)
    };
    let order = |n| json!({"type": "order", "epoch": PAST, "n": n});
    cluster.ingest((0..2500).map(order).chain([json!({"type": "other"})])).await;
    let items = eventually("the one that works has them", async || received("works").await).await;
    assert!(items.iter().map(|item| item["data"].clone()).eq((0..2500).map(order)));
    assert_eq!(
        BTreeSet::from_iter(items.iter().map(|item| item["id"].as_str().unwrap())).len(),
        2500
    );
    assert_eq!((batches.lock().unwrap().len(), &items[0]["epoch"]), (3, &json!(PAST)));
    await_events(&cluster, "all", 2501).await;

    cluster
        .listed("sink", "moved", |it| it["error"].as_str().is_some_and(|it| it.contains("302")))
        .await;
    cluster
        .order(&format!("sink add hangs --type=order --type=refund --webhook={}", server.url))
        .await;
    assert_eq!(eventually("the other has them", async || received("hangs").await).await, items);
    assert!(!cluster.order("sink list").await.concat().contains("/old"));
}
