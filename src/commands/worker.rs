//! The worker of a command that runs a transform itself.

use std::path::PathBuf;

use anyhow::Context;
use epochring_substreams::{Launch, Priority, Worker};

pub(super) fn start_worker(commands: Option<PathBuf>) -> anyhow::Result<Worker> {
    let program = std::env::current_exe().context("cannot find this program, to start a worker")?;
    Ok(Worker::start(Launch { program, commands, priority: Priority::Live })?)
}
