//! An alert: a condition on a graph, and a webhook that hears when it begins and ceases to hold.

mod anomaly;
mod notifier;
mod watch;

use std::fmt;

use epochring_blob::FormatError;
use epochring_service::time;
use serde::{Deserialize, Serialize};

pub use self::anomaly::LEARNING_POINTS;
pub use self::notifier::{AlertStatus, Firing, Notice};
pub use self::watch::Change;
use crate::error::require;
use crate::graph::{Graph, points};
use crate::{Added, Catalog, Entry, Error, Kind, catalog, endpoint};

const HOLD_SECONDS_MAX: u64 = 366 * 86_400;

/// When an alert fires. All but no data are judged for each series on its own.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    /// The value of a slot is greater than this.
    Above(f64),
    /// It is less than this.
    Below(f64),
    /// The graph has no events.
    NoData,
    /// The value is far from what the series has done lately.
    Anomaly,
}

/// What an alert watches for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Alert {
    /// The name of its graph.
    pub graph: String,
    /// When it fires.
    pub condition: Condition,
    /// How long that must hold first.
    pub hold_seconds: u64,
    /// The length of the slots that it judges.
    pub every_seconds: u64,
    /// The URL that is told.
    pub webhook: Option<String>,
}

impl Alert {
    /// One with no webhook. A time that is not given is the usual one for the condition.
    pub fn new(graph: String, condition: Condition, hold: Option<u64>, every: Option<u64>) -> Self {
        let hold_seconds = hold.unwrap_or(if condition == Condition::NoData { 60 } else { 0 });
        let every_seconds = every.unwrap_or(if condition == Condition::Anomaly { 60 } else { 1 });
        Self { graph, condition, hold_seconds, every_seconds, webhook: None }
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
            _ => write!(f, ", in slots of {}", time::show_length(self.every_seconds)),
        }
    }
}

impl Kind for Alert {
    const WORD: &'static str = epochring_blob::registry::ALERT;
    type Status = AlertStatus;

    fn status(progress: &[u8]) -> Result<AlertStatus, FormatError> {
        catalog::from_json(progress).map(notifier::Progress::into_status)
    }

    fn url_mut(&mut self) -> Option<&mut String> {
        self.webhook.as_mut()
    }
}

impl Catalog {
    /// Starts an alert. One that had the name passes on what fires and what is yet to be sent.
    pub async fn add_alert(&self, name: &str, alert: Alert) -> Result<Added, Error> {
        alert.check()?;
        points::check_every(alert.every_seconds)?;
        alert.webhook.iter().try_for_each(|url| endpoint::parse(url).map(drop))?;
        let before = self.claim::<Alert>(name).await?;
        self.entry::<Graph>(&alert.graph).await?;
        if let Some(before) = &before
            && self.means(before, &alert).await?
        {
            return Ok(Added::Unchanged);
        }
        let now = self.store.now().await?;
        let mut entry = Entry::new(name, alert, Some(now.as_secs()), now);
        before.iter().for_each(|before| entry.id.clone_from(&before.id));
        self.define(&entry, before.as_ref()).await
    }

    /// Removes an alert, and tells its webhook nothing.
    pub async fn remove_alert(&self, name: &str) -> Result<(), Error> {
        self.undefine::<Alert>(name).await
    }
}
