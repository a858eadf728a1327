//! An alert is a condition on a graph. Its webhook is notified when it fires and when it resolves.
//!
//! The `notifier` reads the graph's slots as they complete. The `evaluator` decides which of them
//! are due for each series, `series` decides when one fires, and a `notice` goes to the webhook.

mod anomaly;
mod evaluator;
mod notice;
mod notifier;
mod outage;
mod series;

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use epochring_blob::FormatError;
use epochring_protocol::time;
use epochring_runtime::clock;
use serde::{Deserialize, Serialize};

pub use self::anomaly::LEARNING_POINTS;
pub use self::notice::Notice;
pub(crate) use self::outage::Outage;
pub use self::series::Change;
use self::series::SeriesState;
use crate::graph::{Aggregate, Graph, Series, points};
use crate::jobs::{Added, Catalog, Entry, Error, Kind, catalog, endpoint, require};

const HOLD_SECONDS_MAX: u64 = 366 * 86_400;

/// The webhook is notified once its alert has been stuck for this long.
const STUCK_NOTICE_SECONDS: u64 = 30;

/// An alert that runs stores its progress more often than this.
const SILENCE_SECONDS_MAX: u64 = 25;

/// Longer than a console takes between its last read of a removed alert and deleting it.
const DELETION_TIME: Duration = Duration::from_secs(1);

/// When an alert fires. Every condition but `NoData` is evaluated for each series separately.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    Above(f64),
    Below(f64),
    NoData,
    /// The value is far from what the series has done lately.
    Anomaly,
}

impl Condition {
    fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::Above(threshold) => value > threshold,
            Self::Below(threshold) => value < threshold,
            Self::NoData | Self::Anomaly => false,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Alert {
    pub graph: String,
    pub condition: Condition,
    /// How long the condition must hold before the alert fires.
    pub hold_seconds: u64,
    /// The length of the slots that it evaluates.
    pub every_seconds: u64,
    /// The user asked for one-second slots, so a threshold must hold in each, and not on average.
    #[serde(default, rename = "strict")]
    pub is_strict: bool,
    pub webhook: Option<String>,
    /// A removed alert stays, unlisted, until its webhook is told that its series are resolved.
    #[serde(default, rename = "removed", skip_serializing_if = "std::ops::Not::not")]
    pub is_removed: bool,
}

impl Alert {
    /// An alert with no webhook. A time that is not given gets the condition's default.
    pub fn new(graph: String, condition: Condition, hold: Option<u64>, every: Option<u64>) -> Self {
        let hold_seconds = hold.unwrap_or(if condition == Condition::NoData { 60 } else { 0 });
        let every_seconds = every.unwrap_or(if condition == Condition::Anomaly { 60 } else { 1 });
        let (is_strict, webhook, is_removed) = (every == Some(1), None, false);
        Self { graph, condition, hold_seconds, every_seconds, is_strict, webhook, is_removed }
    }

    /// Whether it evaluates the average over the hold time, rather than each slot.
    fn is_averaged(&self, agg: Aggregate) -> bool {
        let is_threshold = match self.condition {
            // People write "a count below 1" to mean no events at all.
            Condition::Below(1.0) => agg != Aggregate::Count,
            other => matches!(other, Condition::Above(_) | Condition::Below(_)),
        };
        is_threshold && self.every_seconds == 1 && self.hold_seconds > 1 && !self.is_strict
    }

    /// Checks the condition alone.
    pub fn check(&self) -> Result<(), Error> {
        if let Condition::Above(threshold) | Condition::Below(threshold) = self.condition {
            require(threshold.is_finite(), "a threshold is a finite number")?;
        }
        require(self.hold_seconds <= HOLD_SECONDS_MAX, "a condition is held for at most a year")
    }
}

/// Reads as `above 500 for 1m, in slots of 10s`.
impl fmt::Display for Alert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.condition {
            Condition::Above(threshold) => write!(f, "above {threshold}")?,
            Condition::Below(threshold) => write!(f, "below {threshold}")?,
            Condition::NoData => f.write_str("no data")?,
            Condition::Anomaly => f.write_str("anomaly")?,
        }
        if self.hold_seconds > 0 {
            write!(f, " for {}", time::show_length(self.hold_seconds))?;
        }
        match self.condition {
            Condition::NoData => Ok(()),
            _ if self.is_averaged(Aggregate::Mean) => f.write_str(", on average"),
            _ => write!(f, ", in slots of {}", time::show_length(self.every_seconds)),
        }
    }
}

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
type Queue = VecDeque<(u64, Notice)>;

/// An alert's stored progress.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Progress {
    judged_until: u64,
    /// The id of the graph that the states belong to, and whether the condition is `NoData`.
    subject: String,
    /// The definition that they were evaluated by, as text.
    rule: Option<String>,
    #[serde(rename = "tracks")]
    states: Vec<(Series, SeriesState)>,
    unsent: Queue,
    /// A fingerprint of the webhook that knows which series fire, or empty for no webhook.
    #[serde(rename = "told")]
    notified: Option<String>,
    /// The fingerprint of the previous webhook, and the resolves still to be sent to it.
    #[serde(rename = "owed")]
    former: (String, Queue),
    history: VecDeque<Notice>,
    dropped: u64,
    delay_seconds: u64,
    /// The last second in which the alert had evaluated a slot and was up to date.
    current_at: u64,
    /// Since when it has been stuck, once the webhook has been told so.
    stuck_since: Option<u64>,
}

impl Kind for Alert {
    const WORD: &'static str = epochring_blob::registry::ALERT;
    type Status = AlertStatus;

    fn status(progress: &[u8]) -> Result<AlertStatus, FormatError> {
        let progress: Progress = catalog::from_json(progress)?;
        let Progress { judged_until, delay_seconds, dropped, current_at, .. } = progress;
        let firing = |(series, state): (Series, SeriesState)| {
            Some(Firing { series: series.to_string(), since: state.firing_since? })
        };
        let firing = Vec::from_iter(progress.states.into_iter().filter_map(firing));
        let state = match firing.is_empty() {
            false => Verdict::Firing,
            true if clock::second() <= current_at + SILENCE_SECONDS_MAX => Verdict::Quiet,
            true => Verdict::Unknown,
        };
        let (history, unsent) = (progress.history.into(), progress.unsent.len());
        Ok(AlertStatus { state, judged_until, delay_seconds, firing, history, unsent, dropped })
    }

    fn url_mut(&mut self) -> Option<&mut String> {
        self.webhook.as_mut()
    }

    fn is_listed(&self) -> bool {
        !self.is_removed
    }
}

impl Catalog {
    /// Starts an alert. If it replaces one, it inherits the firing series and the unsent notices.
    /// It also inherits the webhook, unless it has its own or `drops_webhook` is set.
    pub async fn add_alert(
        &self,
        name: &str,
        mut alert: Alert,
        drops_webhook: bool,
    ) -> Result<Added, Error> {
        alert.check()?;
        points::check_every(alert.every_seconds)?;
        alert.webhook.iter().try_for_each(|url| endpoint::parse(url).map(drop))?;
        let before = self.check_name::<Alert>(name).await?;
        self.entry::<Graph>(&alert.graph).await?;
        let listed = before.as_ref().filter(|it| it.definition.is_listed());
        // The caller may lack the role to read the webhook's URL, so a kept one is not rewritten.
        let keeps_webhook = alert.webhook.is_none() && !drops_webhook;
        if keeps_webhook {
            alert.webhook = listed.and_then(|it| it.definition.webhook.clone());
        }
        let is_unchanged = match listed {
            Some(listed) if keeps_webhook => listed.definition == alert,
            Some(listed) => self.is_same(listed, &alert).await?,
            None => false,
        };
        if is_unchanged {
            return Ok(Added::Unchanged);
        }
        let now = self.store.now().await?;
        let mut entry = Entry::new(name, alert, Some(now.as_secs()), now);
        before.iter().for_each(|before| entry.id.clone_from(&before.id));
        let define = async || match keeps_webhook {
            true => self.put_entry(&entry).await,
            false => self.define(&entry).await,
        };
        define().await?;
        // The console may be deleting the removed one at this very moment.
        if before.is_some() && listed.is_none() {
            clock::sleep(DELETION_TIME).await;
            define().await?;
        }
        Ok(if listed.is_some() { Added::Replaced } else { Added::New })
    }

    /// Removes an alert. Its webhook is told that what fires is resolved.
    pub async fn remove_alert(&self, name: &str) -> Result<(), Error> {
        match self.entry::<Alert>(name).await {
            Ok(mut entry) if entry.definition.webhook.is_some() => {
                entry.definition.is_removed = true;
                self.put_entry(&entry).await
            }
            _ => self.undefine::<Alert>(name).await,
        }
    }

    /// Removes a graph that no alert watches.
    pub async fn remove_graph(&self, name: &str) -> Result<(), Error> {
        for (alert, entry) in self.entries::<Alert>().await? {
            let watches =
                entry.is_ok_and(|it| it.definition.graph == name && it.definition.is_listed());
            require(!watches, format!("the alert {alert} watches {name}; remove it first"))?;
        }
        self.undefine_graph(name).await
    }

    /// Deletes a removed alert, unless its name has been given to another.
    async fn finish_removal(&self, removed: &Entry<Alert>) -> Result<(), Error> {
        let entries = self.entries::<Alert>().await?;
        let is_it = |it: &Entry<Alert>| it.id == removed.id && it.definition.is_removed;
        let is_there = entries.iter().any(|(_, entry)| entry.as_ref().is_ok_and(is_it));
        if is_there { self.delete::<Alert>(&removed.name).await } else { Ok(()) }
    }
}
