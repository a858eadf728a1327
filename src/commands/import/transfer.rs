//! Sends the items of one file, and goes on from where an earlier import of it ended.
//!
//! That place is a [`Mark`], which the relocator journals together with each batch. So nothing is
//! kept on this side, and the mark cannot be ahead of the events or behind them.

use std::hash::Hasher;

use anyhow::{Context, ensure};
use epochring_intake::batch::Writer;
use epochring_intake::{Item, Place};
use epochring_relocator::{Ack, EventsQuery, Mark, Upload};
use siphasher::sip::SipHasher13;

use super::report::Report;
use super::window::Window;
use crate::destination::Destination;

/// Where the files of one command go.
pub(super) struct Target {
    pub relocators: Vec<Destination>,
    pub query: EventsQuery,
    /// Earlier imports do not count.
    pub is_again: bool,
}

pub(super) struct Transfer<'a> {
    target: &'a Target,
    destination: &'a Destination,
    key: String,
    generation: u64,
    /// Where the earlier import ended, until this one has come as far.
    resumed: Option<Mark>,
    items: u64,
    digest: SipHasher13,
    window: Window,
}

impl<'a> Transfer<'a> {
    /// A file is known by its name and its first item, so one that has been rotated is another.
    pub fn begin(
        target: &'a Target,
        identity: Option<&str>,
        first: &Item<'_>,
    ) -> anyhow::Result<Self> {
        let EventsQuery { dc, kind, subtype, .. } = &target.query;
        let mut name = SipHasher13::new();
        name.write(serde_json::json!([identity, dc, kind, subtype]).to_string().as_bytes());
        absorb(&mut name, first);
        let key = format!("import-{:016x}", name.finish());

        let mut marks = Vec::new();
        for relocator in &target.relocators {
            marks.extend(relocator.mark(&key)?.map(|mark| (relocator, mark)));
        }
        let latest = marks.into_iter().max_by_key(|(_, mark)| mark.rank());
        // The same lines down a pipe are new events, unless the last ones were cut off.
        let resumed = latest
            .map(|(_, mark)| mark)
            .filter(|mark| !target.is_again && (identity.is_some() || !mark.is_end));
        Ok(Self {
            target,
            destination: latest.map_or(&target.relocators[0], |(relocator, _)| relocator),
            key,
            generation: latest
                .map_or(0, |(_, mark)| mark.generation + u64::from(resumed.is_none())),
            resumed,
            items: 0,
            digest: SipHasher13::new(),
            window: Window::default(),
        })
    }

    pub fn add(&mut self, item: &Item<'_>, report: &mut Report) -> anyhow::Result<()> {
        absorb(&mut self.digest, item);
        self.items += 1;
        // A window that was sent in part is filled and sorted again, to tell which part.
        let sent_whole =
            |mark: Mark| if mark.position == mark.window.1 { mark.position } else { mark.window.0 };
        match item.decoded {
            decoded if self.items <= self.resumed.map_or(0, sent_whole) => {
                report.stored_before += u64::from(decoded.is_ok())
            }
            Ok(event) => self.window.push(event.bytes, item.second, item.place, false),
            Err(rejection) => self.window.push(
                &rejection.to_event(&report.name, Some(item.place)),
                None,
                item.place,
                true,
            ),
        }
        match self.resumed {
            Some(mark) if self.items == mark.window.1 => {
                ensure!(self.digest.finish() == mark.digest, differs(&report.name));
                self.resumed = None;
                self.flush(mark.position, report)
            }
            None if self.window.is_full() => self.flush(0, report),
            _ => Ok(()),
        }
    }

    /// Sends what it holds, and waits until all is stored. `is_end` is false if the file broke off.
    pub fn finish(mut self, is_end: bool, report: &mut Report) -> anyhow::Result<()> {
        if self.resumed.is_some() {
            ensure!(!is_end, differs(&report.name));
            return Ok(());
        }
        self.flush(0, report)?;
        if is_end {
            let mark = Mark { is_end, ..self.mark() };
            let upload = Upload::at(&Writer::default(), &self.key, mark)?;
            self.destination
                .deliver(&EventsQuery { ack: Ack::Stored, ..self.target.query.clone() }, &upload)?;
        }
        Ok(())
    }

    fn mark(&self) -> Mark {
        let window = (self.items - self.window.len(), self.items);
        Mark {
            generation: self.generation,
            position: self.items,
            is_end: false,
            window,
            digest: self.digest.finish(),
        }
    }

    /// Sends the window, but for its items up to the position `sent`.
    fn flush(&mut self, sent: u64, report: &mut Report) -> anyhow::Result<()> {
        let (whole, mut batch, mut places) = (self.mark(), Writer::default(), Vec::<Place>::new());
        for ((held, label, event), position) in self.window.sorted().zip(whole.window.0 + 1..) {
            if position <= sent {
                report.stored_before += u64::from(!held.is_rejection);
                continue;
            }
            batch.push(label, event);
            places.push(held.place);
            if batch.is_full() || position == whole.position {
                let upload =
                    Upload::at(&std::mem::take(&mut batch), &self.key, Mark { position, ..whole })?;
                let reply = self.destination.deliver(&self.target.query, &upload)?;
                report.retagged.merge(&reply.retagged);
                for rejected in reply.rejections {
                    let place = places
                        .get((rejected.item as usize).wrapping_sub(1))
                        .context("the relocator names an event that was not sent")?;
                    report.take_back(*place, &rejected.message);
                }
                places.clear();
            }
        }
        self.window.clear();
        Ok(())
    }
}

/// In bytes that are the same on every machine and in every release.
fn absorb(hasher: &mut SipHasher13, item: &Item<'_>) {
    hasher.write(&item.second.unwrap_or(u64::MAX).to_le_bytes());
    hasher.write(&(item.source().len() as u64).to_le_bytes());
    hasher.write(item.source());
}

fn differs(name: &str) -> String {
    format!(
        "{name} starts as an earlier import did, and then differs from it; nothing of it was \
         stored now. --again stores all of it, beside what is there"
    )
}
