//! The jq engine, which is jaq with nothing that reaches outside the chunk.

mod builtins;
mod compile;
mod delete;
mod input;
mod natives;
mod output;
#[cfg(test)]
mod tests;

use epochring_blob::Tags;
use jaq_core::data::JustLut;
use jaq_core::{Ctx, Vars};
use jaq_json::Val;

pub(crate) use compile::{check, compile};
pub(crate) use input::Events;

use crate::Per;
use crate::result::LINES_BYTES_MAX;

const ERROR_SAMPLE_CHARS_MAX: usize = 300;

/// The variables that every program sees, in the order that `Program::run` binds them.
const VARIABLES: [&str; 4] = ["$epoch", "$dc", "$type", "$subtype"];

type Data = JustLut<Val>;

pub(crate) struct Program(jaq_core::Filter<Data>);

/// What a program has given so far.
#[derive(Debug, Default)]
pub(crate) struct Lines {
    pub text: Vec<u8>,
    pub values: u64,
    pub errors: u64,
    pub error_sample: Option<String>,
}

/// A program gave more than [`LINES_BYTES_MAX`].
#[derive(Debug)]
pub(crate) struct Flood;

impl Program {
    /// As in jq, an error ends one run: what it gave before is kept, and the next event goes on.
    pub fn run(&self, per: Per, tags: &Tags, events: &Events) -> Result<Lines, Flood> {
        let epoch = Val::Num(jaq_json::Num::from_integral(tags.epoch));
        let texts = [&tags.dc, &tags.kind, &tags.subtype].map(|tag| Val::from(tag.clone()));
        let context = Ctx::<Data>::new(&self.0.lut, Vars::new([epoch].into_iter().chain(texts)));
        let mut lines = Lines::default();
        let mut run_on = |input: Val| {
            for result in self.0.id.run((context.clone(), input)) {
                let written = match result {
                    Ok(value) => lines.push(&value)?,
                    Err(exception) => Err(exception
                        .get_err()
                        .unwrap_or_else(|_| jaq_json::Error::str("the program stopped itself"))),
                };
                if let Err(error) = written {
                    lines.count_error(error);
                    break;
                }
            }
            Ok(())
        };
        match per {
            Per::Event => events.0.iter().cloned().try_for_each(run_on)?,
            Per::Chunk => run_on(Val::Arr(events.0.clone()))?,
        }
        Ok(lines)
    }
}

impl Lines {
    fn push(&mut self, value: &Val) -> Result<Result<(), jaq_json::Error>, Flood> {
        let start = self.text.len();
        let written = output::write(value, &mut self.text);
        if self.text.len() >= LINES_BYTES_MAX {
            return Err(Flood);
        }
        if written.is_ok() {
            self.text.push(b'\n');
            self.values += 1;
        } else {
            self.text.truncate(start);
        }
        Ok(written)
    }

    fn count_error(&mut self, error: jaq_json::Error) {
        self.errors += 1;
        self.error_sample.get_or_insert_with(|| {
            error.to_string().chars().take(ERROR_SAMPLE_CHARS_MAX).collect()
        });
    }
}
