//! An alert's stored progress, and the status that listings derive from it.

use std::collections::VecDeque;

use epochring_runtime::clock;
use serde::{Deserialize, Serialize};

use super::Notice;
use super::series::SeriesState;
use crate::graph::Series;

/// An alert that runs stores its progress more often than this.
const SILENCE_SECONDS_MAX: u64 = 25;

#[derive(Debug, Serialize)]
pub struct Firing {
    pub series: String,
    pub since: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Firing,
    /// The alert is up to date, and no series fires.
    Quiet,
    /// The alert has evaluated no slot yet, is stuck, or is not being run.
    #[default]
    Unknown,
}

#[derive(Debug, Default, Serialize)]
pub struct AlertStatus {
    pub state: Verdict,
    /// Earlier slots have been evaluated, except for late events. Zero until it has begun.
    pub judged_until: u64,
    /// How long it waits for the events of its slowest series.
    pub delay_seconds: u64,
    pub firing: Vec<Firing>,
    /// The last changes, newest first.
    pub history: Vec<Notice>,
    /// Notices that the webhook has yet to take.
    pub unsent: usize,
    /// Notices that were dropped because the webhook never took them.
    pub dropped: u64,
}

/// Notices, each with the second in which it was made.
pub(super) type Queue = VecDeque<(u64, Notice)>;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Progress {
    pub judged_until: u64,
    /// The id of the graph that the states belong to, and whether the condition is `NoData`.
    pub subject: String,
    /// The definition that they were evaluated by, as text.
    pub rule: Option<String>,
    #[serde(rename = "tracks")]
    pub states: Vec<(Series, SeriesState)>,
    pub unsent: Queue,
    /// A fingerprint of the webhook that knows which series fire, or empty for no webhook.
    #[serde(rename = "told")]
    pub notified: Option<String>,
    /// The fingerprint of the previous webhook, and the resolves still to be sent to it.
    #[serde(rename = "owed")]
    pub former: (String, Queue),
    pub history: VecDeque<Notice>,
    pub dropped: u64,
    pub delay_seconds: u64,
    /// The last second in which the alert had evaluated a slot and was up to date.
    pub current_at: u64,
    /// Since when it has been stuck, once the webhook has been told so.
    pub stuck_since: Option<u64>,
}

impl Progress {
    pub fn into_status(self) -> AlertStatus {
        let Self { judged_until, delay_seconds, states, unsent, history, dropped, .. } = self;
        let firing = |(series, state): (Series, SeriesState)| {
            Some(Firing { series: series.to_string(), since: state.firing_since? })
        };
        let firing = Vec::from_iter(states.into_iter().filter_map(firing));
        let state = match firing.is_empty() {
            false => Verdict::Firing,
            true if clock::second() <= self.current_at + SILENCE_SECONDS_MAX => Verdict::Quiet,
            true => Verdict::Unknown,
        };
        let (history, unsent) = (history.into(), unsent.len());
        AlertStatus { state, judged_until, delay_seconds, firing, history, unsent, dropped }
    }
}
