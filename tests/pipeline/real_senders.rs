//! The programs that people really send with, and a real TLS server to import from.

use std::fs;

use serde_json::{Value, json};
use tokio::process::Command;

use crate::support::*;

async fn call(program: &str, arguments: &[&str]) -> Finished {
    run(Command::new(program).args(arguments).env("TZ", "UTC"), b"").await
}

/// The named fields of each stored event, in order of their text.
async fn stored(cluster: &Cluster, events: u64, fields: &[&str]) -> Vec<String> {
    assert_eq!(cluster.relocator.settled(events).await.stored, events);
    let pick = |event: &Value| {
        Value::from_iter(fields.iter().map(|field| event[field].clone())).to_string()
    };
    sorted(cluster.events("event").await.iter().map(pick))
}

#[tokio::test]
#[ignore = "needs util-linux's logger"]
async fn logger_in_both_rfcs_by_udp_and_in_both_framings() {
    let cluster = Cluster::single().await;
    let (host, port) = cluster.relocator.udp.split_once(':').unwrap();
    let mut expected = Vec::new();
    for rfc in ["--rfc3164", "--rfc5424"] {
        for transport in [&["--udp"][..], &["--tcp"], &["--tcp", "--octet-count"]] {
            let message = format!("grüß: {rfc} {}", transport.concat());
            let flags = ["-n", host, "-P", port, "-p", "local3.err", "-t", "shop", "--id=7", rfc];
            call("logger", &[&flags, transport, &["--", &message]].concat()).await.lines();
            expected.push(json!(["local3", "err", "shop", 7, message]).to_string());
        }
    }
    assert_eq!(
        stored(&cluster, 6, &["facility", "severity", "app", "pid", "message"]).await,
        sorted(expected)
    );
    let events = cluster.events("event").await;
    assert!(events.iter().all(|event| event["host"].is_string() && event["time"].is_string()));
    assert_eq!(events.iter().filter(|event| event["data"]["timeQuality"].is_object()).count(), 3);
}

#[tokio::test]
#[ignore = "needs rsyslog"]
async fn rsyslog_forwarding_by_udp_and_by_tcp() {
    let cluster = Cluster::single().await;
    let (host, port) = cluster.relocator.udp.split_once(':').unwrap();
    let dir = cluster.dir.path().to_str().unwrap();
    let ways = [
        r#"protocol="udp""#,
        r#"protocol="tcp""#,
        r#"protocol="tcp" TCP_Framing="octet-counted" template="RSYSLOG_SyslogProtocol23Format""#,
        r#"protocol="tcp" template="RSYSLOG_ForwardFormat""#,
    ];
    let actions = ways
        .map(|way| format!("action(type=\"omfwd\" target=\"{host}\" port=\"{port}\" {way})\n"))
        .concat();
    let inputs = format!(
        "global(workDirectory=\"{dir}\")\nmodule(load=\"imfile\")\n\
         input(type=\"imfile\" file=\"{dir}/lines\" tag=\"shop:\" ruleset=\"out\")\n\
         module(load=\"imuxsock\" SysSock.Use=\"off\")\n\
         input(type=\"imuxsock\" socket=\"{dir}/log\" ruleset=\"out\")\n"
    );
    fs::write(
        format!("{dir}/rsyslog.conf"),
        format!("{inputs}ruleset(name=\"out\") {{\n{actions}}}\n"),
    )
    .unwrap();
    fs::write(format!("{dir}/lines"), "paid in full\n{\"n\":1}\n").unwrap();
    let _rsyslog = Running::start(Command::new("rsyslogd").args([
        "-n",
        "-iNONE",
        "-f",
        &format!("{dir}/rsyslog.conf"),
    ]));
    let (local, socket) =
        (std::os::unix::net::UnixDatagram::unbound().unwrap(), format!("{dir}/log"));
    eventually("rsyslog listens", async || local.send_to(b"<14>shop: local", &socket).ok()).await;
    let expected =
        [r#"["shop","local",null]"#, r#"["shop","paid in full",null]"#, r#"["shop",null,1]"#];
    let expected = expected.map(|event| [event; 4]).concat();
    assert_eq!(stored(&cluster, 12, &["app", "message", "n"]).await, expected);
}

#[tokio::test]
#[ignore = "needs Python"]
async fn pythons_syslog_handler_by_udp_and_by_tcp() {
    const PROGRAM: &str = r#"
import logging, logging.handlers, socket, sys
host, port = sys.argv[1].split(":")
for kind in socket.SOCK_DGRAM, socket.SOCK_STREAM:
    logging.root.addHandler(logging.handlers.SysLogHandler((host, int(port)), socktype=kind))
logging.error("it failed\nTraceback (most recent call last):\n  é")
logging.warning('{"n": 1}')
"#;
    let cluster = Cluster::single().await;
    call("python3", &["-c", PROGRAM, &cluster.relocator.udp]).await.lines();
    let expected = [
        r#"["err","it failed\nTraceback (most recent call last):\n  é",null]"#,
        r#"["warning",null,1]"#,
    ];
    assert_eq!(
        stored(&cluster, 4, &["severity", "message", "n"]).await,
        expected.map(|event| [event; 2]).concat()
    );
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_with_plain_compressed_chunked_and_oversized_bodies() {
    let cluster = Cluster::single().await;
    let (url, path) = (
        format!("{}/v1/events?ack=stored", cluster.relocator.http),
        cluster.dir.path().join("body"),
    );
    let curl = async |body: &[u8], header: &str| {
        fs::write(&path, body).unwrap();
        let flags =
            ["-sS", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}", "-H", header];
        call(
            "curl",
            &[&flags[..], &["--data-binary", &format!("@{}", path.display()), &url]].concat(),
        )
        .await
        .lines()
        .concat()
    };
    assert_eq!(curl(br#"{"n":1}"#, "Idempotency-Key: a").await, "200");
    assert_eq!(curl(br#"{"n":1}"#, "Idempotency-Key: a").await, "200");
    assert_eq!(curl(&gzip(br#"[{"n":2}]"#), "Content-Encoding: gzip").await, "200");
    assert_eq!(curl(b"{\"n\":3}\n", "Transfer-Encoding: chunked").await, "200");
    assert_eq!(curl(b"{}", "Content-Encoding: br").await, "415");
    assert_eq!(curl(&vec![b' '; 65 << 20], "Accept: */*").await, "413");
    assert_eq!(stored(&cluster, 3, &["n"]).await, ["[1]", "[2]", "[3]"]);
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn import_over_https_trusts_only_the_certificates_that_it_is_given() {
    let (dir, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    let openssl = |arguments: &str| {
        let mut command = Command::new("openssl");
        command.args(arguments.split(' ')).current_dir(&dir);
        command
    };
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test \
                   -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    run(&mut openssl(request), b"").await.lines();
    fs::write(dir.path().join("t.csv"), "n\n1\n").unwrap();
    let address = port.url().replace("http://", "");
    let mut server = Running::start(&mut openssl(&format!(
        "s_server -WWW -key key -cert cert -accept {address}"
    )));
    while !server.line().await.starts_with("ACCEPT") {}

    let mut import = epochring(&["import", &format!("https://{address}/t.csv"), "--dry-run"]);
    assert!(run(&mut import, b"").await.complaint().contains("certificate"));
    assert_eq!(
        run(import.env("SSL_CERT_FILE", dir.path().join("cert")), b"").await.lines(),
        [r#"{"n":1}"#]
    );
}
