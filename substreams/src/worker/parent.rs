//! The outside of a worker process: starts it, feeds it, and replaces it when a program kills it.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::Tags;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

use super::{FLAG, Job, Limits, PROTOCOL, Reply, buffer_for, frame};
use crate::{Definition, Outcome, ShedReason};

/// How long a worker that has closed its pipes gets to finish dying.
const EXIT_WAIT: Duration = Duration::from_secs(2);
const LAST_WORDS_BYTES_MAX: u64 = 1024;

/// A chunk could not be run at all.
#[derive(Debug, thiserror::Error)]
pub enum WorkerError {
    /// The chunk passed its checksum, and is malformed all the same.
    #[error("{0}")]
    Damaged(String),
    /// The operating system would not start a worker.
    #[error("cannot start the worker {}: {cause}", program.display())]
    Start {
        /// The executable.
        program: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
}

/// One worker process at a time.
#[derive(Debug)]
pub struct Worker {
    program: PathBuf,
    limits: Limits,
    idle: Option<Process>,
}

#[derive(Debug)]
struct Process {
    child: Child,
    stdin: ChildStdin,
    stdout: BufReader<ChildStdout>,
}

/// Why a worker gave no reply.
enum Silence {
    TimedOut,
    Broke(io::Error),
}

impl Worker {
    /// Starts `program`, whose `main` must begin with [`serve_if_worker`](crate::serve_if_worker).
    pub fn start(program: PathBuf, limits: Limits) -> Result<Self, WorkerError> {
        let mut worker = Self { program, limits, idle: None };
        worker.idle = Some(worker.spawn()?);
        Ok(worker)
    }

    /// Runs the definitions on a chunk, in order, and hands each outcome to `finished` at once,
    /// with the processor time that it took. If this future is dropped, so is the process.
    ///
    /// Returns how often the chunk was decoded: once, and once more for each program that killed
    /// its worker while others were still to run.
    pub async fn run(
        &mut self,
        tags: &Tags,
        chunk: &Bytes,
        mut definitions: &[Definition],
        mut finished: impl FnMut(Outcome, Duration),
    ) -> Result<u64, WorkerError> {
        let (limits, mut decodes) = (self.limits, 0);
        while !definitions.is_empty() {
            let job = Job {
                tags: tags.clone(),
                chunk: chunk.clone(),
                definitions: definitions.to_vec(),
                limits,
            };
            let mut process = self.take_process()?;
            let mut silence =
                within(limits.time, process.stdin.write_all(&frame(&job))).await.err();
            // A chunk that cannot even be decoded would kill the next worker too.
            let mut at_risk = definitions.len();
            while silence.is_none() && !definitions.is_empty() {
                match within(limits.time, process.reply()).await {
                    Ok(Reply::Decoded) => (decodes, at_risk) = (decodes + 1, 1),
                    Ok(Reply::Finished(outcome, cpu)) => {
                        finished(outcome, cpu);
                        definitions = &definitions[1..];
                    }
                    Ok(Reply::Damaged(reason)) => {
                        self.idle = Some(process);
                        return Err(WorkerError::Damaged(reason));
                    }
                    Err(cause) => silence = Some(cause),
                }
            }
            if let Some(silence) = silence {
                let shed = process.autopsy(silence, &limits).await;
                (0..at_risk).for_each(|_| finished(shed.clone(), limits.cpu));
                definitions = &definitions[at_risk..];
                process = self.spawn()?;
            }
            self.idle = Some(process);
        }
        Ok(decodes)
    }

    fn take_process(&mut self) -> Result<Process, WorkerError> {
        let is_alive = |process: &mut Process| matches!(process.child.try_wait(), Ok(None));
        self.idle.take_if(is_alive).map_or_else(|| self.spawn(), Ok)
    }

    fn spawn(&self) -> Result<Process, WorkerError> {
        let mut child = Command::new(&self.program)
            .args([FLAG, PROTOCOL])
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // Out of reach of Ctrl-C, so that its parent can finish the work in hand.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .map_err(|cause| WorkerError::Start { program: self.program.clone(), cause })?;
        let (stdin, stdout) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        Ok(Process { child, stdin, stdout: BufReader::new(stdout) })
    }
}

impl Process {
    async fn reply(&mut self) -> io::Result<Reply> {
        let mut length = [0; 4];
        self.stdout.read_exact(&mut length).await?;
        let mut body = buffer_for(length)?;
        self.stdout.read_exact(&mut body).await?;
        rmp_serde::from_slice(&body).map_err(io::Error::other)
    }

    /// Ends the process and says which limit it met.
    async fn autopsy(mut self, silence: Silence, limits: &Limits) -> Outcome {
        let Silence::Broke(breakage) = silence else {
            return ShedReason::Time.because(format_args!("it ran for over {:?}", limits.time));
        };
        let mut last_words = String::new();
        let stderr = self.child.stderr.take().expect("it is piped");
        let exit = timeout(EXIT_WAIT, async {
            stderr.take(LAST_WORDS_BYTES_MAX).read_to_string(&mut last_words).await?;
            self.child.wait().await
        });
        let Ok(Ok(status)) = exit.await else {
            return ShedReason::Crash.because(format_args!("its worker broke: {breakage}"));
        };
        // The runtime aborts alike for both of these, and only its message tells them apart.
        if last_words.contains("overflowed its stack") {
            ShedReason::Stack.because("it recursed too deep")
        } else if last_words.contains("memory allocation of") {
            ShedReason::Memory.because(format_args!("it needed over {} bytes", limits.memory_bytes))
        } else if status.signal() == Some(libc::SIGPROF) {
            ShedReason::Cpu.because(format_args!("it used over {:?} of CPU", limits.cpu))
        } else {
            let said = last_words.split_whitespace().collect::<Vec<_>>().join(" ");
            ShedReason::Crash.because(format_args!("its worker died ({status}) {said}"))
        }
    }
}

async fn within<T>(
    limit: Duration,
    step: impl Future<Output = io::Result<T>>,
) -> Result<T, Silence> {
    timeout(limit, step).await.map_err(|_| Silence::TimedOut)?.map_err(Silence::Broke)
}
