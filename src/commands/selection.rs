//! The flags and the printing that the commands which read share.

use std::borrow::Cow;

use epochring_consumer_lib::{Batch, Client, Fallback, Gap, Selection, WorkerSettings};
use epochring_monitoring::{Source, json};
use epochring_service::output;

use super::{ClusterFlag, CommandsFlag, FilterFlags, print};

#[derive(Debug, clap::Args)]
pub(super) struct SelectionFlags {
    /// Print this substream's results instead of the events
    #[arg(long, value_name = "NAME")]
    substream: Option<String>,

    #[command(flatten)]
    filter: FilterFlags,

    /// What to do if a result is missing, or was shed (skipped by the companion at a limit)
    #[arg(long, value_enum, default_value = "compute")]
    pub fallback: FallbackFlag,

    /// Print a line for each chunk, with its tags, the substream's version and its items
    #[arg(long)]
    batches: bool,

    #[command(flatten)]
    commands: CommandsFlag,

    #[command(flatten)]
    cluster: ClusterFlag,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum FallbackFlag {
    /// Run the substream here
    Compute,
    /// Give the companions a minute, then fail
    Wait,
    /// Fail
    Report,
}

impl SelectionFlags {
    pub fn client(&self) -> anyhow::Result<Client> {
        let mut workers = WorkerSettings::default();
        workers.commands.clone_from(&self.commands.commands);
        Ok(Client::new(&self.cluster.cluster)?.workers(workers))
    }

    pub fn select(&self, client: &Client) -> Selection {
        let source = Source::new(self.substream.clone(), self.filter.clone().into());
        source.select(client).fallback(match self.fallback {
            FallbackFlag::Compute => Fallback::Compute,
            FallbackFlag::Wait => Fallback::Wait,
            FallbackFlag::Report => Fallback::Report,
        })
    }

    pub fn printer(&self) -> Printer {
        Printer { as_batches: self.batches, errors: Errors::default(), has_told_of_outdated: false }
    }
}

pub(super) struct Printer {
    as_batches: bool,
    has_told_of_outdated: bool,
    pub errors: Errors,
}

impl Printer {
    /// The text to print for a batch.
    pub fn lines<'a>(&mut self, batch: &'a Batch) -> Cow<'a, [u8]> {
        self.errors.add(batch.errors(), batch.error_sample().map(|it| (it, batch.error_event())));
        if batch.is_outdated() && !std::mem::replace(&mut self.has_told_of_outdated, true) {
            output::note(
                "some results are of an earlier version, since their events are gone and a \
                 backfill could not replace them; --batches shows each one's version",
            );
        }
        if !self.as_batches {
            return batch.json_lines().into();
        }
        let mut line = Vec::new();
        json::write_batch(batch, &mut line);
        line.push(b'\n');
        line.into()
    }
}

/// A program's message and its event, fit for a terminal.
pub(super) fn describe_error((message, event): (&str, Option<&str>)) -> String {
    match event {
        Some(event) => output::printable(&format!("{message}, on {event}")),
        None => output::printable(message),
    }
}

/// The errors of a program, with the first of them.
#[derive(Default)]
pub(super) struct Errors {
    pub count: u64,
    sample: Option<String>,
}

impl Errors {
    /// The sample is a message and its event.
    pub fn add(&mut self, count: u64, sample: Option<(&str, Option<&str>)>) {
        self.count += count;
        self.sample = self.sample.take().or_else(|| sample.map(describe_error));
    }

    /// Reports the errors since the last call, and returns how many there were.
    pub fn report(&mut self) -> u64 {
        let Self { count, sample } = std::mem::take(self);
        if let Some(sample) = sample {
            let errors = output::count(count, "error");
            output::note(format_args!("the program gave {errors}, such as: {sample}"));
        }
        count
    }
}

/// Reports the gaps in a range, and counts them.
#[derive(Default)]
pub(super) struct Gaps {
    pub count: u64,
    pub has_expired: bool,
}

impl Gaps {
    pub fn add(&mut self, gap: &Gap) {
        if !gap.is_expired() {
            self.add_other(gap);
        } else if !std::mem::replace(&mut self.has_expired, true) {
            // Old chunks expire by the thousand, so only the first is reported.
            output::note(gap);
        }
    }

    pub fn add_other(&mut self, cause: impl std::fmt::Display) {
        self.count += 1;
        print::note(cause);
    }

    /// Fails if there were any, other than for expiry.
    pub fn ensure_none(&self, whole: &str) -> anyhow::Result<()> {
        anyhow::ensure!(self.count == 0, "{whole} has {}", output::count(self.count, "gap"));
        Ok(())
    }
}
