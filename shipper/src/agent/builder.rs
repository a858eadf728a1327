//! Builds a batch of events, each labelled with its second and its type.

use std::fmt::Display;

use epochring_blob::REJECTED_TYPE;
use epochring_intake::batch::{Label, Writer};
use epochring_intake::{Event, Place, Rejection, Tag};
use epochring_protocol::status::Books;
use epochring_runtime::lock;
use epochring_service::tags::settle_epoch;

use super::Agent;

/// A batch, and how many of its events are pending in the books.
#[derive(Debug, Default)]
pub(super) struct BuiltBatch {
    pub batch: Writer,
    pub pending: u64,
}

pub(super) struct BatchBuilder<'a> {
    agent: &'a Agent,
    built: BuiltBatch,
    /// Counts not yet posted.
    pub books: Books,
    /// The second in which the batch was begun.
    second: u64,
}

impl<'a> BatchBuilder<'a> {
    pub fn new(agent: &'a Agent) -> Self {
        Self { agent, built: BuiltBatch::default(), books: Books::default(), second: 0 }
    }

    /// `label` overrides the event's own time and type.
    pub fn add(&mut self, event: &Event<'_>, label: Label<'_>, now: u64) {
        let epoch = settle_epoch(event, label.epoch, now, &mut self.books);
        let [_, own, _] = event.tags.texts();
        let kind = match &own {
            Tag::Given(own) if own != REJECTED_TYPE => Some(&**own),
            _ => self.agent.config.kind.as_deref(),
        };
        self.books.accept(1);
        self.built.pending += 1;
        self.push(Label { epoch: Some(epoch), kind: label.kind.or(kind) }, event.bytes, now);
    }

    pub fn reject(
        &mut self,
        rejection: Rejection<'_>,
        origin: impl Display,
        place: Option<Place>,
        now: u64,
    ) {
        if let Some(event) = self.agent.rejections.pass(rejection, origin, place, &mut self.books) {
            self.push(Label { epoch: None, kind: Some(REJECTED_TYPE) }, &event, now);
        }
    }

    fn push(&mut self, label: Label<'_>, event: &[u8], now: u64) {
        if self.is_empty() {
            self.second = now;
        }
        self.built.batch.push(label, event);
    }

    pub fn is_full(&self) -> bool {
        self.built.batch.is_full()
    }

    pub fn is_empty(&self) -> bool {
        self.built.batch.events() == 0
    }

    pub fn post(&mut self) {
        if self.books.received > 0 {
            lock(&self.agent.status).books.merge(&std::mem::take(&mut self.books));
        }
    }

    /// Posts the counts, and returns the batch if it is full or its second has ended. That is in
    /// time for the seal of that second.
    pub fn take_due(&mut self, now: u64, is_last: bool) -> Option<BuiltBatch> {
        self.post();
        let is_due = !self.is_empty() && (is_last || now != self.second || self.is_full());
        is_due.then(|| std::mem::take(&mut self.built))
    }
}
