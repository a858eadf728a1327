//! The inside of a worker process.

use std::collections::HashMap;
use std::io::{self, Read, Write};

use bytes::Bytes;
use epochring_blob::{Chunk, Codec, Compressor};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use super::{FLAG, Job, PROTOCOL, Reply, buffer_for, frame, limits};
use crate::jq::{self, Events, Flood, Program};
use crate::result::LINES_BYTES_MAX;
use crate::{Definition, Outcome, Output, ShedReason};

/// Fixed, so that a program overflows at the same depth on every machine.
const STACK_BYTES: usize = 64 << 20;
const PROGRAMS_CACHED_MAX: usize = 256;

/// If this process was started as a worker, serves jobs until its parent goes, and exits.
/// Otherwise returns at once.
pub fn serve_if_worker() {
    let mut arguments = std::env::args_os().skip(1);
    if arguments.next().is_none_or(|first| first != FLAG) {
        return;
    }
    let outcome = match arguments.next().is_some_and(|protocol| protocol == PROTOCOL) {
        true => {
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn(serve).and_then(|thread| {
                thread.join().unwrap_or_else(|_| Err(io::Error::other("the worker panicked")))
            })
        }
        false => Err(io::Error::other("the worker is of another release of epochring")),
    };
    if let Err(error) = &outcome {
        eprintln!("{error}");
    }
    std::process::exit(outcome.is_err().into());
}

fn serve() -> io::Result<()> {
    limits::step_back()?;
    std::thread::Builder::new().spawn(exit_with_parent)?;
    let mut engine = Engine { programs: HashMap::new(), compressor: Compressor::new(Codec::Zstd)? };
    while let Some(job) = next_job()? {
        limits::cap_memory(job.limits.memory_bytes.saturating_add(STACK_BYTES as u64))?;
        let decode = || Events::decode(&Chunk::parse(&job.chunk)?.unpack()?);
        let events = match limits::metered(job.limits.cpu, decode)?.0 {
            Ok(events) => events,
            Err(error) => {
                reply(&Reply::Damaged(error.to_string()))?;
                continue;
            }
        };
        reply(&Reply::Decoded)?;
        for definition in &job.definitions {
            let (outcome, cpu) =
                limits::metered(job.limits.cpu, || engine.run(&job, definition, &events))?;
            reply(&Reply::Finished(outcome?, cpu))?;
        }
    }
    Ok(())
}

/// A parent that is killed closes its pipes, and a program in a loop would not notice.
fn exit_with_parent() {
    let stdin = io::stdin();
    let mut watched = [PollFd::new(&stdin, PollFlags::empty())];
    if retry_on_intr(|| poll(&mut watched, None)).is_ok()
        && watched[0].revents().contains(PollFlags::HUP)
    {
        std::process::exit(0);
    }
}

fn next_job() -> io::Result<Option<Job>> {
    let mut length = [0; 4];
    match io::stdin().read_exact(&mut length) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        other => other?,
    }
    let mut body = buffer_for(length)?;
    io::stdin().read_exact(&mut body)?;
    rmp_serde::from_slice(&body).map_err(io::Error::other)
}

fn reply(reply: &Reply) -> io::Result<()> {
    io::stdout().write_all(&frame(reply))?;
    io::stdout().flush()
}

struct Engine {
    programs: HashMap<String, Result<Program, String>>,
    compressor: Compressor,
}

impl Engine {
    fn run(&mut self, job: &Job, definition: &Definition, events: &Events) -> io::Result<Outcome> {
        if self.programs.len() >= PROGRAMS_CACHED_MAX {
            self.programs.clear();
        }
        let program =
            self.programs.entry(definition.jq.clone()).or_insert_with_key(|jq| jq::compile(jq));
        let too_large =
            |limit| ShedReason::Output.because(format_args!("it gave over {limit} bytes"));
        let lines =
            match program.as_ref().map(|program| program.run(definition.per, &job.tags, events)) {
                Ok(Ok(lines)) => lines,
                Ok(Err(Flood)) => return Ok(too_large(LINES_BYTES_MAX as u64)),
                Err(mistake) => return Ok(ShedReason::Crash.because(mistake)),
            };
        let body = match lines.text.is_empty() {
            true => Bytes::new(),
            false => Bytes::copy_from_slice(self.compressor.compress(&lines.text)?),
        };
        if body.len() as u64 > job.limits.result_bytes {
            return Ok(too_large(job.limits.result_bytes));
        }
        Ok(Outcome::Done(Output {
            values: lines.values,
            errors: lines.errors,
            error_sample: lines.error_sample,
            lines_bytes: lines.text.len(),
            body,
        }))
    }
}
