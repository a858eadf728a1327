//! What is stored of an alert's work, and what listings make of it.

use std::collections::VecDeque;

use epochring_runtime::clock;
use serde::{Deserialize, Serialize};

use super::Notice;
use super::track::Track;
use crate::graph::Series;

/// An alert that runs stores its progress more often than this.
const SILENCE_SECONDS_MAX: u64 = 25;

/// A series that fires.
#[derive(Debug, Serialize)]
pub struct Firing {
    /// Its name.
    pub series: String,
    /// The second in which it began.
    pub since: u64,
}

/// What an alert says of its graph.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Some series fires.
    Firing,
    /// It is up to date, and none does.
    Quiet,
    /// It has judged no slot yet, is stuck, or is not being run.
    #[default]
    Unknown,
}

/// How an alert fares.
#[derive(Debug, Default, Serialize)]
pub struct AlertStatus {
    /// What it says now.
    pub state: Verdict,
    /// The slots before this second have been judged, but for late events. Zero until it has begun.
    pub judged_until: u64,
    /// How long it waits for the events of its slowest series.
    pub delay_seconds: u64,
    /// What fires now.
    pub firing: Vec<Firing>,
    /// The last changes, newest first.
    pub history: Vec<Notice>,
    /// Notices that the webhook has yet to take.
    pub unsent: usize,
    /// Notices that it never took.
    pub dropped: u64,
}

/// Each with the second in which it was made.
pub(super) type Queue = VecDeque<(u64, Notice)>;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Progress {
    pub judged_until: u64,
    /// The id of the graph that its tracks are of, and whether they are of no data.
    pub subject: String,
    /// The definition that they were judged by, as text.
    pub rule: Option<String>,
    pub tracks: Vec<(Series, Track)>,
    pub unsent: Queue,
    /// Tells the webhook that has been told of what fires from a later one, and is empty for none.
    pub told: Option<String>,
    /// The same of the webhook before that, and the resolves that it is still owed.
    pub owed: (String, Queue),
    pub history: VecDeque<Notice>,
    pub dropped: u64,
    pub delay_seconds: u64,
    /// The last second in which it had judged a slot, and was up to date.
    pub current_at: u64,
    /// Since when it has been stuck, once the webhook has been told so.
    pub stuck_since: Option<u64>,
}

impl Progress {
    pub fn into_status(self) -> AlertStatus {
        let Self { judged_until, delay_seconds, tracks, unsent, history, dropped, .. } = self;
        let firing = |(series, track): (Series, Track)| {
            Some(Firing { series: series.to_string(), since: track.firing_since? })
        };
        let firing = Vec::from_iter(tracks.into_iter().filter_map(firing));
        let state = match firing.is_empty() {
            false => Verdict::Firing,
            true if clock::second() <= self.current_at + SILENCE_SECONDS_MAX => Verdict::Quiet,
            true => Verdict::Unknown,
        };
        let (history, unsent) = (history.into(), unsent.len());
        AlertStatus { state, judged_until, delay_seconds, firing, history, unsent, dropped }
    }
}
