//! Mistakes, limits, and what SQL cannot reach.

use serde_json::json;

use crate::asking::requests;
use crate::support::*;

/// No pair passes its filter, and there are billions.
const ENDLESS: &str = "SELECT count(*) FROM events a, events b, events c
    WHERE a.n % 7 + b.n % 5 + c.n % 3 < -a.status";

#[tokio::test]
async fn a_mistake_is_shown_with_its_place_and_the_nearest_names() {
    let cluster = Cluster::single().await;
    cluster.ingest(generated(3)).await;
    let misspelt = cluster.sql(&[], "SELECT n,\n\tuser.nmae\nFROM events").await;
    assert_eq!(
        misspelt.complaint(),
        "epochring: line 2, column 2: there is no field user.nmae; did you mean user.name or \
         user.tags?\n   user.nmae\n   ^"
    );
    for (query, cause, column) in [
        ("SELECT Status FROM events", "did you mean status?", 8),
        ("SELECT n FROM events WHERE type = \"stat\"", "status? Put text in 'single", 35),
        ("SELECT name FROM events", "did you mean user.name", 8),
        ("SELECT n FROM events WHERE type = 'nil'", "nothing of the type nil", 8),
        ("SELECT * FROM evnets", "did you mean events?", 15),
        ("SELECT n FROM events WHERE", "found the end", 27),
        ("SELECT n FROM events end WHERE n = 1", "is written \"end\"", 22),
        ("SELECT n FROM events GROUP 1", "expected", 22),
        ("SELECT 'é', lenght(type) FROM events", "lenght", 13),
        ("SELECT 1, sum(type) FROM events", "there is no sum(text)", 11),
        ("SELECT status, n FROM events GROUP BY 1", "GROUP BY", 16),
        ("SELECT DISTINCT ON (2) n FROM events", "name the column", 21),
        ("SELECT DISTINCT ON (2) *, n FROM events", "name the column", 21),
    ] {
        let (status, answer) = cluster.try_query(query).await;
        let error = answer["error"].as_str().unwrap();
        assert!(status == 400 && error.contains(cause), "{query}: {answer}");
        assert_eq!(answer["place"], json!({"line": 1, "column": column}), "{query}: {answer}");
    }
    let chains =
        ["1 + ", "(", "1 UNION SELECT "].map(|link| format!("SELECT {}1", link.repeat(8000)));
    for query in chains.into_iter().chain([String::new(), " ".repeat(200_000)]) {
        assert_eq!(cluster.try_query(&query).await.0, 400);
    }
    assert_eq!(cluster.value("SELECT count(*) FROM events").await, 3);
}

#[tokio::test]
async fn sql_over_http_only_reads_and_names_no_file_or_url() {
    let cluster = Cluster::single().await;
    let (file, copy) =
        (cluster.write("secret.csv", "a,b\n1,2\n"), cluster.dir.path().join("copy.csv"));
    let url = format!("{}/ping", cluster.node_url(0));
    for query in [
        format!("SELECT * FROM '{file}'"),
        format!("SELECT * FROM \"{url}\""),
        format!("SELECT * FROM read_csv('{file}')"),
        format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{file}'"),
        format!("COPY (SELECT 1) TO '{}'", copy.display()),
        format!("EXPLAIN ANALYZE COPY (SELECT 1) TO '{}'", copy.display()),
        "SELECT 1 AS a INTO t".into(),
        "WITH t AS (SELECT 1) INSERT INTO events SELECT * FROM t".into(),
        "SELECT 1; DROP TABLE events".into(),
        "SET datafusion.runtime.memory_limit = '9G'".into(),
    ] {
        let (status, answer) = cluster.try_query(&query).await;
        assert_eq!(status, 400, "{query}: {answer}");
    }
    for option in ["table", "archive"] {
        assert_eq!(cluster.post_sql(json!({"query": "SELECT 1", option: file})).await.0, 400);
    }
    assert!(!copy.exists());
}

#[tokio::test]
async fn a_query_ends_at_its_limits_and_when_its_caller_leaves() {
    let cluster = Cluster::single().await;
    cluster.ingest(requests(10, 1000)).await;
    cluster.assert_fails(&["--timeout=300ms"], ENDLESS, "took over 300ms").await;
    let join = "SELECT count(*) FROM events a JOIN events b ON a.agent.token = b.agent.token";
    cluster.assert_fails(&["--memory=100KB"], join, "more memory").await;
    let (_, cut) = cluster.post_sql(json!({"query": "SELECT n FROM events", "limit": 3})).await;
    assert!(cut["truncated"] == true && cut["rows"].as_array().unwrap().len() == 3, "{cut}");

    let mut command = Running::start(&mut cluster.command(&["sql", ENDLESS]));
    command.close_stdout();
    assert!(command.wait().await.success());

    let server = cluster.processes("query").remove(0);
    let running = async |count: f64| {
        let url = server["url"].as_str().unwrap();
        (metric(url, "epochring_queries_running").await == Some(count)).then_some(())
    };
    tokio::select! {
        _ = cluster.try_query(ENDLESS) => panic!("it has ended"),
        () = eventually("it is at work", async || running(1.0).await.filter(|()| !cfg!(target_os = "linux") || (0..200).all(|_| is_busy(&server)))) => {}
    }
    eventually("it has let go", async || running(0.0).await).await;
    eventually("it rests", async || (0..50).all(|_| !is_busy(&server)).then_some(())).await;
}

#[tokio::test]
async fn a_sort_or_grouping_beyond_its_memory_goes_on_on_disk() {
    let cluster = Cluster::single().await;
    cluster.ingest(requests(100, 1000)).await;
    for query in [
        "SELECT n, agent.token FROM events ORDER BY 2",
        "SELECT agent.token, host, sum(n) FROM events GROUP BY 1, 2 ORDER BY 3 DESC",
        "SELECT n, agent.token, count(*) OVER (PARTITION BY n % 3) FROM events ORDER BY 2",
        "SELECT n, row_number() OVER (PARTITION BY host ORDER BY agent.token) FROM events ORDER BY n",
    ] {
        let rows = cluster.printed(&["--memory=12MiB"], query).await;
        assert!(rows.len() == 100_000 && rows == cluster.printed(&[], query).await, "{query}");
        let plan = cluster.printed(&["--memory=12MiB"], &format!("EXPLAIN ANALYZE {query}")).await;
        let has_spilled =
            |it: &String| it.contains("spill_count=") && !it.contains("spill_count=0");
        assert!(plan.iter().any(has_spilled), "{plan:#?}");
    }
    let endless = "SELECT a.n + b.n FROM (SELECT n FROM events LIMIT 1000) a, events b ORDER BY 1";
    cluster.assert_fails(&["--memory=1MiB"], endless, "more temporary space").await;
}

#[tokio::test]
async fn a_sort_holds_a_repeated_text_once() {
    let cluster = Cluster::single().await;
    let mut events = requests(20, 500);
    let traces = ["a", "b"].map(|it| it.repeat(4000));
    (0..).zip(&mut events).for_each(|(n, event)| event["trace"] = json!(traces[n % 2]));
    cluster.ingest(events).await;
    let query = "SELECT max(place) AS last, max(length(trace)) AS longest FROM
        (SELECT trace, row_number() OVER (ORDER BY status, n) AS place FROM events)";
    let rows = cluster.printed(&["--memory=16MiB"], query).await;
    assert_eq!(rows, [r#"{"last":10000,"longest":4000}"#]);
}

#[tokio::test]
async fn a_sort_that_is_interrupted_leaves_no_file() {
    let (cluster, folder) = (Cluster::single().await, tempfile::tempdir().unwrap());
    cluster.ingest(requests(10, 1000)).await;
    let query = "SELECT a.n + b.n FROM events a, events b ORDER BY 1";
    let mut command = cluster.command(&["sql", "--memory=32MiB", query]);
    let mut command = Running::start(command.env("TMPDIR", folder.path()));
    let is_empty = || std::fs::read_dir(folder.path()).unwrap().next().is_none();
    eventually("it spills", async || (!is_empty()).then_some(())).await;
    assert!(!command.end(rustix::process::Signal::INT).await.success());
    assert!(is_empty());
}

/// Whether a thread of a process wants a core, as far as the system tells.
fn is_busy(process: &serde_json::Value) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{}/task", process["pid"])).into_iter().flatten();
    let mut stats =
        threads.flatten().flat_map(|it| std::fs::read_to_string(it.path().join("stat")));
    stats.any(|stat| stat.contains(") R "))
}

#[tokio::test]
async fn a_console_on_its_own_starts_a_query_server() {
    let (nodes, port) = (ring(1, &[]).await, Port::reserve());
    let (cluster, listen) = (nodes[0].url.clone(), port.url().replace("http://", "--listen="));
    let mut console = epochring(&["console", "--log=error", "--cluster", &cluster, &listen]);
    let mut console = Running::start(&mut console);
    let ask = async || {
        let request =
            http().post(format!("{}/v1/sql?format=json", port.url())).body("SELECT 1 AS a");
        request.send().await.ok()?.error_for_status().ok()?.text().await.ok()
    };
    assert_eq!(eventually("it answers", ask).await, "{\"a\":1}\n");
    let children = children_of(console.pid());
    console.end(rustix::process::Signal::KILL).await;
    let have_ended = async || (!children.iter().any(|&it| is_alive(it))).then_some(());
    eventually("the server has ended too", have_ended).await;
}
