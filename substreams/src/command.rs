//! The command engine: a program from the operator's folder, started once for each chunk.
//!
//! It is held to the limits, but it is not confined: it may do what the companion's user may.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use epochring_blob::Tags;
use epochring_runtime::lock;

use crate::command_file::is_valid_name;
use crate::definition::environment;
use crate::lines::{Lines, Streams};
use crate::worker::rlimits;
use crate::{CommandFile, Limits, Shed, ShedReason};

/// Enough for `#!/usr/bin/env python3`, and for text to be UTF-8.
const FIXED_ENVIRONMENT: [(&str, &str); 2] =
    [("PATH", "/usr/local/bin:/usr/bin:/bin"), ("LANG", "C.UTF-8")];

pub(crate) fn run(
    folder: Option<&Path>,
    (name, sha256): (&str, Option<&str>),
    tags: &Tags,
    input: &[u8],
    limits: &Limits,
) -> Result<Lines, Shed> {
    let absent = |cause: &dyn std::fmt::Display| {
        ShedReason::Absent.because(format_args!("the command {name:?} cannot be started: {cause}"))
    };
    let folder =
        folder.ok_or_else(|| absent(&"no folder of commands was given with --commands"))?;
    if !is_valid_name(name) {
        return Err(absent(&"that is not a valid file name"));
    }
    // A file that cannot be read is left to the start, which says why.
    let file = sha256.and_then(|_| CommandFile::read(&folder.join(name)).ok());
    if file.is_some_and(|file| Some(&*file.sha256) != sha256) {
        return Err(absent(&"its file is not the one that this version was added with"));
    }
    let mut command = Command::new(folder.join(name));
    command.current_dir(folder).env_clear().envs(FIXED_ENVIRONMENT).envs(environment(tags));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    apply_limits(&mut command, *limits);
    let cpu_before = rlimits::children_cpu();
    let mut child = command.spawn().map_err(|error| match error.kind() {
        ErrorKind::NotFound if folder.join(name).is_file() => absent(&"its interpreter is missing"),
        _ => absent(&format!("in {}: {error}", folder.display())),
    })?;

    let streams = Mutex::new(Streams::new(limits));
    let exchanged = exchange(&mut child, input, &streams);
    let status = child.wait().map_err(broke)?;
    exchanged?;
    let streams = streams.into_inner().unwrap_or_else(|poisoned| poisoned.into_inner());
    if matches!(status.signal(), Some(libc::SIGPROF | libc::SIGXCPU))
        || rlimits::children_cpu().saturating_sub(cpu_before) > limits.cpu()
    {
        return Err(crate::shed::over_cpu(limits));
    }
    if status.success() { streams.finish() } else { Err(streams.failure(status)) }
}

#[allow(unsafe_code, reason = "limits of a child can be set only between fork and exec")]
fn apply_limits(command: &mut Command, limits: Limits) {
    // SAFETY: the closure makes only system calls. It takes no lock and allocates nothing.
    unsafe { command.pre_exec(move || rlimits::limit_command(&limits)) };
}

fn broke(error: io::Error) -> Shed {
    ShedReason::Crash.because(format_args!("its pipes broke: {error}"))
}

/// Feeds the child and reads both of its streams to their ends. A flood kills it.
fn exchange(child: &mut Child, input: &[u8], streams: &Mutex<Streams>) -> Result<(), Shed> {
    let pipes = child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take());
    let ((mut stdin, stdout), stderr) = pipes.expect("all three are piped");
    let child = Mutex::new(child);
    let drain = |pipe: Box<dyn Read>, take| {
        // The kill fails if it has ended already.
        drain(pipe, streams, take).inspect_err(|_| _ = lock(&child).kill())
    };
    std::thread::scope(|scope| {
        let spawn = || std::thread::Builder::new().stack_size(256 << 10);
        // A program may well end before it has read all.
        let feeding = spawn().spawn_scoped(scope, move || match stdin.write_all(input) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(broke(error)),
            _ => Ok(()),
        });
        let errors = spawn().spawn_scoped(scope, || drain(Box::new(stderr), Streams::write_error));
        drain(Box::new(stdout), Streams::write_output)?;
        [errors, feeding].into_iter().try_for_each(|thread| {
            let panicked = |_| broke(io::Error::other("a thread panicked"));
            thread.map_err(broke)?.join().map_err(panicked)?
        })
    })
}

type Take = fn(&mut Streams, &[u8]) -> Result<(), Shed>;

/// It closes the pipe when it stops. The kill ends only the command, and a flood may come from one
/// of its children.
fn drain(mut pipe: Box<dyn Read>, streams: &Mutex<Streams>, take: Take) -> Result<(), Shed> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match pipe.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => take(&mut lock(streams), &buffer[..length])?,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(broke(error)),
        }
    }
}
