//! Events and reports go to standard output, and all else to standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use epochring_runtime::clock;
use epochring_runtime::retry::Backoff;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::FileType;
use serde::Serialize;

/// Whoever read our output has gone, which ends a command quietly.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

/// Writes to standard output, and flushes.
pub fn bytes(bytes: &[u8]) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

/// A command with many small pieces to write gathers about this much.
pub const BUFFER_BYTES: usize = 64 << 10;

/// Returns once the reader has gone, for a command that may have nothing to write for a long time.
pub async fn closed() -> Closed {
    while !has(PollFlags::ERR | PollFlags::HUP) {
        clock::sleep(Duration::from_millis(200)).await;
    }
    Closed
}

fn has(conditions: PollFlags) -> bool {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    let polled = poll(&mut watched, Some(&Timespec::default()));
    polled.is_ok() && watched[0].revents().intersects(conditions)
}

/// Returns once the reader has taken all that was written, and fails if it goes without doing so.
/// A write to a pipe succeeds long before that.
pub async fn taken() -> anyhow::Result<()> {
    const BACKOFF: Backoff = Backoff::new(Duration::from_millis(1), Duration::from_millis(50));
    let (stdout, mut polls) = (io::stdout(), 0);
    let kind = FileType::from_raw_mode(rustix::fs::fstat(&stdout)?.st_mode);
    loop {
        // Before the count, so that a reader which takes the rest and then goes has taken it.
        let is_closed = has(PollFlags::ERR | PollFlags::HUP);
        let unread = match kind {
            FileType::Fifo => rustix::io::ioctl_fionread(&stdout)?,
            // One that is closed with bytes unread drops them, and reports an error.
            FileType::Socket => unsent_bytes()? + u64::from(has(PollFlags::ERR)),
            _ => 0,
        };
        match unread {
            0 => return Ok(()),
            _ if is_closed => return Err(Closed.into()),
            _ => clock::sleep(BACKOFF.pause(polls)).await,
        }
        polls = polls.saturating_add(1);
    }
}

/// Node and some shells join processes by a socket in the place of a pipe. Only Linux tells.
#[allow(unsafe_code, reason = "a system call that rustix does not wrap")]
fn unsent_bytes() -> io::Result<u64> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one `int`, and `bytes` outlives the call.
    let has_failed = cfg!(target_os = "linux")
        && unsafe { libc::ioctl(libc::STDOUT_FILENO, libc::TIOCOUTQ, &raw mut bytes) } != 0;
    if has_failed { Err(io::Error::last_os_error()) } else { Ok(bytes.unsigned_abs().into()) }
}

/// Writes one line to standard output.
pub fn line(text: impl Display) -> anyhow::Result<()> {
    bytes(format!("{text}\n").as_bytes())
}

/// Writes a report as one line of JSON.
pub fn json(report: &impl Serialize) -> anyhow::Result<()> {
    line(serde_json::to_string(report)?)
}

/// Prints rows with their columns aligned.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> anyhow::Result<()> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        line(cells.collect::<String>().trim_end())
    })
}

/// Text from users, with the control characters that could steer a terminal spelled out.
pub fn printable(text: &str) -> String {
    let spell =
        |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(spell).collect()
}

/// Writes to standard error. If that fails too, there is nobody left to tell.
pub fn note(text: impl Display) {
    _ = writeln!(io::stderr(), "{text}");
}

/// A number with its noun, as in `1 event` and `2 events`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Seconds, roughly, as in `90s` and `5h`.
pub fn span(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds}s"),
        120..7200 => format!("{}m", seconds / 60),
        7200..172_800 => format!("{}h", seconds / 3600),
        _ => format!("{}d", seconds / 86_400),
    }
}

/// The exit code of a program, which says why it failed if it did.
pub fn exit_code(outcome: anyhow::Result<()>) -> ExitCode {
    match outcome {
        Err(error) if !error.is::<Closed>() => {
            note(format_args!("epochring: {error:#}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
