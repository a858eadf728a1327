//! Stores that will not do get one line at the start.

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

async fn wrong_keys_and_a_missing_bucket(backing: Backing) {
    let (commands, env) = ([&ROLES[..], &["read", "substream list"]].concat(), backing.env());
    let wrong = [&env[..], &[("AWS_ACCESS_KEY_ID", "wrong")]].concat();
    assert_refused(&commands, backing.address(), &wrong, "refuses these keys").await;
    let elsewhere = backing.address().replacen("s3://", "s3://no-", 1);
    assert_refused(&commands, &elsewhere, &env, "there is no bucket no-").await;
    assert_refused(
        &["cluster retention 30d", "cursor add c", "read", "tail"],
        backing.address(),
        &env,
        "has stored nothing at",
    )
    .await;
}

#[tokio::test]
async fn wrong_keys_and_a_missing_bucket_are_named() {
    wrong_keys_and_a_missing_bucket(Backing::s3().await).await;
}

#[tokio::test]
#[ignore = "needs a real S3 in EPOCHRING_TEST_STORE"]
async fn wrong_keys_and_a_missing_bucket_are_named_on_a_real_s3() {
    let backing = Backing::named().await;
    assert!(backing.address().starts_with("s3:"), "on Riak, give --skip real_s3");
    wrong_keys_and_a_missing_bucket(backing).await;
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
    backing.open().outside().unwrap().prepare().await.unwrap();
    let good = riak.lock().unwrap().props.clone();
    for (bucket, props, words) in [
        ("epochs", json!({}), r#"-d '{"props":{"allow_mult":true}}'"#),
        ("names", json!({}), "names has allow_mult false"),
        ("events", json!({"n_val": 1}), "one lost disk"),
        ("registry", json!({"allow_mult": true}), "siblings would pile up"),
    ] {
        riak.lock().unwrap().props.insert(bucket.into(), props);
        assert_refused(&ROLES, address, &[], words).await;
        riak.lock().unwrap().props.clone_from(&good);
    }
    riak.lock().unwrap().backend = "riak_kv_memory_backend";
    assert_refused(&ROLES[..2], address, &[], "memory backend").await;
}

/// If the stand-in lacked a quirk, the other tests on it would prove less than they claim.
#[tokio::test]
async fn the_stand_in_for_riak_has_its_quirks() {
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
