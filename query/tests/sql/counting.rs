//! A grouping that only counts merges equal rows, which must not change its answer.

use serde_json::json;

use crate::asking::requests;
use crate::support::*;

#[tokio::test]
async fn counting_equal_rows_as_one_changes_no_answer() {
    let cluster = Cluster::single().await;
    let mut events = requests(6, 300);
    for (n, event) in events.iter_mut().enumerate() {
        if n % 7 == 0 {
            event.as_object_mut().unwrap().remove("host");
        }
        event["code"] = [json!(null), json!(1), json!("one"), json!("1")][n % 4].clone();
    }
    events.push(json!({"epoch": PAST, "type": "rows", "host": "host-1"}));
    cluster.ingest(events).await;
    let is_shortened = async |query: &str| {
        cluster.rows(&format!("EXPLAIN {query}")).await.to_string().contains("#repeats")
    };

    for query in [
        "SELECT count(*) FROM events",
        "SELECT count(*), count(host), min(host), max(status) FROM events",
        "SELECT count(*), count(host) FROM events WHERE status = 999",
        "SELECT host, count(*), count(host) FROM events GROUP BY 1 ORDER BY 1",
        "SELECT n, count(*) FROM events GROUP BY 1 ORDER BY 1",
        "SELECT code::text, count(*) FROM events GROUP BY 1 ORDER BY 1",
        "SELECT type, epoch, status, count(*) FROM events GROUP BY 1, 2, 3 ORDER BY 1, 2, 3",
        "SELECT host, count(*) FILTER (WHERE status = 404) FROM events GROUP BY 1 ORDER BY 1",
        "SELECT status / 100, count(*), count(DISTINCT host) FROM events \
         WHERE host LIKE '%1%' AND n > 40 GROUP BY 1 HAVING count(*) > 5 ORDER BY 1",
        "SELECT host, status, count(*) FROM events GROUP BY ROLLUP (host, status) ORDER BY 1, 2, 3",
        "SELECT count(*) FROM events WHERE status = 500 AND _raw LIKE '%true%'",
    ] {
        // Rows that have passed a limit are counted one by one.
        let plain = query.replace("FROM events", "FROM (SELECT *, _raw FROM events LIMIT 9999) e");
        assert!(is_shortened(query).await && !is_shortened(&plain).await, "{query}");
        assert_eq!(cluster.rows(query).await, cluster.rows(&plain).await, "{query}");
    }
    cluster.assert_rows("SELECT count(*), count(host) FROM events", json!([[1801, 1543]])).await;
    for query in [
        "SELECT count(*), sum(status) FROM events",
        "SELECT count(*) FROM events WHERE random() < 0.5",
        "SELECT count(DISTINCT random()) FROM events",
    ] {
        assert!(!is_shortened(query).await, "{query}");
    }
}
