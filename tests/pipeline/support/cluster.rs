use std::fs::{self, File};
use std::sync::Arc;
use std::time::Duration;

use epochring_consumer_lib::{Client, WorkerSettings};
use epochring_runtime::clock;
use epochring_store::Store;
use reqwest::StatusCode;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;

use super::{
    Finished, Folder, Relocator, Running, TIMEOUT, built, epochring, eventually, http, is_alive,
    run, signal, status,
};

/// Tests share the cores, so only a test that is about the limits should meet them.
pub const GENEROUS_LIMITS: [(&str, &str); 2] =
    [("EPOCHRING_COMPANION_CPU_LIMIT", "30s"), ("EPOCHRING_COMPANION_TIME_LIMIT", "60s")];

/// An `epochring up`. Its log is printed if the test fails.
pub struct Cluster {
    pub up: Running,
    pub urls: String,
    pub relocator: Relocator,
    pub dir: TempDir,
    /// The `AWS_*` variables that it was started with.
    keys: Vec<(String, String)>,
}

impl Cluster {
    pub async fn start(flags: &[&str]) -> Self {
        Self::start_with(flags, &[]).await
    }

    /// For tests that are not about the ring.
    pub async fn single() -> Self {
        Self::start(&["--nodes=1", "--no-restart"]).await
    }

    pub async fn start_with(flags: &[&str], env: &[(&str, &str)]) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), flags, env).await
    }

    /// Its data is in the folder's `data`.
    pub async fn start_in(dir: TempDir, flags: &[&str], env: &[(&str, &str)]) -> Self {
        let (up, urls, relocator) = launch(&dir, flags, env).await;
        let keys = env.iter().filter(|(name, _)| name.starts_with("AWS_"));
        let keys = keys.map(|&(name, value)| (name.into(), value.into())).collect();
        Self { up, urls, relocator, dir, keys }
    }

    pub async fn stop(&mut self) {
        assert!(self.up.end(Signal::TERM).await.success());
    }

    /// Starts a stopped cluster on the same folder, and on other ports.
    pub async fn resume(&mut self) {
        self.resume_with(&[]).await;
    }

    pub async fn resume_with(&mut self, env: &[(&str, &str)]) {
        let keys = self.keys.iter().map(|(name, value)| (&**name, &**value));
        let env = Vec::from_iter(keys.chain(env.iter().copied()));
        (self.up, self.urls, self.relocator) = launch(&self.dir, &["--no-restart"], &env).await;
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap()
    }

    /// The entries of `cluster.json` for a role, or for all roles if it is empty.
    pub fn processes(&self, role: &str) -> Vec<Value> {
        let processes = cluster_file(&self.dir).unwrap()["processes"].as_array().unwrap().clone();
        processes.into_iter().filter(|process| role.is_empty() || process["role"] == role).collect()
    }

    pub fn pids(&self, role: &str) -> Vec<u32> {
        self.processes(role).iter().map(|process| process["pid"].as_u64().unwrap() as u32).collect()
    }

    pub async fn kill(&self, pids: &[u32]) {
        pids.iter().for_each(|&pid| signal(pid, Signal::KILL));
        let is_gone = |pid: &u32| !is_alive(*pid) && !self.pids("").contains(pid);
        eventually("they are gone", async || pids.iter().all(is_gone).then_some(())).await;
    }

    pub fn console(&self) -> String {
        cluster_file(&self.dir).unwrap()["console"].as_str().unwrap().to_owned()
    }

    /// What `substream show` counts.
    pub async fn stats(&self, name: &str) -> Value {
        self.run(&["substream", "show", name, "--json"]).await.json()["stats"].clone()
    }

    /// The sum of one count over all companions.
    pub async fn companion_count(&self, name: &str) -> u64 {
        let mut sum = 0;
        for companion in self.processes("companion") {
            sum +=
                status(companion["url"].as_str().unwrap()).await.unwrap()[name].as_u64().unwrap();
        }
        sum
    }

    /// Returns once all that follows is sealed in a later second than all that came before.
    pub async fn next_seal(&self) {
        let polled = self.client().events().poll_within(clock::second(), TIMEOUT).await;
        assert!(polled.unwrap().complete);
    }

    /// Writes a file beside the data, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.dir.path().join(name);
        fs::write(&path, content).unwrap();
        path.to_str().unwrap().to_owned()
    }

    pub fn node_url(&self, index: usize) -> &str {
        self.urls.split(',').nth(index).unwrap()
    }

    /// The folder of a node, which is numbered from zero.
    pub fn folder(&self, index: usize) -> Folder {
        Folder(self.dir.path().join(format!("data/node-{}", index + 1)))
    }

    pub fn store(&self) -> Arc<dyn Store> {
        epochring_store::open_with(&self.urls, &self.keys).unwrap()
    }

    pub fn client(&self) -> Client {
        let mut settings = WorkerSettings::default();
        settings.program = Some(built("epochring"));
        Client::with_store(self.store()).workers(settings)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = epochring(arguments);
        command.env("EPOCHRING_CLUSTER", &self.urls).envs(self.keys.clone());
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Finished {
        run(&mut self.command(arguments), b"").await
    }

    /// The stored events of a type, as JSON values.
    pub async fn events(&self, kind: &str) -> Vec<Value> {
        self.run(&["read", "--type", kind])
            .await
            .lines()
            .iter()
            .map(|line| line.parse().unwrap())
            .collect()
    }

    pub async fn add_substream(&self, name: &str, jq: &str, flags: &[&str]) {
        self.run(&[&["substream", "add", name, "--jq", jq], flags].concat()).await.lines();
    }

    /// Runs a command whose words are split at spaces, and which must succeed.
    pub async fn order(&self, line: &str) -> Vec<String> {
        self.run(&Vec::from_iter(line.split(' '))).await.lines()
    }

    /// Returns once the events are stored.
    pub async fn ingest(&self, events: impl IntoIterator<Item = impl ToString>) {
        let lines = Vec::from_iter(events.into_iter().map(|event| event.to_string())).join("\n");
        let (status, reply) = self.relocator.post("ack=stored", lines).await;
        assert_eq!(status, 200, "{reply}");
    }

    /// Waits until a graph, an alert or a sink is listed so.
    pub async fn listed(&self, kind: &str, name: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("the {kind} {name} is as expected"), async || {
            tokio::time::sleep(Duration::from_millis(50)).await;
            let all = self.run(&[kind, "list", "--json"]).await.json();
            all.as_array()?.iter().find(|it| it["name"] == name && holds(it)).cloned()
        })
        .await
    }

    /// A substream's results as the companions stored them, however long they took.
    pub async fn stored_results(&self, name: &str) -> Vec<String> {
        let waited = self.run(&["read", "--substream", name, "--fallback=wait"]).await.lines();
        let reported = self.run(&["read", "--substream", name, "--fallback=report"]).await.lines();
        assert!(waited == reported);
        reported
    }

    /// Puts a value by Riak's route, through one node.
    pub async fn put(
        &self,
        node: usize,
        bucket: &str,
        key: &str,
        value: impl Into<Vec<u8>>,
    ) -> StatusCode {
        let request =
            http().put(self.object_url(node, bucket, key)).header("content-type", "text/plain");
        request.body(value.into()).send().await.unwrap().status()
    }

    pub async fn get(&self, node: usize, bucket: &str, key: &str) -> (StatusCode, Vec<u8>) {
        let response = http().get(self.object_url(node, bucket, key)).send().await.unwrap();
        (response.status(), response.bytes().await.unwrap().into())
    }

    pub fn object_url(&self, node: usize, bucket: &str, key: &str) -> String {
        format!("{}/buckets/{bucket}/keys/{key}", self.node_url(node))
    }

    /// Writes a chunk and its manifest entry in the short form, and returns the chunk's key.
    pub async fn put_chunk(&self, epoch: u64, number: usize, chunk: Vec<u8>) -> String {
        let (entry, key) = (format!("manual::{number}"), format!("{epoch}:1:manual::{number}"));
        assert_eq!(self.put(0, "events", &key, chunk).await, 204);
        assert_eq!(self.put(0, "epochs", &format!("{epoch}-1"), entry).await, 204);
        key
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the cluster's log:\n{}", self.log());
        }
        // Killed here, so that nothing still writes to the folder while it is removed.
        if !self.up.has_ended() && cluster_file(&self.dir).is_some() {
            signal(self.up.pid(), Signal::STOP);
            let pids = self.pids("").into_iter().filter(|&pid| is_alive(pid));
            pids.for_each(|pid| signal(pid, Signal::KILL));
        }
    }
}

fn cluster_file(dir: &TempDir) -> Option<Value> {
    serde_json::from_slice(&fs::read(dir.path().join("data/cluster.json")).ok()?).ok()
}

async fn launch(
    dir: &TempDir,
    flags: &[&str],
    env: &[(&str, &str)],
) -> (Running, String, Relocator) {
    let log_path = dir.path().join("log");
    let log = File::options().create(true).append(true).open(&log_path).unwrap();
    let mut command = epochring(&[&["up", "--free-ports", "--stop-with-stdin"], flags].concat());
    command
        .arg("--dir")
        .arg(dir.path().join("data"))
        .envs(GENEROUS_LIMITS)
        .envs(env.iter().copied());
    let mut up = Running::start(command.stderr(log));
    let file = eventually("the cluster is up", async || {
        assert!(!up.has_ended(), "{}", fs::read_to_string(&log_path).unwrap());
        cluster_file(dir)
    })
    .await;
    let text = |field: &str| file[field].as_str().unwrap().to_owned();
    (up, text("cluster"), Relocator { udp: text("udp"), http: text("ingest") })
}
