//! Why a query failed. The variants are grouped by what the caller does next.

use std::fmt::Display;
use std::sync::Arc;

use datafusion::error::DataFusionError;
use epochring_blob::ChunkKey;
use epochring_blob::block::BlockName;
use epochring_blob::search::FieldTree;
use epochring_service::output::printable;
use epochring_store::StoreError;
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

/// How much of a long line is shown on either side of a mistake.
const CONTEXT_CHARS: usize = 60;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The query has to be changed.
    #[error("{0}")]
    Mistake(String, Option<Place>),
    /// The query names a field that none of the events in its range has.
    #[error("{0}")]
    UnknownField(String, Option<Place>),
    /// The query exceeded its time or memory limit.
    #[error("{0}")]
    Limit(String),
    /// Some of the data is damaged or lost.
    #[error("{0}; to skip it, ask for partial results")]
    Unreadable(String),
    /// The same query may work later.
    #[error("{0}")]
    Unavailable(String),
    /// The scan found these fields, which were not in the schema when the query was planned.
    #[error("events with new fields or types arrived while the query ran; run it again")]
    Outdated(Arc<FieldTree>),
    /// The caller has stopped reading rows.
    #[error("the query was cancelled")]
    Cancelled,
    #[error("{0}")]
    Other(String),
}

/// A position in a query. Lines and characters count from one.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Place {
    pub line: u64,
    pub column: u64,
}

impl Place {
    /// The parser gives zeros for a place that it does not know.
    pub fn new(line: u64, column: u64) -> Option<Self> {
        (line > 0 && column > 0).then_some(Self { line, column })
    }

    pub fn of(error: &DataFusionError) -> Option<Self> {
        let start = error.iter().next()?.diagnostic()?.span?.start;
        Self::new(start.line, start.column)
    }
}

impl Error {
    pub fn other(cause: impl ToString) -> Self {
        Self::Other(cause.to_string())
    }

    pub fn unreadable(chunk: &ChunkKey, cause: impl Display) -> Self {
        Self::Unreadable(format!("cannot read {}: {cause}", chunk.describe()))
    }

    pub fn damaged_block(name: BlockName, cause: impl std::fmt::Display) -> Self {
        Self::Unreadable(format!("cannot read {}: it is damaged: {cause}", name.describe()))
    }

    pub fn damaged(chunk: &ChunkKey, cause: impl Display) -> Self {
        Self::unreadable(chunk, format_args!("it is damaged: {cause}"))
    }

    pub fn archive(cause: impl Display) -> Self {
        Self::Unavailable(format!("cannot use the archive: {cause}; check your access to it"))
    }

    pub fn place(&self) -> Option<Place> {
        match self {
            Self::Mistake(_, place) | Self::UnknownField(_, place) => *place,
            _ => None,
        }
    }

    /// The message, followed by the line of the query with a caret under the mistake.
    pub fn for_terminal(&self, query: &str) -> String {
        let cause = Vec::from_iter(self.to_string().lines().map(printable)).join("\n");
        let Some(Place { line, column }) = self.place() else { return cause };
        let text = query.lines().nth(line as usize - 1).unwrap_or_default().replace('\t', " ");
        let part = |from: usize, count: usize| {
            printable(&String::from_iter(text.chars().skip(from).take(count)))
        };
        let at = column as usize - 1;
        let before = part(at.saturating_sub(CONTEXT_CHARS), at.min(CONTEXT_CHARS));
        let (after, gap) = (part(at, CONTEXT_CHARS), " ".repeat(before.width()));
        format!("line {line}, column {column}: {cause}\n  {before}{after}\n  {gap}^")
    }
}

/// Replaces Arrow's names of types by those that `DESCRIBE` shows.
pub fn with_sql_type_names(text: &str) -> String {
    let names = [
        ("Utf8View", "text"),
        ("Utf8", "text"),
        (" Int64", " integer"),
        ("(Int64", "(integer"),
        ("Float64", "float"),
        ("Timestamp(ns)", "timestamp"),
        ("Timestamp(ns, \"+00:00\")", "timestamp"),
    ];
    names.iter().fold(text.replace('\t', "  "), |text, (theirs, ours)| text.replace(theirs, ours))
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        match error.is_transient() {
            true => Self::Unavailable(error.to_string()),
            false => Self::other(error),
        }
    }
}

impl From<epochring_consumer_lib::Error> for Error {
    fn from(error: epochring_consumer_lib::Error) -> Self {
        use epochring_consumer_lib::Error::{Gap, Unavailable};
        match error {
            Gap(gap) => Self::Unreadable(gap.to_string()),
            Unavailable(cause) => Self::Unavailable(cause),
            _ => Self::other(error),
        }
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        Self::archive(error)
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<datafusion::arrow::error::ArrowError> for Error {
    fn from(error: datafusion::arrow::error::ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let over_limit = |what| {
            let advice = "narrow it, or raise --memory";
            Self::Limit(format!("the query needs more {what} than it may have; {advice}"))
        };
        match error.find_root() {
            DataFusionError::External(cause) => {
                cause.downcast_ref().cloned().unwrap_or_else(|| Self::other(cause))
            }
            DataFusionError::ResourcesExhausted(_) => over_limit("memory"),
            // Only the message distinguishes this from a full disk.
            DataFusionError::IoError(it) if it.to_string().contains("max_temp_directory_size") => {
                over_limit("temporary space")
            }
            root @ (DataFusionError::IoError(_) | DataFusionError::ExecutionJoin(_)) => {
                Self::other(root)
            }
            root => {
                let message = root.message();
                // The rest asks for a bug report, though a wrong argument is enough to cause it.
                let cause = message.split("\nThis issue was likely").next().unwrap_or_default();
                let advice =
                    cause.contains("Cannot cast").then_some("; TRY_CAST gives null instead");
                let cause = with_sql_type_names(cause.trim()) + advice.unwrap_or_default();
                Self::Mistake(cause, Place::of(&error))
            }
        }
    }
}
