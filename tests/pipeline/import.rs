//! `import`, from files, pipes and URLs. The parsers have their own tests in `intake/`.

use std::fs;
use std::io::Write;

use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

fn write(cluster: &Cluster, name: &str, bytes: impl AsRef<[u8]>) -> String {
    let path = cluster.dir.path().join(name);
    fs::write(&path, bytes).unwrap();
    path.to_str().unwrap().to_owned()
}

/// Serves `body` at `/file` for as long as the test runs, and nothing else.
async fn serve(body: Vec<u8>) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://ann:secret@{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut request = Vec::new();
            while !request.ends_with(b"\r\n\r\n")
                && stream.read_buf(&mut request).await.unwrap() > 0
            {}
            let status = if request.starts_with(b"GET /file") { "200 OK" } else { "404 Not Found" };
            let head = format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n", body.len());
            _ = stream.write_all(&[head.as_bytes(), &body].concat()).await;
        }
    });
    url
}

#[tokio::test]
async fn files_pipes_and_urls_land_in_their_own_seconds_and_are_stored_when_it_ends() {
    let cluster = Cluster::single().await;
    cluster.add_substream("numbers", ".n", &[]).await;
    let json =
        write(&cluster, "a.ndjson.gz", gzip(br#"{"n":1,"type":"own","at":"2023-11-14 23:13:20"}"#));
    let url = serve(zstd::encode_all(&b"N;At\r\n2;1700000000250\r\n"[..], 1).unwrap()).await;
    let (source, missing) = (format!("{url}/file?token=secret"), format!("{url}/other"));
    let flags = ["--type=mine", "--time-field=at", "--zone=+01:00", "--json"];
    let import = [&["import", &json, &source, "-"], &flags[..]].concat();
    let imported = run(&mut cluster.command(&import), b"n,at\n3,1700000000.25\n").await;
    assert_eq!(imported.json()["files"][1]["format"], "CSV");
    assert!(!imported.stderr.contains("secret") && !imported.stdout.contains("secret"));

    let range = [format!("--from={PAST}"), format!("--until={}", PAST + 1)];
    let read = cluster.run(&["read", "--type=mine", &range[0], &range[1]]).await.lines();
    let csv = |n| format!(r#"{{"n":{n},"at":"2023-11-14T22:13:20.25Z"}}"#);
    assert_eq!(read, [r#"{"n":1,"type":"own","at":"2023-11-14 23:13:20"}"#.into(), csv(2), csv(3)]);
    assert_eq!(cluster.stored_results("numbers").await, ["1", "2", "3"]);
    assert!(
        cluster.run(&["import", &missing, "--type=x"]).await.complaint().ends_with("404 Not Found")
    );
}

#[tokio::test]
async fn each_bad_line_is_named_and_kept_and_the_rest_go_on() {
    let cluster = Cluster::single().await;
    let noise = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(900_000));
    let file = write(
        &cluster,
        "t.csv",
        format!(
            "t,n\n2026-03-03 10:00,a\nsoon,\x1b[0m\n2026-03-03 10:01,{noise}\n2026-03-03 10:02,b\n"
        ),
    );
    let imported = cluster.run(&["import", &file, "--type=t", "--time-field=t"]).await;
    let said = imported.complaint().replace(&file, "FILE");
    for part in [
        r"FILE, line 3: its time is in no usual spelling, or out of range: soon,\u{1b}[0m",
        "FILE, line 4: too large for a chunk",
        "FILE, read as CSV: stored 2 events, rejected 2",
        "times with no zone were read as UTC",
    ] {
        assert!(said.contains(part), "{said}");
    }
    assert_eq!(cluster.events("t").await.len(), 2);
    let kept = &cluster.events("_rejected").await[0];
    assert_eq!(
        (&kept["source"], &kept["line"], &kept["original"]),
        (&file.into(), &3.into(), &"soon,\x1b[0m".into())
    );
}

#[tokio::test]
async fn a_dry_run_or_a_doubt_about_any_file_stores_nothing() {
    let cluster = Cluster::single().await;
    let (clear, unclear) = (
        write(&cluster, "a.csv", "t,n\n13/04/2026,1\n"),
        write(&cluster, "b.csv", "t,n\n03/04/2026,2\n"),
    );
    let stopped = cluster.run(&["import", &clear, &unclear, "--type=t", "--time-field=t"]).await;
    assert!(
        stopped.complaint().contains("nothing was stored")
            && stopped.complaint().contains("--date-order")
    );
    let dry = [
        "import",
        &unclear,
        "--dry-run",
        "--time-field=t",
        "--date-order=dmy",
        "--cluster=nonsense",
    ];
    assert_eq!(cluster.run(&dry).await.lines(), [r#"{"t":"2026-04-03T00:00:00Z","n":2}"#]);
    assert_eq!(cluster.relocator.status().await.books.received, 0);
}

#[tokio::test]
async fn an_import_goes_on_without_doubles_after_it_or_its_relocator_is_killed() {
    const ROWS: u64 = 60_000;
    let cluster = Cluster::single().await;
    let dir = cluster.dir.path().join("doomed");
    // Out of order, so that the kills fall inside a window that was sorted.
    let row = |n: u64| format!("{n},{},{}\n", PAST + n * 7919 % 40 * 100, "x".repeat(400));
    let file =
        write(&cluster, "t.csv", format!("n,t,pad\n{}", String::from_iter((0..ROWS).map(row))));
    for _ in 0..2 {
        let (mut process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
        let before = relocator.status().await.books.received;
        let mut import = Running::start(&mut cluster.command(&[
            "import",
            &file,
            "--type=t",
            "--time-field=t",
            "--to",
            &relocator.http,
        ]));
        relocator
            .until("it has sent some", |status| {
                status.books.received > before || status.books.received > ROWS / 2
            })
            .await;
        process.end(Signal::KILL).await;
        import.end(Signal::KILL).await;
    }
    let (_process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
    relocator.until("the cluster knows it", |status| status.cell.is_some()).await;
    let import = async |flags: &[&str]| {
        cluster
            .run(&[&["import", &file, "--type=t", "--time-field=t", "--json"], flags].concat())
            .await
    };
    assert!(import(&[]).await.json()["files"][0]["stored_before"].as_u64() > Some(0));
    assert!(numbers(&cluster.run(&["read"]).await.lines()).into_iter().eq(0..ROWS));

    fs::File::options().append(true).open(&file).unwrap().write_all(row(ROWS).as_bytes()).unwrap();
    assert!(
        import(&[]).await.stderr.contains("stored 1 event,"),
        "a file that has grown gives its new rows"
    );
    fs::write(&file, format!("n,t,pad\n{}{}", row(0), row(5))).unwrap();
    assert!(import(&[]).await.complaint().contains("--again"));
    import(&["--again"]).await.json();
    assert!(numbers(&cluster.run(&["read"]).await.lines()) == sorted((0..=ROWS).chain([0, 5])));
}

#[tokio::test]
async fn a_second_import_needs_the_first_ones_relocator_and_takes_a_last_line_that_has_grown() {
    let cluster = Cluster::single().await;
    let (dir, file) =
        (cluster.dir.path().join("newest"), write(&cluster, "a.json", "{\"n\":0}\n{\"n\":"));
    // Cells are told apart by their first second.
    let started = epochring_runtime::clock::second();
    eventually("a second has passed", async || {
        (epochring_runtime::clock::second() > started).then_some(())
    })
    .await;
    let start = async || {
        let (process, relocator) = Relocator::start(&dir, &cluster.urls, &[]).await;
        relocator.until("the cluster knows it", |status| status.cell.is_some()).await;
        process
    };
    let import = async || cluster.run(&["import", &file, "--type=t"]).await;
    let mut process = start().await;
    assert!(import().await.complaint().contains("line 2: cut short"));
    process.end(Signal::TERM).await;
    fs::write(&file, "{\"n\":0}\n{\"n\":1}\n{\"n\":2}\n").unwrap();
    assert!(import().await.complaint().contains("which does not answer"));
    let _process = start().await;
    assert!(import().await.stderr.contains("line 2 has changed"));
    assert_eq!(numbers(&cluster.run(&["read"]).await.lines()), [0, 1, 2]);
}

#[tokio::test]
async fn pipes_that_start_alike_at_once_are_all_stored() {
    let cluster = Cluster::single().await;
    let import = async |n: u64| {
        let input = format!("{{\"n\":0}}\n{{\"n\":{n}}}");
        run(&mut cluster.command(&["import", "-", "--type=t"]), input.as_bytes()).await.lines()
    };
    futures_util::future::join_all((1..=4).map(import)).await;
    assert_eq!(numbers(&cluster.run(&["read"]).await.lines()), [0, 0, 0, 0, 1, 2, 3, 4]);
}

#[tokio::test]
async fn a_pipe_that_broke_off_is_resumed_and_one_that_ended_is_not() {
    let cluster = Cluster::single().await;
    let whole = gzip(generated(20_000).join("\n").as_bytes());
    let import =
        async |bytes: &[u8]| run(&mut cluster.command(&["import", "-", "--type=t"]), bytes).await;
    assert!(
        import(&whole[..whole.len() / 2])
            .await
            .complaint()
            .contains("cannot read standard input beyond")
    );
    assert!(import(&whole).await.stderr.contains("an earlier import had stored"));
    assert!(numbers(&cluster.run(&["read"]).await.lines()).into_iter().eq(0..20_000));
    import(&whole).await.lines();
    assert_eq!(cluster.run(&["read"]).await.lines().len(), 40_000);
}

#[tokio::test]
async fn a_file_is_known_by_its_content_under_any_name() {
    let cluster = Cluster::single().await;
    let lines = |numbers: std::ops::Range<u64>| {
        String::from_iter([0, 1].into_iter().chain(numbers).map(|n| format!("{{\"n\":{n}}}\n")))
    };
    let import = async |name: &str, bytes: &[u8], flags: &[&str]| {
        cluster.run(&[&["import", &write(&cluster, name, bytes), "--type=t"], flags].concat()).await
    };
    import("access.log", lines(2..5000).as_bytes(), &[]).await.lines();
    let rotated = gzip(lines(2..6000).as_bytes());
    assert!(import("access.log.1.gz", &rotated, &[]).await.stderr.contains("stored 1000 events"));
    let older = import("older.log", lines(2..100).as_bytes(), &[]).await;
    assert!(older.complaint().contains("--again"));

    // These only start with the same banner.
    for name in ["a.log", "b.log", "a.log.1", "b.log.1"] {
        let own = if name.starts_with('a') { 6000..6050 } else { 6050..6055 };
        import(name, lines(own).as_bytes(), &[]).await.lines();
    }
    assert_eq!(numbers(&cluster.order("read").await), sorted((0..6055).chain([0, 0, 1, 1])));
    let again = import("access.log.2.gz", &rotated, &["--again"]).await;
    assert!(again.stderr.contains("stored 6000 events"), "{again:?}");
}

#[tokio::test]
async fn files_that_differ_only_in_their_header_or_their_end_are_two_unless_one_was_cut() {
    let cluster = Cluster::single().await;
    let start = "{\"n\":1}\n{\"n\":2}\n";
    let files = [
        ("signups.csv", "shop,signups\na,0\nb,0\n".into(), 2),
        ("refunds.csv", "shop,refunds\na,0\nb,0\n".into(), 2),
        ("a.json", format!("{start}{{\"n\":3}}\n"), 3),
        ("b.json", format!("{start}{{\"n\":4}}\n"), 3),
        ("app.log", "one\ntwo\nthe fi".into(), 3),
        ("app.log.1", "one\ntwo\nthe first half\nfour\n".into(), 2),
    ];
    let mut total = 0;
    for (name, text, new) in &files {
        for _ in 0..2 {
            let path = write(&cluster, name, text.as_bytes());
            let format = name.starts_with("app").then_some("--format=text");
            let flags = ["import", &path, "--type=t"].into_iter().chain(format);
            cluster.run(&Vec::from_iter(flags)).await.lines();
        }
        total += new;
        assert_eq!(cluster.order("read").await.len(), total, "{name}");
    }
}
