//! The rows that the page shows, with all that it has to say about them.

use std::ops::Range;

use epochring_blob::Tags;
use epochring_consumer_lib::{Gap, Hit, Query};
use epochring_substreams::{ErrorSample, Plan};
use serde::Serialize;

/// An answer has no more than this.
pub(super) const ROWS_MAX: usize = 300;
const ROWS_BYTES_MAX: usize = 4 << 20;

#[derive(Serialize)]
pub(super) struct Row {
    /// What a program gave has none.
    id: Option<String>,
    pub epoch: u64,
    dc: String,
    r#type: String,
    subtype: String,
    /// As text, since a browser would round large numbers.
    json: String,
    /// Each is a scalar's number, and the first and the end of some of its characters.
    marks: Vec<[usize; 3]>,
    /// It is not the event, but what a jq filter has made of that.
    is_changed: bool,
}

impl Row {
    pub fn new(tags: &Tags, json: String, is_changed: bool) -> Self {
        let Tags { epoch, dc, kind, subtype } = tags.clone();
        Self { id: None, epoch, dc, r#type: kind, subtype, json, marks: Vec::new(), is_changed }
    }

    pub fn of_hit(hit: &Hit, query: &Query) -> Self {
        let marks = query.marks(hit.json().as_bytes()).into_iter();
        Self {
            id: Some(hit.id().to_string()),
            marks: marks.map(|(scalar, chars)| [scalar, chars.start, chars.end]).collect(),
            ..Self::new(hit.chunk_key().tags(), hit.json().into(), false)
        }
    }
}

/// Events that match, and have no row.
#[derive(Serialize)]
pub(super) struct LeftOut {
    from: u64,
    until: u64,
    /// `None` if they were not even read.
    count: Option<u64>,
}

#[derive(Default, Serialize)]
pub(super) struct Found {
    /// Newest first.
    pub rows: Vec<Row>,
    #[serde(skip)]
    bytes: usize,
    pub left_out: Option<LeftOut>,
    /// All from this second on has been searched.
    pub searched_from: u64,
    /// The range has been searched to its start.
    pub is_done: bool,
    /// The cursor from which a live tail continues.
    pub cursor: String,
    /// What the rows of a context have in common, as a query.
    pub shared: String,
    gaps: u64,
    last_gap: Option<String>,
    /// Says what part of the range has expired.
    expired: Option<String>,
    #[serde(flatten)]
    pub program: ProgramReport,
}

/// What became of a jq program.
#[derive(Default, Serialize)]
pub(super) struct ProgramReport {
    pub events: u64,
    pub values: u64,
    pub errors: u64,
    pub error_sample: Option<ErrorSample>,
    /// Why it was stopped.
    pub shed: Option<String>,
    pub cpu_micros: u64,
    pub plan: Option<Plan>,
}

impl Found {
    pub fn is_full(&self) -> bool {
        self.rows.len() >= ROWS_MAX || self.bytes >= ROWS_BYTES_MAX
    }

    /// Adds a row if there is room, and otherwise counts it as left out.
    pub fn push(&mut self, epoch: u64, row: impl FnOnce() -> Row) {
        if self.is_full() {
            return self.leave_out(epoch..epoch + 1, Some(1));
        }
        let row = row();
        self.bytes += row.json.len();
        self.rows.push(row);
    }

    pub fn leave_out(&mut self, seconds: Range<u64>, count: Option<u64>) {
        let Range { start: from, end: until } = seconds;
        let all = self.left_out.get_or_insert(LeftOut { from, until, count: Some(0) });
        let count = all.count.zip(count).map(|(before, more)| before + more);
        *all = LeftOut { from: all.from.min(from), until: all.until.max(until), count };
    }

    pub fn note_gap(&mut self, gap: &Gap) {
        match gap.is_expired() {
            true => self.expired = Some(gap.to_string()),
            false => self.note_unreadable(gap),
        }
    }

    pub fn note_unreadable(&mut self, cause: impl ToString) {
        (self.gaps, self.last_gap) = (self.gaps + 1, Some(cause.to_string()));
    }
}
