//! The HTTP read API.

use epochring_runtime::clock;
use reqwest::{Method, Response};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::support::*;

async fn get(cluster: &Cluster, path: &str) -> Response {
    http().get(format!("{}{path}", cluster.console())).send().await.unwrap()
}

async fn lines(cluster: &Cluster, path: &str) -> Vec<String> {
    let response = get(cluster, path).await.error_for_status().unwrap();
    response.text().await.unwrap().lines().map(String::from).collect()
}

struct Stream {
    response: Response,
    held: Vec<u8>,
}

impl Stream {
    fn of(response: Response) -> Self {
        Self { response: response.error_for_status().unwrap(), held: Vec::new() }
    }

    async fn line(&mut self) -> String {
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.held) {
                return String::from_utf8(self.held.drain(..=end).collect())
                    .unwrap()
                    .trim_end()
                    .into();
            }
            self.held.extend(self.response.chunk().await.unwrap().expect("more lines"));
        }
    }

    /// The next second that has a batch, in either framing.
    async fn second(&mut self) -> Value {
        loop {
            let second = self.line().await.trim_start_matches("data: ").parse::<Value>();
            if let Some(second) = second.ok().filter(|second| second["batches"] != json!([])) {
                return second;
            }
        }
    }
}

#[tokio::test]
async fn an_epoch_and_a_range_read_as_they_do_on_the_command_line() {
    let cluster = Cluster::single().await;
    cluster.add_substream("n", ".n + 1", &[]).await;
    let exact = format!(r#"{{"z":18446744073709551615,"epoch":{PAST},"type":"a b&c","n":"<b>"}}"#);
    cluster
        .relocator
        .store(&[vec![exact.clone()], generated(300), one_to_a_chunk(1..1500)].concat())
        .await;
    for (query, flags) in [
        ("", &[][..]),
        (
            "?substream=n&type=view&type=buy&from=5m",
            &["--substream=n", "--type=view", "--type=buy", "--from=5m"],
        ),
        ("?format=batches&until=2024-01-01", &["--batches", "--until=2024-01-01"]),
    ] {
        let printed = cluster.run(&[&["read"], flags].concat()).await.lines();
        assert!(
            printed.len() >= 200 && lines(&cluster, &format!("/v1/range{query}")).await == printed
        );
    }
    let epoch = lines(&cluster, &format!("/v1/epochs/{PAST}?type=a+b%26c")).await.concat();
    assert!(
        epoch.contains(&format!(r#""items":[{exact}]"#)) && epoch.contains(r#""complete":true"#)
    );
    let failed = lines(&cluster, &format!("/v1/epochs/{PAST}?substream=n")).await.concat();
    let batch = &failed.parse::<Value>().unwrap()["batches"][0];
    assert_eq!(
        (&batch["version"], &batch["errors"], &batch["items"]),
        (&json!(1), &json!(1), &json!([]))
    );
    for (path, complete) in
        [(format!("{}", clock::second() + 3600), false), ("now?wait=60s".into(), true)]
    {
        let epoch: Value = get(&cluster, &format!("/v1/epochs/{path}")).await.json().await.unwrap();
        assert_eq!(epoch["complete"], complete);
    }
}

#[tokio::test]
async fn a_gap_is_a_status_a_broken_body_or_a_line_and_never_silence() {
    let cluster = Cluster::single().await;
    cluster.put_chunk(PAST, 0, chunk_of(PAST, &json!({ "n": 0 }))).await;
    assert_eq!(cluster.put(0, "epochs", &format!("{}-1", PAST + 1), "manual::0").await, 204);
    cluster.put_chunk(PAST + 2, 0, chunk_of(PAST + 2, &json!({ "n": 2 }))).await;

    assert_eq!(get(&cluster, &format!("/v1/range?from={}", PAST + 1)).await.status(), 502);
    let whole =
        async { http().get(format!("{}/v1/range", cluster.console())).send().await?.text().await };
    assert!(whole.await.is_err());
    let mut old =
        TcpStream::connect(cluster.console().trim_start_matches("http://")).await.unwrap();
    old.write_all(b"GET /v1/range HTTP/1.0\r\n\r\n").await.unwrap();
    let mut answer = String::new();
    within_timeout(old.read_to_string(&mut answer)).await.unwrap();
    assert!(answer.contains("{\"n\":0}\nerror: cannot read"), "{answer}");
    let batches = lines(&cluster, "/v1/range?format=batches").await;
    let gap = &batches[1].parse::<Value>().unwrap()["gap"];
    assert_eq!(
        (batches.len(), &gap["from"], &gap["until"]),
        (3, &json!(PAST + 1), &json!(PAST + 2))
    );
    assert!(lines(&cluster, &format!("/v1/epochs/{}", PAST + 1)).await[0].contains("it was lost"));
}

#[tokio::test]
async fn a_stream_resumes_from_a_value_a_name_or_an_event_id() {
    let mut cluster = Cluster::single().await;
    cluster.add_substream("n", ".n", &[]).await;
    let mut stream = Stream::of(get(&cluster, "/v1/stream?substream=n&from=1m").await);
    cluster.relocator.store(&one_to_a_chunk(1..2)).await;
    let first = stream.second().await;
    assert_eq!(first["batches"][0]["items"], json!([1]));
    let (cursor, url) =
        (first["cursor"].as_str().unwrap(), format!("{}/v1/cursors/web", cluster.console()));
    assert_eq!(
        http().put(url).json(&json!({ "cursor": cursor })).send().await.unwrap().status(),
        204
    );
    cluster.relocator.store(&one_to_a_chunk(2..3)).await;
    stream.second().await;
    cluster.stop().await;
    assert_eq!(stream.second().await["status"], 503);

    cluster.resume().await;
    for place in [format!("cursor={cursor}"), "cursor_name=web".into()] {
        let mut stream =
            Stream::of(get(&cluster, &format!("/v1/stream?substream=n&{place}")).await);
        assert_eq!(stream.second().await["batches"][0]["items"], json!([2]));
    }
    let request = http().get(format!("{}/v1/stream?from=0", cluster.console()));
    let request = request.header("accept", "text/event-stream").header("last-event-id", cursor);
    let mut events = Stream::of(request.send().await.unwrap());
    assert_eq!(events.second().await["batches"][0]["items"][0]["n"], 2);
    assert!(events.line().await.starts_with("id: ") && events.line().await.is_empty());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_large_second_is_never_held_whole() {
    let cluster = Cluster::single().await;
    cluster.add_substream("large", r#""x" * 2000000"#, &[]).await;
    let events = Vec::from_iter((0..100).map(|n| format!(r#"{{"epoch":{PAST},"subtype":"{n}"}}"#)));
    assert_eq!(cluster.relocator.post("ack=stored", events.join("\n")).await.0, 200);
    let mut epoch =
        get(&cluster, &format!("/v1/epochs/{PAST}?substream=large&fallback=wait")).await;
    let (mut bytes, mut peak) = (0, 0);
    while let Some(part) = epoch.chunk().await.unwrap() {
        (bytes, peak) = (bytes + part.len(), peak.max(resident_bytes(cluster.pids("console")[0])));
    }
    assert!(bytes > 200_000_000 && peak < 100_000_000, "it held {peak} of {bytes} bytes");
}

#[tokio::test]
async fn a_mistake_is_named_and_every_described_route_is_served() {
    let cluster = Cluster::start_with(&["--nodes=1"], &[("EPOCHRING_CONSOLE_READS", "1")]).await;
    for (path, status, said) in [
        ("/v1/range?typ=a", 400, "no parameter \"typ\""),
        ("/v1/range?from=soon", 400, "`from`"),
        ("/v1/range?from=2&until=1", 400, "after `until`"),
        ("/v1/range?substream=a&substream=b", 400, "twice"),
        ("/v1/range?substream=nope", 404, "no substream"),
        ("/v1/epochs/1?wait=1h", 400, "at most"),
        ("/v1/stream?substream=nope", 404, "no substream"),
        ("/v1/stream?cursor=abc", 400, "no cursor's value"),
        ("/v1/stream?from=now&cursor_name=a", 400, "only one"),
        ("/v1/stream?cursor_name=a", 404, "no cursor"),
        ("/v1/cursors/a:b", 400, "a name is"),
        ("/v2", 404, "no such route"),
    ] {
        let response = get(&cluster, path).await;
        assert_eq!(response.status(), status, "{path}");
        let body: Value = response.json().await.unwrap();
        assert!(body["error"].as_str().unwrap().contains(said), "{body}");
    }
    let stream = get(&cluster, "/v1/stream").await;
    assert_eq!(get(&cluster, "/v1/range").await.headers()["retry-after"], "1");
    drop(stream);

    cluster.order("graph add watched").await;
    let (mut path, mut operations) = (String::new(), 0);
    for line in lines(&cluster, "/openapi.yaml").await {
        if let Some(its) = line.strip_prefix("  /").and_then(|it| it.strip_suffix(':')) {
            path = its.replace("{epoch}", "1").replace("{name}", "c");
        } else if let Some(method @ ("get:" | "put:" | "delete:")) = line.strip_prefix("    ") {
            cluster.client().set_cursor("c", epochring_consumer_lib::Cursor::now()).await.unwrap();
            let method: Method = method.trim_end_matches(':').to_uppercase().parse().unwrap();
            let answer = eventually("the last read is closed", async || {
                let request =
                    http().request(method.clone(), format!("{}/{path}", cluster.console()));
                let body = match path.split('/').nth(1) {
                    Some("graphs") => json!({"by": ["status"]}),
                    Some("alerts") => json!({"graph": "watched", "condition": {"above": 1}}),
                    _ => json!({"from": "5m"}),
                };
                let status = request.json(&body).send().await.unwrap().status();
                (status != 503).then_some(status)
            });
            assert!(answer.await.is_success(), "{method} {path}");
            operations += 1;
        }
    }
    assert_eq!(operations, 19);
}

#[tokio::test]
#[ignore = "needs Python"]
async fn the_python_consumer_has_each_result_once_though_it_and_the_console_are_killed() {
    let cluster = Cluster::start(&["--nodes=1"]).await;
    cluster.add_substream("n", ".n", &[]).await;
    let (db, from) = (cluster.write("n.db", ""), PAST.to_string());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/console/examples/consumer.py");
    let start = || {
        Running::start(Command::new("python3").args([script, &cluster.console(), "n", &db, &from]))
    };
    let query = "import sqlite3, sys; db = sqlite3.connect(sys.argv[1], timeout=60)\n\
                 for row in db.execute('SELECT item FROM results'): print(row[0])";
    let stored = async || {
        let printed = run(Command::new("python3").args(["-c", query, &db]), b"").await.stdout;
        sorted(printed.lines().map(|n| n.parse::<u64>().unwrap()))
    };
    let mut consumer = start();
    for end in [50, 100, 150, 200] {
        cluster.relocator.store(&one_to_a_chunk(end - 50..end)).await;
        if end % 100 == 0 {
            cluster.kill(&cluster.pids("console")).await;
        } else {
            consumer.end(Signal::KILL).await;
            consumer = start();
        }
        let all = eventually("it has them", async || {
            Some(stored().await).filter(|all| all.last() == Some(&(end - 1)))
        });
        assert_eq!(all.await, Vec::from_iter(0..end));
    }
}
