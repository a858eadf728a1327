//! The stored result of one substream on one chunk. It has the chunk's key.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::envelope::{Envelope, Fields, write_varint};
use crate::{Codec, Compressor, FormatError};

const ENVELOPE: Envelope = Envelope { name: "substream result", magic: *b"ERRS", version: 1 };

/// Bounds what a worker holds, and what a reader allocates, for one result.
pub const LINES_BYTES_MAX: usize = 64 << 20;

/// Names one version of a substream, and orders it among the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VersionId {
    /// Counts up from one.
    pub number: u32,
    /// The digest of the stored record. It tells apart two versions that were added at the same
    /// moment and got the same number.
    pub digest: u32,
}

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
    /// Of several results for one chunk, the highest counts. So a shed marker never hides values.
    pub fn rank(&self) -> impl Ord + use<> {
        rank(self.version, if let Outcome::Shed(shed) = &self.outcome { Some(shed) } else { None })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut stored = self.clone();
        if let Outcome::Done(output) = &mut stored.outcome {
            output.compress();
        }
        let payload = rmp_serde::to_vec_named(&stored).expect("a result is plain data");
        ENVELOPE.wrap(payload.len(), |out| out.extend(payload))
    }

    /// Verifies and reads the stored bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        rmp_serde::from_slice(ENVELOPE.open(bytes)?).map_err(FormatError::invalid)
    }
}

/// Among markers, one of a program that ran outranks one that only waited for its turn.
pub(crate) fn rank(version: VersionId, shed: Option<&Shed>) -> impl Ord + use<> {
    let has_run =
        shed.is_none_or(|it| !matches!(it.reason, ShedReason::Queue | ShedReason::Absent));
    (shed.is_none(), version, has_run)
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
    pub body: Bytes,
    /// The body is the lines themselves. Results of small chunks are compressed only together.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_plain: bool,
    /// Set if this is the sum of the outputs for several chunks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parts: Option<Box<Parts>>,
}

/// How one output divides among the chunks that it is for.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Parts {
    /// For each chunk its number of values and the size of their lines, as varints.
    #[serde(with = "as_bytes")]
    sizes: Vec<u8>,
    chunks: u32,
    /// For the chunks that had errors: the chunk's index, their number, and the first.
    errors: Vec<(u32, u64, Option<ErrorSample>)>,
}

impl Parts {
    /// Notes what the next chunk gave.
    #[inline]
    pub fn push(&mut self, values: u64, bytes: usize, errors: u64, sample: Option<ErrorSample>) {
        write_varint(&mut self.sizes, values);
        write_varint(&mut self.sizes, bytes as u64);
        if errors > 0 {
            self.errors.push((self.chunks, errors, sample));
        }
        self.chunks += 1;
    }

    /// The index of the first chunk that had an error.
    pub fn first_failed(&self) -> Option<usize> {
        self.errors.first().map(|(chunk, ..)| *chunk as usize)
    }
}

mod as_bytes {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytes)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        bytes::Bytes::deserialize(deserializer).map(Vec::from)
    }
}

/// An error of a program, with both parts cut short if they are long.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ErrorSample {
    pub message: String,
    /// The event that it was at, as JSON, if that is known.
    pub event: Option<String>,
}

impl Output {
    /// Its counts and its error alone, for a caller that has no use for the values.
    #[must_use]
    pub fn without_values(&self) -> Self {
        Self { lines_bytes: 0, body: Bytes::new(), is_plain: true, parts: None, ..self.clone() }
    }

    /// The size that counts against the limit on a result.
    pub fn packed_bytes(&self) -> usize {
        self.body.len()
    }

    /// How many chunks it is for.
    pub fn chunks(&self) -> usize {
        self.parts.as_ref().map_or(1, |parts| parts.chunks as usize)
    }

    /// The output of each chunk that it is for.
    pub fn split(mut self) -> Result<Vec<Self>, FormatError> {
        let Some(parts) = self.parts.take() else { return Ok(vec![self]) };
        let (mut lines, mut sizes) = (Bytes::from(self.to_json_lines()?), Fields(&parts.sizes));
        let mut failed = parts.errors.into_iter().peekable();
        let part = |chunk| {
            let (values, lines_bytes) = (sizes.varint()?, sizes.small_varint()? as usize);
            let body = match lines_bytes {
                0 => Bytes::new(),
                _ if lines_bytes > lines.len() => return Err(FormatError::Truncated),
                _ => lines.split_to(lines_bytes),
            };
            let (_, errors, error_sample) = failed.next_if(|it| it.0 == chunk).unwrap_or_default();
            Ok(Self {
                values,
                errors,
                error_sample,
                lines_bytes,
                body,
                is_plain: true,
                parts: None,
            })
        };
        (0..parts.chunks).map(part).collect()
    }

    pub(crate) fn compress(&mut self) {
        if std::mem::take(&mut self.is_plain) && !self.body.is_empty() {
            let packed = Compressor::new(Codec::Zstd)
                .and_then(|mut it| it.compress_fast(&self.body).map(Bytes::copy_from_slice));
            self.body = packed.expect("compression fails only when memory runs out");
        }
    }

    /// The values, one JSON document to a line.
    pub fn to_json_lines(&self) -> Result<Vec<u8>, FormatError> {
        match self.lines_bytes {
            0 => Ok(Vec::new()),
            _ if self.is_plain => Ok(self.body.to_vec()),
            1..=LINES_BYTES_MAX => Codec::Zstd.decompress(&self.body, self.lines_bytes),
            _ => Err(FormatError::invalid("it is larger than a result may be")),
        }
    }
}

/// Why a chunk has no result.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Shed {
    pub reason: ShedReason,
    /// A sentence for people.
    pub detail: String,
}

/// The limit that a result was shed at.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
