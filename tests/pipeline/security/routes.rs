//! Every route of every role, with no token, a wrong one, and each role's.

use std::fs::{self, File};

use crate::support::*;

const NODE: &str = "
    GET /v1/status read
    GET /v1/companion/status read
    POST /v1/companion/job develop
    POST /v1/batch/put token
    POST /v1/batch/get token
    POST /v1/batch/delete token
    POST /v1/batch/list token
    POST /v1/batch/wait token
    POST /v1/batch/describe token
    POST /v1/batch/horizon read
    POST /v1/batch/change admin
    POST /v1/batch/ranges read
    POST /v1/batch/retentions read
    POST /v1/batch/retire admin
    POST /v1/batch/reclaim admin
    POST /v1/search/manifests read
    POST /v1/search/excerpts read
    POST /v1/search/survey read
    POST /v1/search/find read
    POST /v1/search/build read
    POST /v1/search/probe read
    POST /v1/search/parts read
";

const BETWEEN_NODES: &str = "identify heartbeat write read list buckets watch announce digests \
    offer vote retire reclaim manifests fields find build";

/// In a bucket that is not one of ours, a reader may get and only an admin may change.
const RIAK: &str = "/ /stats /types/default/props /buckets /buckets/{bucket}/props \
    /buckets/{bucket}/keys /buckets/{bucket}/keys/{key} /buckets/{bucket}/keys/{key}/preflist \
    /buckets/{bucket}/keys/{key}/{*walk} /buckets/{bucket}/index/{index}/{term} \
    /buckets/{bucket}/index/{index}/{first}/{last} /buckets/{bucket}/counters/{*rest} \
    /buckets/{bucket}/datatypes/{*rest} /riak /riak/{bucket} /riak/{bucket}/{key} \
    /riak/{bucket}/{key}/{*walk} /search/{*rest} /solr/{*rest} /mapred/{*rest}";

const COMPANION: &str = "
    GET /v1/status read
    POST / cluster
    POST /v1/companion/job develop
";

const RELOCATOR: &str = "
    GET /v1/status token
    POST /v1/events send
    GET /v1/receipts send
    GET /v1/sources read
    GET /v1/agents read
    POST /v1/agents send
";

const CONSOLE: &str = "
    GET /v1/status read
    GET /v1/health read
    GET /v1/epochs/{epoch} read
    GET /v1/range read
    GET /v1/search read
    GET /v1/stream read
    POST /v1/sql read
    GET /v1/substreams read
    GET /v1/cursors read
    GET /v1/cursors/{name} read
    PUT /v1/cursors/{name} read
    DELETE /v1/cursors/{name} read
    GET /v1/graphs read
    GET /v1/graphs/{name} read
    PUT /v1/graphs/{name} develop
    DELETE /v1/graphs/{name} develop
    GET /v1/alerts read
    GET /v1/alerts/{name} read
    PUT /v1/alerts/{name} develop
    DELETE /v1/alerts/{name} develop
    GET /v1/sinks read
    GET /page/caller read
    GET /page/cluster read
    POST /page/search read
    PUT /page/substreams/{name} develop
    DELETE /page/substreams/{name} develop
    GET /openapi.yaml nothing
    GET / nothing
";

/// The page's own files, which need nothing.
fn files_under(folder: &str) -> String {
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/console/web");
    let line = |entry: fs::DirEntry| match format!("{folder}/{}", entry.file_name().display()) {
        path if entry.path().is_dir() => files_under(&path),
        path if path.ends_with(".html") || path.ends_with(".d.ts") => String::new(),
        path => format!("GET /page{path} nothing\n"),
    };
    fs::read_dir(format!("{root}{folder}")).unwrap().flatten().map(line).collect()
}

#[tokio::test]
async fn every_http_route_takes_the_roles_that_it_should_and_no_others() {
    let cluster = Cluster::with_tokens(&["--nodes=1"]).await;
    let between = BETWEEN_NODES.split(' ').map(|call| format!("POST /v1/replica/{call} cluster\n"));
    let riak = RIAK
        .split(' ')
        .map(|it| format!("GET {it} read\nPUT {it} admin\nPOST {it} admin\nDELETE {it} admin\n"));
    let node = String::from_iter([NODE.to_owned()].into_iter().chain(between).chain(riak));
    walk(&cluster.url_of("node"), &node).await;
    walk(&cluster.url_of("companion"), COMPANION).await;
    walk(&cluster.url_of("relocator"), RELOCATOR).await;
    walk(&cluster.url_of("console"), &(files_under("") + CONSOLE)).await;

    let (port, log) = (Port::reserve(), cluster.dir.path().join("agent.log"));
    let http = format!("--http={}", port.url().trim_start_matches("http://"));
    let mut agent = cluster.command(&["agent", "--stop-with-stdin", "--udp=127.0.0.1:0", &http]);
    agent.envs(token_variables()).current_dir(&cluster.dir).stderr(File::create(log).unwrap());
    let _agent = Running::start(&mut agent);
    eventually("the agent answers", async || status(&port.url()).await).await;
    walk(&port.url(), "GET /v1/status read").await;
}

#[tokio::test]
async fn every_message_of_protocol_buffers_takes_the_roles_that_it_should_and_no_others() {
    let cluster = Cluster::with_tokens(&["--nodes=1"]).await;
    let (bucket, key) = (field(1, "b"), field(2, "k"));
    let known = |code| {
        Some(match code {
            1 => ("token", vec![]),
            7 | 15 => ("read", vec![]),
            9 | 33 => ("read", vec![bucket.clone(), key.clone()]),
            17 | 19 => ("read", vec![bucket.clone()]),
            25 => {
                ("read", vec![bucket.clone(), field(2, "$bucket"), vec![3 << 3, 0], field(4, "b")])
            }
            11 => ("admin", vec![bucket.clone(), key.clone(), field(4, field(1, "v"))]),
            13 => ("admin", vec![bucket.clone(), key.clone()]),
            21 => ("admin", vec![bucket.clone(), field(2, "")]),
            29 => ("admin", vec![bucket.clone()]),
            _ => return None,
        })
    };
    for code in (0..=252).chain([254]) {
        let (need, fields) = known(code).unwrap_or(("admin", vec![]));
        let mut link = Link::to(&cluster).await;
        for _ in 0..2 {
            let refused = link.failure(code, &fields).await.unwrap();
            assert!(refused.contains("please authenticate first"), "{code}: {refused}");
            assert!(
                link.sign_in(&token("nobody")).await.unwrap().contains("Authentication failed")
            );
        }
        for role in ROLES {
            let mut link = Link::to(&cluster).await;
            assert_eq!(link.sign_in(&token(role)).await, None);
            let expected = match (meets(role, need), known(code)) {
                (false, _) => Some("Permission denied"),
                (true, None) => Some("Unknown message code"),
                (true, Some(_)) => None,
            };
            let failure = link.failure(code, &fields).await;
            let is_as_expected = match (&failure, expected) {
                (Some(failure), Some(words)) => failure.contains(words),
                (failure, expected) => failure.is_none() && expected.is_none(),
            };
            assert!(is_as_expected, "code {code} as {role}: {failure:?}");
        }
    }
}
