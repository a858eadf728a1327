//! Graphs and metrics in the real Carbon and Prometheus, and the detector on labelled series.

use std::fs;
use std::process::Stdio;

use epochring_protocol::time;
use epochring_runtime::clock;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::support::{
    Cluster, Relocator, Running, data, epochring, eventually, free_address, http, metrics, run,
};

#[tokio::test]
#[ignore = "needs graphite-carbon"]
async fn carbon_stores_the_total_of_two_relocators_and_a_late_event() {
    let (cluster, (_reserved, address)) = (Cluster::single().await, free_address());
    let (dir, port) = (cluster.dir.path().to_str().unwrap(), address.port());
    cluster.write("storage-schemas.conf", "[all]\npattern = .*\nretentions = 5s:1h\n");
    let settings = format!(
        "[cache]\nSTORAGE_DIR = {dir}\nCONF_DIR = {dir}\nLOG_DIR = {dir}\nPID_DIR = {dir}\nLOCAL_DATA_DIR = {dir}/whisper\n\
         LINE_RECEIVER_INTERFACE = 127.0.0.1\nLINE_RECEIVER_PORT = {port}\nPICKLE_RECEIVER_PORT = 0\n\
         CACHE_QUERY_INTERFACE = 127.0.0.1\nCACHE_QUERY_PORT = 0\nENABLE_TAGS = False\nCARBON_METRIC_INTERVAL = 0\n"
    );
    let settings = format!("--config={}", cluster.write("carbon.conf", settings));
    let _carbon =
        Running::start(Command::new("carbon-cache").args([&settings, "--nodaemon", "start"]));
    let (_process, other) =
        Relocator::start(&cluster.dir.path().join("other"), &cluster.urls, &[]).await;
    cluster.order("graph add hits --by=route").await;
    cluster.order(&format!("sink add carbon --graphite={address} --every=5s")).await;

    let slot = clock::second() / 5 * 5;
    let hits = |count: usize, epoch: u64| {
        vec![json!({"route": "GET /cart", "epoch": epoch}).to_string(); count]
    };
    cluster.ingest([hits(30, slot), hits(7, slot + 4), hits(2, slot - 1)].concat()).await;
    assert_eq!(other.post("ack=stored", hits(500, slot + 1).join("\n")).await.0, 200);
    let file = format!("{dir}/whisper/epochring/hits/GET_20_2Fcart.wsp");
    let stored = async |total: u64| {
        let fetched =
            run(Command::new("whisper-fetch").arg(format!("--from={}", slot - 60)).arg(&file), b"")
                .await;
        let known = fetched.stdout.lines().filter(|line| !line.ends_with("None"));
        known
            .eq([format!("{}\t2.000000", slot - 5), format!("{slot}\t{total}.000000")])
            .then_some(())
    };
    eventually("Carbon has the total", async || stored(537).await).await;
    assert_eq!(other.post("ack=stored", hits(1, slot + 2).concat()).await.0, 200);
    eventually("Carbon has the late event too", async || stored(538).await).await;
}

#[tokio::test]
#[ignore = "needs Prometheus"]
async fn prometheus_scrapes_every_role_and_promtool_finds_no_fault() {
    let cluster = Cluster::start(&["--demo"]).await;
    let (dir, [(_a, of_agent), (_b, of_prometheus)]) =
        (cluster.dir.path().to_str().unwrap(), [(); 2].map(|()| free_address()));
    let flags = format!(
        "agent --stop-with-stdin --log=error --udp=127.0.0.1:0 --http={of_agent} --dir={dir}/agent"
    );
    let _agent = Running::start(&mut cluster.command(&Vec::from_iter(flags.split(' '))));
    let label = "a\"}\n\\ é <b>";
    cluster.order("graph add odd --type=odd --by=userName,le --value=n --agg=sum").await;
    cluster.relocator.send(&["{ broken"]).await;
    cluster.ingest([json!({"type": "odd", "userName": label, "n": 3})]).await;

    let mut urls = Vec::from_iter(
        cluster.processes("").iter().map(|it| it["url"].as_str().unwrap().to_owned()),
    );
    urls.push(format!("http://{of_agent}"));
    let targets = Vec::from_iter(urls.iter().map(|url| url.trim_start_matches("http://")));
    let job = json!({"job_name": "epochring", "scrape_interval": "1s", "static_configs": [{"targets": targets}]});
    let settings = cluster.write("prometheus.yml", json!({"scrape_configs": [job]}).to_string());
    let flags = [
        format!("--config.file={settings}"),
        format!("--storage.tsdb.path={dir}/tsdb"),
        format!("--web.listen-address={of_prometheus}"),
    ];
    let _prometheus = Running::start(Command::new("prometheus").args(flags).stderr(Stdio::null()));
    let first = async |query: &str, value: &str| {
        let request =
            http().get(format!("http://{of_prometheus}/api/v1/query")).query(&[("query", query)]);
        let answer: Value = request.send().await.ok()?.json().await.ok()?;
        Some(answer["data"]["result"][0].clone()).filter(|sample| sample["value"][1] == value)
    };
    eventually("all nine are up", async || first("sum(up)", "9").await).await;
    let sum = eventually("it has the graph", async || {
        first(r#"epochring_graph_value{graph="odd"}"#, "3").await
    })
    .await;
    assert_eq!(sum["metric"]["by_username"], label);
    eventually("it has the advice", async || {
        first("epochring_pipeline_advised_relocators", "1").await
    })
    .await;
    for url in &urls {
        let checked =
            run(Command::new("promtool").args(["check", "metrics"]), metrics(url).await.as_bytes())
                .await;
        assert!(checked.status.success(), "{url}: {}", checked.stderr);
    }
}

#[tokio::test]
#[ignore = "needs the public data"]
async fn the_detector_flags_six_of_the_seven_labelled_windows() {
    let windows: Value = fs::read_to_string(data("metrics/windows.json")).unwrap().parse().unwrap();
    let (mut flagged, mut false_alerts) = (0, 0);
    for (file, windows) in windows.as_object().unwrap() {
        let second = |text: &Value| time::parse(text.as_str().unwrap()).unwrap();
        let windows = Vec::from_iter(
            windows.as_array().unwrap().iter().map(|it| second(&it[0])..=second(&it[1])),
        );
        let mut test = epochring(&["alert", "test", "--anomaly"]);
        let lines =
            run(test.arg(data(&format!("metrics/{file}"))).arg("--json"), b"").await.lines();
        let times = Vec::from_iter(
            lines.iter().map(|line| second(&line.parse::<Value>().unwrap()["time"])),
        );
        flagged +=
            windows.iter().filter(|window| times.iter().any(|time| window.contains(time))).count();
        false_alerts +=
            times.iter().filter(|time| !windows.iter().any(|window| window.contains(time))).count();
    }
    println!("{flagged} windows flagged, with {false_alerts} false alerts");
    assert!(flagged >= 6 && false_alerts <= 3);
}
