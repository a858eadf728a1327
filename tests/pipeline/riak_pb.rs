//! Riak's protocol buffers API, byte by byte. `tests/riak-clients` has the real clients.

use tokio::io::AsyncWriteExt;

use crate::support::*;

fn number(field: u8, value: u8) -> Vec<u8> {
    vec![field << 3, value]
}

#[tokio::test]
async fn it_shares_its_values_with_http_and_a_bad_request_leaves_the_connection_open() {
    let cluster = Cluster::single().await;
    let mut link = Link::to(&cluster).await;
    let pair = [field(1, "Colour"), field(2, "red")].concat();
    let content = [field(1, "hello"), field(2, "text/plain"), field(9, &pair)].concat();
    let (named, put) = ([field(1, "b"), field(2, "a+b")].concat(), field(4, content));
    assert_eq!(link.ask(11, &[named.clone(), put.clone()]).await, (12, vec![]));
    let over_http = http().get(cluster.object_url(0, "b", "a%2Bb")).send().await.unwrap();
    assert_eq!(over_http.headers()["x-riak-meta-colour"], "red");
    assert_eq!(over_http.text().await.unwrap(), "hello");
    let (code, got) = link.ask(9, std::slice::from_ref(&named)).await;
    assert!(code == 10 && got.windows(pair.len()).any(|window| window == pair));

    let line_break = field(4, [field(1, ""), field(2, "a/b\nx-riak-meta-a:b")].concat());
    for (code, fields, words) in [
        (199, vec![], "Unknown message code: 199"),
        (9, vec![vec![0x0a, 0x7f]], "Message decoding error"),
        (9, vec![field(1, "b"), field(2, "")], "Key cannot be zero-length"),
        (9, vec![field(1, "b"), field(2, [0xff])], "Key must be UTF-8"),
        (9, vec![named.clone(), number(3, 4)], "{n_val_violation,3}"),
        (9, vec![named.clone(), number(10, 0)], "timeout"),
        (9, vec![named.clone(), field(13, "maps")], "No bucket-type named 'maps'"),
        (11, vec![named.clone(), put.clone(), number(10, 1)], "match_found"),
        (11, vec![named.clone(), put.clone(), number(9, 1), field(3, "old")], "modified"),
        (11, vec![named.clone()], "a put needs content"),
        (11, vec![named.clone(), line_break], "no line break"),
        (11, vec![field(1, "epochs"), field(2, "5-1"), put.clone()], "is not <epoch>"),
        (21, vec![field(1, "b"), field(2, number(2, 1))], "epochring has no siblings"),
        (
            25,
            vec![field(1, "b"), field(2, "a_bin"), number(3, 0), field(4, "x")],
            "secondary indexes",
        ),
    ] {
        let (answered, failure) = link.ask(code, &fields).await;
        let text = String::from_utf8_lossy(&failure);
        assert!(answered == 0 && text.contains(words), "{code}: {text}");
    }
    assert_eq!(link.ask(17, &[field(1, "b")]).await, (18, field(1, "a+b")));
    assert_eq!(link.receive().await, (18, number(2, 1)));
    for _ in 0..2 {
        assert_eq!(link.ask(13, std::slice::from_ref(&named)).await, (14, vec![]));
    }
    assert_eq!(link.ask(9, &[named]).await, (10, vec![]));

    // Whoever speaks HTTP to this port is told, and is not waited for.
    link.0.write_all(b"GET ").await.unwrap();
    assert!(String::from_utf8_lossy(&link.receive().await.1).contains("a frame is 1 to"));
    assert_eq!(Link::to(&cluster).await.ask(1, &[]).await, (2, vec![]));
}
