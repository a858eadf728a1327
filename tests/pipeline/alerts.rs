//! Alerts: each fires once and resolves once, live or on a file.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use epochring_protocol::time;
use epochring_runtime::clock;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::graphs::await_events;
use crate::support::*;

#[tokio::test]
async fn a_threshold_fires_and_resolves_once_through_a_failing_webhook_and_a_restart() {
    let (mut cluster, webhook) = (Cluster::single().await, Webhook::start().await);
    webhook.is_failing.store(true, Relaxed);
    cluster.order("graph add load --by=host --value=n --agg=sum").await;
    cluster
        .order(&format!(
            "alert add high --graph=load --above=10 --for=3s --webhook={}/secret",
            webhook.server.url
        ))
        .await;
    let now = clock::second() + 1;
    let seconds = |host: &'static str, count| {
        (now..now + count).map(move |epoch| json!({"epoch": epoch, "host": host, "n": 11}))
    };
    cluster.ingest(seconds("<!here>", 4).chain(seconds("brief", 2))).await;

    let stuck = cluster
        .listed("alert", "high", |it| it["error"].is_string() && it["status"]["unsent"] != 0)
        .await;
    assert!(
        stuck["error"].as_str().unwrap().contains("500") && !stuck.to_string().contains("secret"),
        "{stuck}"
    );
    cluster.stop().await;
    webhook.is_failing.store(false, Relaxed);
    cluster.resume().await;
    let is_past = |it: &Value| {
        it["status"]["judged_until"].as_u64() >= Some(now + 7) && it["status"]["unsent"] == 0
    };
    assert_eq!(cluster.listed("alert", "high", is_past).await["status"]["firing"], json!([]));
    assert_eq!(webhook.heard(2).await, ["firing <!here>", "resolved <!here>"]);
    let fired = webhook.notices.lock().unwrap()[0].clone();
    assert_eq!((&fired["time"], &fired["value"]), (&time::show(now + 2).into(), &11.0.into()));
    assert!(fired["text"].as_str().unwrap().contains("load (&lt;!here&gt;) is 11"));
}

#[tokio::test]
async fn no_data_fires_even_when_no_relocator_is_left() {
    let (mut cluster, webhook) = (Cluster::single().await, Webhook::start().await);
    cluster.order("graph add all").await;
    cluster.kill(&cluster.pids("relocator")).await;
    cluster
        .order(&format!(
            "alert add silent --graph=all --no-data --for=3s --webhook={}",
            webhook.server.url
        ))
        .await;
    assert_eq!(webhook.heard(1).await, ["firing all"]);
    cluster.listed("alert", "silent", |it| it["status"]["unsent"] == 0).await;
    cluster.stop().await;
    cluster.resume().await;
    cluster.ingest(["{}"]).await;
    assert_eq!(webhook.heard(2).await[..2], ["firing all", "resolved all"]);
}

#[tokio::test]
async fn a_relocator_that_stalls_is_not_taken_for_a_fall() {
    let (cluster, webhook) = (Cluster::single().await, Webhook::start().await);
    cluster.order("graph add all").await;
    let dir = cluster.dir.path().join("other");
    let (stalling, other) = Relocator::start(&dir, &cluster.urls, &[]).await;
    cluster.listed("graph", "all", |it| it["status"]["complete_until"] != 0).await;
    let start = clock::second();
    let events =
        Vec::from_iter((start..start + 5).map(|epoch| json!({ "epoch": epoch }).to_string()));
    cluster
        .order(&format!("alert add low --graph=all --below=1 --webhook={}", webhook.server.url))
        .await;

    // The events wait in its socket, while the other relocator's empty seconds pass them by.
    pause(stalling.pid()).await;
    other.fire(&events);
    cluster
        .listed("graph", "all", |it| it["status"]["complete_until"].as_u64() > Some(start + 4))
        .await;
    signal(stalling.pid(), Signal::CONT);
    webhook.heard(1).await;
    let fired = time::parse(webhook.notices.lock().unwrap()[0]["time"].as_str().unwrap());
    assert!(fired.unwrap() >= start + 5, "the first second with no event");
}

/// Sends an event for each second from now on, dated so much earlier, until `wait` is done.
async fn while_sending<T>(
    cluster: &Cluster,
    delay: u64,
    event: impl Fn(u64) -> Value,
    wait: impl Future<Output = T>,
) -> T {
    let send = async {
        for second in clock::second().. {
            eventually("its time has come", async || (clock::second() >= second).then_some(()))
                .await;
            let mut event = event(second);
            event["epoch"] = (second - delay).into();
            cluster.relocator.fire(&[event.to_string()]);
        }
    };
    tokio::select! {
        () = send => unreachable!(),
        done = wait => done,
    }
}

#[tokio::test]
async fn events_with_a_steady_delay_are_judged_and_are_not_taken_for_silence() {
    let judged = async |delay: u64| {
        let (cluster, webhook) = (Cluster::single().await, Webhook::start().await);
        cluster.order("graph add all").await;
        cluster.order("graph add errors --where=.is_error").await;
        let is_error = std::cell::Cell::new(false);
        while_sending(&cluster, delay, |_| json!({"is_error": is_error.take()}), async {
            cluster.listed("graph", "all", |it| it["status"]["events"].as_u64() > Some(2)).await;
            for alert in [
                "any --graph=errors --above=0",
                "none --graph=all --no-data --for=6s",
                "few --graph=all --below=0.5 --for=6s",
            ] {
                cluster.order(&format!("alert add {alert} --webhook={}", webhook.server.url)).await;
            }
            let added = clock::second();
            cluster
                .listed("alert", "any", |it| it["status"]["judged_until"].as_u64() > Some(added))
                .await;
            is_error.set(true);
            webhook.heard(2).await;
            for name in ["none", "few"] {
                let quiet = cluster
                    .listed("alert", name, |it| {
                        it["status"]["judged_until"].as_u64() > Some(added + 10)
                    })
                    .await;
                assert_eq!(quiet["status"]["state"], "quiet", "{delay} s late: {quiet}");
            }
        })
        .await;
        let told = |webhook: &Webhook| {
            Vec::from_iter(
                webhook
                    .notices
                    .lock()
                    .unwrap()
                    .iter()
                    .map(|it| format!("{} {}", it["alert"], it["state"]).replace('"', "")),
            )
        };
        assert_eq!(told(&webhook), ["any firing", "any resolved"], "{delay} s late");
        webhook.heard(4).await;
        assert_eq!(
            sorted(told(&webhook).split_off(2)),
            ["few firing", "none firing"],
            "{delay} s late"
        );
    };
    tokio::join!(judged(5), judged(300));
}

#[tokio::test]
async fn stragglers_neither_raise_an_alert_nor_hold_one_up() {
    let (cluster, webhook) = (Cluster::single().await, Webhook::start().await);
    cluster.order("graph add rate --value=bad --agg=mean").await;
    for alert in ["none --no-data --for=8s", "high --above=0.5 --for=3s"] {
        cluster
            .order(&format!("alert add {alert} --graph=rate --webhook={}", webhook.server.url))
            .await;
    }
    let (straggler, bad) =
        (|| json!({"epoch": clock::second() - 200, "bad": 0}), std::cell::Cell::new(0));
    cluster.ingest([straggler()]).await;
    while_sending(&cluster, 0, |_| json!({"bad": bad.get()}), async {
        cluster.ingest(vec![json!({"bad": 0}); 50]).await;
        for events in [55, 60] {
            cluster
                .listed("graph", "rate", |it| it["status"]["events"].as_u64() > Some(events))
                .await;
            cluster.ingest([straggler()]).await;
        }
        bad.set(1);
        webhook.heard(1).await;
    })
    .await;
    assert_eq!(webhook.notices.lock().unwrap()[0]["alert"], "high");
}

#[tokio::test]
async fn a_rate_is_judged_over_its_time_and_a_silent_series_is_below() {
    let (cluster, webhook) = (Cluster::single().await, Webhook::start().await);
    let rate = "--value=if .status>=500 then 1 else 0 end";
    cluster.run(&["graph", "add", "rate", rate, "--agg=mean", "--by=host"]).await.lines();
    cluster.order("graph add hosts --by=host").await;
    cluster.ingest([json!({"host": "gone", "status": 200})]).await;
    await_events(&cluster, "hosts", 1).await;
    let hook = format!("--webhook={}", webhook.server.url);
    cluster.order(&format!("alert add low --graph=hosts --below=1 --for=3s {hook}")).await;
    assert_eq!(webhook.heard(1).await, ["firing gone"]);
    cluster.order("alert remove low").await;
    assert_eq!(webhook.heard(2).await[1], "resolved gone");

    cluster.order(&format!("alert add errors --graph=rate --above=0.1 --for=10s {hook}")).await;
    let request = |second: u64| json!({"host": "sick", "status": if second.is_multiple_of(5) { 500 } else { 200 }});
    assert_eq!(while_sending(&cluster, 0, request, webhook.heard(3)).await[2], "firing sick");
}

#[tokio::test]
async fn a_changed_alert_judges_at_once_keeps_its_webhook_and_resolves_what_it_fired() {
    let cluster = Cluster::single().await;
    let [first, second] = [Webhook::start().await, Webhook::start().await];
    for line in ["graph add hosts --by=host", "graph add other --type=other --by=user"] {
        cluster.order(line).await;
    }
    cluster
        .order(&format!(
            "alert add a --graph=hosts --above=0 --every=1d --webhook={}",
            first.server.url
        ))
        .await;
    let daily = cluster.listed("alert", "a", |it| it["status"]["judged_until"] != 0).await;
    assert_eq!(daily["status"]["state"], "unknown", "it has judged no day yet");

    let changed = json!({"graph": "hosts", "condition": {"above": 0}, "hold_seconds": 2});
    let put = http().put(format!("{}/v1/alerts/a", cluster.console())).json(&changed);
    assert_eq!(put.send().await.unwrap().status(), 200);
    while_sending(&cluster, 0, |_| json!({"host": "h"}), async {
        assert_eq!(first.heard(1).await, ["firing h"]);
        cluster.listed("alert", "a", |it| it["status"]["unsent"] == 0).await;
        cluster
            .order(&format!(
                "alert add a --graph=hosts --above=0 --for=2s --webhook={}",
                second.server.url
            ))
            .await;
        assert_eq!(first.heard(2).await, ["firing h", "resolved h"]);
        assert_eq!(second.heard(1).await, ["firing h"]);
        cluster.order("alert add a --graph=other --above=0").await;
        assert_eq!(second.heard(2).await, ["firing h", "resolved h"]);
    })
    .await;
    assert_eq!(second.notices.lock().unwrap()[1]["graph"], "hosts");
    cluster.order("alert add a --graph=other --above=0 --no-webhook").await;
    cluster.listed("alert", "a", |it| it["definition"]["webhook"].is_null()).await;
}

#[tokio::test]
async fn an_alert_that_cannot_judge_says_so_to_its_webhook() {
    let (cluster, webhook) = (Cluster::single().await, Webhook::start().await);
    cluster.order("graph add all").await;
    cluster
        .order(&format!("alert add a --graph=all --above=9 --webhook={}", webhook.server.url))
        .await;
    cluster.listed("alert", "a", |it| it["status"]["state"] == "quiet").await;
    let node = cluster.pids("node")[0];
    pause(node).await;
    assert_eq!(webhook.heard(1).await, ["firing (stuck)"]);
    signal(node, Signal::CONT);
    eventually("it is no longer stuck", async || {
        webhook.heard(1).await.pop().filter(|it| it == "resolved (stuck)")
    })
    .await;
    cluster.listed("alert", "a", |it| it["status"]["state"] == "quiet").await;
}

#[tokio::test]
async fn an_alert_whose_value_turns_to_text_tells_its_webhook() {
    let (cluster, webhook) = (Cluster::single().await, Webhook::start().await);
    cluster.order("graph add ms --value=ms --agg=max").await;
    cluster
        .order(&format!("alert add a --graph=ms --above=9 --webhook={}", webhook.server.url))
        .await;
    cluster.ingest([json!({"ms": 1})]).await;
    cluster.listed("alert", "a", |it| it["status"]["state"] == "quiet").await;
    cluster.ingest(vec![json!({"ms": "900"}); 3]).await;
    cluster.listed("alert", "a", |it| it["status"]["state"] == "unknown").await;
    assert_eq!(webhook.heard(1).await, ["firing (stuck)"]);
    cluster.ingest([json!({"ms": 1})]).await;
    assert_eq!(webhook.heard(2).await[1], "resolved (stuck)");
}

#[tokio::test]
async fn an_alert_that_gets_long_slots_does_not_go_on_firing_by_its_old_rule() {
    let (cluster, webhook) = (Cluster::single().await, Webhook::start().await);
    cluster.order("graph add all").await;
    cluster
        .order(&format!("alert add a --graph=all --below=1 --webhook={}", webhook.server.url))
        .await;
    assert_eq!(webhook.heard(1).await, ["firing all"]);
    cluster.listed("alert", "a", |it| it["status"]["unsent"] == 0).await;
    cluster.order("alert add a --graph=all --above=100 --every=1d").await;
    assert_eq!(webhook.heard(2).await[1], "resolved all");
}

#[tokio::test]
async fn a_receiver_that_asks_for_a_pause_gets_it() {
    let (cluster, requests) = (Cluster::single().await, Arc::new(AtomicUsize::new(0)));
    let counted = requests.clone();
    let server =
        Server::start(move |_, _, _| (429, counted.fetch_add(1, Relaxed).to_string())).await;
    cluster.order("graph add all").await;
    cluster
        .order(&format!("alert add a --graph=all --no-data --for=1s --webhook={}", server.url))
        .await;
    cluster.order(&format!("sink add s --webhook={}", server.url)).await;
    cluster.ingest(["{}"]).await;
    for (kind, name) in [("alert", "a"), ("sink", "s")] {
        cluster.listed(kind, name, |it| it["error"].to_string().contains("pause of 3600 s")).await;
    }
    assert_eq!(requests.load(Relaxed), 2);
}

#[tokio::test]
async fn an_anomaly_is_judged_by_the_past_that_the_graph_has_stored() {
    let (cluster, webhook) = (Cluster::single().await, Webhook::start().await);
    cluster.order("graph add ms --value=ms --agg=mean").await;
    let (now, mut rng) = (clock::second(), fastrand::Rng::with_seed(1));
    cluster
        .ingest((now - 400..now).map(|epoch| json!({"epoch": epoch, "ms": 50.0 + rng.f64()})))
        .await;
    await_events(&cluster, "ms", 400).await;
    cluster
        .order(&format!(
            "alert add odd --graph=ms --anomaly --every=1s --webhook={}",
            webhook.server.url
        ))
        .await;
    let now = clock::second();
    cluster
        .ingest([json!({"epoch": now + 1, "ms": 50.9}), json!({"epoch": now + 2, "ms": 70})])
        .await;
    assert_eq!(webhook.heard(1).await, ["firing all"]);
    assert_eq!(webhook.notices.lock().unwrap()[0]["value"], 70.0);
}

#[tokio::test]
async fn a_file_is_replayed_whatever_its_dialect_and_order() {
    let value = |row: u64| if row == 500 { 90.5 } else { 20.0 + (row * 7 % 11) as f64 / 4.0 };
    let rows = |spell: &dyn Fn(u64, f64) -> String| {
        String::from_iter(
            (0..600)
                .rev()
                .filter(|row| !(100..110).contains(row))
                .map(|row| spell(PAST + 300 * row, value(row))),
        )
    };
    let files = [
        format!(
            "timestamp,value\n{}",
            rows(&|at, it| format!("{},{it}\n", time::show(at).replace(['T', 'Z'], " ")))
        ),
        format!(
            "\u{feff}Time;Load\r\n{}soon;1\r\n{PAST};n/a\r\n",
            rows(&|at, it| format!("{at}000;{it}\r\n").replace('.', ","))
        ),
    ];
    let test = async |flags: &[&str], file: &str| {
        run(&mut epochring(&[&["alert", "test", "-", "--json"], flags].concat()), file.as_bytes())
            .await
    };
    let at = |row: u64| time::show(PAST + 300 * row);
    for file in &files {
        assert_eq!(test(&["--anomaly"], file).await.json()["time"], at(500));
        assert_eq!(
            test(&["--above=50"], file).await.json(),
            json!({"time": at(500), "value": 90.5, "resolved": at(501)})
        );
        assert_eq!(test(&["--above=50", "--for=10m"], file).await.lines(), [""; 0]);
        assert_eq!(
            test(&["--no-data", "--for=15m"], file).await.json(),
            json!({"time": at(102), "value": null, "resolved": at(110)})
        );
    }
    assert!(test(&["--anomaly"], &files[1]).await.stderr.contains("2 more skipped"));
    assert!(
        test(&["--anomaly"], "a,b\n1,2\n3,4\n")
            .await
            .complaint()
            .contains("no column is called timestamp")
    );
}
