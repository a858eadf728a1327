//! Shows the progress of one file's import, and prints its counts at the end.

use std::time::Duration;

use epochring_intake::file::Format;
use epochring_intake::{Item, Place};
use epochring_protocol::status::Tally;
use epochring_protocol::time;
use epochring_service::output;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

/// A bar on standard error, if that is a terminal.
pub fn progress_bar(verb: &str, name: &str, bytes: Option<u64>) -> ProgressBar {
    let bar = bytes.map_or_else(ProgressBar::new_spinner, ProgressBar::new);
    let template = match bytes {
        Some(_) => "{msg:!24} {wide_bar} {bytes} of {total_bytes}, {eta} left",
        None => "{msg:!24} {spinner} {bytes}, {bytes_per_sec}",
    };
    bar.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
    let file = name.rsplit('/').next().unwrap_or(name);
    bar.set_message(output::printable(&format!("{verb} {file}")));
    bar.enable_steady_tick(Duration::from_millis(200));
    bar.with_finish(indicatif::ProgressFinish::AndClear)
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub name: String,
    format: String,
    pub events: u64,
    /// Of those, the ones that an earlier import had stored.
    pub stored_before: u64,
    pub rejected: u64,
    /// Events that name no time, and are filed under the second in which they arrive.
    without_time: u64,
    first: Option<u64>,
    last: Option<u64>,
    pub retagged: Tally,
    pub notes: Vec<String>,
    #[serde(skip)]
    pub bar: ProgressBar,
}

impl Report {
    pub(super) fn new(name: String, format: Format, bar: ProgressBar) -> Self {
        let (retagged, notes) = Default::default();
        Self {
            name,
            format: format.to_string(),
            events: 0,
            stored_before: 0,
            rejected: 0,
            without_time: 0,
            first: None,
            last: None,
            retagged,
            notes,
            bar,
        }
    }

    pub(super) fn count(&mut self, item: &Item<'_>) {
        if let Err(rejection) = item.decoded {
            return self
                .reject(item.place, &format!("{}: {}", rejection.reason, rejection.excerpt()));
        }
        self.events += 1;
        self.without_time += u64::from(item.second.is_none());
        self.first = self.first.into_iter().chain(item.second).min();
        self.last = self.last.max(item.second);
    }

    /// Counts an event that the relocator rejected after all.
    pub(super) fn take_back(&mut self, place: Place, reason: &str) {
        self.events = self.events.saturating_sub(1);
        self.reject(place, reason);
    }

    fn reject(&mut self, place: Place, reason: &str) {
        self.rejected += 1;
        let line = output::printable(&format!("{}, {place}: {reason}", self.name));
        self.bar.suspend(|| output::note(line));
    }

    pub fn print(&self, is_dry_run: bool) {
        let verb = if is_dry_run { "would store" } else { "stored" };
        let events = output::count(self.events.saturating_sub(self.stored_before), "event");
        let Self { name, format, rejected, retagged, .. } = self;
        let mut lines =
            vec![format!("{name}, read as {format}: {verb} {events}, rejected {rejected}")];
        if self.stored_before > 0 {
            let before = output::count(self.stored_before, "event");
            lines.push(format!(
                "an earlier import had stored {before} of it; --again stores those a second time"
            ));
        }
        if let Some((first, last)) = self.first.zip(self.last) {
            lines.push(format!("its times run from {} to {}", time::show(first), time::show(last)));
        }
        if self.without_time > 0 {
            let untimed = output::count(self.without_time, "event");
            lines.push(format!(
                "the time of the import was given to {untimed} with none; \
                 --time-field names the field that has it"
            ));
        }
        if retagged.total() > 0 {
            lines.push(format!(
                "unusable tags were replaced by their defaults (for a time, that is now): {retagged}"
            ));
        }
        lines.extend(self.notes.iter().cloned());
        output::note(Vec::from_iter(lines.iter().map(|line| output::printable(line))).join("\n  "));
    }
}
