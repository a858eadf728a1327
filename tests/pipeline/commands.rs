//! The command line, as a user meets it.

use std::net::{TcpListener, UdpSocket};

use rustix::process::Signal;
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::support::*;

#[track_caller]
fn assert_one_line(finished: &Finished, advice: &str) {
    let complaint = finished.complaint();
    assert!(complaint.contains(advice) && !complaint.contains('\n'), "{complaint}");
}

#[tokio::test]
async fn the_demo_has_marked_traffic_and_its_suggestions_work() {
    let cluster = Cluster::start(&["--demo"]).await;
    let welcome = eventually("it has printed its welcome", async || {
        Some(cluster.log()).filter(|log| log.contains(" status "))
    })
    .await;
    assert!(welcome.contains(&cluster.relocator.udp) && welcome.contains(&cluster.urls));
    let suggestions: Vec<_> = welcome.lines().filter(|line| line.contains("--cluster")).collect();
    assert_eq!(suggestions.len(), 3);
    let shell = |line: &str| {
        let mut command = tokio::process::Command::new("sh");
        command.args(["-c", &format!("exec {line}")]);
        command
    };
    let mut tail = Running::start(&mut shell(suggestions[0]));
    assert!(tail.line().await.contains(r#""generated":true"#));
    tail.close_stdout();
    assert!(tail.wait().await.success(), "a closed pipe ends it quietly");
    for suggestion in &suggestions[1..] {
        run(&mut shell(suggestion), b"").await.lines();
    }
    let listed = cluster.run(&["substream", "list"]).await.lines();
    assert_eq!(
        Vec::from_iter(listed.iter().map(|row| row.split(' ').next().unwrap())),
        ["NAME", "errors", "graph.latency", "graph.requests", "slow", "statuses"]
    );
    assert!(
        cluster.run(&["read", "--substream=statuses"]).await.stdout.contains(r#""counts":{"200":"#)
    );
}

#[tokio::test]
async fn up_restarts_what_dies_and_leaves_nothing_behind_when_it_is_killed() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.kill(&cluster.pids("")).await;
    let pids =
        eventually("all are back", async || Some(cluster.pids("")).filter(|pids| pids.len() == 8))
            .await;
    cluster.relocator.store(&["{}"]).await;
    assert_eq!(cluster.run(&["read"]).await.lines(), ["{}"]);

    for process in cluster.processes("") {
        let url = process["url"].as_str().unwrap();
        let metrics = crate::support::metrics(url).await;
        assert!(metrics.starts_with("# HELP epochring_"), "{metrics}");
    }
    cluster.up.end(Signal::KILL).await;
    eventually("all have ended", async || (!pids.iter().any(|&pid| is_alive(pid))).then_some(()))
        .await;
}

#[tokio::test]
async fn send_over_udp_writes_the_type_into_each_event_and_names_each_bad_line() {
    let cluster = Cluster::single().await;
    let input = format!(
        "{{\"type\":\"own\",\"n\":1}}\r\noops\n{{\"big\":\"{}\"}}\n{{\n \"n\": 2\n}}",
        "x".repeat(70_000)
    );
    let to = format!("--to=udp://{}", cluster.relocator.udp);
    let sent = run(&mut cluster.command(&["send", "--type=set", &to]), input.as_bytes()).await;
    let complaints: Vec<_> = sent.complaint().lines().collect();
    assert_eq!(complaints[0], "standard input, line 2: not in a known format");
    assert!(
        complaints[1].starts_with("standard input, line 3: 70023 bytes do not fit"),
        "{sent:?}"
    );
    assert!(complaints[2].contains("sent 2 events") && complaints[2].ends_with("skipped 2"));
    let mut tail = Running::start(&mut cluster.command(&["tail", "--from=0"]));
    tail.line().await;
    tail.line().await;
    tail.close_stdout();
    assert!(tail.wait().await.success(), "it notices a closed pipe with nothing to write");
    assert_eq!(
        cluster.run(&["read", "--from=1h"]).await.lines(),
        [r#"{"type":"set","n":1}"#, r#"{"n":2,"type":"set"}"#]
    );
}

#[tokio::test]
async fn send_finds_a_relocator_files_under_its_type_and_keeps_up_with_a_pipe() {
    let cluster = Cluster::single().await;
    let input = format!("{{\"type\":\"own\"}}\noops\n{{\"big\":\"{}\"}}", "x".repeat(70_000));
    let sent =
        run(&mut cluster.command(&["send", "--type=set", "--ack=stored"]), &gzip(input.as_bytes()))
            .await;
    assert!(
        sent.complaint().starts_with("standard input, line 2:")
            && sent.complaint().ends_with("skipped 1")
    );
    let stored = cluster.events("set").await;
    assert_eq!((stored.len(), &stored[0]["type"]), (2, &"own".into()));

    let mut sending = cluster
        .command(&["send"])
        .stdin(std::process::Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    tokio::io::AsyncWriteExt::write_all(sending.stdin.as_mut().unwrap(), b"{}").await.unwrap();
    assert_eq!(cluster.relocator.settled(3).await.stored, 3, "the pipe is still open");
}

#[tokio::test]
async fn a_folder_or_port_in_use_gets_one_line() {
    let mut cluster = Cluster::single().await;
    let (data, spare) = (cluster.dir.path().join("data"), cluster.dir.path().join("spare"));
    let start = async |arguments: &[&str], dir: &std::path::Path| {
        run(epochring(arguments).arg("--dir").arg(dir), b"").await
    };
    assert_one_line(&start(&["up", "--free-ports"], &data).await, "is in use by another epochring");
    assert_one_line(
        &start(&["node", "--listen=127.0.0.1:0"], &data.join("node-1")).await,
        "is in use",
    );

    let (tcp, udp) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let (tcp_address, udp_address) =
        (tcp.local_addr().unwrap().to_string(), udp.local_addr().unwrap().to_string());
    assert_one_line(
        &start(&["node", "--listen", &tcp_address], &spare).await,
        "move away with --listen",
    );
    let relocator =
        ["relocator", "--udp", &udp_address, "--http=127.0.0.1:0", "--cluster", &cluster.urls];
    assert_one_line(&start(&relocator, &spare).await, "move away with --udp");

    cluster.stop().await;
    assert_one_line(&start(&["up", "--free-ports", "--nodes=2"], &data).await, "holds a ring of 1");
    let renamed = ["node", "--listen=127.0.0.1:0", "--name=other"];
    assert_one_line(&start(&renamed, &data.join("node-1")).await, "belongs to node-1");
}

#[tokio::test]
async fn a_cluster_that_is_not_running_gets_one_line() {
    // Bound and not listening, so that nothing else can be there.
    let reserved = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    reserved.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    let url = format!("http://{}", reserved.local_addr().unwrap().as_socket().unwrap());
    for command in [
        "read",
        "tail",
        "send",
        "import - --type t",
        "cluster status",
        "cluster balance",
        "substream list",
        "substream add s --jq .",
    ] {
        let arguments: Vec<_> = command.split(' ').chain(["--cluster", &url]).collect();
        assert_one_line(
            &run(&mut epochring(&arguments), b"{}").await,
            "start one with `epochring up`",
        );
    }

    let refused = run(
        &mut epochring(&["substream", "add", "s", "--cluster", &url, "--jq", ".a | nope"]),
        b"",
    )
    .await;
    assert!(
        refused.complaint().ends_with("column 6: nope/0 is not defined\n  .a | nope\n       ^"),
        "{refused:?}"
    );
}

#[tokio::test]
async fn a_settings_file_yields_to_flags_and_names_what_it_does_not_know() {
    let cluster = Cluster::single().await;
    let path = cluster.dir.path().join("relocator.toml");
    std::fs::write(&path, "dc = \"file\"\ntype = \"file\"\ndepth_limit = 1\n").unwrap();
    let flags = ["--config", path.to_str().unwrap(), "--type=flag"];
    let (_process, relocator) =
        Relocator::start(&cluster.dir.path().join("own"), &cluster.urls, &flags).await;
    assert_eq!(
        relocator.store(&["{}", r#"{"a":[]}"#]).await.rejected.to_string(),
        "1 (1 too_deep)"
    );
    assert_eq!(cluster.run(&["read", "--dc=file", "--type=flag"]).await.lines(), ["{}"]);

    std::fs::write(&path, "colour = 1\n").unwrap();
    assert_one_line(
        &cluster.run(&["relocator", flags[0], flags[1]]).await,
        "`colour` is no setting of relocator",
    );
}

#[tokio::test]
async fn bench_accounts_for_every_event() {
    let dir = tempfile::tempdir().unwrap();
    let arguments =
        ["bench", "-", "--rate=100", "--seconds=1", "--per-datagram=4", "--jq=.n", "--json"];
    let mut command = epochring(&arguments);
    command.current_dir(&dir).env("EPOCHRING_COMPANION_TIME_LIMIT", "60s");
    let report = run(&mut command, generated(7).join("\n").as_bytes()).await.json();
    let counts = ["sent", "stored", "consumed", "dropped", "missing", "doubled", "results_missing"];
    assert_eq!(counts.map(|name| report[name].as_u64().unwrap()), [100, 100, 100, 0, 0, 0, 0]);
    assert_eq!(
        report["substreams"],
        json!({"bench-1": {"values": 100, "errors": 0, "missing": 0}})
    );
    assert!(report["freshness_seconds"]["p99"].as_f64().unwrap() > 0.0);
    if cfg!(target_os = "linux") {
        let roles = report["cpu_microseconds_by_role"].as_object().unwrap().keys();
        assert_eq!(
            Vec::from_iter(roles),
            ["companion", "console", "node", "relocator", "up", "worker"]
        );
    }
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);

    let mut alone = epochring(&["bench", "-", "--rate=100", "--seconds=1", "--json"]);
    assert_eq!(run(alone.current_dir(&dir), b"{}").await.json()["consumed"], 100);
}

#[tokio::test]
async fn without_the_query_program_all_that_needs_it_says_how_to_get_it() {
    const ADVICE: &str = "cargo build --release -p epochring-query";
    let cluster = Cluster::single().await;
    for words in [["sql", "SELECT 1"], ["archive", "--to=somewhere"]] {
        assert!(cluster.run(&words).await.complaint().contains(ADVICE));
    }
    let request = http().post(format!("{}/v1/sql", cluster.console())).body("SELECT 1");
    let answer = request.send().await.unwrap();
    assert_eq!(answer.status(), 501);
    assert!(answer.text().await.unwrap().contains(ADVICE));
}
