//! An item that a sink's receiver refuses holds up no other, and a receiver's own fault loses none.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::support::*;

/// Waits until the sink has so many sent and rejected, and has no error.
async fn settled(cluster: &Cluster, sent: u64, rejected: u64) {
    let is_settled = |it: &Value| {
        it["status"]["sent"] == sent
            && it["status"]["rejected"] == rejected
            && it["error"].is_null()
    };
    cluster.listed("sink", "s", is_settled).await;
}

/// `admin` makes a request of the server, and returns its answer.
async fn bad_documents_are_rejected_and_a_bad_index_loses_none(
    url: &str,
    admin: impl AsyncFn(&str, &str, Value) -> Value,
) {
    let cluster = Cluster::single().await;
    let index = format!("test-{:x}", fastrand::u64(..));
    let pipeline = format!("_ingest/pipeline/{index}");
    let fails =
        json!({"processors": [{"fail": {"if": "ctx.bad == true", "message": "it is bad"}}]});
    admin("PUT", &pipeline, fails.clone()).await;
    admin("PUT", &index, json!({"settings": {"default_pipeline": index}})).await;
    cluster.order(&format!("sink add s --elasticsearch={url} --index={index}")).await;
    let steps = [
        (json!({"code": 1}), 1, 0),
        (json!({"code": "unexpected end of data stream"}), 1, 1),
        (json!({"bad": true}), 1, 2),
        (json!({"_id": "own", "_source": "web", "_index": "other"}), 2, 2),
    ];
    for (event, sent, rejected) in steps {
        cluster.ingest([event]).await;
        settled(&cluster, sent, rejected).await;
    }

    let is_told =
        |words| move |it: &Value| it["error"].as_str().is_some_and(|it| it.contains(words));
    admin("PUT", &format!("{index}/_settings"), json!({"default_pipeline": "missing"})).await;
    cluster.ingest([json!({"code": 2}), json!({"code": 3})]).await;
    cluster.listed("sink", "s", is_told("does not exist")).await;
    admin("PUT", &format!("{index}/_settings"), json!({"default_pipeline": index})).await;
    settled(&cluster, 4, 2).await;
    admin("POST", &format!("{index}/_refresh"), Value::Null).await;
    assert_eq!(admin("GET", &format!("{index}/_count"), Value::Null).await["count"], 4);

    admin("DELETE", &index, Value::Null).await;
    admin("PUT", &index, json!({"mappings": {"_routing": {"required": true}}})).await;
    cluster.ingest([json!({"code": 4})]).await;
    cluster.listed("sink", "s", is_told("routing_missing_exception")).await;
    admin("DELETE", &index, Value::Null).await;
    settled(&cluster, 5, 2).await;
}

#[tokio::test]
#[ignore = "needs OpenSearch in EPOCHRING_TEST_SEARCH; see scripts/real-peers.sh"]
async fn bad_documents_and_a_bad_index_on_real_opensearch() {
    let url = std::env::var("EPOCHRING_TEST_SEARCH").unwrap();
    let admin = async |method: &str, path: &str, body: Value| {
        let request = http().request(method.parse().unwrap(), format!("{url}/{path}"));
        let request = if body.is_null() { request } else { request.json(&body) };
        request.send().await.unwrap().error_for_status().unwrap().json().await.unwrap()
    };
    bad_documents_are_rejected_and_a_bad_index_loses_none(&url, admin).await;
}

#[tokio::test]
async fn bad_documents_and_a_bad_index_on_a_mock() {
    let state =
        Arc::new(Mutex::new(Elasticsearch { request_bytes_max: 1 << 20, ..Default::default() }));
    let answering = state.clone();
    let answer = move |path: &str, headers: &_, body: &str| {
        answering.lock().unwrap().answer(path, headers, body)
    };
    let server = Server::start(answer).await;
    let admin = async |_: &str, _: &str, body: Value| {
        let mut state = state.lock().unwrap();
        state.fault = match () {
            () if body["default_pipeline"] == "missing" => {
                Some(("illegal_argument_exception", "pipeline with id [missing] does not exist"))
            }
            () => body["mappings"].is_object().then_some(("routing_missing_exception", "")),
        };
        json!({"count": state.documents.len()})
    };
    bad_documents_are_rejected_and_a_bad_index_loses_none(&server.url, admin).await;
}

#[tokio::test]
async fn an_item_that_a_webhook_refuses_holds_up_no_other_and_an_outage_with_a_restart_loses_none()
{
    let (mut cluster, is_broken) = (Cluster::single().await, Arc::new(AtomicBool::new(false)));
    let received = Arc::new(Mutex::new(std::collections::BTreeSet::new()));
    let (broken, kept) = (is_broken.clone(), received.clone());
    let server = Server::start(move |_, _, body| {
        if broken.load(Relaxed) || body.contains("poison") {
            return (400, String::new());
        }
        let items = body.parse::<Value>().unwrap()["items"].as_array().unwrap().clone();
        kept.lock().unwrap().extend(items.iter().map(|item| item["data"]["n"].as_u64().unwrap()));
        (204, String::new())
    })
    .await;
    cluster.order(&format!("sink add s --webhook={}", server.url)).await;
    cluster
        .ingest((0..50).map(|n| if n == 7 { json!({"poison": 1}) } else { json!({"n": n}) }))
        .await;
    let mut next = 50;
    eventually("it is rejected", async || {
        cluster.ingest([json!({"n": next})]).await;
        next += 1;
        (cluster.run(&["sink", "list", "--json"]).await.json()[0]["status"]["rejected"] == 1)
            .then_some(())
    })
    .await;
    settled(&cluster, next - 1, 1).await;

    is_broken.store(true, Relaxed);
    for n in next..next + 6 {
        cluster.ingest([json!({"n": n})]).await;
    }
    cluster.listed("sink", "s", |it| it["error"].is_string()).await;
    cluster.stop().await;
    is_broken.store(false, Relaxed);
    cluster.resume().await;
    settled(&cluster, next + 5, 1).await;
    assert!(received.lock().unwrap().iter().copied().eq((0..next + 6).filter(|n| *n != 7)));
}

/// Takes every item but those of poison, and keeps their numbers.
async fn webhook(refusal: u16) -> (Server, Arc<Mutex<Vec<u64>>>) {
    let received = Arc::new(Mutex::new(Vec::new()));
    let kept = received.clone();
    let server = Server::start(move |_, _, body| {
        // A handler that panics closes its connection.
        assert!(refusal != 0 || !body.contains("poison"));
        if body.contains("poison") {
            return (refusal, String::new());
        }
        let items = body.parse::<Value>().unwrap()["items"].as_array().unwrap().clone();
        kept.lock().unwrap().extend(items.iter().map(|item| item["data"]["n"].as_u64().unwrap()));
        (204, String::new())
    })
    .await;
    (server, received)
}

#[tokio::test]
async fn an_item_holds_up_no_other_whatever_its_webhook_answers() {
    let (cluster, mut webhooks) = (Cluster::single().await, Vec::new());
    for refusal in [0, 404, 413, 502, 503] {
        let (server, received) = webhook(refusal).await;
        cluster.order(&format!("sink add s{refusal} --webhook={}", server.url)).await;
        webhooks.push((server, received));
    }
    cluster.ingest([json!({"n": 0}), json!({"poison": 1}), json!({"n": 1})]).await;
    cluster.ingest([json!({"n": 2})]).await;
    for (_, received) in &webhooks {
        let has_all =
            async || (sorted(received.lock().unwrap().clone()) == [0, 1, 2]).then_some(());
        eventually("it has the others, once each", has_all).await;
    }
}

#[tokio::test]
async fn more_bad_items_than_a_new_sink_can_set_aside_hold_up_no_other() {
    let (cluster, (webhook, received)) = (Cluster::single().await, webhook(400).await);
    let index = Mutex::new(Elasticsearch { request_bytes_max: 8 << 20, ..Default::default() });
    let search =
        Server::start(move |path, headers, body| index.lock().unwrap().answer(path, headers, body));
    let search = search.await;
    cluster.order(&format!("sink add s --elasticsearch={}", search.url)).await;
    cluster.order(&format!("sink add w --webhook={}", webhook.url)).await;
    cluster.ingest(vec![json!({"code": "poison"}); 4500]).await;
    cluster.ingest([json!({"n": 0}), json!({"n": 1})]).await;
    settled(&cluster, 2, 4500).await;
    cluster.listed("sink", "w", |it| it["status"]["sent"] == 2).await;
    assert!([0, 1].iter().all(|n| received.lock().unwrap().contains(n)));
}

#[tokio::test]
async fn a_receiver_that_fails_by_chance_is_given_every_item() {
    let cluster = Cluster::single().await;
    let index = Elasticsearch { request_bytes_max: 8 << 20, ..Default::default() };
    let state = Mutex::new((index, [1, 2].map(fastrand::Rng::with_seed)));
    let server = Server::start(move |path, headers, body| {
        let (index, [for_index, for_webhook]) = &mut *state.lock().unwrap();
        if path == "/hook" {
            return (if for_webhook.bool() { 400 } else { 204 }, String::new());
        }
        index.fault = for_index.bool().then_some(("illegal_argument_exception", "no pipeline"));
        index.answer(path, headers, body)
    })
    .await;
    cluster.order(&format!("sink add s --elasticsearch={}", server.url)).await;
    cluster.order(&format!("sink add w --webhook={}/hook", server.url)).await;
    for n in 0..15 {
        cluster.ingest([json!({ "n": n })]).await;
    }
    settled(&cluster, 15, 0).await;
    cluster.listed("sink", "w", |it| it["status"]["sent"] == 15).await;
}

#[tokio::test]
async fn a_webhook_that_is_down_for_some_items_or_for_all_new_ones_loses_none() {
    let (cluster, is_broken) = (Cluster::single().await, Arc::new(AtomicBool::new(false)));
    let (broken, known) = (is_broken.clone(), Mutex::new(std::collections::BTreeSet::new()));
    let server = Server::start(move |path, _, body| {
        let items = body.parse::<Value>().unwrap()["items"].as_array().unwrap().clone();
        let mut ids = items.iter().map(|item| format!("{path}{}", item["id"]));
        let known = &mut *known.lock().unwrap();
        let refusal = match path {
            "/some" => body.contains("order").then_some(503),
            _ => ids.clone().any(|id| !known.contains(&id)).then_some(400),
        };
        let refusal = refusal.filter(|_| broken.load(Relaxed));
        known.extend(ids.by_ref().filter(|_| refusal.is_none()));
        (refusal.unwrap_or(204), String::new())
    })
    .await;
    for name in ["some", "new"] {
        cluster.order(&format!("sink add {name} --webhook={}/{name}", server.url)).await;
    }
    cluster.ingest([json!({})]).await;
    cluster.listed("sink", "new", |it| it["status"]["sent"] == 1).await;
    is_broken.store(true, Relaxed);
    for _ in 0..16 {
        cluster.ingest([json!({"type": "order"}), json!({"type": "ping"})]).await;
    }
    is_broken.store(false, Relaxed);
    for name in ["some", "new"] {
        cluster.listed("sink", name, |it| it["status"]["sent"] == 33).await;
    }
}
