use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use epochring_protocol::status::{NodeStatus, Phase};
use epochring_store::{Lookup, Put};
use memchr::memmem;
use reqwest::{Method, RequestBuilder, StatusCode};
use rustix::process::Signal;
use serde_json::Value;
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use super::{Finished, Running, epochring, eventually, http, run, status};

/// A port that nothing else is given, and that a process can still listen on.
pub struct Port {
    pub address: String,
    _reservation: Option<Socket>,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let address = socket.local_addr().unwrap().as_socket().unwrap().to_string();
        Self { address, _reservation: cfg!(target_os = "linux").then_some(socket) }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}

/// A storage node that keeps its folder and its port across restarts.
pub struct Node {
    pub name: String,
    pub url: String,
    pub flags: Vec<String>,
    process: Option<Running>,
    port: Port,
    home: TempDir,
}

/// Starts a ring of `n0`, `n1` and so on.
pub async fn ring(size: usize, flags: &[&str]) -> Vec<Node> {
    ring_with(size, flags, |_| Vec::new()).await
}

pub async fn ring_with<'a>(
    size: usize,
    flags: &[&str],
    env: impl Fn(usize) -> Vec<(&'a str, &'a str)>,
) -> Vec<Node> {
    let mut nodes = Vec::from_iter((0..size).map(|n| Node::new(&format!("n{n}"), flags)));
    let founders = Vec::from_iter(nodes.iter().map(|node| format!("{}={}", node.name, node.url)));
    for (place, node) in nodes.iter_mut().enumerate() {
        node.flags.push(format!("--ring={}", founders.join(",")));
        node.start_with(&env(place)).await;
    }
    settle(&nodes).await;
    nodes
}

/// Waits until the nodes are members, see each other, and have no move or repair to finish.
pub async fn settle(nodes: &[Node]) {
    for node in nodes {
        node.until("it has settled", |status| {
            let is_still = status.ring.as_ref().is_some_and(|ring| !ring.is_moving);
            is_still
                && status.phase == Phase::Member
                && status.tasks.is_empty()
                && status.suspects.is_empty()
        })
        .await;
    }
}

/// A value that is found nowhere else in a segment.
pub fn value_of(key: &str, bytes: usize) -> Vec<u8> {
    let mut value = format!("<value of {key}>").into_bytes();
    value.resize(bytes.max(value.len()), b'.');
    value
}

pub fn keys(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|n| format!("{prefix}{n:05}")).collect()
}

impl Node {
    pub fn new(name: &str, flags: &[&str]) -> Self {
        let (port, flags) = (Port::reserve(), flags.iter().map(|&flag| flag.into()).collect());
        Self {
            name: name.into(),
            url: port.url(),
            flags,
            process: None,
            port,
            home: tempfile::tempdir().unwrap(),
        }
    }

    pub async fn started(name: &str, flags: &[&str]) -> Self {
        let mut node = Self::new(name, flags);
        node.start().await;
        node
    }

    pub async fn start(&mut self) {
        self.start_with(&[]).await;
    }

    pub async fn start_with(&mut self, env: &[(&str, &str)]) {
        let log = File::options().create(true).append(true).open(self.home.path().join("log"));
        let own =
            ["node", "--stop-with-stdin", "--name", &self.name, "--listen", &self.port.address];
        let mut command = epochring(&own);
        command.arg("--dir").arg(self.dir()).args(&self.flags).envs(env.iter().copied());
        let mut process = Running::start(command.stderr(log.unwrap()));
        eventually("it listens", async || {
            assert!(!process.has_ended());
            status(&self.url).await
        })
        .await;
        self.process = Some(process);
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().pid()
    }

    pub async fn stop(&mut self) {
        assert!(self.process.take().unwrap().end(Signal::TERM).await.success());
    }

    pub async fn kill(&mut self) {
        self.process.take().unwrap().end(Signal::KILL).await;
    }

    pub fn dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    pub async fn status(&self) -> NodeStatus {
        serde_json::from_value(status(&self.url).await.unwrap()).unwrap()
    }

    pub async fn until(&self, what: &str, holds: impl Fn(&NodeStatus) -> bool) -> NodeStatus {
        let what = format!("{what} ({})", self.name);
        eventually(&what, async || Some(self.status().await).filter(&holds)).await
    }

    /// Runs a command that knows of this node alone.
    pub async fn run(&self, arguments: &[&str]) -> Finished {
        run(epochring(arguments).env("EPOCHRING_CLUSTER", &self.url), b"").await
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        http().request(method, format!("{}{path}", self.url))
    }

    pub async fn call(&self, method: Method, path: &str) -> (StatusCode, String) {
        let response = self.request(method, path).send().await.unwrap();
        (response.status(), response.text().await.unwrap())
    }

    pub async fn json(&self, path: &str) -> Value {
        serde_json::from_str(&self.call(Method::GET, path).await.1).unwrap()
    }

    /// These four go by Riak's routes, in the bucket `b`.
    pub async fn put(&self, key: &str, value: impl Into<Vec<u8>>) -> StatusCode {
        let request = self.request(Method::PUT, &format!("/buckets/b/keys/{key}"));
        request
            .header("content-type", "text/plain")
            .body(value.into())
            .send()
            .await
            .unwrap()
            .status()
    }

    pub async fn get(&self, key: &str) -> (StatusCode, String) {
        self.call(Method::GET, &format!("/buckets/b/keys/{key}")).await
    }

    pub async fn delete(&self, key: &str) -> StatusCode {
        self.call(Method::DELETE, &format!("/buckets/b/keys/{key}")).await.0
    }

    pub async fn preflist(&self, key: &str) -> Vec<String> {
        let listed = self.json(&format!("/buckets/b/keys/{key}/preflist")).await;
        let items = listed["preflist"].as_array().unwrap().iter();
        items.map(|item| item["node"].as_str().unwrap().to_owned()).collect()
    }

    /// Stores [`value_of`] each key in the bucket `b`.
    pub async fn fill(&self, keys: &[String], bytes: usize) {
        let puts = keys.iter().map(|key| Put::new("b", key, value_of(key, bytes))).collect();
        epochring_store::open(&self.url).unwrap().put_many(puts).await.unwrap();
    }

    /// Those of the keys that read back as they were filled. Any other must be missing.
    pub async fn readable(&self, keys: &[String]) -> Vec<String> {
        let lookups = epochring_store::open(&self.url).unwrap().get_many("b", keys).await.unwrap();
        let is_there = |(key, lookup): &(&String, Lookup)| match lookup {
            Lookup::Found(value) if value.data == value_of(key, value.data.len()) => true,
            Lookup::Missing => false,
            other => panic!("{key}: {other:?}"),
        };
        keys.iter().zip(lookups).filter(is_there).map(|(key, _)| key.clone()).collect()
    }

    pub fn folder(&self) -> Folder {
        Folder(self.dir())
    }

    /// Those of the keys whose values are in its segment files, which no read has a hand in.
    pub fn on_disk(&self, keys: &[String]) -> Vec<String> {
        let bytes = self.folder().bytes();
        let name = |at: usize| bytes[at + 10..].split(|&byte| byte == b'>').next().unwrap();
        let found = std::collections::HashSet::<_>::from_iter(
            memmem::find_iter(&bytes, "<value of ").map(name),
        );
        keys.iter().filter(|key| found.contains(key.as_bytes())).cloned().collect()
    }

    pub async fn until_on_disk(&self, keys: &[String]) {
        let what = format!("{} has its copies", self.name);
        eventually(&what, async || (self.on_disk(keys) == keys).then_some(())).await;
    }
}

/// A node's files.
pub struct Folder(pub PathBuf);

impl Folder {
    pub fn segments(&self) -> Vec<PathBuf> {
        let found = epochring_runtime::files::numbered(&self.0.join("segments"), "seg");
        found.unwrap().into_iter().map(|(_, path)| path).collect()
    }

    /// All its segments, end to end.
    pub fn bytes(&self) -> Vec<u8> {
        Vec::from_iter(self.segments().iter().filter_map(|path| fs::read(path).ok())).concat()
    }

    /// Flips a bit in the middle of `needle`, as a rotting disk would.
    pub fn rot(&self, needle: &[u8]) {
        let find = |path: PathBuf| Some((memmem::find(&fs::read(&path).unwrap(), needle)?, path));
        let (at, path) = self.segments().into_iter().find_map(find).unwrap();
        let (file, middle) = (File::options().write(true).open(path).unwrap(), needle.len() / 2);
        file.write_all_at(&[needle[middle] ^ 1], (at + middle) as u64).unwrap();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the log of {}:\n{}", self.name, self.log());
        }
    }
}

/// Asserts that every key's value is in the files of all the nodes that own it now.
pub async fn assert_on_owners(nodes: &[Node], keys: &[String]) {
    let held = Vec::from_iter(nodes.iter().map(|node| node.on_disk(keys)));
    for key in keys {
        let owners = nodes[0].preflist(key).await;
        let holders = nodes
            .iter()
            .zip(&held)
            .filter(|(node, held)| owners.contains(&node.name) && held.contains(key));
        assert_eq!(holders.count(), nodes.len().min(3), "{key} belongs on {owners:?}");
    }
}
