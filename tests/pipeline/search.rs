//! The search command and route, the same query in `tail`, graphs and substreams, and what a search
//! does about faults.

use std::time::Duration;

use epochring_blob::bucket;
use epochring_consumer_lib::{Error, Hit};
use epochring_store::{KeyRange, Lookup, Put};
use serde_json::{Value, json};

use crate::support::*;

/// Two hosts take turns, three events to a second. Every tenth event has failed.
fn logs(numbers: std::ops::Range<u64>) -> Vec<Value> {
    let event = |n: u64| {
        let text = if n.is_multiple_of(10) { "it Failed badly" } else { "fine" };
        json!({"epoch": PAST + n / 3, "type": "log", "host": format!("web-{}", n % 2), "n": n, "text": text})
    };
    numbers.map(event).collect()
}

fn in_order(lines: &[String]) -> Vec<u64> {
    lines.iter().map(|line| line.parse::<Value>().unwrap()["n"].as_u64().unwrap()).collect()
}

async fn get(cluster: &Cluster, params: &[(&str, &str)]) -> (u16, String) {
    let answer =
        http().get(format!("{}/v1/search", cluster.console())).query(params).send().await.unwrap();
    (answer.status().as_u16(), answer.text().await.unwrap())
}

#[tokio::test]
async fn the_command_and_the_route_give_hits_counts_values_and_context() {
    let cluster = Cluster::single().await;
    cluster.ingest(logs(0..200)).await;
    cluster.ingest([json!({"epoch": PAST + 33, "type": "other", "host": "web-0", "n": 999})]).await;
    for _ in 0..2 {
        let search = async |line: &str| in_order(&cluster.order(&format!("search {line}")).await);
        assert_eq!(search("failed").await, Vec::from_iter((0..20).rev().map(|it| 10 * it)));
        assert_eq!(search("failed n<20").await, [10, 0]);
        assert_eq!(search("-fine --limit=2 --type=log").await, [190, 180]);
        assert_eq!(
            search(&format!("failed --from={} --until={}", PAST + 3, PAST + 10)).await,
            [20, 10]
        );
        assert_eq!(search("n:100 --context=2").await, [104, 102, 100, 98, 96]);
        assert_eq!(search("n:100 --context=1 --source=").await, [101, 100, 99]);
        assert_eq!(search("n:0..2 --context=1").await, [4, 2, 0, 3, 1]);
        assert_eq!(cluster.order("search type:other --count").await, ["1"]);
        assert_eq!(cluster.order("search absent --count").await, ["0"]);
        assert_eq!(
            cluster.order("search fine --top=host").await,
            [r#"{"value":"web-1","count":100}"#, r#"{"value":"web-0","count":80}"#]
        );
        let slots = cluster.order("search failed --every=1m").await;
        assert_eq!(slots[0], r#"{"count":12,"epoch":1699999980,"time":"2023-11-14T22:13:00Z"}"#);

        let (_, hits) = get(&cluster, &[("q", "failed"), ("limit", "2"), ("format", "hits")]).await;
        let last: Value = hits.lines().last().unwrap().parse().unwrap();
        assert_eq!((&last["item"]["n"], &last["type"]), (&json!(180), &json!("log")));
        let id = last["id"].as_str().unwrap();
        let (_, older) = get(&cluster, &[("q", "failed"), ("before", id)]).await;
        assert!(older.lines().eq(cluster.order("search failed").await[2..].iter()));
        let answer = async |params| get(&cluster, params).await.1.parse::<Value>().unwrap();
        let around = [("around", id), ("context", "1")];
        let context = answer(&around).await;
        assert_eq!(
            (&context["source"], &context["hits"][2]["item"]["n"]),
            (&json!("host=\"web-0\""), &json!(178))
        );
        assert_eq!(
            answer(&[("q", "failed"), ("count", "true")]).await,
            json!({"count": 20, "gaps": []})
        );
        assert_eq!(
            answer(&[("q", "n:100"), ("every", "auto")]).await["slots"],
            json!([[PAST + 33, 1]])
        );
        assert_eq!(
            answer(&[("top", "type"), ("limit", "1")]).await["values"],
            json!([{"value": "log", "count": 200}])
        );
        cluster.order("cluster compact").await;
    }

    let (status, refusal) = get(&cluster, &[("q", "a (b")]).await;
    assert_eq!((status, &refusal.parse::<Value>().unwrap()["place"]["column"]), (400, &json!(3)));
    assert_eq!(get(&cluster, &[("count", "true"), ("top", "n")]).await.0, 400);
    assert_eq!(get(&cluster, &[("substream", "absent")]).await.0, 404);
    assert_eq!(get(&cluster, &[("around", "5:1:a:b::1@0")]).await.0, 404);
    assert!(cluster.run(&["search", "a (b"]).await.stderr.ends_with("  a (b\n    ^\n"));
    assert!(cluster.run(&["search", "--cuont"]).await.stderr.contains("no such flag"));
    assert!(
        cluster
            .run(&["search", "fine", "--timeout=0s"])
            .await
            .complaint()
            .contains("stopped at its limit")
    );
}

#[tokio::test]
async fn tail_graphs_and_substreams_take_a_query() {
    let cluster = Cluster::single().await;
    let query = "failed type:log -n:0";
    let mut tail = Running::start(&mut cluster.command(&["tail", query, "--from=1m"]));
    cluster.run(&["substream", "add", "each", "--search", query]).await.lines();
    cluster.add_substream("sizes", "length", &["--per=chunk", "--search", query]).await;
    cluster.run(&["graph", "add", "failures", "--search", query]).await.lines();
    cluster
        .run(&["graph", "add", "of-results", "--substream=each", "--search=n>=100"])
        .await
        .lines();
    cluster.ingest(logs(0..200)).await;
    cluster.ingest((0..2000).map(|n| json!({"epoch": PAST + 99, "type": "log", "n": 200 + n, "text": (["a", "failed"][usize::from(n == 7)])}))).await;
    cluster.ingest([json!({"text": "failed", "n": 1})]).await;

    let (expected, mut followed) =
        (Vec::from_iter((1..20).map(|it| 10 * it).chain([207])), Vec::new());
    while followed.len() < expected.len() {
        followed.push(tail.line().await);
    }
    assert_eq!(numbers(&followed), expected);
    assert_eq!(numbers(&cluster.stored_results("each").await), expected);
    assert_eq!(cluster.stored_results("sizes").await, ["1"; 20]);
    cluster.listed("graph", "failures", |it| it["status"]["events"] == 20).await;
    cluster.listed("graph", "of-results", |it| it["status"]["events"] == 11).await;

    cluster.order("cluster compact").await;
    cluster.add_substream("later", "{n}", &["--search", query]).await;
    cluster.order("substream backfill later").await;
    assert_eq!(numbers(&cluster.stored_results("later").await), expected);
    assert!(cluster.order("substream list").await[1].contains("all matching failed type:log -n:0"));

    cluster.order("cursor add mine").await;
    let selection = cluster.client().events().matching(query.parse().unwrap());
    let mut consumer =
        selection.consume("mine", epochring_consumer_lib::Cursor::now()).await.unwrap();
    within_timeout(consumer.next()).await.unwrap();
    consumer.commit().await.unwrap();
    assert!(
        cluster
            .run(&["tail", "other", "--cursor=mine"])
            .await
            .complaint()
            .contains("matching failed")
    );
}

#[tokio::test]
async fn a_search_that_compaction_overtakes_or_a_node_fails_misses_nothing() {
    let cluster = Cluster::start(&["--nodes=4", "--no-restart"]).await;
    for part in 0..12 {
        cluster.ingest(logs(30 * part..30 * part + 30)).await;
    }
    let mut hits = cluster.client().events().matching("n>=0".parse().unwrap()).search(..).hits();
    let mut found = vec![hits.next().await.unwrap().unwrap()];
    cluster.order("cluster compact").await;
    cluster.kill(&cluster.pids("node")[1..2]).await;
    while let Some(hit) = hits.next().await {
        found.push(hit.unwrap());
    }
    assert!(
        found.iter().map(|it: &Hit| it.item::<Value>().unwrap()).eq(logs(0..360).into_iter().rev())
    );
}

#[tokio::test]
async fn a_rewritten_chunk_is_found_by_its_new_words_alone() {
    let cluster = Cluster::single().await;
    cluster.ingest([json!({"epoch": PAST, "type": "manual", "word": "before"})]).await;
    cluster.order("cluster compact").await;
    let key = cluster.client().events().range(..).next().await.unwrap().unwrap().key().to_owned();
    assert_eq!(
        cluster.put(0, "events", &key, chunk_of(PAST, &json!({"word": "after"}))).await,
        204
    );
    for _ in 0..2 {
        assert_eq!(cluster.order("search before").await, [""; 0]);
        assert_eq!(cluster.order("search after").await, [r#"{"word":"after"}"#]);
        cluster.order("cluster compact").await;
    }
}

#[tokio::test]
async fn word_filters_spare_reads_and_damage_is_never_taken_for_no_hit() {
    let mut cluster = Cluster::single().await;
    cluster.ingest(logs(0..3000)).await;
    cluster.order("cluster compact").await;
    let names = cluster.store().list(bucket::BLOCKS, KeyRange::default()).await.unwrap();
    let [Lookup::Found(block)] =
        &cluster.store().get_many(bucket::BLOCKS, &names).await.unwrap()[..]
    else {
        panic!("{names:?}")
    };
    let head_bytes =
        names[0].parse::<epochring_blob::block::BlockName>().unwrap().head_bytes as usize;
    let mut store_with_damage_at = async |place: usize| {
        let mut bytes = block.data.to_vec();
        bytes[place] ^= 0xff;
        cluster.store().put_many(vec![Put::new(bucket::BLOCKS, &names[0], bytes)]).await.unwrap();
        cluster.stop().await;
        cluster.resume().await;
        (
            cluster.run(&["search", "absent", "--count"]).await,
            cluster.run(&["search", "failed"]).await,
        )
    };
    let (absent, present) = store_with_damage_at(block.data.len() - 20).await;
    assert_eq!((absent.lines(), present.lines().len()), (vec!["0".into()], 300));
    let (absent, present) = store_with_damage_at(head_bytes + 5).await;
    assert_eq!(absent.lines(), ["0"]);
    assert!(present.complaint().contains("it is damaged"));
    assert_eq!(get(&cluster, &[("q", "failed")]).await.0, 502);
    assert!(get(&cluster, &[("q", "failed"), ("count", "true")]).await.1.contains("damaged"));
}

#[tokio::test]
async fn a_costly_search_ends_at_its_limit_while_intake_and_other_searches_go_on() {
    let cluster = Cluster::single().await;
    let mut rng = fastrand::Rng::with_seed(1);
    let text = |_| String::from_iter((0..20_000).map(|_| ['é', 'ü'][rng.usize(..2)]));
    cluster.ingest(Vec::from_iter((0..200).map(text).map(|text| json!({"text": text})))).await;
    let costly =
        cluster.client().events().matching(r"/[éü]*é[éü]{500}\bx/".parse().unwrap()).search(..);
    let others = async {
        cluster.ingest(logs(0..20)).await;
        assert_eq!(cluster.order("search failed --count").await, ["2"]);
    };
    let (ended, ()) = tokio::join!(costly.timeout(Duration::from_secs(2)).count(), others);
    assert!(matches!(ended, Err(Error::Limit(_))), "{ended:?}");
}
