use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use super::{Server, eventually};

/// Keeps the notices that it takes, and takes none while it is failing.
pub struct Webhook {
    pub server: Server,
    pub notices: Arc<Mutex<Vec<Value>>>,
    pub is_failing: Arc<AtomicBool>,
}

impl Webhook {
    pub async fn start() -> Self {
        let (notices, is_failing) =
            (Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(false)));
        let (kept, fails) = (notices.clone(), is_failing.clone());
        let server = Server::start(move |_, headers, body| {
            if fails.load(Relaxed) {
                return (500, "not now".into());
            }
            let notice: Value = body.parse().unwrap();
            assert_eq!(headers["idempotency-key"], notice["id"].as_str().unwrap());
            kept.lock().unwrap().push(notice);
            (200, String::new())
        });
        Self { server: server.await, notices, is_failing }
    }

    /// Waits for this many, and gives each as its state and its series.
    pub async fn heard(&self, count: usize) -> Vec<String> {
        let all =
            async || Some(self.notices.lock().unwrap().clone()).filter(|it| it.len() >= count);
        let brief = |it: Value| {
            format!("{} {}", it["state"].as_str().unwrap(), it["series"].as_str().unwrap())
        };
        eventually("the webhook has heard", all).await.into_iter().map(brief).collect()
    }
}
