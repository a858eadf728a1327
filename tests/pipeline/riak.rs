//! Riak's HTTP API.

use reqwest::{Method, Response};
use serde_json::{Value, json};

use crate::support::*;

const K: &str = "/buckets/b/keys/k";

/// A request such as `PUT /path`. One with a body is plain text unless it says otherwise.
async fn send(node: &Node, line: &str, headers: &[(&str, &str)], body: &str) -> Response {
    let (method, path) = line.split_once(' ').unwrap();
    let mut request = node.request(method.parse().unwrap(), path).body(body.to_owned());
    if !body.is_empty() && headers.iter().all(|(name, _)| *name != "content-type") {
        request = request.header("content-type", "text/plain");
    }
    headers
        .iter()
        .fold(request, |request, (name, value)| request.header(*name, value.as_bytes()))
        .send()
        .await
        .unwrap()
}

/// The status and the body, as in `404 not found\n`.
async fn says(node: &Node, line: &str, headers: &[(&str, &str)], body: &str) -> String {
    let response = send(node, line, headers, body).await;
    format!("{} {}", response.status().as_u16(), response.text().await.unwrap())
}

fn header(response: &Response, name: &str) -> String {
    response.headers()[name].to_str().unwrap().to_owned()
}

async fn set_props(node: &Node, props: Value) -> String {
    let body = json!({"props": props}).to_string();
    says(node, "PUT /buckets/b/props", &[("content-type", "application/json")], &body).await
}

#[tokio::test]
async fn an_object_keeps_its_headers_under_every_spelling_until_it_is_deleted() {
    let node = Node::started("n", &[]).await;
    let stored = [
        ("content-type", "text/html; level=1; charset=utf-8"),
        ("x-riak-meta-owner", "a: b"),
        ("x-riak-index-n_int", "1, -2"),
        ("x-other", "dropped"),
    ];
    let put = send(&node, "PUT /riak/b/a+b%2Fc", &stored, "value").await;
    assert!(put.status() == 204 && !put.headers().contains_key("etag"));
    for bucket in ["/buckets/b", "/types/default/buckets/b", "/riak/b"] {
        let keys = if bucket == "/riak/b" { "" } else { "/keys" };
        for (method, body) in [("GET", "value"), ("HEAD", "")] {
            let got = send(&node, &format!("{method} {bucket}{keys}/a%20b%2fc"), &[], "").await;
            assert_eq!(header(&got, "content-type"), "text/html; charset=utf-8");
            assert_eq!(header(&got, "link"), format!("<{bucket}>; rel=\"up\""));
            assert_eq!(
                [header(&got, stored[1].0), header(&got, stored[2].0)],
                [stored[1].1, stored[2].1]
            );
            assert!(
                header(&got, "last-modified").ends_with("GMT")
                    && !got.headers().contains_key("x-other")
            );
            assert_eq!(
                (header(&got, "content-length"), got.text().await.unwrap()),
                ("5".into(), body.into())
            );
        }
    }
    assert_eq!(says(&node, "DELETE /riak/b/a+b%2Fc", &[], "").await, "204 ");
    assert_eq!(says(&node, "DELETE /riak/b/a+b%2Fc", &[], "").await, "404 not found\n");
    assert_eq!(
        header(&send(&node, "GET /riak/b/a+b%2Fc", &[], "").await, "x-riak-deleted"),
        "true"
    );

    let created = send(&node, "POST /buckets/b/keys?returnbody=true", &[], "made").await;
    let location = header(&created, "location");
    assert_eq!((created.status().as_u16(), location.len()), (201, "/buckets/b/keys/".len() + 27));
    assert_eq!(created.text().await.unwrap(), "made");
    assert_eq!(says(&node, &format!("GET {location}"), &[], "").await, "200 made");
}

#[tokio::test]
async fn conditions_ranges_and_accept_headers_hold() {
    let (node, get, put) =
        (Node::started("n", &[]).await, &format!("GET {K}"), &format!("PUT {K}"));
    assert_eq!(says(&node, put, &[("if-match", "*")], "v").await, "412 ");
    let create = |_| says(&node, put, &[("if-none-match", "*")], "0123456789");
    let racers = futures_util::future::join_all((0..6).map(create)).await;
    assert_eq!(sorted(racers), ["204 ", "412 ", "412 ", "412 ", "412 ", "412 "]);

    let got = send(&node, get, &[], "").await;
    let [etag, modified, vclock] =
        ["etag", "last-modified", "x-riak-vclock"].map(|name| header(&got, name));
    for (name, value, expected) in [
        ("if-none-match", &*etag, "304 "),
        ("if-modified-since", &modified, "304 "),
        ("if-modified-since", "Sat, 01 Jan 2000 00:00:00 GMT", "200 0123456789"),
        ("if-unmodified-since", "Sat, 01 Jan 2000 00:00:00 GMT", "412 "),
        ("if-match", "\"other\"", "412 "),
        ("range", "bytes=2-4", "206 234"),
        ("range", "bytes=-2", "206 89"),
        ("range", "bytes=8-99", "206 89"),
        ("range", "bytes=10-", "416 "),
        ("accept", "multipart/mixed, text/*;q=0.5", "200 0123456789"),
        ("accept", "text/plain;q=0, */*", "406 the value is stored in another form\n"),
    ] {
        assert_eq!(says(&node, get, &[(name, value)], "").await, expected, "{name}: {value}");
    }
    let replace = format!("{put}?returnbody=true");
    assert_eq!(
        says(&node, &replace, &[("if-match", &etag), ("content-encoding", "gzip")], "new").await,
        "200 new"
    );
    assert_eq!(says(&node, put, &[("if-match", &etag)], "v").await, "412 ");
    assert_eq!(says(&node, put, &[("x-riak-if-not-modified", &vclock)], "v").await, "409 ");
    assert_eq!(says(&node, &format!("DELETE {K}"), &[("if-match", &etag)], "").await, "412 ");
    assert!(says(&node, get, &[("accept-encoding", "identity")], "").await.starts_with("406"));
}

#[tokio::test]
async fn what_is_wrong_or_lacking_is_refused_in_so_many_words() {
    let node = Node::started("n", &[]).await;
    let too_high = "400 Specified w/dw/pw/node_confirms values invalid for bucket n value of 3\n";
    for (line, name, value, expected) in [
        ("PUT /riak/b/k?w=4", "a", "", too_high),
        ("GET /riak/b/k?pr=9", "a", "", too_high),
        ("PUT /riak/b/k?r=9&w=-1&unknown", "a", "", "204 "),
        ("PUT /riak/b/k?dw=most", "a", "", "400 dw query parameter must be an integer or one of"),
        (
            "GET /riak/b/k?notfound_ok=1",
            "a",
            "",
            "400 notfound_ok query parameter must be true or false\n",
        ),
        ("GET /riak/b/k?basic_quorum=TRUE&r=all", "a", "", "200 v"),
        ("GET /riak/b/k?timeout=x", "a", "", "400 Bad timeout value \"x\"\n"),
        ("GET /riak/b/k?timeout=0", "a", "", "503 request timed out\n"),
        (
            "PUT /riak/b/k",
            "x-riak-index-n_int",
            "z",
            "400 Could not parse field 'n_int', value 'z'.\n",
        ),
        ("PUT /riak/b/k", "x-riak-index-n", "1", "400 Unknown field type for field: 'n'.\n"),
        ("PUT /riak/b/k", "link", "</riak/b/j>; riaktag=\"t\"", "501 epochring has no links\n"),
        ("PUT /riak/b/k", "link", "</riak/b/é>; riaktag=\"t\"", "501 epochring has no links\n"),
        ("GET /types/maps/buckets/b/keys/k", "a", "", "404 Unknown bucket type: maps"),
        ("GET /buckets/b/keys/k/_,_,_", "a", "", "501 epochring has no link walking"),
        ("GET /buckets/b/index/n_int/1/5", "a", "", "501 epochring has no secondary indexes"),
        ("GET /buckets/b/index/n/1", "a", "", "400 Invalid query: "),
        (
            "GET /buckets/b/index/$key/a/b?max_results=0",
            "a",
            "",
            "400 Invalid \"max_results\". 0 is not",
        ),
        ("GET /buckets/b/index/$key/a/b?continuation=x", "a", "", "400 Invalid \"continuation\""),
        ("POST /buckets/b/counters/k", "a", "", "501 epochring has no CRDTs\n"),
        ("GET /search/query/i", "a", "", "501 epochring has no search\n"),
        ("POST /mapred", "a", "", "501 "),
        ("PATCH /riak/b/k", "a", "", "501 "),
        ("PUT /buckets/b/keys", "a", "", "405 "),
        ("PUT /buckets/b/keys/a/b", "a", "", "405 "),
        ("POST /buckets/b/props", "a", "", "405 "),
        ("PUT /buckets/b/props", "a", "", "415 "),
        (
            "PUT /buckets/b/props",
            "content-type",
            "application/json",
            "400 bucket PUT must be a JSON object",
        ),
        ("GET /nowhere", "a", "", "404 "),
    ] {
        let said = says(&node, line, &[(name, value)], "v").await;
        assert!(said.starts_with(expected), "{line}: {said}");
    }
    let refused =
        set_props(&node, json!({"n_val": 0, "w": "x", "allow_mult": true, "notfound_ok": 1})).await;
    let expected = json!({"n_val": "not_integer", "w": "not_valid_quorum", "allow_mult": "epochring has no siblings", "notfound_ok": "not_boolean"});
    assert_eq!(refused, format!("400 {expected}"));
}

#[tokio::test]
async fn quorums_count_distinct_nodes_and_properties_set_their_defaults() {
    let mut nodes = ring(4, &[]).await;
    assert_eq!(
        set_props(&nodes[0], json!({"pw": "all", "own": [1], "retention": "36h"})).await,
        "204 "
    );
    let props = &nodes[3].json("/buckets/b/props").await["props"];
    let shown = ["name", "n_val", "pw", "own", "retention"].map(|name| props[name].clone());
    assert_eq!(json!(shown), json!(["b", 3, "all", [1], "36h"]));

    let owners = nodes[0].preflist("k").await;
    nodes.sort_by_key(|node| owners.iter().position(|owner| *owner == node.name));
    nodes[3].kill().await;
    let put =
        async |node: &Node, query: &str| says(node, &format!("PUT {K}?{query}"), &[], "v").await;
    assert_eq!(put(&nodes[0], "").await, "503 PW-value unsatisfied: 2/3\n");
    assert_eq!(put(&nodes[0], "pw=2&w=3").await, "204 ");
    assert_eq!(nodes[0].get("k?pr=3").await.1, "PR-value unsatisfied: 2/3\n");
    assert_eq!(nodes[0].get("k?r=3").await.1, "v");
    let preflist = nodes[0].json(&format!("{K}/preflist")).await;
    assert_eq!(
        (&preflist["preflist"][2]["node"], &preflist["preflist"][2]["primary"]),
        (&json!(nodes[0].name), &json!(false))
    );
    assert_eq!(says(&nodes[1], "DELETE /buckets/b/props", &[], "").await, "204 ");

    nodes[0].kill().await;
    nodes[2].kill().await;
    assert_eq!(put(&nodes[1], "").await, "503 DW-value unsatisfied: 1/2\n");
    assert_eq!(put(&nodes[1], "w=1").await, "204 ");
    assert_eq!(nodes[1].get("k").await.1, "R-value unsatisfied: 1/3\n");
    assert_eq!(nodes[1].get("k?r=1").await.1, "v");
    assert_eq!(nodes[1].get("absent?r=1").await.0, 503, "a miss is not trusted unasked");

    let stats = nodes[1].json("/stats").await;
    assert_eq!((&stats["node_puts_total"], &stats["connected_nodes"]), (&json!(1), &json!([])));
    assert_eq!(stats["ring_members"], json!(["n0", "n1", "n2", "n3"]));
    assert_eq!(nodes[1].json("/").await["riak_kv_wm_index"], "/buckets");
}

#[tokio::test]
async fn listings_and_key_ranges_page_past_tombstones() {
    let (nodes, mut keys) = (ring(4, &[]).await, keys("k", 2500));
    let node = &nodes[0];
    node.fill(&keys, 0).await;
    for key in keys.drain(1020..1030) {
        node.delete(&key).await;
    }
    for line in ["PUT /riak/emptied/k", "DELETE /riak/emptied/k", "PUT /riak/c%22/k"] {
        assert_eq!(says(node, line, &[], "v").await, "204 ");
    }
    assert_eq!(node.json("/buckets?buckets=true").await, json!({"buckets": ["b", "c\""]}));
    assert_eq!(node.json("/buckets/b/keys").await, json!({}));
    assert_eq!(node.json("/buckets/none/keys?keys=true").await, json!({"keys": []}));
    for path in ["/riak/b?keys=true&props=false", "/types/default/buckets/b/index/%24bucket/_"] {
        assert_eq!(node.json(path).await, json!({"keys": keys}));
    }
    assert_eq!(node.json("/riak/c%22?keys=true").await["props"]["name"], "c\"");
    let streamed = node.call(Method::GET, "/buckets/b/keys?keys=stream").await.1;
    let pages = serde_json::Deserializer::from_str(&streamed).into_iter::<Value>();
    assert_eq!(
        json!(Vec::from_iter(
            pages.flat_map(|page| page.unwrap()["keys"].as_array().unwrap().clone())
        )),
        json!(keys)
    );

    let range = async |rest: &str| node.json(&format!("/buckets/b/index/$key/{rest}")).await;
    assert_eq!(range("k00001/k00003").await, json!({"keys": keys[1..=3]}));
    assert_eq!(range("k00003/k00001").await, json!({"keys": []}));
    assert_eq!(range("k00002").await, json!({"keys": ["k00002"]}));
    let first = range("a/z?max_results=1245").await;
    assert_eq!(first["keys"], json!(keys[..1245]));
    let next = |page: &Value| {
        format!("a/z?max_results=1245&continuation={}", page["continuation"].as_str().unwrap())
    };
    let second = range(&next(&first)).await;
    assert_eq!(second["keys"], json!(keys[1245..]));
    assert_eq!(range(&next(&second)).await, json!({"keys": []}));

    let parts =
        send(node, "GET /buckets/b/index/$key/a/z?stream=true&max_results=1", &[], "").await;
    let boundary = header(&parts, "content-type").replace("multipart/mixed;boundary=", "\r\n--");
    let part = |json| format!("{boundary}\r\nContent-Type: application/json\r\n\r\n{json}");
    let expected = part(r#"{"keys":["k00000"]}"#) + &part(r#"{"continuation":"g20AAAAGazAwMDAw"}"#);
    assert_eq!(parts.text().await.unwrap(), format!("{expected}{boundary}--\r\n"));
}
