//! One child process of `up`, across its restarts.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use epochring_runtime::retry::Backoff;
use epochring_service::daemon::{CommonFlags, FOLLOW_PARENT_FLAG};
use rustix::process::{Pid, Signal, kill_process};
use tokio::task::block_in_place;

use super::ports::{Interface, Port};

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), STABLE_AFTER);

/// A process that ran for this long was not failing at start, so its backoff starts over.
const STABLE_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Node,
    Companion,
    Query,
    Console,
    Relocator,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Companion => "companion",
            Self::Query => "query",
            Self::Console => "console",
            Self::Relocator => "relocator",
        }
    }
}

#[derive(Debug)]
pub(super) struct Child {
    pub role: Role,
    pub name: String,
    pub port: Port,
    /// A node's port for Riak's protocol buffers.
    pub pb: Option<Port>,
    /// The program and its command.
    command: (PathBuf, &'static str),
    flags: BTreeMap<&'static str, OsString>,
    /// Environment variables. Those with no value are unset.
    variables: Vec<(&'static str, Option<OsString>)>,
    /// Holds the pipe to its standard input, whose end stops it if `up` is killed.
    process: Option<std::process::Child>,
    started: Instant,
    /// How often it was started since it last ran for [`STABLE_AFTER`].
    starts: u32,
    /// When it may be started again, if it is down.
    restart_at: Instant,
}

impl Child {
    /// Reserves a port of the interface for it. Port zero means any free one.
    pub fn new(
        role: Role,
        name: &str,
        (interface, port): (&Interface, u16),
        program: &Path,
        common: &CommonFlags,
    ) -> anyhow::Result<Self> {
        let (port, listen) =
            (interface.reserve(port)?, if role == Role::Relocator { "http" } else { "listen" });
        let common = common.variables().map(|(name, value)| (name, Some(value)));
        Ok(Self {
            command: (program.to_owned(), if role == Role::Query { "serve" } else { role.name() }),
            role,
            name: name.to_owned(),
            flags: [(listen, port.address.to_string().into())].into(),
            variables: common.chain(interface.gate.variables()).collect(),
            port,
            pb: None,
            process: None,
            started: Instant::now(),
            starts: 0,
            restart_at: Instant::now(),
        })
    }

    /// Sets a flag for its next start.
    pub fn set(&mut self, flag: &'static str, value: impl Into<OsString>) {
        self.flags.insert(flag, value.into());
    }

    pub fn dir(&self) -> Option<PathBuf> {
        self.flags.get("dir").map(PathBuf::from)
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(std::process::Child::id)
    }

    pub fn start(&mut self) -> anyhow::Result<()> {
        block_in_place(|| self.spawn()).with_context(|| format!("cannot start {}", self.name))
    }

    /// Logs its exit, and if `restarts`, starts it again after the backoff.
    pub fn supervise(&mut self, restarts: bool) -> io::Result<()> {
        if let Some(status) = self.reap()? {
            let plan = if restarts { "starting it again" } else { "leaving it down" };
            tracing::warn!("{} ended ({status}); {plan}", self.name);
        }
        if restarts && self.pid().is_none() && Instant::now() >= self.restart_at {
            self.start().unwrap_or_else(|error| tracing::error!("{error:#}"));
        }
        Ok(())
    }

    fn spawn(&mut self) -> io::Result<()> {
        self.started = Instant::now();
        self.restart_at = self.started + BACKOFF.pause(self.starts);
        self.starts = self.starts.saturating_add(1);
        let mut command = Command::new(&self.command.0);
        for (name, value) in &self.variables {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        command.args([self.command.1, FOLLOW_PARENT_FLAG]);
        for (flag, value) in &self.flags {
            command.arg(OsString::from_iter([format!("--{flag}=").as_ref(), &**value]));
        }
        // In a group of its own, so that Ctrl-C reaches only `up`, which stops the roles in order.
        let process =
            command.stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0).spawn()?;
        self.process = Some(process);
        Ok(())
    }

    /// How it ended, if it has since the last call.
    pub fn reap(&mut self) -> io::Result<Option<ExitStatus>> {
        let Some(process) = &mut self.process else { return Ok(None) };
        let status = process.try_wait()?;
        if status.is_some() {
            self.process = None;
            if self.started.elapsed() > STABLE_AFTER {
                self.starts = 0;
            }
        }
        Ok(status)
    }

    pub fn signal(&self, signal: Signal) {
        if let Some(process) = &self.process
            && let Err(error) = kill_process(Pid::from_child(process), signal)
        {
            tracing::warn!("cannot signal {}: {error}", self.name);
        }
    }
}
