//! Sends the items of one file, and goes on from where an earlier import of it ended.
//!
//! That place is a [`ResumeToken`], which the relocator journals together with each batch. So nothing is
//! kept on this side, and the resume token cannot be ahead of the events or behind them.

use std::mem::take;

use anyhow::ensure;
use epochring_blob::REJECTED_TYPE;
use epochring_intake::batch::{Label, Writer};
use epochring_intake::{Item, Place};
use epochring_protocol::events::{Ack, EventsQuery, ResumeToken, SendError, Upload};
use epochring_runtime::random;

use super::fingerprint::{Digests, Fingerprint, hash_of_name};
use super::report::Report;
use super::runs::Head;
use super::target::{Choice, Target};
use super::window::Window;
use crate::destination::{Destination, place_of};

pub(super) struct Transfer<'a> {
    target: &'a Target,
    destination: &'a Destination,
    key: String,
    /// The source is a pipe that has sent nothing yet. Another pipe may be using the same key.
    may_take_another_key: bool,
    /// The id of the relocator's last resume token.
    follows: u64,
    /// Where the earlier import ended, until this one has come as far.
    resumed: Option<ResumeToken>,
    /// The hash of its path or URL.
    name: u64,
    digests: Digests,
    window: Window,
}

impl<'a> Transfer<'a> {
    pub fn begin(
        target: &'a Target,
        identity: Option<&str>,
        fingerprint: &Fingerprint,
    ) -> anyhow::Result<Self> {
        let Choice { key, relocator: destination, last } = target.choose(identity, fingerprint)?;
        // Lines that are piped in again count as new events, unless the earlier import broke off.
        let resumed =
            last.filter(|token| !target.is_again && (identity.is_some() || !token.is_end));
        Ok(Self {
            target,
            destination,
            key,
            may_take_another_key: identity.is_none() && resumed.is_none(),
            follows: last.map_or(0, |token| token.id),
            resumed,
            name: hash_of_name(identity),
            digests: Digests::default(),
            window: Window::default(),
        })
    }

    pub fn add(&mut self, item: &Item<'_>, report: &mut Report) -> anyhow::Result<()> {
        self.digests.add(item);
        let Some(token) = self.resumed else {
            self.hold(item, report)?;
            return if self.window.is_full() { self.flush(0, false, report) } else { Ok(()) };
        };
        let is_last_known = self.digests.items == token.window.1;
        // A file that was still being written may have ended in half a record.
        if is_last_known
            && token.is_end
            && self.digests.items > 1
            && self.digests.last.0 == token.digests.0
            && self.digests.last.1 != token.digests.1
        {
            report.notes.push(format!(
                "{} has changed since the earlier import, which may have stored a part of it",
                item.place
            ));
            self.resumed = None;
            return self.hold(item, report);
        }
        // A window that was sent in part is filled and sorted again, to tell which part.
        if token.position < token.window.1 && self.digests.items > token.window.0 {
            self.hold(item, report)?;
        } else {
            report.stored_before += u64::from(item.decoded.is_ok());
        }
        if is_last_known {
            ensure!(self.digests.last == token.digests, differs(&report.name));
            self.resumed = None;
            self.flush(token.position, false, report)?;
        }
        Ok(())
    }

    fn hold(&mut self, item: &Item<'_>, report: &Report) -> anyhow::Result<()> {
        let head = Head { second: item.second, place: item.place, is_rejection: false };
        match item.decoded {
            Ok(event) => self.window.push(head, event.bytes),
            Err(rejection) => {
                let event = rejection.to_event(&report.name, Some(item.place));
                self.window.push(Head { second: None, is_rejection: true, ..head }, &event)
            }
        }
    }

    /// Sends the remaining items. If the whole file was read, it waits until they are stored.
    pub fn finish(mut self, is_end: bool, report: &mut Report) -> anyhow::Result<()> {
        if self.resumed.is_some() {
            ensure!(!is_end, differs(&report.name));
            return Ok(());
        }
        self.flush(0, is_end, report)
    }

    /// Sends the window, except its items up to the position `sent`.
    fn flush(&mut self, sent: u64, is_end: bool, report: &mut Report) -> anyhow::Result<()> {
        let window = take(&mut self.window);
        let start = self.digests.items - window.len();
        let whole = ResumeToken {
            position: self.digests.items,
            is_end,
            window: (start, self.digests.items),
            digests: self.digests.last,
            name: self.name,
            early_digests: self.digests.early,
            last_text: self.digests.last_text,
            ..ResumeToken::default()
        };
        let (mut batch, mut places) = (Writer::default(), Vec::new());
        let (mut position, is_long, message) = (start, window.is_on_disk(), report.bar.message());
        window.drain(|head, event| {
            position += 1;
            if position <= sent {
                report.stored_before += u64::from(!head.is_rejection);
                return Ok(());
            }
            let kind = head.is_rejection.then_some(REJECTED_TYPE);
            batch.push(Label { epoch: head.second, kind }, event);
            places.push(head.place);
            if batch.is_full() && position < whole.position {
                let part = ResumeToken { position, is_end: false, ..whole };
                self.send(&take(&mut batch), &take(&mut places), part, report)?;
                if is_long {
                    let percent = 100 * (position - start) / (whole.position - start);
                    report.bar.set_message(format!("sorted, and {percent}% sent"));
                }
            }
            Ok(())
        })?;
        report.bar.set_message(message);
        if is_end || !places.is_empty() {
            self.send(&batch, &places, whole, report)?;
        }
        Ok(())
    }

    fn send(
        &mut self,
        batch: &Writer,
        places: &[Place],
        token: ResumeToken,
        report: &mut Report,
    ) -> anyhow::Result<()> {
        let token = ResumeToken { id: random::u64(1..), follows: self.follows, ..token };
        let ack = if token.is_end { Ack::Stored } else { Ack::Journal };
        let query = EventsQuery { ack, ..self.target.query.clone() };
        let deliver =
            |key: &str| self.destination.deliver(&query, &Upload::at(batch.bytes(), key, token)?);
        let is_conflict =
            |error: &anyhow::Error| matches!(error.downcast_ref(), Some(SendError::Conflict(_)));
        let mut reply = deliver(&self.key);
        if take(&mut self.may_take_another_key) && reply.as_ref().is_err_and(is_conflict) {
            self.key = format!("import-{:016x}", token.id);
            reply = deliver(&self.key);
        }
        ensure!(
            !reply.as_ref().is_err_and(is_conflict),
            "another import of {} is running, or has only just ended; run this one again after it",
            report.name
        );
        let reply = reply?;
        self.follows = token.id;
        report.retagged.merge(&reply.retagged);
        for rejected in reply.rejections {
            report.take_back(place_of(&rejected, places)?, &rejected.message);
        }
        Ok(())
    }
}

fn differs(name: &str) -> String {
    format!(
        "{name} was imported before, maybe under another name, and its records or their times have \
         changed since; nothing of it was stored now. --again stores all of it, beside what is there"
    )
}
