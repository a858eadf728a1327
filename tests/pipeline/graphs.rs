//! Graphs: what they add up to, whatever comes late or dies.

use std::collections::BTreeMap;

use epochring_runtime::clock;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

/// The start of a day.
const DAY: u64 = 1_699_920_000;

/// Waits until a graph has taken in this many events, and has stored their points.
pub async fn await_events(cluster: &Cluster, name: &str, events: u64) -> Value {
    let has_them = |it: &Value| it["status"]["events"].as_u64() >= Some(events);
    let reached =
        cluster.listed("graph", name, has_them).await["status"]["complete_until"].as_u64();
    let has_moved = |it: &Value| it["status"]["complete_until"].as_u64() > reached;
    let listed = cluster.listed("graph", name, has_moved).await;
    assert_eq!(listed["status"]["events"], events, "{listed}");
    listed["status"].clone()
}

/// The values that are not zero, by series and by their second after `DAY`.
async fn points(cluster: &Cluster, name: &str, every: u64) -> BTreeMap<(String, u64), f64> {
    let until = DAY + 200 * every;
    let show = format!("graph show {name} --json --from={DAY} --until={until} --every={every}s");
    let chart: Value = cluster.order(&show).await[0].parse().unwrap();
    let mut points = BTreeMap::new();
    for line in chart["series"].as_array().unwrap() {
        for (slot, value) in (0..).zip(line["values"].as_array().unwrap()) {
            let key = (line["name"].as_str().unwrap().to_owned(), slot * every);
            points.extend(value.as_f64().filter(|value| *value != 0.0).map(|value| (key, value)));
        }
    }
    points
}

fn expected(points: &[(&str, u64, f64)]) -> BTreeMap<(String, u64), f64> {
    points.iter().map(|&(name, time, value)| ((name.to_owned(), time), value)).collect()
}

#[tokio::test]
async fn each_aggregate_merges_relocators_and_dcs_at_every_length_and_takes_in_late_events() {
    let cluster = Cluster::start(&[]).await;
    let (_process, other) =
        Relocator::start(&cluster.dir.path().join("other"), &cluster.urls, &["--dc=2"]).await;
    let aggregates = ["count", "sum", "min", "max", "mean", "p50", "p95", "p99"];
    for agg in aggregates {
        cluster
            .order(&format!("graph add {agg} --type=hit --where=.ok --value=took.ms --agg={agg}"))
            .await;
    }
    let hit = |second: u64, ms: Value| json!({"type": "hit", "epoch": DAY + second, "ok": true, "took": {"ms": ms}});
    let half = |odd| (1..=1000).filter(move |n| n % 2 == odd).map(|n| hit(5, n.into()).to_string());
    cluster.ingest(half(0)).await;
    assert_eq!(other.post("ack=stored", Vec::from_iter(half(1)).join("\n")).await.0, 200);
    let left_out =
        [json!({"type": "miss", "epoch": DAY, "ok": true}), json!({"type": "hit", "epoch": DAY})];
    cluster.ingest([hit(5, "7".into()), hit(5, Value::Null)].iter().chain(&left_out)).await;
    await_events(&cluster, "count", 1000).await;
    assert_eq!(points(&cluster, "count", 1).await, expected(&[("all", 5, 1000.0)]));

    cluster.ingest([hit(5, 0.5.into()), hit(61, (-4).into()), hit(86_400, 9.into())]).await;
    let of_the_second = [1001.0, 500_500.5, 0.5, 1000.0, 500_500.5 / 1001.0, 500.0, 950.0, 990.0];
    for (agg, exact) in aggregates.into_iter().zip(of_the_second) {
        assert_eq!(await_events(&cluster, agg, 1003).await["skipped"], 2);
        let tolerance = if agg.starts_with('p') { exact * 0.0101 } else { 0.0 };
        for (every, slot) in [(1, 5), (10, 0), (60, 0)] {
            let given = points(&cluster, agg, every).await[&("all".into(), slot)];
            assert!((given - exact).abs() <= tolerance, "{agg} in {every} s is {given}");
        }
    }
    assert_eq!(
        points(&cluster, "sum", 60).await,
        expected(&[("all", 0, 500_500.5), ("all", 60, -4.0)])
    );
    for every in [3600, 86_400] {
        assert_eq!(
            points(&cluster, "count", every).await,
            expected(&[("all", 0, 1002.0), ("all", 86_400, 1.0)])
        );
    }
    assert!(
        cluster.stats("graph.p99").await["events"].as_u64() >= Some(1003),
        "the companions ran it"
    );
}

#[tokio::test]
async fn a_graph_reads_a_substream_or_the_past_and_caps_its_series() {
    let cluster = Cluster::single().await;
    cluster.add_substream("parts", ".parts[]?", &[]).await;
    let parts = (1..=5).flat_map(|n| vec![json!({"host": format!("h{n}"), "tags": ["a", "a"]}); n]);
    cluster.ingest([json!({"epoch": DAY, "parts": Vec::from_iter(parts)})]).await;
    cluster.ingest([format!(r#"{{"epoch":{DAY},"level":"info","level":"error"}}"#)]).await;

    cluster.order(r#"graph add hosts --substream=parts --where=.tags[]=="a" --by=host,dc --series-max=2 --from=5m"#).await;
    cluster.order("graph add levels --by=level --where=.level --from=5m").await;
    await_events(&cluster, "hosts", 15).await;
    assert_eq!(
        points(&cluster, "hosts", 1).await,
        expected(&[("h5, 1", 0, 5.0), ("h4, 1", 0, 4.0), ("other", 0, 6.0)])
    );
    await_events(&cluster, "levels", 1).await;
    assert_eq!(
        points(&cluster, "levels", 1).await,
        expected(&[("error", 0, 1.0)]),
        "the last key wins"
    );

    let again = cluster.run(&["graph", "add", "levels", "--by=level", "--where=.level"]).await;
    assert!(again.stderr.contains("unchanged"));
    cluster.order("graph add levels --where=.level+1 --from=5m").await;
    let failing = cluster.listed("graph", "levels", |it| it["status"]["events"] == 1).await;
    assert_eq!(failing["status"]["errors"], 1);
    await_events(&cluster, "levels", 1).await;
    assert_eq!(
        points(&cluster, "levels", 1).await,
        expected(&[("all", 0, 1.0)]),
        "it started afresh"
    );

    let refused = cluster.run(&["substream", "remove", "parts"]).await;
    assert!(refused.complaint().contains("the graph hosts reads parts"));
    for name in ["hosts", "levels"] {
        cluster.order(&format!("graph remove {name}")).await;
    }
    cluster.order("substream remove parts").await;
    assert_eq!(cluster.order("substream list").await, [""; 0]);
    eventually("the days, which never expire, are gone", async || {
        let keys = http().get(format!("{}/buckets/graph-days/keys?keys=true", cluster.node_url(0)));
        let keys: Value = keys.send().await.unwrap().json().await.unwrap();
        (keys["keys"] == json!([])).then_some(())
    })
    .await;
}

#[tokio::test]
async fn mistakes_are_refused_by_name_and_a_graph_keeps_its_substream() {
    let cluster = Cluster::single().await;
    cluster.order("graph add g").await;
    cluster.order("alert add a --graph=g --no-data").await;
    for (line, cause) in [
        ("graph add h --agg=sum", "sum needs a value"),
        ("graph add h --where=.a>", "`where`: the jq program does not compile"),
        ("graph add h --by=a,b,c,d,e", "at most 4 paths"),
        ("graph add h --substream=absent", "there is no substream"),
        ("graph add a:b", "is no name for this graph"),
        ("graph show g --from=1d --every=1s", "over 4000 slots"),
        ("graph remove h", "there is no graph"),
        ("graph remove g", "the alert a watches g"),
        ("substream remove graph.g", "kept for graphs"),
        ("alert add b --graph=h --above=1", "there is no graph"),
        ("alert add b --graph=g --above=nan", "finite"),
        ("alert add b --graph=g --above=1 --webhook=file:///x", "must start with http"),
        ("sink add s --graphite=carbon", "is not an address"),
        ("sink add s --graphite=127.0.0.1:1 --every=61s", "a slot is"),
        ("sink add s --elasticsearch=http://127.0.0.1:1 --index=A", "cannot name an index"),
    ] {
        let finished = cluster.run(&Vec::from_iter(line.split(' '))).await;
        assert!(finished.complaint().contains(cause), "{line}: {}", finished.stderr);
    }
    let file = cluster.write("one.toml", "[one]\njq = '.'\n");
    cluster.run(&["substream", "apply", "--prune", &file]).await.lines();
    cluster.ingest(["{}"]).await;
    await_events(&cluster, "g", 1).await;
}

#[tokio::test]
async fn consoles_that_die_and_take_over_neither_skip_nor_double() {
    let cluster = Cluster::start(&["--nodes=1"]).await;
    let (_reserved, address) = free_address();
    let spare = ["console", "--stop-with-stdin", "--log=error", "--listen", &address.to_string()];
    let mut spare = Running::start(&mut cluster.command(&spare));
    let consoles = [cluster.console(), format!("http://{address}")];
    cluster.order("graph add sums --value=n --agg=sum").await;
    let at_work = async || {
        let mut working = Vec::new();
        for (place, url) in consoles.iter().enumerate() {
            working.extend(status(url).await.filter(|it| it["runs_graphs"] == true).map(|_| place));
        }
        assert!(working.len() <= 1);
        working.pop()
    };
    // Each is a step of thousands of points, so that a kill is likely to fall inside one.
    let batch = || (0..3000).map(|n| json!({"epoch": DAY + n, "n": 1}));
    let mut sent = 0;
    for _ in 0..2 {
        let working = eventually("one is at work", at_work).await;
        cluster.ingest(batch()).await;
        sent += 3000;
        cluster.listed("graph", "sums", |it| it["status"]["events"] == sent).await;
        match working {
            0 => cluster.kill(&cluster.pids("console")).await,
            _ => _ = spare.end(Signal::KILL).await,
        }
    }
    cluster.ingest(batch()).await;
    await_events(&cluster, "sums", 9000).await;
    for (every, slots) in [(1, 200), (15, 200), (60, 50), (86_400, 1)] {
        let whole =
            (0..slots).map(|slot| (("all".into(), slot * every), 3.0 * every.min(3000) as f64));
        assert_eq!(points(&cluster, "sums", every).await, whole.collect());
    }
}

#[tokio::test]
async fn roll_ups_outlive_the_events_and_the_seconds() {
    let cluster = Cluster::start(&["--nodes=1", "--retention=12s"]).await;
    cluster.order("graph add all").await;
    let start = clock::second();
    cluster.ingest([json!({"epoch": DAY + 3}), json!({"epoch": start})]).await;
    await_events(&cluster, "all", 2).await;
    eventually("the second has expired", async || {
        points(&cluster, "all", 1).await.is_empty().then_some(())
    })
    .await;
    for every in [60, 3600, 86_400] {
        assert_eq!(points(&cluster, "all", every).await, expected(&[("all", 0, 1.0)]));
    }
    cluster.order(&format!("graph add later --from={start}")).await;
    cluster
        .listed("graph", "later", |it| it["status"]["complete_until"].as_u64() > Some(start + 5))
        .await;
    let range = format!("--from={start} --until={} --every=1s", start + 1);
    let later: Value =
        cluster.order(&format!("graph show later --json {range}")).await[0].parse().unwrap();
    assert_eq!(
        (&later["series"][0]["values"], &later["incomplete"]),
        (&json!([null]), &json!(1)),
        "{later}"
    );

    let shown = cluster.order(&format!("graph show all --from={DAY} --until={}", DAY + 10)).await;
    assert_eq!(shown[1..], ["2023-11-14T00:00:00Z  all     1"]);
}

#[tokio::test]
async fn the_size_cap_spares_the_roll_ups_and_what_it_takes_is_not_zero() {
    let cluster = Cluster::start(&["--nodes=1", "--size-cap=2MB"]).await;
    cluster.order("graph add all --type=old").await;
    let old = |second: u64| json!({"type": "old", "epoch": DAY + second});
    cluster.ingest([old(3), old(3), old(5)]).await;
    await_events(&cluster, "all", 3).await;
    let seconds = async || {
        let range = format!("--from={} --until={}", DAY + 3, DAY + 6);
        cluster.order(&format!("graph show all --json --every=1s {range}")).await[0]
            .parse::<Value>()
            .unwrap()
    };
    let chart = eventually("the cap has taken the seconds", async || {
        cluster.ingest(noise(500)).await;
        Some(seconds().await).filter(|chart| chart["series"][0]["values"][0] != 2.0)
    })
    .await;
    assert_eq!(
        (&chart["series"][0]["values"], &chart["expired"]),
        (&json!([null, null, null]), &json!(2))
    );

    cluster.ingest([old(3), old(4)]).await;
    await_events(&cluster, "all", 5).await;
    assert_eq!(seconds().await["series"][0]["values"], json!([null, 1.0, null]));
    for every in [60, 3600, 86_400] {
        assert_eq!(points(&cluster, "all", every).await, expected(&[("all", 0, 5.0)]));
    }
}

#[tokio::test]
async fn a_slow_read_is_not_taken_for_a_time_without_events() {
    let backing = Backing::s3().await;
    let (cluster, front) = (backing.up(&[]).await, backing.front.as_ref().unwrap());
    cluster.order("graph add all").await;
    cluster.listed("graph", "all", |it| it["status"]["complete_until"] != 0).await;
    front.fail(|request| {
        (request.method == "GET" && request.path.contains("/commits/")).then_some(Fault::Held)
    });
    let sent = clock::second() + 1;
    cluster.ingest([json!({"epoch": sent})]).await;
    eventually("it has been slow for long", async || (clock::second() > sent + 14).then_some(()))
        .await;
    let status = cluster.listed("graph", "all", |_| true).await["status"].take();
    assert!(status["events"] == 0 && status["complete_until"].as_u64() <= Some(sent), "{status}");
    front.release();
    await_events(&cluster, "all", 1).await;
}

#[tokio::test]
async fn a_delayed_write_of_a_dead_console_undoes_no_point() {
    let backing = Backing::s3().await;
    let (cluster, front) = (backing.up(&[]).await, backing.front.as_ref().unwrap());
    cluster.order("graph add all").await;
    front.fail(|request| {
        (request.method == "PUT" && request.path.contains("/graph-")).then_some(Fault::Held)
    });
    cluster.ingest([json!({"epoch": DAY})]).await;
    eventually("its points are on their way", async || {
        front.faults().into_values().find(|held| *held >= 4)
    })
    .await;
    cluster.kill(&cluster.pids("console")).await;
    front.fail(|_| None);
    cluster.ingest([json!({"epoch": DAY})]).await;
    await_events(&cluster, "all", 2).await;
    front.release();
    for events in [2, 3] {
        await_events(&cluster, "all", events).await;
        for every in [1, 60, 3600, 86_400] {
            assert_eq!(
                points(&cluster, "all", every).await,
                expected(&[("all", 0, events as f64)])
            );
        }
        cluster.ingest([json!({"epoch": DAY})]).await;
    }
}

/// Holds a graph of counts by path against the true counts, and gives its paths in order.
pub async fn checked_paths(
    cluster: &Cluster,
    range: &str,
    counts: &BTreeMap<String, u64>,
) -> Vec<String> {
    let total = counts.values().sum();
    await_events(cluster, "paths", total).await;
    let chart: Value =
        cluster.order(&format!("graph show paths --json {range}")).await[0].parse().unwrap();
    let lines = chart["series"].as_array().unwrap();
    assert_eq!(lines.iter().map(|it| it["overall"].as_f64().unwrap()).sum::<f64>(), total as f64);
    let check = |line: &Value| {
        let (path, least) = (line["labels"][0].as_str()?, line["overall"].as_f64().unwrap());
        let most = least + line["missing_max"].as_f64().unwrap();
        assert!((least..=most).contains(&(counts[path] as f64)), "{path}: {least} to {most}");
        Some(path.to_owned())
    };
    lines.iter().filter_map(check).collect()
}

#[tokio::test]
async fn the_heaviest_series_are_kept_whenever_they_come_and_a_new_cap_keeps_the_points() {
    let (cluster, mut counts) = (Cluster::single().await, BTreeMap::new());
    cluster.order("graph add paths --by=path --series-max=3").await;
    let rare = (0..1500).map(|n| (n / 100, format!("/rare/{n}")));
    let heavy =
        (1..=3).flat_map(|rank| (0..120 / rank).map(move |n| (20 + n, format!("/top/{rank}"))));
    for batch in [Vec::from_iter(rare), Vec::from_iter(heavy)] {
        batch.iter().for_each(|(_, path)| *counts.entry(path.clone()).or_default() += 1);
        cluster
            .ingest(batch.iter().map(|(second, path)| json!({"epoch": DAY + second, "path": path})))
            .await;
        await_events(&cluster, "paths", counts.values().sum()).await;
    }
    let range = |every: &str| format!("--from={DAY} --until={} --every={every}", DAY + 200);
    for every in ["1s", "1m", "1d"] {
        assert_eq!(
            checked_paths(&cluster, &range(every), &counts).await,
            ["/top/1", "/top/2", "/top/3"]
        );
    }
    let shown = cluster.order(&format!("graph show paths {}", range("1d"))).await;
    assert!(shown[1].ends_with(">=120"), "{shown:?}");

    cluster.order("graph add paths --by=path --series-max=2").await;
    assert_eq!(checked_paths(&cluster, &range("1s"), &counts).await, ["/top/1", "/top/2"]);
    cluster.order("graph add paths --by=path --series-max=2 --again").await;
    assert_eq!(points(&cluster, "paths", 60).await, expected(&[]));
}

#[tokio::test]
async fn a_graph_that_takes_no_event_and_a_retention_that_holds_for_none_say_so() {
    let cluster = Cluster::single().await;
    cluster.order("graph add typo --value=mss --agg=mean").await;
    cluster.add_substream("errors", ".", &[]).await;
    cluster.ingest([json!({"type": "debug", "ms": 5})]).await;
    cluster.listed("graph", "typo", |it| it["status"]["skipped"] == 1).await;
    assert!(
        cluster.order("graph list").await[1].contains("takes no event: none has a number at mss")
    );
    cluster.order("alert add slow --graph=typo --above=1").await;
    let blind =
        cluster.listed("alert", "slow", |it| it["error"] == "its graph takes no event").await;
    assert_eq!(blind["status"]["state"], "unknown");
    for bucket in ["debug", "errors", "Event", "unheard-of", "graph-typo"] {
        let refused = cluster.run(&["cluster", "retention", "1d", "--bucket", bucket]).await;
        assert!(refused.complaint().contains("holds nothing"), "{refused:?}");
    }
    for bucket in ["events", "substream-errors", "graph-days"] {
        cluster.order(&format!("cluster retention 1d --bucket={bucket}")).await;
    }
}

#[tokio::test]
async fn a_sum_that_may_lack_negative_values_is_no_lower_bound() {
    let cluster = Cluster::single().await;
    for (name, sign, shown) in [("sales", 1, ">=5000"), ("refunds", -1, "~-5000")] {
        let add = format!("graph add {name} --type={name} --by=user --value=n --agg=sum");
        cluster.order(&format!("{add} --series-max=1")).await;
        let event = |second, user, n: i64| json!({"type": name, "epoch": DAY + second, "user": user, "n": sign * n});
        // The first event of user 0 is the smallest of a point that has no room for all.
        cluster.ingest((0..300).map(|user| event(0, user, 1 + user))).await;
        await_events(&cluster, name, 300).await;
        cluster.ingest([event(1, 0, 5000)]).await;
        await_events(&cluster, name, 301).await;
        let show = format!("graph show {name} --from={DAY} --until={} --every=1m", DAY + 60);
        let rows = cluster.order(&show).await;
        assert!(rows[1].ends_with(shown), "{rows:?}");
    }
}

#[tokio::test]
async fn prometheus_gets_any_text_as_one_label() {
    let cluster = Cluster::single().await;
    cluster.order("graph add sizes --by=userName,le --value=n --agg=sum --series-max=1").await;
    let event = |name: &str| json!({"userName": name, "n": 2.5, "epoch": clock::second()});
    cluster.ingest([event("a\"} 1\n# b\\"), event("a\"} 1\n# b\\"), event("c")]).await;
    let labels = r#"{graph="sizes",by_username="a\"} 1\n# b\\",by_le="null"}"#;
    let console = cluster.console();
    for (sample, value) in [
        (format!("epochring_graph_events_total{labels}"), 2.0),
        (format!("epochring_graph_amount_total{labels}"), 5.0),
        (format!("epochring_graph_value{labels}"), 5.0),
        (r#"epochring_graph_events_total{graph="sizes",other="true"}"#.into(), 1.0),
    ] {
        eventually(&sample, async || metric(&console, &sample).await.filter(|it| *it == value))
            .await;
    }
    assert!(!metrics(&console).await.contains("\n# b"));
}

#[tokio::test]
async fn a_damaged_point_is_a_gap_in_its_own_slot_and_stops_no_sink() {
    let (cluster, (_reserved, address)) = (Cluster::single().await, free_address());
    cluster.order("graph add all").await;
    cluster.ingest((0..3).map(|second| json!({"epoch": DAY + second}))).await;
    await_events(&cluster, "all", 3).await;
    let id = cluster.listed("graph", "all", |_| true).await["id"].as_str().unwrap().to_owned();
    assert_eq!(
        cluster.put(0, "graph-seconds", &format!("{id}:{:013}", DAY + 1), "no point").await,
        204
    );

    let shown = cluster.run(&["graph", "show", "all", &format!("--from={DAY}")]).await;
    assert!(shown.complaint().ends_with("1 damaged slot cannot be read"));
    assert_eq!(shown.stdout.lines().count(), 3, "{shown:?}");
    let carbon = Carbon::start(address).await;
    cluster.order(&format!("sink add carbon --graphite={address} --every=1s --from={DAY}")).await;
    assert!(carbon.points(2.0).await.keys().map(|(_, time)| *time).eq([DAY, DAY + 2]));
    cluster.listed("sink", "carbon", |it| it["status"]["gaps"] == 1).await;
}
