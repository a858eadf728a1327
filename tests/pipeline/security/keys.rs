//! No role gains another's power through the key-value APIs.

use std::sync::{Arc, Mutex};

use epochring_protocol::credentials::Credentials;
use epochring_store::{Put, StoreError};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

/// A bucket, a key, and what reading, writing and deleting it need.
const KEYS: [(&str, &str, [&str; 3]); 22] = [
    ("events", "1700000000:1:t::0", ["read", "admin", "admin"]),
    ("epochs", "1700000000-1", ["read", "admin", "admin"]),
    ("commits", "1700000000:c", ["read", "admin", "admin"]),
    ("substream-s", "1700000000:1:t::0", ["read", "admin", "admin"]),
    ("graph-seconds", "g:1:0", ["read", "admin", "admin"]),
    ("cells", "c", ["token", "admin", "admin"]),
    ("imports", "import-1", ["token", "send", "admin"]),
    ("members", "group:1", ["read", "read", "read"]),
    ("members", "graphs", ["read", "admin", "admin"]),
    ("members", "@companions:1", ["read", "admin", "admin"]),
    ("registry", "cursor:c", ["read", "read", "read"]),
    ("registry", "position:c:all", ["read", "read", "read"]),
    ("registry", "cursor:@companions", ["read", "admin", "admin"]),
    ("registry", "substream:s:000001-0", ["read", "develop", "admin"]),
    ("registry", "module:0", ["read", "develop", "admin"]),
    ("registry", "graph:g", ["read", "develop", "develop"]),
    ("registry", "alert:a", ["read", "develop", "develop"]),
    ("registry", "index:i", ["read", "develop", "develop"]),
    ("registry", "sink:s", ["read", "admin", "admin"]),
    ("registry", "secret:alert:a:1", ["admin", "admin", "admin"]),
    ("registry", "progress:sink:s:1", ["read", "admin", "admin"]),
    ("registry", "anything", ["read", "admin", "admin"]),
];

#[tokio::test]
async fn each_key_needs_the_same_role_by_every_api() {
    let cluster = Cluster::with_tokens(&["--nodes=1"]).await;
    for role in ROLES {
        let (mut link, mut credentials) = (Link::to(&cluster).await, Credentials::default());
        assert_eq!(link.sign_in(&token(role)).await, None);
        credentials.set_token(&token(role)).unwrap();
        let store = epochring_store::open_as(&cluster.urls, &credentials).unwrap();
        for (bucket, key, needs) in KEYS {
            let (keys, names) = ([key.to_owned()], [field(1, bucket), field(2, key)]);
            let by_batch = [
                store.get_many(bucket, &keys).await.map(drop),
                store.put_many(vec![Put::new(bucket, key, "t::0")]).await,
                store.delete_many(bucket, &keys).await,
            ];
            let deeds = [(Method::GET, 9), (Method::PUT, 11), (Method::DELETE, 13)];
            for (((method, code), need), by_batch) in deeds.into_iter().zip(needs).zip(by_batch) {
                let mut denials = vec![matches!(by_batch, Err(StoreError::Denied(_)))];
                let content = (code == 11).then(|| field(4, field(1, "t::0")));
                let by_pb = link.failure(code, &[&names[..], content.as_slice()].concat()).await;
                denials.push(by_pb.is_some_and(|it| it.contains("Permission denied")));
                let escaped = key.replace(':', "%3A");
                for path in [
                    format!("buckets/{bucket}/keys/{key}"),
                    format!("types/default/buckets/{bucket}/keys/{escaped}/"),
                    format!("riak/{bucket}/{escaped}"),
                ] {
                    let request =
                        http().request(method.clone(), format!("{}/{path}", cluster.urls));
                    let request = request.header("content-type", "text/plain").body("t::0");
                    let sent = request.basic_auth("anyone", Some(token(role))).send().await;
                    denials.push(sent.unwrap().status() == 403);
                }
                assert_eq!(denials, [!meets(role, need); 5], "{method} {bucket}/{key} as {role}");
            }
        }
        // One key that is not allowed spoils the batch.
        let mixed = vec![Put::new("imports", "i", "v"), Put::new("registry", "sink:s", "v")];
        assert_eq!(store.put_many(mixed).await.is_ok(), meets(role, "admin"));
        let listed = store.list("registry", Default::default()).await;
        assert_eq!(listed.is_ok(), meets(role, "read"));
    }
}

#[tokio::test]
async fn a_developer_can_neither_read_a_webhook_nor_write_one() {
    let (cluster, paths) =
        (Cluster::with_tokens(&["--nodes=1"]).await, Arc::new(Mutex::new(vec![])));
    let seen = paths.clone();
    let receiver = Server::start(move |path, _, _| {
        seen.lock().unwrap().push(path.to_owned());
        (200, String::new())
    })
    .await;
    cluster.run_as("develop", "graph add g", "").await.lines();
    let file = cluster.write("url", format!("{}/hush\n", receiver.url));
    let add = |name: &str| format!("alert add {name} --graph g --above 0 --webhook @{file}");
    let refused = cluster.run_as("develop", &add("mine"), "").await;
    assert!(refused.complaint().contains("needs the role admin"), "{refused:?}");
    let alert = json!({"graph": "g", "condition": "no_data", "webhook": receiver.url});
    let put = http().put(format!("{}/v1/alerts/mine", cluster.console())).json(&alert);
    assert_eq!(put.bearer_auth(token("develop")).send().await.unwrap().status(), 403);
    cluster.run_as("admin", &add("real"), "").await.lines();

    let as_developer = |method, name: &str| {
        let url = cluster.object_url(0, "registry", &format!("alert:{name}"));
        http().request(method, url).bearer_auth(token("develop"))
    };
    let real: Value = as_developer(Method::GET, "real").send().await.unwrap().json().await.unwrap();
    assert!(!real.to_string().contains("hush"), "{real}");
    // One with a URL of its own, and one with the id under which the admin's is kept.
    for (name, id) in [("own", json!("own:1")), ("borrowed", real["id"].clone())] {
        let mut forged = real.clone();
        (forged["name"], forged["id"]) = (name.into(), id);
        forged["definition"]["webhook"] = format!("{}/forged", receiver.url).into();
        let put = as_developer(Method::PUT, name).json(&forged).send().await.unwrap();
        assert_eq!(put.status(), 204);
    }
    eventually("the admin's alert is heard, and a forged one is refused", async || {
        cluster.run_as("send", "send --ack stored", "{}").await.lines();
        let is_heard = !paths.lock().unwrap().is_empty();
        (is_heard && cluster.log().contains("is damaged")).then_some(())
    })
    .await;
    let listed = cluster.run_as("read", "alert list --json", "").await;
    assert!(listed.stderr.contains("the alert borrowed is damaged"), "{listed:?}");
    assert_eq!(listed.json()[0]["name"], "own");
    assert_eq!(listed.json()[0]["status"]["firing"], json!([]));
    assert!(paths.lock().unwrap().iter().all(|path| path == "/hush"));
}
