//! Bounds on connections, heads, bodies and slow clients.

use std::net::UdpSocket;
use std::time::Duration;

use epochring_protocol::version;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::support::*;

async fn connect(address: &str) -> TcpStream {
    TcpStream::connect(address.trim_start_matches("http://")).await.unwrap()
}

/// What comes until the server hangs up, which it must.
async fn answer_to(address: &str, request: &[u8]) -> String {
    let (mut stream, mut answer) = (connect(address).await, Vec::new());
    // A server that has had enough resets the connection.
    _ = stream.write_all(request).await;
    _ = within_timeout(stream.read_to_end(&mut answer)).await;
    String::from_utf8_lossy(&answer).into_owned()
}

#[tokio::test]
async fn every_port_hangs_up_on_a_client_that_stalls_and_refuses_a_huge_head() {
    let cluster = Cluster::start(&["--nodes=1", "--client-timeout=2s"]).await;
    let huge = format!("GET /ping HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(140 << 10));
    let posts = [
        ("node", "/v1/batch/put"),
        ("companion", "/v1/companion/job"),
        ("relocator", "/v1/events"),
        ("console", "/page/search"),
    ];
    let http = futures_util::future::join_all(posts.map(async |(role, path)| {
        let url = cluster.url_of(role);
        let protocol = version::of(path).unwrap_or(1);
        let head = |bytes: u64| {
            format!("POST {path} HTTP/1.1\r\nX-Epochring-Protocol: {protocol}\r\nContent-Type: application/json\r\nContent-Length: {bytes}\r\n\r\n{{")
        };
        assert_eq!(answer_to(&url, b"GET /ping HT").await, "", "{role}");
        assert!(answer_to(&url, head(9).as_bytes()).await.starts_with("HTTP/1.1 408"), "{role}");
        assert!(answer_to(&url, huge.as_bytes()).await.starts_with("HTTP/1.1 431"), "{role}");
        let large = http().post(format!("{url}{path}")).header("content-type", "application/json");
        let large = large.header(version::HEADER, protocol);
        let refused = large.body(vec![b' '; 65 << 20]).send().await;
        assert!(refused.map_or(true, |it| it.status() == 413), "{role}");
    }));
    let pb = cluster.processes("node")[0]["pb"].clone();
    let (_, half_a_frame, half_an_event) = tokio::join!(
        http,
        answer_to(pb.as_str().unwrap(), &[0, 0, 0, 9, 1]),
        answer_to(&cluster.relocator.udp, br#"{"n":"#),
    );
    assert_eq!([half_a_frame, half_an_event], ["", ""]);
    assert_eq!(cluster.relocator.settled(1).await.rejected.to_string(), "1 (1 truncated)");
}

#[tokio::test]
async fn a_client_that_drips_or_takes_nothing_loses_its_place_to_the_next() {
    let node = Node::started("a", &["--connection-limit=1", "--client-timeout=1s"]).await;
    let value = vec![b'v'; 8 << 20];
    assert_eq!(node.put("k", value.clone()).await, 204);
    let url = node
        .request(reqwest::Method::GET, "")
        .build()
        .unwrap()
        .url()
        .origin()
        .ascii_serialization();

    let mut deaf = connect(&url).await;
    let many = "GET /buckets/b/keys/k HTTP/1.1\r\n\r\n".repeat(8);
    deaf.write_all(many.as_bytes()).await.unwrap();
    assert_eq!(deaf.read_u8().await.unwrap(), b'H');
    let ping = b"GET /ping HTTP/1.1\r\nConnection: close\r\n\r\n";
    assert!(answer_to(&url, ping).await.ends_with("OK"));
    let mut taken = Vec::new();
    _ = deaf.read_to_end(&mut taken).await;
    assert!(taken.len() < 8 * value.len(), "the ping waited until it had lost its place");

    let mut dripping = connect(&url).await;
    dripping.write_all(b"PUT /riak/b/d HTTP/1.1\r\nContent-Length: 99999\r\n\r\n").await.unwrap();
    within_timeout(async {
        while dripping.write_all(b"x").await.is_ok() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
    .await;
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs a second address on loopback")]
async fn only_the_allowed_networks_send_by_udp_and_tcp() {
    let cluster = Cluster::start(&["--nodes=1", "--allow=10.0.0.0/8,127.0.0.2"]).await;
    let to = cluster.relocator.udp.parse().unwrap();
    for (n, host) in [(1, "127.0.0.3:0"), (2, "127.0.0.2:0")] {
        let event = format!("{{\"n\":{n}}}\n");
        UdpSocket::bind(host).unwrap().send_to(event.as_bytes(), to).unwrap();
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(host.parse().unwrap()).unwrap();
        _ = socket.connect(to).await.unwrap().write_all(event.as_bytes()).await;
    }
    let books = cluster.relocator.settled(3).await;
    assert_eq!(books.rejected.to_string(), "1 (1 sender_not_allowed)");
    assert_eq!(numbers(&cluster.order("read").await), [2, 2]);
}
