//! Gathers events into a batch, each labelled with the second and the type that it has here.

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
pub(super) struct Gathered {
    pub batch: Writer,
    pub pending: u64,
}

pub(super) struct Gatherer<'a> {
    agent: &'a Agent,
    gathered: Gathered,
    /// Counts not yet posted.
    pub books: Books,
    /// The second in which the batch was begun.
    second: u64,
}

impl<'a> Gatherer<'a> {
    pub fn new(agent: &'a Agent) -> Self {
        Self { agent, gathered: Gathered::default(), books: Books::default(), second: 0 }
    }

    /// `label` outranks what the event says of itself.
    pub fn add(&mut self, event: &Event<'_>, label: Label<'_>, now: u64) {
        let epoch = settle_epoch(event, label.epoch, now, &mut self.books);
        let [_, own, _] = event.tags.texts();
        let kind = match &own {
            Tag::Given(own) if own != REJECTED_TYPE => Some(&**own),
            _ => self.agent.config.kind.as_deref(),
        };
        self.books.accept(1);
        self.gathered.pending += 1;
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
        if self.gathered.batch.events() == 0 {
            self.second = now;
        }
        self.gathered.batch.push(label, event);
    }

    pub fn is_full(&self) -> bool {
        self.gathered.batch.is_full()
    }

    pub fn is_empty(&self) -> bool {
        self.gathered.batch.events() == 0
    }

    pub fn post(&mut self) {
        if self.books.received > 0 {
            lock(&self.agent.status).books.merge(&std::mem::take(&mut self.books));
        }
    }

    /// Posts the counts, and returns the batch if it is due. That is at the end of its second,
    /// which is in time for that second's seal.
    pub fn take_due(&mut self, now: u64, is_last: bool) -> Option<Gathered> {
        self.post();
        let is_due = !self.is_empty() && (is_last || now != self.second || self.is_full());
        is_due.then(|| std::mem::take(&mut self.gathered))
    }
}
