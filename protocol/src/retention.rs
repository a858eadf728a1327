//! How long values are kept.

use std::fmt;
use std::str::FromStr;

use epochring_blob::bucket;
use serde::{Deserialize, Serialize};

use crate::time::{self, parse_duration};

const DAY: u32 = 86_400;

/// How many seconds a value is kept. It reads and shows as `10d`, or as `forever`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Retention(u32);

impl Retention {
    /// The retention of a store for which none has been set.
    pub const DEFAULT: Self = Self(10 * DAY);
    pub const FOREVER: Self = Self(u32::MAX);

    /// `forever` is `u32::MAX`.
    pub fn seconds(self) -> u32 {
        self.0
    }

    /// The expiry of a value that is written in the second `now`. Rounded up, so that it lasts at
    /// least as long as promised.
    pub fn expiry(self, now: u32) -> u32 {
        now.saturating_add(self.0).saturating_add(1)
    }

    /// The retention of a bucket that has none of its own, given that this is the store's.
    pub fn for_bucket(self, name: &str) -> Self {
        Self(self.0.saturating_add(match name {
            bucket::GRAPH_MINUTES => 30 * DAY,
            bucket::GRAPH_HOURS => 400 * DAY,
            bucket::GRAPH_DAYS | bucket::REGISTRY => u32::MAX,
            _ => 0,
        }))
    }
}

impl FromStr for Retention {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match parse_duration(text).map(|time| time.as_secs()) {
            _ if text == "forever" => Ok(Self::FOREVER),
            Ok(0) | Err(_) => {
                Err(format!("{text:?} is not a retention such as 90s, 10d or forever"))
            }
            Ok(seconds) => Ok(Self(seconds.try_into().unwrap_or(u32::MAX))),
        }
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::FOREVER => f.write_str("forever"),
            Self(seconds) => f.write_str(&time::show_length(seconds.into())),
        }
    }
}

impl TryFrom<String> for Retention {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Retention> for String {
    fn from(retention: Retention) -> Self {
        retention.to_string()
    }
}
