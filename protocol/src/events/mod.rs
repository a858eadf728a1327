//! The HTTP messages between a relocator and the programs that send events to it.

mod client;

use std::time::Duration;

use epochring_blob::{REJECTED_TYPE, TAG_BYTES_MAX};
use serde::{Deserialize, Serialize};

pub use self::client::{IntakeClient, SendError, Upload};
use crate::status::Tally;

pub const EVENTS_PATH: &str = "/v1/events";
/// Tells what became of an idempotency key.
pub const RECEIPTS_PATH: &str = "/v1/receipts";

/// The media type of a batch: events with labels that give their second and type.
pub const BATCH_TYPE: &str = "application/vnd.epochring.batch.v1";

/// How long a request with `ack=stored` waits for a cluster.
pub const STORED_WAIT: Duration = Duration::from_secs(20);

/// Makes a retry safe.
pub const KEY_HEADER: &str = "idempotency-key";

/// Holds a [`ResumeToken`] as JSON.
pub const RESUME_HEADER: &str = "x-epochring-mark";

/// Holds a [`Sequence`] as JSON.
pub const SEQUENCE_HEADER: &str = "x-epochring-sequence";

/// A batch's position in its agent's buffer. The relocator remembers the batch's key until a later
/// batch shows that the agent has deleted it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Sequence {
    /// Random, and kept in the agent's folder.
    pub agent: u64,
    /// It rises with each batch.
    pub number: u64,
    /// The lowest number that the agent's buffer holds.
    pub oldest: u64,
    /// Set once the batch is sent.
    #[serde(default)]
    pub origin: Option<Origin>,
}

/// For this long after a batch is first sent, only one relocator has it, unless it is contested.
pub const UNCONTESTED_SECONDS: u64 = 5;

/// What an agent says of a batch, so that two relocators can tell that they hold the same one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Origin {
    /// The hash of its random key.
    pub id: u64,
    /// The second, by the agent's clock, in which it went to the first relocator that may have it.
    pub first_sent: u64,
    /// Another relocator may have it, or may get it within seconds.
    pub is_contested: bool,
}

/// When a request is answered.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum Ack {
    /// At once. A crash of the relocator loses the last second
    None,
    /// Once the events are fsynced on the relocator
    #[default]
    Journal,
    /// Once a cluster has them
    Stored,
}

impl Ack {
    fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Journal => "journal",
            Self::Stored => "stored",
        }
    }
}

/// The query of a request with events. Its tags outrank the events' own.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EventsQuery {
    #[serde(default)]
    pub ack: Ack,
    pub epoch: Option<String>,
    pub dc: Option<String>,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub subtype: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReceiptQuery {
    pub key: String,
    /// How far its request must have come before the answer is given.
    #[serde(default)]
    pub ack: Ack,
}

/// How far an import has come. All its requests share one key, and each carries a resume token. The
/// relocator stores a request only if its token follows the last one, and then remembers it.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct ResumeToken {
    /// Random, and the same in a retry.
    pub id: u64,
    /// The id of the previous token.
    pub follows: u64,
    /// The number of items sent so far.
    pub position: u64,
    /// The input has no more items.
    pub is_end: bool,
    /// The items that were sorted together with the last one sent.
    pub window: (u64, u64),
    /// The digest of all items before the last one of `window`, and the digest of that item.
    pub digests: (u64, u64),
    /// The hash of the path or the URL that it was last read from.
    #[serde(default)]
    pub name: u64,
    /// Digests of the first 1, 2, 4 and so on items, as far as the input goes.
    #[serde(default)]
    pub early_digests: [u32; 13],
    /// The length and the digest of the last item's text, which may have been cut short.
    #[serde(default)]
    pub last_text: (u32, u32),
}

/// What a relocator says of a key that it has stored a request under.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Receipt {
    /// The last resume token, if the requests carried any.
    #[serde(rename = "mark")]
    pub resume_token: Option<ResumeToken>,
}

/// The answer to a request with events.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Reply {
    pub accepted: u64,
    /// The items that were no events.
    pub rejected: u64,
    /// The first of those.
    pub rejections: Vec<Rejected>,
    /// Tags that were replaced by a default, by reason.
    pub retagged: Tally,
    /// An earlier request with this key was stored, and this one was not.
    pub duplicate: bool,
}

/// An item of a request that is no event.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Rejected {
    /// Its position among the request's items, counted from one.
    pub item: u64,
    /// Where it starts, in JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// The name that it is counted under.
    pub reason: String,
    /// The reason as a sentence.
    pub message: String,
}

/// The body of an answer that refuses a whole request.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    pub error: String,
}

pub fn parse_type(text: &str) -> Result<String, String> {
    match text {
        REJECTED_TYPE => Err(format!("{REJECTED_TYPE} is reserved for rejected input")),
        text => parse_tag(text),
    }
}

/// Checks a DC or a subtype that a user names.
pub fn parse_tag(text: &str) -> Result<String, String> {
    match text.len() {
        ..=TAG_BYTES_MAX => Ok(text.to_owned()),
        _ => Err(format!("it is at most {TAG_BYTES_MAX} bytes")),
    }
}
