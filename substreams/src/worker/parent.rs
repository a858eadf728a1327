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

/// What came of one chunk.
#[derive(Debug, Default)]
pub struct Run {
    /// For each definition in turn, its outcome and the processor time that it took.
    pub outcomes: Vec<(Outcome, Duration)>,
    /// One, and one more for each program that killed its worker while others were still to run.
    pub decodes: u64,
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

    /// Runs the definitions on a chunk, in order. If this future is dropped, so is the process.
    pub async fn run(
        &mut self,
        tags: &Tags,
        chunk: &Bytes,
        definitions: &[&Definition],
    ) -> Result<Run, WorkerError> {
        let mut run = Run::default();
        while run.outcomes.len() < definitions.len() {
            let remaining = &definitions[run.outcomes.len()..];
            let job = Job {
                tags: tags.clone(),
                chunk: chunk.clone(),
                definitions: remaining.iter().copied().cloned().collect(),
                limits: self.limits,
            };
            let mut process = self.take_process()?;
            let decodes_before = run.decodes;
            match process.work(&job, &mut run).await {
                Ok(damage) => {
                    self.idle = Some(process);
                    return damage.map_or(Ok(run), |reason| Err(WorkerError::Damaged(reason)));
                }
                Err(silence) => {
                    let shed = process.autopsy(silence, &self.limits).await;
                    // A chunk that cannot even be decoded would kill the next worker too.
                    let victims = if run.decodes > decodes_before { 1 } else { remaining.len() };
                    run.outcomes.extend(std::iter::repeat_n((shed, self.limits.cpu), victims));
                    self.idle = Some(self.spawn()?);
                }
            }
        }
        Ok(run)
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
    /// Adds the job's outcomes to `run`, or returns what is wrong with its chunk.
    async fn work(&mut self, job: &Job, run: &mut Run) -> Result<Option<String>, Silence> {
        within(job.limits.time, self.stdin.write_all(&frame(job))).await?;
        for _ in 0..=job.definitions.len() {
            match within(job.limits.time, self.reply()).await? {
                Reply::Decoded => run.decodes += 1,
                Reply::Damaged(reason) => return Ok(Some(reason)),
                Reply::Finished(outcome, cpu) => run.outcomes.push((outcome, cpu)),
            }
        }
        Ok(None)
    }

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
