//! The stored result of one substream on one chunk. It has the chunk's key.

use bytes::Bytes;
use epochring_blob::envelope::Envelope;
use epochring_blob::{Codec, FormatError};
use epochring_protocol::limits::show_bytes;
use epochring_protocol::wire;
use serde::{Deserialize, Serialize};

use crate::{Limits, VersionId};

const ENVELOPE: Envelope = Envelope { name: "substream result", magic: *b"ERRS", version: 1 };

/// Bounds what a worker holds, and what a reader allocates, for one result.
pub const LINES_BYTES_MAX: usize = 64 << 20;

/// A stored result, or the marker of one that was shed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChunkResult {
    /// The version of the substream that ran.
    pub version: VersionId,
    /// The second that the chunk was sealed in, so that a reader can tell which version is in
    /// force without fetching the chunk. Zero if it was shed unread.
    pub sealed: u64,
    pub outcome: Outcome,
}

impl ChunkResult {
    pub fn encode(&self) -> Vec<u8> {
        let payload = wire::encode(self);
        ENVELOPE.wrap(payload.len(), |out| out.extend(payload))
    }

    /// Verifies and reads the stored bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        rmp_serde::from_slice(ENVELOPE.open(bytes)?).map_err(FormatError::invalid)
    }
}

/// A program ran to its end, or was stopped.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Done(Output),
    /// It was stopped, or never started.
    Shed(Shed),
}

/// All that a program gave for one chunk. The default is nothing at all.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Output {
    /// How many values it gave.
    pub values: u64,
    /// How many of its runs ended in an error.
    pub errors: u64,
    /// The first of those errors.
    pub error_sample: Option<ErrorSample>,
    /// The size of the values as JSON lines.
    pub lines_bytes: usize,
    /// Those lines as one zstd frame, or empty if there are none.
    pub(crate) body: Bytes,
}

/// An error of a program, with both parts cut short if they are long.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ErrorSample {
    pub message: String,
    /// The event that it was at, as JSON, if that is known.
    pub event: Option<String>,
}

impl Output {
    /// Its counts and its error alone, for a caller that has no use for the values.
    #[must_use]
    pub fn without_values(&self) -> Self {
        Self { lines_bytes: 0, body: Bytes::new(), ..self.clone() }
    }

    /// The size that counts against the limit on a result.
    pub fn packed_bytes(&self) -> usize {
        self.body.len()
    }

    /// The values, one JSON document to a line.
    pub fn to_json_lines(&self) -> Result<Vec<u8>, FormatError> {
        match self.lines_bytes {
            0 => Ok(Vec::new()),
            1..=LINES_BYTES_MAX => Codec::Zstd.decompress(&self.body, self.lines_bytes),
            _ => Err(FormatError::invalid("it is larger than a result may be")),
        }
    }
}

/// Why a chunk has no result.
#[derive(Debug, Clone, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Shed {
    pub reason: ShedReason,
    /// A sentence for people.
    pub detail: String,
}

impl Shed {
    pub(crate) fn over_cpu(limits: &Limits) -> Self {
        ShedReason::Cpu.because(format_args!("it used over {:?} of CPU", limits.cpu()))
    }

    pub(crate) fn over_memory(limits: &Limits) -> Self {
        let limit = show_bytes(limits.memory_bytes);
        ShedReason::Memory.because(format_args!("it needed over {limit}"))
    }
}

/// The limit that a result was shed at.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShedReason {
    Cpu,
    Time,
    Memory,
    Stack,
    Output,
    Queue,
    Crash,
    Absent,
    Paused,
}

impl ShedReason {
    /// The name that it is counted under.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cpu => "cpu",
            Self::Time => "time",
            Self::Memory => "memory",
            Self::Stack => "stack",
            Self::Output => "output",
            Self::Queue => "queue",
            Self::Crash => "crash",
            Self::Absent => "absent",
            Self::Paused => "paused",
        }
    }

    pub fn because(self, detail: impl ToString) -> Shed {
        Shed { reason: self, detail: detail.to_string() }
    }
}
