//! Public events and test suites, from `EPOCHRING_TEST_DATA` or `../shared/data`, beside jq itself.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use epochring_blob::Chunk;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::support::*;

/// Each runs on all three kinds of event, so it also meets fields that are absent.
const PROGRAMS: [&str; 14] = [
    ".",
    "select(.isRobot == false and .added > 500) | {page, user, added}",
    r#"select((.comment // "") | test("revert|undid"; "i")) | .comment | ascii_downcase | .[0:40]"#,
    r#"select(.type == "PushEvent") | .payload.commits[] | {sha: .sha[0:7], by: .author.name}"#,
    "select(.properties.mag > 2.5) | {id, depth: .geometry.coordinates[2], half: (.properties.mag / 2)}",
    r##"select(.channel) | "\(.channel | ltrimstr("#")): \(.page) (\(.delta))""##,
    "del(.comment, .payload, .properties.url) | with_entries(select(.value != null))",
    "[paths(type == \"number\") | map(tostring) | join(\".\")] | sort | .[:5]",
    "select(.page) | [.time, .page, .added, .cityName, .isNew] | @csv, @tsv",
    r#"if .actor then .actor.login | @base64 elif .user then .comment | @html else .id | explode | add end"#,
    r#"select(.created_at) | {hour: (.created_at | fromdate / 3600 | floor), owner: (.repo.name | split("/")[0])}"#,
    r#"reduce (.. | strings) as $text (0; . + ($text | length))"#,
    r#".properties.place? // empty | capture("(?<km>\\d+)km (?<bearing>[A-Z]+) of") | .km |= tonumber"#,
    "select(has(\"delta\")) | .net = .added - .deleted | {net, share: (.added / (.added + .deleted + 1))}",
];

async fn jq(arguments: &[&str], input: &str) -> Vec<String> {
    run(Command::new("jq").arg("-c").args(arguments), input.as_bytes()).await.lines()
}

#[track_caller]
fn assert_same_lines(ours: Vec<String>, theirs: Vec<String>, what: &str) {
    assert_eq!(ours.len(), theirs.len(), "{what}");
    assert!(!ours.is_empty(), "{what}");
    sorted(ours)
        .into_iter()
        .zip(sorted(theirs))
        .for_each(|(ours, theirs)| assert_eq!(ours, theirs, "{what}"));
}

#[tokio::test]
#[ignore = "needs the public data and jq"]
async fn real_events_come_back_equal_and_their_results_are_jqs_own() {
    let mut cluster = Cluster::start(&[]).await;
    for (number, program) in PROGRAMS.iter().enumerate() {
        cluster.add_substream(&format!("p{number}"), program, &[]).await;
    }
    let per_chunk = "group_by(.channel) | map([.[0].channel, length, (map(.added) | add)])";
    cluster.add_substream("groups", per_chunk, &["--per=chunk"]).await;
    let mut source = String::new();
    for file in data("events").read_dir().unwrap() {
        let events = std::fs::read_to_string(file.unwrap().path()).unwrap();
        cluster.relocator.send(&Vec::from_iter(events.lines())).await;
        source += &events;
    }
    assert_eq!(cluster.relocator.settled(0).await.stored as usize, source.lines().count());

    // jq keeps the order of fields, and serde_json every digit of an integer.
    let exact = |text: &str| {
        Vec::from_iter(text.lines().map(|line| line.parse::<Value>().unwrap().to_string()))
    };
    for is_restarted in [false, true] {
        if is_restarted {
            // A companion that stops does not wait for slow substreams.
            for name in (0..PROGRAMS.len()).map(|it| format!("p{it}")).chain(["groups".into()]) {
                cluster.stored_results(&name).await;
            }
            cluster.stop().await;
            cluster.resume().await;
        }
        let read = cluster.run(&["read"]).await.lines().join("\n");
        assert_same_lines(jq(&["."], &read).await, jq(&["."], &source).await, "order of fields");
        assert_same_lines(exact(&read), exact(&source), "values");
    }
    for (number, program) in PROGRAMS.iter().enumerate() {
        assert_same_lines(
            cluster.stored_results(&format!("p{number}")).await,
            jq(&[program], &source).await,
            program,
        );
    }
    let (mut batches, mut expected) = (cluster.client().events().range(..), Vec::new());
    while let Some(batch) = batches.next().await {
        expected.extend(
            jq(&["--slurp", per_chunk], str::from_utf8(batch.unwrap().json_lines()).unwrap()).await,
        );
    }
    assert_same_lines(cluster.stored_results("groups").await, expected, per_chunk);
}

fn unhex(text: &Value) -> Vec<u8> {
    let digits = text.as_str().unwrap().replace('-', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

#[tokio::test]
#[ignore = "needs the public data"]
async fn every_valid_json_text_makes_the_round_trip() {
    let suite = std::fs::read_to_string(data("conformance/jsontestsuite_y.jsonl")).unwrap();
    let wrap = |line: &str| {
        [&b"{\"v\":"[..], &unhex(&line.parse::<Value>().unwrap()["hex"]), b"}"].concat()
    };
    let events: Vec<_> = suite.lines().map(wrap).collect();
    let cluster = Cluster::single().await;
    assert_eq!(cluster.relocator.store(&events).await.stored, 95);
    let read = cluster.run(&["read"]).await.lines();
    assert_eq!(read.len(), events.len());
    for (read, sent) in read.iter().zip(&events) {
        assert_eq!(read.parse::<Value>().unwrap(), serde_json::from_slice::<Value>(sent).unwrap());
    }
}

#[tokio::test]
#[ignore = "needs the public data"]
async fn every_msgpack_encoding_is_stored_byte_for_byte_and_reads_as_its_value() {
    let suite: Value = std::fs::read_to_string(data("conformance/msgpack-test-suite.json"))
        .unwrap()
        .parse()
        .unwrap();
    let cases = suite.as_object().unwrap().values().flat_map(|group| group.as_array().unwrap());
    let encodings = cases
        .flat_map(|case| case["msgpack"].as_array().unwrap().iter().map(move |hex| (case, hex)));
    let (cases, events): (Vec<_>, Vec<_>) =
        encodings.map(|(case, hex)| (case, [&b"\x81\xa1v"[..], &unhex(hex)].concat())).unzip();
    let cluster = Cluster::single().await;
    cluster.relocator.store(&events).await;

    let (mut batches, mut stored, mut read) =
        (cluster.client().events().range(..), Vec::new(), Vec::new());
    while let Some(batch) = batches.next().await {
        let batch = batch.unwrap();
        let chunk = cluster.get(0, "events", batch.key()).await.1;
        stored.extend_from_slice(Chunk::parse(&chunk).unwrap().unpack().unwrap().bytes());
        read.extend(batch.items::<Value>().map(|event| event.unwrap()["v"].take()));
    }
    assert!(events.len() > 200 && stored == events.concat());
    for (value, case) in read.into_iter().zip(cases) {
        let base64 = |hex| BASE64_STANDARD.encode(unhex(hex));
        let (kind, expected) =
            case.as_object().unwrap().iter().find(|(kind, _)| *kind != "msgpack").unwrap();
        match kind.as_str() {
            "binary" => assert_eq!(value, json!({ "$binary": base64(expected) })),
            "ext" => {
                assert_eq!(value, json!({ "$ext": expected[0], "data": base64(&expected[1]) }))
            }
            "bignum" | "number" if value.is_f64() => {
                assert_eq!(value.as_f64(), case["number"].as_f64())
            }
            "bignum" => assert_eq!(&value.to_string(), expected),
            "timestamp" => {
                let time: jiff::civil::DateTime =
                    value.as_str().unwrap().strip_suffix('Z').unwrap().parse().unwrap();
                let since = time.duration_since(jiff::civil::date(1970, 1, 1).into()).as_nanos();
                assert_eq!(
                    &json!([since.div_euclid(1_000_000_000), since.rem_euclid(1_000_000_000)]),
                    expected
                );
            }
            _ => assert_eq!(&value, expected),
        }
    }
}

#[tokio::test]
#[ignore = "needs the public data and Python"]
async fn real_logs_and_tables_import_with_the_counts_and_sums_of_an_independent_script() {
    let cluster = Cluster::start(&[]).await;
    for (file, time_field) in [
        ("access/elastic_apache_combined.log", "time"),
        ("access/rootly_apache_combined.log", "time"),
        ("csv/slurm_jobs.csv", "submit"),
    ] {
        let (path, script) =
            (data(file), concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/imports/tally.py"));
        let expected = run(Command::new("python3").arg(script).arg(&path), b"").await.json();
        let imported = cluster
            .run(&["import", path.to_str().unwrap(), "--type", file, "--time-field", time_field])
            .await;
        let named = imported
            .stderr
            .split(", line ")
            .skip(1)
            .map(|rest| rest.split(':').next().unwrap().parse::<u64>().unwrap());
        assert_eq!(Value::from_iter(named), expected["bad"], "{file}");
        assert_eq!(imported.status.success(), expected["bad"] == json!([]));

        let (mut sums, mut texts) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, u64>::new());
        let mut batches = cluster.client().events().event_type(file).range(0..u64::MAX);
        while let Some(batch) = batches.next().await {
            let batch = batch.unwrap();
            for event in batch.items::<Value>().map(Result::unwrap) {
                let second = event[time_field]
                    .as_str()
                    .unwrap()
                    .parse::<jiff::Timestamp>()
                    .unwrap()
                    .as_second() as u64;
                assert_eq!(batch.epoch(), second);
                for name in expected["sums"].as_object().unwrap().keys() {
                    *sums.entry(name).or_default() +=
                        if name == time_field { second } else { event[name].as_u64().unwrap_or(0) };
                }
                let fields = expected["fields"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|name| event[name.as_str().unwrap()].as_str().unwrap_or("null"));
                *texts.entry(Vec::from_iter(fields).join(" ")).or_default() += 1;
            }
        }
        assert_eq!(json!(sums), expected["sums"], "{file}");
        assert!(json!(texts) == expected["texts"], "{file}");
    }
}

#[tokio::test]
#[ignore = "needs the public data"]
async fn a_graph_of_a_real_log_has_its_heaviest_paths() {
    for name in ["elastic_apache_combined.log", "rootly_apache_combined.log"] {
        let (cluster, mut counts) = (Cluster::single().await, BTreeMap::new());
        cluster.order("graph add paths --type=web --where=.path --by=path --series-max=10").await;
        cluster.run(&["import", data("access").join(name).to_str().unwrap(), "--type=web"]).await;
        let events = cluster.events("web").await;
        for path in events.iter().filter_map(|event| event["path"].as_str()) {
            *counts.entry(path.to_owned()).or_default() += 1;
        }
        let [first, last] =
            [&events[0], &events[events.len() - 1]].map(|it| it["time"].as_str().unwrap());
        let heaviest = sorted(counts.iter().map(|(path, count)| (std::cmp::Reverse(count), path)));
        for every in ["1h", "1d"] {
            let range = format!("--from={first} --until={}T23:59:59Z --every={every}", &last[..10]);
            let shown = crate::graphs::checked_paths(&cluster, &range, &counts).await;
            assert!(shown.iter().eq(heaviest[..10].iter().map(|it| it.1)), "{name}: {shown:?}");
        }
    }
}

/// Each case is a command, and what it must print. Those with steps have tests of their own.
#[tokio::test]
#[ignore = "needs the cases beside the public data"]
async fn files_that_were_once_misread_are_read_right() {
    let (folder, cluster) = (data("../cases/files"), Cluster::single().await);
    let cases: Vec<Value> =
        serde_json::from_slice(&std::fs::read(folder.join("index.json")).unwrap()).unwrap();
    let run_in_folder = async |words: &Value| {
        let words = Vec::from_iter(words.as_array().unwrap().iter().map(|it| it.as_str().unwrap()));
        let mut command = cluster.command(&words);
        command.env("EPOCHRING_QUERY_PROGRAM", built("epochring-query")).current_dir(&cluster.dir);
        run(&mut command, b"").await
    };
    let cases = Vec::from_iter(cases.iter().filter(|case| case["steps"].is_null()));
    assert!(cases.len() >= 20);
    for case in cases {
        let (name, expected) = (case["file"].as_str().unwrap(), &case["expect"]);
        let copy = cluster.write(name, std::fs::read(folder.join(name)).unwrap());
        if let Some(time) = case["mtime"].as_str() {
            let file = std::fs::File::options().write(true).open(copy).unwrap();
            let second = epochring_protocol::time::parse(time).unwrap();
            file.set_modified(UNIX_EPOCH + Duration::from_secs(second)).unwrap();
        }
        if !case["before"].is_null() {
            run_in_folder(&case["before"]).await.lines();
        }
        let finished = run_in_folder(&case["command"]).await;
        if expected["or_refuse"] == true && finished.stdout.is_empty() {
            assert!(finished.complaint().contains("--"), "{name} is refused with no advice");
            continue;
        }
        let rows = Vec::from_iter(finished.lines().iter().map(|it| it.parse::<Value>().unwrap()));
        match expected["rows"].as_array() {
            Some(expected) => assert_eq!(rows, *expected, "{name}"),
            None => assert_eq!(expected["events"], rows.len(), "{name}"),
        }
        for (field, values) in expected["fields"].as_object().into_iter().flatten() {
            assert_eq!(
                Value::from_iter(rows.iter().map(|it| it[field].clone())),
                *values,
                "{name}"
            );
        }
    }
}
