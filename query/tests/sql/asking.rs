//! Helpers that run a query through the console or through the command.

use serde_json::{Value, json};

use crate::support::*;

impl Cluster {
    /// The status and the document that the console gives for a body.
    pub async fn post_sql(&self, body: Value) -> (u16, Value) {
        let request = http().post(format!("{}/v1/sql", self.console())).json(&body);
        let answer = request.send().await.unwrap();
        (answer.status().as_u16(), answer.json().await.unwrap())
    }

    /// The status and the document that the console gives for a query.
    pub async fn try_query(&self, query: &str) -> (u16, Value) {
        self.post_sql(json!({"query": query})).await
    }

    pub async fn answer(&self, query: &str) -> Value {
        let (status, answer) = self.try_query(query).await;
        assert_eq!(status, 200, "{query}: {answer}");
        answer
    }

    pub async fn rows(&self, query: &str) -> Value {
        self.answer(query).await["rows"].take()
    }

    pub async fn assert_rows(&self, query: &str, expected: Value) {
        assert_eq!(self.rows(query).await, expected, "{query}");
    }

    /// The only value of an answer.
    pub async fn value(&self, query: &str) -> Value {
        self.rows(query).await[0][0].take()
    }

    pub async fn sql(&self, flags: &[&str], query: &str) -> Finished {
        self.run(&[&["sql"], flags, &[query]].concat()).await
    }

    /// Asserts that the command fails, and that its message contains `cause`.
    pub async fn assert_fails(&self, flags: &[&str], query: &str, cause: &str) {
        let failed = self.sql(flags, query).await;
        assert!(failed.complaint().contains(cause), "{query}: {failed:?}");
    }

    /// A folder for an archive, which does not exist yet.
    pub fn archive_folder(&self) -> String {
        self.dir.path().join("archive").display().to_string()
    }

    pub async fn archive_once(&self) -> Finished {
        self.run(&["archive", "--once", "--to", &self.archive_folder()]).await
    }

    /// The rows that the command prints as JSON.
    pub async fn printed(&self, flags: &[&str], query: &str) -> Vec<String> {
        self.sql(&[flags, &["--format=json"]].concat(), query).await.lines()
    }
}

/// Events from [`PAST`] on, numbered by `n`. Many in one second are stored as columns.
pub fn requests(seconds: u64, per_second: u64) -> Vec<Value> {
    let mut rng = fastrand::Rng::with_seed(1);
    let request = |n: u64| {
        json!({
            "epoch": PAST + n / per_second,
            "type": "web",
            "n": n,
            "host": format!("host-{}", rng.u8(..12)),
            "status": rng.choice([200, 200, 200, 200, 200, 404, 500]),
            "at": (PAST * 100 + n * 100 / per_second) as f64 / 100.0,
            "agent": {"token": format!("{:x}", rng.u128(..)), "is_bot": rng.bool()},
        })
    };
    (0..seconds * per_second).map(request).collect()
}
