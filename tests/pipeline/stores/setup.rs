//! Stores that will not do get one line at the start.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use crate::support::*;

const ROLES: [&str; 4] = [
    "up --free-ports",
    "relocator --udp=127.0.0.1:0 --http=127.0.0.1:0",
    "companion --listen=127.0.0.1:0",
    "console --listen=127.0.0.1:0",
];

async fn assert_refused(commands: &[&str], address: &str, env: &[(&str, &str)], words: &str) {
    for command in commands {
        let dir = tempfile::tempdir().unwrap();
        let mut command =
            epochring(&Vec::from_iter(command.split(' ').chain(["--store", address])));
        let finished = run(command.current_dir(&dir).envs(env.iter().copied()), b"").await;
        let line = finished.complaint();
        assert!(line.contains(words) && !line.contains('\n'), "{command:?}: {line}");
    }
}

/// Riak has no bucket to miss, and keys only with its security on.
async fn wrong_keys_and_a_missing_bucket(backing: Backing, has_keys: bool) {
    let (commands, env) = ([&ROLES[..], &["read", "substream list"]].concat(), backing.env());
    if has_keys {
        let wrong = [("AWS_ACCESS_KEY_ID", "wrong"), ("EPOCHRING_RIAK_PASSWORD", "wrong")];
        let wrong = [&env[..], &wrong].concat();
        assert_refused(&commands, backing.address(), &wrong, "refuses these keys").await;
    }
    if let Some(place) = backing.address().strip_prefix("s3://") {
        assert_refused(&commands, &format!("s3://no-{place}"), &env, "there is no bucket no-")
            .await;
    }
    let readers = ["cluster retention 30d", "cursor add c", "read", "tail"];
    assert_refused(&readers, backing.address(), &env, "has stored nothing at").await;
}

#[tokio::test]
async fn wrong_keys_and_a_missing_bucket_are_named() {
    wrong_keys_and_a_missing_bucket(Backing::s3().await, true).await;
}

#[tokio::test]
async fn wrong_keys_and_a_missing_bucket_are_named_on_riak() {
    let (riak, mut backing) = Riak::start().await;
    riak.lock().unwrap().authorization = Some("Basic YTpi");
    let keys = [("EPOCHRING_RIAK_USER", "a"), ("EPOCHRING_RIAK_PASSWORD", "b")];
    backing.variables = keys.map(|(name, value)| (name.into(), value.into())).into();
    wrong_keys_and_a_missing_bucket(backing, true).await;
}

#[tokio::test]
#[ignore = "needs a real store in EPOCHRING_TEST_STORE"]
async fn wrong_keys_and_a_missing_bucket_are_named_on_a_real_store() {
    let backing = Backing::named().await;
    let has_user = backing.variables.iter().any(|(name, _)| name == "EPOCHRING_RIAK_USER");
    let has_keys = backing.address().starts_with("s3:") || has_user;
    wrong_keys_and_a_missing_bucket(backing, has_keys).await;
}

#[tokio::test]
async fn keys_that_are_half_set_up_are_refused_and_the_metadata_address_is_not_asked() {
    let asked = Arc::new(AtomicBool::new(false));
    let noted = asked.clone();
    let metadata = Server::start(move |_, _, _| {
        noted.store(true, Relaxed);
        (404, String::new())
    })
    .await;
    // Both are the mock, so that not even a failing run calls any other address.
    let mocked = [("AWS_METADATA_ENDPOINT", &*metadata.url), ("AWS_ENDPOINT", &*metadata.url)];
    for (set, value, words) in [
        ("AWS_WEB_IDENTITY_TOKEN_FILE", "token", "needs AWS_ROLE_ARN"),
        ("AWS_ROLE_ARN", "arn", "needs AWS_WEB_IDENTITY_TOKEN_FILE"),
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &metadata.url, "AUTHORIZATION_TOKEN_FILE too"),
        ("AWS_REGION", "eu-west-1", "add ?keys=instance"),
    ] {
        assert_refused(&["read"], "s3://bucket", &[&mocked[..], &[(set, value)]].concat(), words)
            .await;
    }
    assert!(!asked.load(Relaxed));
    run(epochring(&["read", "--store=s3://bucket?keys=instance"]).envs(mocked), b"").await;
    assert!(asked.load(Relaxed));
}

#[tokio::test]
async fn a_bad_address_or_a_prefix_with_the_data_of_others_is_refused() {
    let (s3, backing) = S3::start().await;
    let (up, env) = (&ROLES[..1], backing.env());
    s3.lock().unwrap().insert("theirs/events/2020.csv", "a,b".into(), Default::default());
    for (address, words) in [
        ("s3://bucket/theirs", "a prefix of its own"),
        ("s3://key:secret@bucket", "an address on S3 is s3://bucket/prefix"),
        ("s3://bucket/a//b", "a prefix is a plain path"),
        ("s3://bucket?colour=red", "the options are"),
        ("s3://bucket?endpoint=no url", "is not a URL"),
        ("riak://", "an address on Riak is"),
        ("gs://bucket", "s3://bucket/prefix or riak://host:8098"),
    ] {
        assert_refused(up, address, &env, words).await;
    }
    assert_refused(up, backing.address(), &env[..1], "set AWS_ACCESS_KEY_ID").await;
    assert_refused(&["cluster repair"], backing.address(), &env, "a ring of epochring's nodes")
        .await;
    assert_eq!(s3.lock().unwrap().objects.len(), 1);
}

#[tokio::test]
async fn a_folder_keeps_to_the_store_that_its_spool_is_for() {
    let backing = Backing::s3().await;
    let mut cluster = backing.up(&[]).await;
    cluster.stop().await;
    let up = format!("up --free-ports --dir={}", cluster.dir.path().join("data").display());
    assert_refused(&[&up], "s3://bucket/other", &backing.env(), "belongs to s3://bucket/some")
        .await;
    cluster.resume().await;
    assert_eq!(cluster.urls, backing.address());
}

#[tokio::test]
async fn properties_that_would_lose_data_on_riak_are_refused() {
    let (riak, backing) = Riak::start().await;
    let address = backing.address();
    riak.lock().unwrap().props.insert("epochs".into(), json!({"last_write_wins": true}));
    // A console leaves a store that is new to the others.
    assert_refused(&ROLES[..3], address, &[], "epochs has last_write_wins true").await;

    riak.lock().unwrap().props.clear();
    backing.open().prepare().await.unwrap();
    let good = riak.lock().unwrap().props.clone();
    for (bucket, props, words) in [
        ("epochs", json!({}), r#"-d '{"props":{"allow_mult":true}}'"#),
        ("names", json!({}), "names has allow_mult false"),
        ("events", json!({"n_val": 1}), "one lost disk"),
        ("registry", json!({"allow_mult": true}), "siblings would pile up"),
        ("cells", json!({"last_write_wins": true}), "whose clock is behind"),
    ] {
        riak.lock().unwrap().props.insert(bucket.into(), props);
        assert_refused(&ROLES, address, &[], words).await;
        riak.lock().unwrap().props.clone_from(&good);
    }
    riak.lock().unwrap().backend = "riak_kv_memory_backend";
    assert_refused(&ROLES[..2], address, &[], "memory backend").await;
}

/// If the mock lacked a quirk, the other tests on it would prove less than they claim.
#[tokio::test]
async fn the_mock_for_riak_has_its_quirks() {
    let (_riak, backing) = Riak::start().await;
    let url = format!("{}/buckets/b", backing.front.as_ref().unwrap().url);
    for value in ["first", "second"] {
        let put = http().put(format!("{url}/keys/a+b")).header("content-type", "text/plain");
        assert_eq!(
            put.header("if-none-match", "*").body(value).send().await.unwrap().status(),
            204
        );
    }
    let get = async |path: &str| http().get(format!("{url}/{path}")).send().await.unwrap();
    assert_eq!(get("keys/a%20b").await.status(), 404);
    assert_eq!(get("keys/a%20b?notfound_ok=false").await.text().await.unwrap(), "second");
    assert_eq!(get("index/$key/a/b").await.status(), 500);
}
