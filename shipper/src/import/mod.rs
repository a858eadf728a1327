//! Stores files of past events, filed by their timestamps, and resumes an import that broke off.
//!
//! A [`Source`] is read twice: its start to detect the format, and then all of it. The `fingerprint`
//! of its first records finds any earlier import of it. Then the `transfer` sorts the records by
//! time, a `window` at a time, and sends them.

mod fingerprint;
mod report;
mod runs;
mod source;
mod target;
mod transfer;
mod window;

use anyhow::ensure;
use epochring_intake::file::{FileError, Plan};
use epochring_service::output;

use self::fingerprint::Fingerprint;
pub use self::report::{Report, progress_bar};
pub use self::source::Source;
pub use self::target::Target;
use self::transfer::Transfer;
use crate::event_file;

/// Imports one file, or with no target only reads it. Blocks.
pub fn run(
    mut source: Source,
    plan: &Plan,
    target: Option<&Target>,
    prints_events: bool,
) -> anyhow::Result<Report> {
    let (name, identity) = (source.name.clone(), source.identity.clone());
    let mut fingerprint = Fingerprint::new(&plan.columns());
    if target.is_some() && identity.is_some() {
        // The error only stops the read early. If the file is damaged, the import reports that.
        _ = plan.read(source.read(false)?, |item| {
            fingerprint.add(&item);
            ensure!(!fingerprint.is_complete(), "the fingerprint is complete");
            Ok(())
        });
    }
    let bar = match prints_events {
        true => indicatif::ProgressBar::hidden(),
        false => progress_bar("importing", &name, source.bytes),
    };
    let (mut report, mut transfer) = (Report::new(name.clone(), plan.format(), bar.clone()), None);
    let read = plan.read(bar.wrap_read(source.read(true)?), |item| {
        report.count(&item);
        match (target, &mut transfer, item.decoded) {
            (_, Some(transfer), _) => Transfer::add(transfer, &item, &mut report),
            (Some(target), None, _) => {
                if fingerprint.is_empty() {
                    fingerprint.add(&item);
                }
                let begun = Transfer::begin(target, identity.as_deref(), &fingerprint)?;
                transfer.insert(begun).add(&item, &mut report)
            }
            (None, _, Ok(event)) if prints_events => {
                output::bytes(&[event_file::to_json(event.bytes)?, b"\n".into()].concat())
            }
            _ => Ok(()),
        }
    });
    // If the file is damaged part of the way through, the events before that point are still sent.
    let can_finish = read.as_ref().err().is_none_or(anyhow::Error::is::<FileError>);
    if let Some(transfer) = transfer.filter(|_| can_finish) {
        bar.set_message("waiting for the cluster");
        transfer.finish(read.is_ok(), &mut report)?;
    }
    bar.finish_and_clear();
    let part = format!("{name} beyond {}", output::count(report.events, "event"));
    report.notes.extend(read.map_err(|error| event_file::blame(error, &part))?);
    Ok(report)
}
