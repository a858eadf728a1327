//! Trying a definition out, and keeping definitions in files.

use serde_json::json;

use crate::support::*;

async fn test(flags: &[&str], input: &str) -> Finished {
    // No cluster is there, and none may be asked.
    let nowhere = Port::reserve();
    let mut command = epochring(&[&["substream", "test", "-"], flags].concat());
    run(command.env("EPOCHRING_CLUSTER", nowhere.url()), input.as_bytes()).await
}

#[tokio::test]
async fn a_test_on_a_file_prints_results_errors_and_time_against_the_cap() {
    let events = "{\"v\":1}\n{\"v\":\"x\"}\n{\"v\":3,\"type\":\"other\"}\n{\"v\":5}";
    let tested =
        test(&["--jq=[.v + 1, $type]", "--type=t", "--cpu-limit=9s", "--time-limit=60s"], events)
            .await;
    assert_eq!(tested.lines(), [r#"[2,"t"]"#, r#"[6,"t"]"#]);
    for said in
        [r#"be added, on {"v":"x"}"#, "leaves out 1 event", "2 values and 1 error", " of 9s ("]
    {
        assert!(tested.stderr.contains(said), "{tested:?}");
    }
    let table =
        String::from_iter(["n\n".into()].into_iter().chain((0..6000).map(|n| format!("{n}\n"))));
    let flags = ["--format=csv", "--per=chunk", "--jq=[length, .[0].n]", "--time-limit=60s"];
    assert_eq!(test(&flags, &table).await.lines(), ["[5000,0]", "[1000,5000]"]);

    let looping =
        test(&["--jq=last(repeat(1))", "--cpu-limit=100ms", "--time-limit=60s", "--json"], "{}")
            .await;
    assert!(looping.complaint().contains("would shed 1 result"), "{looping:?}");
    assert!(looping.stdout.contains(r#""shed":[{"reason":"cpu""#), "{looping:?}");
    assert!(
        test(&["--jq=.", "--time-limit=60s"], "{}\n{oops\n{}").await.complaint().contains("line 2")
    );
}

#[tokio::test]
async fn a_test_says_which_path_a_program_takes() {
    for (jq, path) in [
        ("select(.a.b > 1) | {c}", "it runs compiled, and reads only .a.b, .c"),
        (".a | keys", "it runs interpreted, and reads only .a"),
        ("keys", "it runs interpreted, on whole events"),
    ] {
        let tested = test(&["--jq", jq, "--time-limit=60s"], r#"{"a":{"b":2}}"#).await;
        assert!(tested.stderr.contains(path), "{tested:?}");
    }
    let report = test(&["--jq=.a", "--time-limit=60s", "--json"], "{}").await.json();
    assert_eq!(report["plan"], json!({"compiled": true, "fields": [".a"]}));
}

#[tokio::test]
async fn a_test_on_the_last_minute_registers_nothing() {
    let cluster = Cluster::single().await;
    let empty = cluster.run(&["substream", "test", "--jq=.n"]).await;
    assert!(empty.complaint().contains("no events to test it on"), "{empty:?}");
    cluster.relocator.store(&[generated(3), one_to_a_chunk(7..8)].concat()).await;
    let tested = cluster.run(&["substream", "test", "--jq=.n"]).await;
    assert_eq!(sorted(tested.lines()), ["0", "1", "2"]);
    assert!(tested.stderr.contains(" of 30s ("), "the limits are the cluster's: {tested:?}");
    assert_eq!(cluster.run(&["substream", "list", "--json"]).await.json(), json!([]));

    cluster.add_substream("clicks", ".n", &["--type=click"]).await;
    assert_eq!(cluster.run(&["substream", "test", "--substream=clicks"]).await.lines(), ["1"]);
}

#[tokio::test]
async fn applying_files_changes_only_what_differs_and_nothing_if_one_is_wrong() {
    let cluster = Cluster::single().await;
    cluster.add_substream("stray", ".", &[]).await;
    let text = "[a]\ntype = ['view', 'buy']\ndc = 1\njq = '''\n.n\n| . + 1'''\n\n[b]\nper = 'chunk'\njq = 'length'\ncpu-limit = '2s'\n";
    let apply = async |text: &str, flags: &[&str]| {
        cluster
            .run(&[&["substream", "apply", &cluster.write("s.toml", text)], flags].concat())
            .await
    };
    let versions = async || {
        let rows = cluster.run(&["substream", "list"]).await.lines();
        Vec::from_iter(
            rows[1..].iter().map(|row| String::from_iter(row.split_whitespace().take(2))),
        )
    };
    assert!(apply(text, &["--dry-run", "--prune"]).await.stderr.contains("stray would be removed"));
    assert_eq!(versions().await, ["stray1"]);
    apply(text, &[]).await.lines();
    apply(&format!("\u{feff}{}", text.replace('\n', "\r\n")), &[]).await.lines();
    assert_eq!(versions().await, ["a1", "b1", "stray1"]);
    cluster.relocator.store(&generated(3)).await;
    assert_eq!(sorted(cluster.stored_results("a").await), ["1", "3"]);

    let changed = text.replace("+ 1", "+ 2");
    for (mistake, said) in [
        ("[c]\njq = '.'\ntypes = 'x'", "s.toml, line 14: unknown field `types`"),
        ("[c]\njq = '.'\ncpu_limit = 'fast'", "line 14: \"fast\" is not a length of time"),
        ("[c]\njq = '.('", "in [c]"),
        ("[c]\njq = '.'\ncommand = 'cat'", "one program"),
        ("[c]\nwasm = 'absent.wasm'", "absent.wasm"),
        ("[c]\njq = '.'\nmemory_limit = '1TB'", "over the ceiling"),
        ("['c d']\njq = '.'", "cannot name a substream"),
    ] {
        let refused = apply(&format!("{changed}{mistake}"), &["--prune"]).await;
        assert!(refused.complaint().contains(said), "{refused:?}");
    }
    assert!(apply("# nothing", &["--prune"]).await.complaint().contains("no substream is defined"));
    assert_eq!(versions().await, ["a1", "b1", "stray1"]);

    let file = cluster.write("t.toml", &changed);
    let tested = cluster.run(&["substream", "test", "--definitions", &file, "--substream=a"]).await;
    assert_eq!(sorted(tested.lines()), ["2", "4"]);
    apply(&changed, &["--prune"]).await.lines();
    assert_eq!(versions().await, ["a2", "b1"]);
}
