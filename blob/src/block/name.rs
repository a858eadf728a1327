//! The name of a block. It tells enough that a listing alone finds the blocks of a time range, and
//! decides which to merge or to delete.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::{Encoded, Span};
use crate::{EPOCH_END, FormatError, Result};

/// Names sort by class and then by first second. A class bounds how many seconds a block spans, and
/// so how far before a range a listing has to start.
pub const SPAN_CLASSES: [u64; 4] = [1 << 6, 1 << 13, 1 << 20, EPOCH_END];

/// What a block holds. The discriminant is the first letter of its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(u8)]
pub enum BlockKind {
    Events = b'e',
    Results = b'r',
    Commits = b'c',
}

impl BlockKind {
    /// The classes that its blocks are filed under. Commit records get few blocks and are looked up
    /// often, so they have one.
    pub fn classes(self) -> Range<usize> {
        if self == Self::Commits { 2..3 } else { 0..SPAN_CLASSES.len() }
    }

    /// The lowest class for a block that spans these seconds.
    pub fn class_of(self, Span(first, last): Span) -> usize {
        SPAN_CLASSES.partition_point(|&most| most < last - first).max(self.classes().start)
    }

    /// What the names start with of the blocks in a class that begin at this second.
    pub fn prefix(self, class: usize, first: u64) -> String {
        // No name goes on with `~`, so it sorts after all.
        let first = if first < EPOCH_END { format!("{first:010}") } else { "~".into() };
        format!("{}{class}:{first}", char::from(self as u8))
    }
}

/// For how many seconds after its write each value in a block is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Lifetime {
    pub data: u32,
    /// For the keys of chunks, which last as long as any of their results.
    pub keys: u32,
}

/// `<kind><class>:<first>:<span>:<generation>:<late>:<written>:<span>:<lifetime>:<of
/// keys>:<weight>:<head bytes>:<bytes>:<digest>`
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct BlockName {
    /// Zero for a pack, and else above that of every block that it was merged from. It comes first,
    /// so of two blocks with the same chunk, the one with the greater name is the one that stays.
    pub generation: u32,
    pub kind: BlockKind,
    pub seconds: Span,
    /// It holds events that came long after their time. They are merged only with each other, or a
    /// few stragglers would make every block span days.
    pub is_late: bool,
    pub written: Span,
    pub lifetime: Lifetime,
    pub weight: u64,
    pub head_bytes: u32,
    pub bytes: u32,
    digest: u64,
}

impl BlockName {
    pub fn new(
        kind: BlockKind,
        block: &Encoded,
        generation: u32,
        is_late: bool,
        lifetime: Lifetime,
    ) -> Self {
        let Encoded { ref bytes, head_bytes, seconds, written, weight } = *block;
        let (digest, bytes) = (SipHasher13::new().hash(bytes), bytes.len() as u32);
        Self {
            generation,
            kind,
            seconds,
            is_late,
            written,
            lifetime,
            weight,
            head_bytes,
            bytes,
            digest,
        }
    }

    /// Whether these are the bytes that it was made for.
    pub fn is_of(&self, bytes: &[u8]) -> bool {
        SipHasher13::new().hash(bytes) == self.digest
    }

    /// Names the block for an error message.
    pub fn describe(&self) -> String {
        let what = match self.kind {
            BlockKind::Events => "events",
            BlockKind::Results => "results",
            BlockKind::Commits => "commit records",
        };
        match self.seconds {
            Span(first, last) if first == last => format!("a block of {what} in second {first}"),
            Span(first, last) => format!("a block of {what} in the seconds {first} to {last}"),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let (numbers, digest) = text.get(3..)?.rsplit_once(':')?;
        let kinds = [BlockKind::Events, BlockKind::Results, BlockKind::Commits];
        let mut numbers = numbers.split(':').map(|number| number.parse::<u64>().ok());
        let mut next = || numbers.next().flatten().filter(|&number| number < EPOCH_END);
        let span = |first: u64, length: u64| Span(first, first + length);
        let small = |number: Option<u64>| u32::try_from(number?).ok();
        let name = Self {
            kind: kinds.into_iter().find(|&kind| kind as u8 == text.as_bytes()[0])?,
            seconds: span(next()?, next()?),
            generation: small(next())?,
            is_late: next()? == 1,
            written: span(next()?, next()?),
            lifetime: Lifetime { data: small(next())?, keys: small(next())? },
            weight: next()?,
            head_bytes: small(next())?,
            bytes: small(next())?,
            digest: u64::from_str_radix(digest, 16).ok()?,
        };
        (name.head_bytes <= name.bytes && name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for BlockName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, seconds, written, lifetime, .. } = *self;
        f.write_str(&kind.prefix(kind.class_of(seconds), seconds.0))?;
        write!(f, ":{}:{}:{}", seconds.1 - seconds.0, self.generation, u8::from(self.is_late))?;
        write!(f, ":{}:{}:{}:{}", written.0, written.1 - written.0, lifetime.data, lifetime.keys)?;
        write!(f, ":{}:{}:{}:{:016x}", self.weight, self.head_bytes, self.bytes, self.digest)
    }
}

impl FromStr for BlockName {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text).ok_or(FormatError::WrongKind("block's name"))
    }
}

impl TryFrom<String> for BlockName {
    type Error = FormatError;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<BlockName> for String {
    fn from(name: BlockName) -> Self {
        name.to_string()
    }
}
