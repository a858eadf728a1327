//! The state of one run of a query: the request, and statistics on what was read and skipped.

use std::collections::BTreeSet;
use std::str::FromStr;
use std::sync::Mutex;

use epochring_runtime::lock;
use epochring_service::output;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::error::Error;

/// Further gaps are only counted.
const GAPS_NAMED_MAX: u64 = 5;

/// A share of the seconds, in percent.
#[derive(Debug, Clone, Copy)]
pub struct Sample(f64);

impl Sample {
    /// Steps of the golden ratio spread evenly over any range, and do not line up with periodic
    /// traffic. The same seconds are taken every time and in every table.
    pub fn has(self, epoch: u64) -> bool {
        const GOLDEN_STEP: u64 = 0x9e37_79b9_7f4a_7c15;
        epoch.wrapping_mul(GOLDEN_STEP) as f64 <= self.0 / 100.0 * u64::MAX as f64
    }
}

impl FromStr for Sample {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let percent = text.strip_suffix('%').and_then(|number| number.parse().ok());
        let percent = percent.filter(|&percent| 0.0 < percent && percent <= 100.0);
        percent.map(Self).ok_or("a sample is above 0% and up to 100%, such as 1%")
    }
}

#[derive(Debug, Clone)]
pub struct Request {
    pub query: String,
    pub sample: Option<Sample>,
    /// Unreadable data is skipped and reported, and does not fail the query.
    pub is_partial: bool,
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Stats {
    pub chunks_read: u64,
    /// How many of those chunks were in blocks.
    pub chunks_in_blocks: u64,
    /// Chunks that were skipped because the value ranges in their headers cannot match.
    pub chunks_pruned: u64,
    pub archive_files_read: u64,
    pub events_read: u64,
    pub bytes_fetched: u64,
    pub indexes: BTreeSet<String>,
    /// The parts that could not be read.
    pub gaps: u64,
}

/// What a caller should know beside the rows.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Report {
    pub notes: Vec<String>,
    pub stats: Stats,
}

#[derive(Debug)]
pub struct Run {
    pub request: Request,
    pub stop: CancellationToken,
    report: Mutex<Report>,
}

impl Run {
    pub fn new(request: Request, stop: CancellationToken) -> Self {
        Self { request, stop, report: Mutex::default() }
    }

    pub fn samples(&self, epoch: u64) -> bool {
        self.request.sample.is_none_or(|sample| sample.has(epoch))
    }

    pub fn count(&self, count: impl FnOnce(&mut Stats)) {
        count(&mut lock(&self.report).stats);
    }

    /// Adds a note for the user, unless it is there already.
    pub fn note(&self, note: impl Into<String>) {
        let (note, notes) = (note.into(), &mut lock(&self.report).notes);
        notes.extend((!notes.contains(&note)).then_some(note));
    }

    pub fn note_expiry(&self) {
        self.note("some of what was stored for this range may have expired");
    }

    /// Passes a result on. If partial results were asked for, unreadable data only gets a note.
    pub fn skip_gap(&self, result: Result<(), Error>) -> Result<(), Error> {
        let (Err(Error::Unreadable(cause)), true) = (&result, self.request.is_partial) else {
            return result;
        };
        let mut report = lock(&self.report);
        report.stats.gaps += 1;
        if report.stats.gaps <= GAPS_NAMED_MAX {
            report.notes.push(cause.clone());
        }
        Ok(())
    }

    pub fn report(&self) -> Report {
        let mut report = lock(&self.report).clone();
        if let Some(Sample(percent)) = self.request.sample {
            let note =
                format!("this is a sample of {percent}% of the seconds; nothing is scaled up");
            report.notes.insert(0, note);
        }
        if report.stats.gaps > 0 {
            let gaps = output::count(report.stats.gaps, "part");
            report.notes.push(format!("the result is partial: {gaps} could not be read"));
        }
        report
    }
}
