//! The main loop of a worker process.

use std::env::ArgsOs;
use std::io::{self, Read, Write};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Signal, getpid, kill_process_group};

use super::engines::{Decoded, Engines};
use super::{DECODING_TIME, FLAG, Job, PROTOCOL, Reply, buffer_for, frame, rlimits};
use crate::Limits;

/// Unpacking counts only beyond this, or the first to read a column would pay for all the others.
const FREE_LOADING: Duration = Duration::from_millis(30);

/// If this process was started as a worker, serves jobs until its parent goes, and exits.
/// Otherwise returns at once.
pub fn serve_if_worker() {
    let mut arguments = std::env::args_os();
    if arguments.nth(1).is_none_or(|first| first != FLAG) {
        return;
    }
    let outcome = serve(arguments).inspect_err(|error| eprintln!("{error}"));
    std::process::exit(outcome.is_err().into());
}

fn serve(mut arguments: ArgsOs) -> io::Result<()> {
    let is_ours = arguments.next().is_some_and(|protocol| protocol == PROTOCOL);
    let niceness = arguments.next().and_then(|text| text.to_str()?.parse().ok());
    let Some(niceness) = niceness.filter(|_| is_ours) else {
        return Err(io::Error::other("the worker is of another release of epochring"));
    };
    rlimits::lower_priority(niceness)?;
    std::thread::Builder::new().stack_size(64 << 10).spawn(exit_with_parent)?;
    let mut engines = Engines::new(arguments.next().map(Into::into))?;
    let mut next = next_job()?;
    while let Some(stack_bytes) = next.as_ref().map(stack_of) {
        // A stack is as large as its thread was made, so another size takes another thread.
        let serve_alike = || {
            while let Some(job) = next.take_if(|job| stack_of(job) == stack_bytes) {
                work(&mut engines, job)?;
                rlimits::cap_memory(u64::MAX)?;
                next = next_job()?;
            }
            io::Result::Ok(())
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(stack_bytes as usize);
            let ended = thread.spawn_scoped(scope, serve_alike)?.join();
            ended.unwrap_or_else(|_| Err(io::Error::other("the worker panicked")))
        })?;
    }
    Ok(())
}

fn stack_of(job: &Job) -> u64 {
    job.runs.first().map_or(Limits::DEFAULT, |run| run.limits).stack_bytes
}

fn work(engines: &mut Engines, mut job: Job) -> io::Result<()> {
    engines.take_modules(&mut job);
    let uncharged = stack_of(&job).saturating_add(engines.held_bytes());
    let cap_memory =
        |limits: &Limits| rlimits::cap_memory(limits.memory_bytes.saturating_add(uncharged));
    let widest = job.runs.iter().fold(Limits::DEFAULT, |widest, run| widest.at_least(run.limits));
    cap_memory(&widest)?;
    let decoding_time = widest.cpu().max(DECODING_TIME);
    let mut input = match rlimits::metered(decoding_time, || Decoded::of(&job))?.0 {
        Ok(input) => input,
        Err(error) => return reply(&Reply::Damaged(error.to_string())),
    };
    reply(&Reply::Decoded)?;
    for run in &job.runs {
        cap_memory(&run.limits)?;
        // Under the same limit, but not counted, since it says nothing of the next chunk.
        rlimits::metered(run.limits.cpu(), || engines.compile(run))?;
        let (loaded, loading) =
            rlimits::metered(decoding_time, || engines.load(run, &job, &mut input))?;
        if let Err(error) = loaded {
            return reply(&Reply::Damaged(error.to_string()));
        }
        let (outcome, cpu) =
            rlimits::metered(run.limits.cpu(), || engines.run(run, &job, &mut input))?;
        reply(&Reply::Finished(outcome?, cpu + loading.saturating_sub(FREE_LOADING)))?;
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
        // The group is this process and the commands that it has started.
        let killed = kill_process_group(getpid(), Signal::KILL);
        std::process::exit(killed.is_err().into());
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
