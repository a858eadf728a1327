//! WASI modules and commands: one contract, the same limits, and nothing outside for a module.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::support::*;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/substreams/examples");

/// A command module that runs `body`. `$print` writes some of its memory.
fn module(imports: &str, body: &str) -> Vec<u8> {
    let text = format!(
        r#"(module
        (import "wasi_snapshot_preview1" "fd_read" (func $read (param i32 i32 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
        {imports}
        (memory (export "memory") 1)
        (data (i32.const 32) "/etc/passwd")
        (func $print (param $at i32) (param $length i32)
            (i32.store (i32.const 0) (local.get $at))
            (i32.store (i32.const 4) (local.get $length))
            (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8))))
        (func $put (param $byte i32)
            (i32.store8 (i32.const 16) (local.get $byte))
            (call $print (i32.const 16) (i32.const 1)))
        (func $say (param $n i32)
            (if (i32.gt_u (local.get $n) (i32.const 9))
                (then (call $put (i32.add (i32.const 48) (i32.div_u (local.get $n) (i32.const 10))))))
            (call $put (i32.add (i32.const 48) (i32.rem_u (local.get $n) (i32.const 10))))
            (call $put (i32.const 10)))
        (func $start (export "_start") (local $at i32) (local $byte i32) {body}))"#
    );
    wat::parse_str(text).unwrap()
}

fn identity() -> Vec<u8> {
    module(
        "",
        "(loop $more
            (i32.store (i32.const 0) (i32.const 1024))
            (i32.store (i32.const 4) (i32.const 60000))
            (drop (call $read (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 8)))
            (if (i32.load (i32.const 8))
                (then (call $print (i32.const 1024) (i32.load (i32.const 8))) (br $more))))",
    )
}

async fn add(cluster: &Cluster, name: &str, flags: &[&str]) {
    cluster.run(&[&["substream", "add", name], flags].concat()).await.lines();
}

async fn add_module(cluster: &Cluster, name: &str, bytes: &[u8], flags: &[&str]) {
    let path = cluster.write("module.wasm", bytes);
    add(cluster, name, &[&["--wasm", &path], flags].concat()).await;
    std::fs::remove_file(path).unwrap();
}

#[tokio::test]
async fn fifty_thousand_events_pass_an_identity_module_in_order_to_a_slow_reader() {
    let cluster = Cluster::single().await;
    add_module(&cluster, "same", &identity(), &[]).await;
    let event = |n: u64| format!(r#"{{"n":{n},"pad":"{}"}}"#, "é".repeat(1000));
    for first in (0..50_000).step_by(5000) {
        let body = Vec::from_iter((first..first + 5000).map(event)).join("\n");
        assert_eq!(cluster.relocator.post("ack=stored", body).await.0, 200);
    }
    let mut read = cluster.command(&["read", "--substream=same", "--fallback=wait"]);
    let mut read = read.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let (mut lines, mut peak) = (BufReader::new(read.stdout.take().unwrap()).lines(), 0);
    for n in 0..50_000 {
        assert_eq!(within_timeout(lines.next_line()).await.unwrap(), Some(event(n)));
        if n % 500 == 0 {
            // The slowness of the reader, and no wait for anything.
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            peak = peak.max(resident_bytes(read.id().unwrap()));
        }
    }
    assert!(lines.next_line().await.unwrap().is_none() && read.wait().await.unwrap().success());
    assert!(peak < 50 << 20, "it held {peak} bytes of the 100 MB that went through");
}

#[tokio::test]
async fn a_module_gets_the_tags_and_no_other_environment_file_or_socket() {
    let cluster =
        Cluster::start_with(&["--nodes=1", "--no-restart"], &[("SECRET", "hunter2")]).await;
    let import = |name: &str, params: &str| {
        format!(
            r#"(import "wasi_snapshot_preview1" "{name}" (func ${name} (param {params}) (result i32)))"#
        )
    };
    let imports = [
        import("environ_sizes_get", "i32 i32"),
        import("environ_get", "i32 i32"),
        import("fd_prestat_get", "i32 i32"),
        import("path_open", "i32 i32 i32 i32 i32 i64 i64 i32 i32"),
        import("sock_accept", "i32 i32 i32"),
        import("sock_send", "i32 i32 i32 i32 i32"),
    ];
    // The environment as one string, and then the error number of each try at descriptors 3 to 9.
    let body = "
        (drop (call $environ_sizes_get (i32.const 20) (i32.const 24)))
        (drop (call $environ_get (i32.const 512) (i32.const 1024)))
        (call $put (i32.const 34))
        (loop $bytes
            (local.set $byte (i32.load8_u offset=1024 (local.get $at)))
            (call $put (select (local.get $byte) (i32.const 32) (local.get $byte)))
            (local.set $at (i32.add (local.get $at) (i32.const 1)))
            (br_if $bytes (i32.lt_u (local.get $at) (i32.load (i32.const 24)))))
        (call $put (i32.const 34)) (call $put (i32.const 10))
        (local.set $at (i32.const 3))
        (loop $descriptors
            (call $say (call $fd_prestat_get (local.get $at) (i32.const 64)))
            (call $say (call $read (local.get $at) (i32.const 0) (i32.const 1) (i32.const 8)))
            (call $say (call $write (local.get $at) (i32.const 0) (i32.const 1) (i32.const 8)))
            (call $say (call $path_open (local.get $at) (i32.const 0) (i32.const 32) (i32.const 11)
                (i32.const 0) (i64.const 2) (i64.const 0) (i32.const 0) (i32.const 64)))
            (call $say (call $sock_accept (local.get $at) (i32.const 0) (i32.const 64)))
            (call $say (call $sock_send (local.get $at) (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 64)))
            (local.set $at (i32.add (local.get $at) (i32.const 1)))
            (br_if $descriptors (i32.lt_u (local.get $at) (i32.const 10))))";
    add_module(&cluster, "probe", &module(&imports.concat(), body), &[]).await;
    let event = |n| format!(r#"{{"epoch":{PAST},"type":"t","subtype":"s","n":{n}}}"#);
    cluster.relocator.store(&[event(1)]).await;
    let tags =
        format!(r#""EPOCHRING_EPOCH={PAST} EPOCHRING_DC=1 EPOCHRING_TYPE=t EPOCHRING_SUBTYPE=s ""#);
    let expected = [vec![&*tags], ["8", "8", "8", "76", "76", "76"].repeat(7)].concat();
    assert_eq!(cluster.stored_results("probe").await, expected);

    // The same in a consumer, which gets the module from the cluster.
    cluster.kill(&cluster.pids("companion")).await;
    cluster.relocator.store(&[event(2)]).await;
    let mut read = cluster.command(&["read", "--substream=probe"]);
    assert_eq!(run(read.env("SECRET", "hunter2"), b"").await.lines(), expected.repeat(2));
}

#[tokio::test]
async fn a_jq_program_that_reaches_outside_is_refused_and_does_not_run_if_it_is_put_in_by_hand() {
    let cluster = Cluster::start_with(&["--nodes=1"], &[("SECRET", "hunter2")]).await;
    let file = cluster.write("secret.json", r#""hunter2""#);
    let import = format!(r#"import "{}" as $file; $file"#, file.trim_end_matches(".json"));
    let programs = ["env.SECRET", "$ENV.SECRET", "input", "input_filename", &import];
    for (n, jq) in programs.iter().enumerate() {
        let refused = cluster.run(&["substream", "add", "s", "--jq", jq]).await;
        assert!(refused.complaint().contains("line 1"), "{refused:?}");
        let filter = json!({ "dcs": [], "types": [], "subtypes": [] });
        let record = json!({ "format": 1, "from": 0, "definition": { "filter": filter, "per": "event", "jq": jq } });
        let key = format!("substream:s{n}:000001-00000000");
        assert_eq!(cluster.put(0, "registry", &key, record.to_string()).await, 204);
    }
    cluster.relocator.store(&["{}"]).await;
    for n in 0..programs.len() {
        for fallback in ["--fallback=wait", "--fallback=compute"] {
            let read = cluster.run(&["read", &format!("--substream=s{n}"), fallback]).await;
            assert!(read.complaint().contains("line 1") && read.stdout.is_empty(), "{read:?}");
        }
    }
}

#[tokio::test]
async fn a_module_is_held_to_every_limit_and_a_wrong_file_is_refused() {
    let cluster = Cluster::single().await;
    let hogs = [
        ("cpu", "(loop $ever (br $ever))", "--cpu-limit=300ms"),
        ("stack", "(call $start) (call $put (i32.const 10))", "--stack-limit=1MiB"),
        (
            "memory",
            "(loop $ever (drop (memory.grow (i32.const 100))) (br $ever))",
            "--memory-limit=64MiB",
        ),
        (
            "output",
            "(loop $ever (call $print (i32.const 1024) (i32.const 60000)) (br $ever))",
            "--result-limit=1KB",
        ),
        ("crash", "(call $say (i32.const 1)) unreachable", "--per=event"),
    ];
    for (name, body, limit) in hogs {
        add_module(&cluster, name, &module("", body), &[limit]).await;
    }
    cluster.relocator.store(&["{}"]).await;
    for (name, ..) in hogs {
        cluster.run(&["read", "--substream", name, "--fallback=wait"]).await.complaint();
        assert_eq!(cluster.stats(name).await["shed"], json!({ name: 1 }));
    }
    for (bytes, cause) in [
        (b"#!/bin/sh".to_vec(), "not a WebAssembly module"),
        (identity()[..60].to_vec(), "not valid"),
        (wat::parse_str("(module)").unwrap(), "must export `_start`"),
        (module(r#"(import "env" "system" (func))"#, ""), r#"imports "system" from "env""#),
    ] {
        let path = cluster.write("wrong.wasm", bytes);
        let refused = cluster.run(&["substream", "add", "s", "--wasm", &path]).await;
        assert!(refused.complaint().contains(cause), "{refused:?}");
    }
}

fn script(folder: &Path, name: &str, body: &str) {
    std::fs::write(folder.join(name), format!("#!/bin/sh\n{body}\n")).unwrap();
    std::fs::set_permissions(folder.join(name), PermissionsExt::from_mode(0o755)).unwrap();
}

#[tokio::test]
async fn a_command_runs_from_the_allowed_folder_and_a_consumer_without_it_reports_the_gap() {
    let folder = tempfile::tempdir().unwrap();
    let body = r#"cat; echo "[\"$EPOCHRING_TYPE\", \"$SECRET\"]"; echo oops >&2"#;
    script(folder.path(), "echo", body);
    let commands = format!("--commands={}", folder.path().display());
    let cluster =
        Cluster::start_with(&["--nodes=1", "--no-restart", &commands], &[("SECRET", "x")]).await;
    add(&cluster, "echo", &["--command=echo"]).await;
    let events = [1, 2].map(|n| format!(r#"{{"type":"$(id)","n":{n}}}"#));
    let results = |event: &str| [event.to_owned(), r#"["$(id)",""]"#.into()];
    cluster.relocator.store(&events[..1]).await;
    assert_eq!(cluster.stored_results("echo").await, results(&events[0]));
    assert_eq!(cluster.stats("echo").await["last_error"]["message"], "oops");
    for name in ["/bin/cat", "../echo", ".."] {
        let refused = cluster.run(&["substream", "add", "s", "--command", name]).await;
        assert!(refused.complaint().contains("cannot name a command"), "{refused:?}");
    }

    cluster.kill(&cluster.pids("companion")).await;
    cluster.relocator.store(&events[1..]).await;
    let without = cluster.run(&["read", "--substream=echo"]).await;
    assert!(without.complaint().contains(r#""echo" cannot be started"#), "{without:?}");
    assert_eq!(Vec::from_iter(without.stdout.lines()), results(&events[0]));
    let with = cluster.run(&["read", "--substream=echo", &commands]).await.lines();
    assert_eq!(with, [results(&events[0]), results(&events[1])].concat());
}

#[tokio::test]
async fn a_command_is_held_to_the_limits_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let hogs = [
        ("cpu", "while :; do :; done", "--cpu-limit=300ms"),
        ("time", "sleep 600 & echo $! > stray; wait", "--time-limit=3s"),
        ("output", "yes 1", "--result-limit=1KB"),
        ("crash", "echo 1; exit 3", "--per=event"),
    ];
    hogs.iter().for_each(|(name, body, _)| script(folder.path(), name, body));
    let cluster =
        Cluster::start(&["--nodes=1", "--commands", folder.path().to_str().unwrap()]).await;
    let all = || hogs.into_iter().chain([("absent", "", "--per=event")]);
    for (name, _, limit) in all() {
        add(&cluster, name, &["--command", name, limit]).await;
    }
    cluster.relocator.store(&["{}"]).await;
    for (name, ..) in all() {
        cluster.run(&["read", "--substream", name, "--fallback=wait"]).await.complaint();
        assert_eq!(cluster.stats(name).await["shed"], json!({ name: 1 }));
    }
    let stray =
        std::fs::read_to_string(folder.path().join("stray")).unwrap().trim().parse().unwrap();
    eventually("what it started has ended", async || (!is_alive(stray)).then_some(())).await;
}

#[tokio::test]
async fn slow_commands_leave_room_for_a_quick_one_and_their_backlog_spares_a_backfill() {
    let folder = tempfile::tempdir().unwrap();
    let slow = "if [ $EPOCHRING_TYPE = first ]; then sleep 1; else while [ ! -e go ]; do sleep 1; done; fi";
    script(folder.path(), "slow", slow);
    script(folder.path(), "quick", "exec cat");
    let cluster =
        Cluster::start(&["--nodes=1", "--commands", folder.path().to_str().unwrap()]).await;
    for name in ["a", "b", "c", "d"] {
        add(&cluster, name, &["--command=slow"]).await;
    }
    cluster.relocator.store(&[r#"{"type":"first"}"#]).await;
    for name in ["a", "b", "c", "d"] {
        assert!(cluster.stored_results(name).await.is_empty());
    }
    cluster.next_seal().await;
    add(&cluster, "quick", &["--command=quick", "--type=event"]).await;
    let events = one_to_a_chunk(0..30);
    cluster.relocator.store(&events[..29]).await;
    let quick = async || cluster.stats("quick").await["chunks"].as_u64();
    eventually("the quick one gets on", async || quick().await.filter(|&chunks| chunks > 0)).await;
    assert_eq!(cluster.stats("a").await["shed"], json!({}), "the slow ones have not ended");

    cluster.add_substream("a", ".", &["--type=event"]).await;
    cluster.run(&["substream", "backfill", "a"]).await.lines();
    std::fs::write(folder.path().join("go"), "").unwrap();
    cluster.relocator.store(&events[29..]).await;
    eventually("all is worked off", async || {
        (cluster.companion_count("chunks_waiting").await == 0).then_some(())
    })
    .await;
    assert_eq!(cluster.stored_results("quick").await, events);
    assert_eq!(cluster.stored_results("a").await, events);
}

#[tokio::test]
#[ignore = "needs Python, Perl and Go"]
async fn the_examples_work_as_their_comments_say() {
    let cluster = Cluster::start(&["--commands", EXAMPLES]).await;
    let module = cluster.write("slow.wasm", "");
    std::fs::remove_file(&module).unwrap();
    let mut build = Command::new("go");
    build.args(["build", "-o", &module, "slow_requests.go"]).current_dir(EXAMPLES);
    run(build.envs([("GOOS", "wasip1"), ("GOARCH", "wasm")]), b"").await.lines();
    add(&cluster, "go", &["--wasm", &module]).await;
    add(&cluster, "python", &["--command=slow_requests.py"]).await;
    add(&cluster, "perl", &["--command=count_statuses.pl"]).await;
    cluster.run(&["substream", "apply", EXAMPLES]).await.lines();

    let request = |(status, ms): (u16, Value)| {
        json!({ "epoch": PAST, "type": "request", "path": "/é", "status": status, "ms": ms, "bytes": 2 }).to_string()
    };
    let requests = [(200, json!(501)), (404, json!(500)), (200, json!("soon"))].map(request);
    assert_eq!(cluster.relocator.post("ack=stored", requests.join("\n")).await.0, 200);
    for (name, expected) in [
        ("go", json!({ "epoch": PAST, "path": "/é", "ms": 501 })),
        ("python", json!({ "epoch": PAST, "path": "/é", "ms": 501 })),
        ("perl", json!({ "epoch": PAST, "counts": { "200": 2, "404": 1 } })),
        ("not-found", json!({ "path": "/é", "client": null })),
        ("bytes-by-path", json!({ "epoch": PAST, "bytes": { "/é": 6 } })),
    ] {
        assert_eq!(cluster.stored_results(name).await.concat().parse::<Value>().unwrap(), expected);
    }
    for name in ["go", "python"] {
        assert!(
            cluster.stats(name).await["last_error"]["event"].as_str().unwrap().contains("soon")
        );
    }
}
