//! A worker process as its parent sees it: its pipes, and how it died.

use std::collections::HashMap;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

use super::{FLAG, Job, Launch, PROTOCOL, Reply, buffer_for, frame};
use crate::{Limits, Program, Shed, ShedReason};

/// How long a worker that has closed its pipes gets to finish dying.
const EXIT_WAIT: Duration = Duration::from_secs(2);
const STDERR_BYTES_MAX: u64 = 1024;

/// A worker that has been sent more than this is replaced, which empties its cache.
const MODULE_BYTES_MAX: usize = 48 << 20;

#[derive(Debug)]
pub(super) struct Process {
    child: Child,
    group: Option<libc::pid_t>,
    stdin: ChildStdin,
    stdout: BufReader<ChildStdout>,
    /// The size of each module that it has, by digest.
    modules: HashMap<String, usize>,
}

/// Why a worker gave no reply.
pub(super) enum NoReply {
    TimedOut,
    Broke(io::Error),
}

impl Process {
    pub fn spawn(launch: &Launch) -> io::Result<Self> {
        let mut child = Command::new(&launch.program)
            .args([FLAG, PROTOCOL, &(launch.priority as i32).to_string()])
            .args(launch.commands.as_ref().map(std::path::absolute).transpose()?)
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // Out of reach of Ctrl-C, so that its parent can finish the work in hand.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()?;
        let (stdin, stdout) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        let group = child.id().map(u32::cast_signed);
        Ok(Self { child, group, stdin, stdout: BufReader::new(stdout), modules: HashMap::new() })
    }

    pub fn is_fit(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
            && self.modules.values().sum::<usize>() <= MODULE_BYTES_MAX
    }

    pub async fn send(&mut self, mut job: Job, limit: Duration) -> Result<(), NoReply> {
        for run in &mut job.runs {
            if let Program::Wasm(digest) = &run.program {
                run.module
                    .take_if(|bytes| self.modules.insert(digest.clone(), bytes.len()).is_some());
            }
        }
        within(limit, self.stdin.write_all(&frame(&job))).await
    }

    pub async fn reply(&mut self, limit: Duration) -> Result<Reply, NoReply> {
        let read = async {
            let mut length = [0; 4];
            self.stdout.read_exact(&mut length).await?;
            let mut body = buffer_for(length)?;
            self.stdout.read_exact(&mut body).await?;
            rmp_serde::from_slice(&body).map_err(io::Error::other)
        };
        within(limit, read).await
    }

    /// Ends the process and says which limit it met.
    pub async fn diagnose(mut self, no_reply: NoReply, limits: &Limits) -> Shed {
        let NoReply::Broke(breakage) = no_reply else {
            return ShedReason::Time.because(format_args!("it ran for over {:?}", limits.time()));
        };
        let mut stderr_text = String::new();
        let stderr = self.child.stderr.take().expect("it is piped");
        let exit = timeout(EXIT_WAIT, async {
            stderr.take(STDERR_BYTES_MAX).read_to_string(&mut stderr_text).await?;
            self.child.wait().await
        });
        let Ok(Ok(status)) = exit.await else {
            return ShedReason::Crash.because(format_args!("its worker broke: {breakage}"));
        };
        // The runtime aborts alike for both of these, and only its message tells them apart.
        if stderr_text.contains("overflowed its stack") {
            ShedReason::Stack.because("it recursed too deep")
        } else if stderr_text.contains("memory allocation of") {
            crate::shed::over_memory(limits)
        } else if status.signal() == Some(libc::SIGPROF) {
            crate::shed::over_cpu(limits)
        } else {
            let said = stderr_text.split_whitespace().collect::<Vec<_>>().join(" ");
            ShedReason::Crash.because(format_args!("its worker died ({status}) {said}"))
        }
    }
}

impl Drop for Process {
    #[allow(unsafe_code, reason = "a safe wrapper would add three crates to the library")]
    fn drop(&mut self) {
        // Its commands go with it. If this fails, all of the group have ended.
        // SAFETY: it takes two integers.
        _ = self.group.map(|group| unsafe { libc::killpg(group, libc::SIGKILL) });
    }
}

async fn within<T>(limit: Duration, io: impl Future<Output = io::Result<T>>) -> Result<T, NoReply> {
    timeout(limit, io).await.map_err(|_| NoReply::TimedOut)?.map_err(NoReply::Broke)
}
