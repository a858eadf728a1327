//! The jq engine, which is jaq with nothing that reaches outside the chunk.
//!
//! Common programs also compile to a form that runs straight on columns. Whatever that form is not
//! sure of it leaves to jaq, so both give the same.

mod builtins;
mod columnar;
mod compile;
mod delete;
#[cfg(test)]
mod equivalence;
mod input;
mod literal;
mod natives;
mod output;
mod reach;
mod regex;
mod rewrite;
mod source;
#[cfg(test)]
mod tests;
mod update;

use std::fmt;

use epochring_blob::{FormatError, Tags};
use jaq_core::data::JustLut;
use jaq_core::{Ctx, Vars};
use jaq_json::Val;
use serde::Serialize;

pub(crate) use compile::{check, compile};
pub(crate) use source::{Loaded, Source};

use self::reach::{EVENT, Reach};
use self::source::View;
use crate::lines::Lines;
use crate::{Limits, Per, Shed, ShedReason};

/// The variables that every program sees, in the order that they are bound.
const VARIABLES: [&str; 4] = ["$epoch", "$dc", "$type", "$subtype"];

type Data = JustLut<Val>;

/// How a jq program runs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Plan {
    /// On columns, rather than in jaq.
    pub compiled: bool,
    /// The paths that it unpacks, or `None` for whole events.
    pub fields: Option<Vec<String>>,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.compiled { "it runs compiled, " } else { "it runs in jaq, " })?;
        match self.fields.as_deref() {
            None => f.write_str("on whole events"),
            Some([]) => f.write_str("and reads no field"),
            Some(fields) => write!(f, "and reads only {}", fields.join(", ")),
        }
    }
}

pub(crate) struct Program {
    filter: jaq_core::Filter<Data>,
    per: Per,
    reach: Reach,
    columnar: Option<columnar::Expr>,
}

impl Program {
    fn plan(&self) -> Plan {
        Plan { compiled: self.columnar.is_some(), fields: self.reach.fields() }
    }

    /// Unpacks what it will read.
    pub fn load(&self, source: &mut Source<'_>) -> Result<Loaded, FormatError> {
        let is_whole = self.columnar.is_none() && self.reach.0[EVENT].is_whole;
        if is_whole { source.whole() } else { source.fields(&self.reach) }.map(Loaded)
    }

    /// As in jq, an error ends one run: what it gave before is kept, and the next event goes on.
    pub fn run(
        &self,
        tags: &Tags,
        source: &mut Source<'_>,
        Loaded(view): &Loaded,
        limits: &Limits,
    ) -> Result<Lines, Shed> {
        let epoch = Val::Num(jaq_json::Num::from_integral(tags.epoch));
        let texts = [&tags.dc, &tags.kind, &tags.subtype].map(|tag| Val::from(tag.clone()));
        let variables = Vars::new([epoch].into_iter().chain(texts));
        let context = Ctx::<Data>::new(&self.filter.lut, variables);
        let mut columnar = match (&self.columnar, view) {
            (Some(program), View::Fields(event)) => {
                Some(columnar::Runner::new(program, self.per, tags, event))
            }
            _ => None,
        };
        let mut lines = Lines::new(limits);
        let mut run_in_jaq = |event: Option<usize>, lines: &mut Lines| {
            let input = event.map_or_else(|| view.all(), |at| view.event(at));
            let input = input.map_err(|error| ShedReason::Crash.because(error))?;
            for result in self.filter.id.run((context.clone(), input)) {
                let written = match result {
                    Ok(value) => push(lines, &value)?,
                    Err(exception) => Err(exception
                        .get_err()
                        .unwrap_or_else(|_| jaq_json::Error::str("the program stopped itself"))),
                };
                if let Err(error) = written {
                    lines.count_error(|| {
                        (error.to_string(), event.and_then(|at| to_json(&source.event(at)?)))
                    });
                    break;
                }
            }
            Ok(())
        };
        let runs = if self.per == Per::Event { view.len() } else { 1 };
        for event in (0..runs).map(|at| (self.per == Per::Event).then_some(at)) {
            if !columnar.as_mut().is_some_and(|runner| runner.run(event, &mut lines)) {
                run_in_jaq(event, &mut lines)?;
            }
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
