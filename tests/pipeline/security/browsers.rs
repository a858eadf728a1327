//! A page in the user's browser can do nothing to a cluster on loopback.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn a_request_from_another_site_or_to_a_rebound_name_is_refused() {
    let cluster = Cluster::start(&["--nodes=1", "--allow-host=proxy.example"]).await;
    for process in cluster.processes("") {
        let url = process["url"].as_str().unwrap();
        for (headers, expected) in [
            (&[("origin", "http://site.example")][..], 403),
            (&[("origin", "null")], 403),
            (&[("origin", "http://127.0.0.1:1")], 403),
            (&[("sec-fetch-site", "cross-site")], 403),
            (&[("sec-fetch-site", "same-site"), ("origin", url)], 403),
            (&[("host", "site.example:80"), ("sec-fetch-site", "same-origin")], 403),
            (&[("host", "localhost.site.example")], 403),
            (&[("origin", url)], 200),
            (&[("sec-fetch-site", "none")], 200),
            (&[("host", "LocalHost:1")], 200),
            (&[("host", "[::1]:1")], 200),
            (&[("host", "proxy.example")], 200),
            (&[("origin", "https://proxy.example")], 200),
        ] {
            let request = http().get(format!("{url}/v1/status"));
            let request = headers.iter().fold(request, |it, &(name, value)| it.header(name, value));
            assert_eq!(request.send().await.unwrap().status(), expected, "{url} {headers:?}");
        }
    }
    let form = http().post(format!("{}/v1/events?ack=stored", cluster.relocator.http)).body("{}");
    assert_eq!(form.header("origin", "http://site.example").send().await.unwrap().status(), 403);
    assert_eq!(cluster.relocator.status().await.books.received, 0);
}

#[tokio::test]
async fn a_stored_page_comes_back_inert() {
    let cluster = Cluster::single().await;
    let url = cluster.object_url(0, "b", "k");
    let put = http().put(&url).header("content-type", "text/html").body("<script>1</script>");
    assert_eq!(put.send().await.unwrap().status(), 204);
    let got = http().get(&url).send().await.unwrap();
    let header = |name: &str| got.headers()[name].to_str().unwrap();
    assert!(header("content-security-policy").starts_with("sandbox; default-src 'none'"));
    assert_eq!(
        [header("content-type"), header("x-content-type-options")],
        ["text/html", "nosniff"]
    );
}

#[tokio::test]
async fn a_post_to_the_tcp_port_stores_nothing() {
    let cluster = Cluster::single().await;
    for parts in [
        &["POST / HTTP/1.1\r\nHost: x\r\n\r\n{\"n\":1}\n"][..],
        &["PO", "ST /x HT", "TP/1.1\r\n\r\n{\"n\":2}\n"],
        &["{\"n\":4}\n"],
    ] {
        let mut stream = TcpStream::connect(&cluster.relocator.udp).await.unwrap();
        stream.set_nodelay(true).unwrap();
        // It may be cut off at any point.
        for part in parts {
            _ = stream.write_all(part.as_bytes()).await;
            tokio::task::yield_now().await;
        }
        _ = stream.shutdown().await;
        _ = within_timeout(stream.read(&mut [0])).await;
    }
    assert_eq!(cluster.relocator.settled(1).await.received, 1);
    assert_eq!(cluster.order("read").await, [r#"{"n":4}"#]);
}
