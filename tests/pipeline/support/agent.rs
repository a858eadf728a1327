use std::fs::{self, File};
use std::ops::Range;
use std::path::PathBuf;

use epochring_protocol::status::{AgentStatus, Books};

use super::{Cluster, Running, eventually, status};

pub struct Agent {
    pub process: Running,
    udp: String,
    http: String,
    pub log: PathBuf,
}

impl Agent {
    pub async fn start(cluster: &Cluster, name: &str, flags: &[&str]) -> Self {
        let listen = [
            "agent",
            "--stop-with-stdin",
            "--udp=127.0.0.1:0",
            "--http=127.0.0.1:0",
            "--name",
            name,
            "--dir",
            name,
        ];
        let (mut command, log) = (
            cluster.command(&[&listen, flags].concat()),
            cluster.dir.path().join(format!("{name}.stderr")),
        );
        let process =
            Running::start(command.current_dir(&cluster.dir).stderr(File::create(&log).unwrap()));
        let (udp, http) = eventually("the agent says where it listens", async || {
            let log = fs::read_to_string(&log).unwrap();
            let (udp, rest) = log.split_once("udp://")?.1.split_once(", with status on ")?;
            Some((udp.into(), rest.split_once('\n')?.0.into()))
        })
        .await;
        Self { process, udp, http, log }
    }

    pub async fn until(&self, what: &str, holds: impl Fn(&AgentStatus) -> bool) -> AgentStatus {
        eventually(what, async || {
            let status: AgentStatus = serde_json::from_value(status(&self.http).await?).unwrap();
            let Books { received, stored, pending, rejected, dropped, .. } = &status.books;
            assert_eq!(*received, stored + pending + rejected.total() + dropped.total());
            Some(status).filter(&holds)
        })
        .await
    }

    pub async fn has_stored(&self, events: u64) -> AgentStatus {
        self.until("it has stored them", |status| {
            status.books.stored >= events && status.books.pending == 0
        })
        .await
    }

    /// Returns once it has received them.
    pub async fn send(&self, numbers: Range<u64>) {
        let datagram = String::from_iter(numbers.clone().map(|n| format!(r#"{{"n":{n}}}"#)));
        self.send_text(numbers.end - numbers.start, &datagram).await;
    }

    pub async fn send_text(&self, events: u64, datagram: &str) {
        let before = self.until("it answers", |_| true).await.books.received;
        std::net::UdpSocket::bind("127.0.0.1:0")
            .unwrap()
            .send_to(datagram.as_bytes(), &self.udp)
            .unwrap();
        self.until("it has them", |status| status.books.received >= before + events).await;
    }
}
