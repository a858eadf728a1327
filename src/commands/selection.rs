//! The flags and the printing that `read` and `tail` share.

use epochring_consumer_lib::{Batch, Client, Fallback, Selection};

use super::{ClusterFlag, FilterFlags};
use crate::output;

#[derive(Debug, clap::Args)]
pub(super) struct SelectionFlags {
    /// Print this substream's results instead of the events
    #[arg(long, value_name = "NAME")]
    substream: Option<String>,

    #[command(flatten)]
    filter: FilterFlags,

    /// What to do about a result that was shed or is missing
    #[arg(long, value_enum, default_value = "compute")]
    pub fallback: FallbackFlag,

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
    pub fn select(&self) -> anyhow::Result<Selection> {
        let client = Client::new(&self.cluster.cluster)?;
        let all =
            self.substream.as_ref().map_or_else(|| client.events(), |name| client.substream(name));
        let FilterFlags { types, subtypes, dcs } = &self.filter;
        let selection = types.iter().fold(all, |selection, kind| selection.event_type(kind));
        let selection =
            subtypes.iter().fold(selection, |selection, subtype| selection.subtype(subtype));
        let selection = dcs.iter().fold(selection, |selection, dc| selection.dc(dc));
        Ok(selection.fallback(match self.fallback {
            FallbackFlag::Compute => Fallback::Compute,
            FallbackFlag::Wait => Fallback::Wait,
            FallbackFlag::Report => Fallback::Report,
        }))
    }
}

/// Prints batches, and keeps count of the errors of a substream's program.
#[derive(Default)]
pub(super) struct Printer {
    errors: u64,
    sample: Option<String>,
}

impl Printer {
    pub fn print(&mut self, batch: &Batch) -> anyhow::Result<()> {
        self.errors += batch.errors();
        self.sample = self.sample.take().or(batch.error_sample().map(output::printable));
        output::bytes(batch.json_lines())
    }

    /// Tells of the errors since the last call.
    pub fn report_errors(&mut self) {
        if let Self { errors, sample: Some(sample) } = std::mem::take(self) {
            let errors = output::count(errors, "error");
            output::note(format_args!("the substream's program gave {errors}, such as: {sample}"));
        }
    }
}
