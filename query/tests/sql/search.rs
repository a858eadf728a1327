//! The predicate `search` gives the rows that the command gives.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn search_is_a_condition_like_any_other_and_skips_blocks_by_their_words() {
    let cluster = Cluster::single().await;
    cluster.add_substream("texts", "{n, text}", &[]).await;
    let event = |n: u64| {
        let text = ["it's fine", "Timed out: upstream", "東京 timeout"][(n % 7).min(2) as usize];
        json!({"epoch": PAST + n / 50, "n": n, "text": text, "user": {"id": n % 11}})
    };
    cluster.ingest((0..3000).map(event)).await;
    let queries = [
        "\"timed out\"",
        "time* -user.id:3",
        "東京 n<100",
        "it's",
        "type:event dc:1 n:5",
        "absent",
    ];
    for _ in 0..2 {
        for query in queries {
            let found = numbers(&cluster.run(&["search", query]).await.lines());
            let call = format!("search('{}')", query.replace('\'', "''"));
            let rows = cluster.rows(&format!("SELECT n FROM events WHERE {call} ORDER BY n")).await;
            assert_eq!(rows, Value::from_iter(found.iter().map(|n| json!([n]))), "{query}");
            let counts = format!(
                "SELECT count(*) FILTER (WHERE {call}), count(*) FILTER (WHERE NOT {call}) FROM events"
            );
            assert_eq!(
                cluster.rows(&counts).await,
                json!([[found.len(), 3000 - found.len()]]),
                "{query}"
            );
        }
        cluster.order("cluster compact").await;
    }
    let absent = cluster.answer("SELECT * FROM events WHERE search('absent')").await;
    assert_eq!(
        (&absent["stats"]["events_read"], absent["columns"].as_array().unwrap().len()),
        (&json!(0), 9)
    );
    let joined = "SELECT count(*) FROM events e JOIN texts t ON e.n = t.n WHERE search(e, 'user.id:0') AND search(t, 'fine')";
    assert_eq!(cluster.rows(joined).await, json!([[39]]));

    let archive = cluster.dir.path().join("archive").display().to_string();
    cluster.run(&["archive", "--to", &archive, "--once"]).await.lines();
    let archived = "SELECT n FROM events WHERE search('dc:1 fine user.id:0 n<100') ORDER BY 1";
    assert_eq!(
        cluster.run(&["sql", "--format=csv", "--archive", &archive, archived]).await.lines(),
        ["n", "0", "77"]
    );

    let mistake = cluster.run(&["sql", "SELECT n FROM events WHERE search('a (b')"]).await.stderr;
    assert!(mistake.contains("column 3: this ( is not closed"), "{mistake}");
    assert!(
        cluster
            .run(&["sql", "SELECT search(text) FROM events"])
            .await
            .complaint()
            .contains("single quotes")
    );
}
