//! The jq engine, which is jaq with nothing that reaches outside the chunk.

mod builtins;
mod compile;
mod delete;
mod input;
mod natives;
mod output;
mod regex;
mod rewrite;
#[cfg(test)]
mod tests;
mod update;

use epochring_blob::Tags;
use jaq_core::data::JustLut;
use jaq_core::{Ctx, Vars};
use jaq_json::Val;

pub(crate) use compile::{check, compile};
pub(crate) use input::Events;

use crate::lines::Lines;
use crate::{Limits, Per, Shed};

/// The variables that every program sees, in the order that `Program::run` binds them.
const VARIABLES: [&str; 4] = ["$epoch", "$dc", "$type", "$subtype"];

type Data = JustLut<Val>;

pub(crate) struct Program(jaq_core::Filter<Data>);

impl Program {
    /// As in jq, an error ends one run: what it gave before is kept, and the next event goes on.
    pub fn run(
        &self,
        per: Per,
        tags: &Tags,
        events: &Events,
        limits: &Limits,
    ) -> Result<Lines, Shed> {
        let epoch = Val::Num(jaq_json::Num::from_integral(tags.epoch));
        let texts = [&tags.dc, &tags.kind, &tags.subtype].map(|tag| Val::from(tag.clone()));
        let context = Ctx::<Data>::new(&self.0.lut, Vars::new([epoch].into_iter().chain(texts)));
        let mut lines = Lines::new(limits);
        let mut run_on = |input: Val| {
            for result in self.0.id.run((context.clone(), input.clone())) {
                let written = match result {
                    Ok(value) => push(&mut lines, &value)?,
                    Err(exception) => Err(exception
                        .get_err()
                        .unwrap_or_else(|_| jaq_json::Error::str("the program stopped itself"))),
                };
                if let Err(error) = written {
                    let event = || Some(&input).filter(|_| per == Per::Event).and_then(to_json);
                    lines.count_error(|| (error.to_string(), event()));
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

fn push(lines: &mut Lines, value: &Val) -> Result<Result<(), jaq_json::Error>, Shed> {
    let start = lines.text.len();
    let written = output::write(value, &mut lines.text);
    lines.check(0)?;
    match written {
        Ok(()) => lines.end_value()?,
        Err(_) => lines.text.truncate(start),
    }
    Ok(written)
}

fn to_json(value: &Val) -> Option<String> {
    let mut json = Vec::new();
    output::write(value, &mut json).ok()?;
    String::from_utf8(json).ok()
}
