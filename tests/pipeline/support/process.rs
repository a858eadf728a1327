use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};

use super::{eventually, within_timeout};

/// Only the tests of `query` have it, so that no other depends on whether it has been built.
const QUERY_PROGRAM: Option<&str> = option_env!("CARGO_BIN_EXE_epochring-query");

/// Something that the workspace has built.
pub fn built(name: &str) -> PathBuf {
    let own = option_env!("CARGO_BIN_EXE_epochring").or(QUERY_PROGRAM).unwrap();
    let path = Path::new(own).with_file_name(name);
    assert!(path.exists(), "`cargo test --workspace` builds {name}");
    path
}

/// The binary under test, with no settings from whoever runs the tests.
pub fn epochring(arguments: &[&str]) -> Command {
    let mut command = Command::new(built("epochring"));
    command.args(arguments).env_clear();
    command.env("EPOCHRING_QUERY_PROGRAM", QUERY_PROGRAM.unwrap_or("none"));
    command
}

/// One of the library's examples.
pub fn example(name: &str) -> Command {
    Command::new(built("examples").join(name))
}

#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// The lines of a command that must have succeeded.
    #[track_caller]
    pub fn lines(&self) -> Vec<String> {
        assert!(self.status.success(), "{}", self.stderr);
        self.stdout.lines().map(String::from).collect()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.lines().concat()).unwrap()
    }

    /// What a command that must have failed, and not by a crash, said.
    #[track_caller]
    pub fn complaint(&self) -> &str {
        assert_eq!(self.status.code(), Some(1), "{self:?}");
        self.stderr.trim_end()
    }
}

pub async fn run(command: &mut Command, input: &[u8]) -> Finished {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.kill_on_drop(true).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    // A command that fails at once never reads its input.
    let feed = async move { _ = stdin.write_all(input).await };
    let output =
        within_timeout(async { tokio::join!(feed, child.wait_with_output()) }).await.1.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished { status: output.status, stdout: text(output.stdout), stderr: text(output.stderr) }
}

/// A process that runs beside a test, and is killed when it is dropped.
pub struct Running {
    child: Child,
    /// A daemon with `--stop-with-stdin` ends with this, even if the test's process is killed.
    _stdin: Option<ChildStdin>,
    stdout: Option<Lines<BufReader<ChildStdout>>>,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let stdout = child.stdout.take().map(|stdout| BufReader::new(stdout).lines());
        Self { _stdin: child.stdin.take(), stdout, child }
    }

    pub fn pid(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub async fn line(&mut self) -> String {
        within_timeout(self.stdout.as_mut().unwrap().next_line())
            .await
            .unwrap()
            .expect("more output")
    }

    /// Gathers all further lines in the background, until the process ends.
    pub fn gather(&mut self) -> Arc<Mutex<Vec<String>>> {
        let (mut stdout, lines) = (self.stdout.take().unwrap(), Arc::new(Mutex::new(Vec::new())));
        let gathered = lines.clone();
        tokio::spawn(async move {
            while let Some(line) = stdout.next_line().await.unwrap() {
                lines.lock().unwrap().push(line);
            }
        });
        gathered
    }

    pub fn close_stdout(&mut self) {
        self.stdout = None;
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub async fn wait(&mut self) -> ExitStatus {
        within_timeout(self.child.wait()).await.unwrap()
    }

    pub async fn end(&mut self, with: Signal) -> ExitStatus {
        signal(self.pid(), with);
        self.wait().await
    }
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// Returns once every thread has stopped, which a signal does not wait for.
pub async fn pause(pid: u32) {
    signal(pid, Signal::STOP);
    let is_stopped = |thread: std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
    };
    let threads = || std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    eventually("it has stopped", async || threads().all(is_stopped).then_some(())).await;
}

/// An orphan that has ended stays a zombie where nothing reaps it, as in some containers.
pub fn is_alive(pid: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    test_kill_process(Pid::from_raw(pid as i32).unwrap()).is_ok() && !stat.contains(") Z ")
}

/// Only Linux tells.
pub fn children_of(parent: u32) -> Vec<u32> {
    let is_child = |pid: &u32| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        status.contains(&format!("\nPPid:\t{parent}\n"))
    };
    let names = std::fs::read_dir("/proc").into_iter().flatten().flatten().map(|it| it.file_name());
    names.filter_map(|name| name.to_str()?.parse().ok()).filter(is_child).collect()
}

/// Zero where the system does not tell.
pub fn resident_bytes(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let kib = status.split_once("RssAnon:").and_then(|(_, rest)| rest.split_whitespace().next());
    kib.map_or(0, |kib| kib.parse::<u64>().unwrap() << 10)
}
