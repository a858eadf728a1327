//! The jq engine: jq's language, with nothing that reaches outside the chunk.
//!
//! The interpreter runs any program. Common ones also compile to a form that runs straight on
//! columns. Whatever that form is not sure of it leaves to the interpreter, so both give the same.

mod builtins;
mod columnar;
mod compile;
mod input;
mod interpreter;
mod reach;
mod source;
mod syntax;
#[cfg(test)]
mod tests;
mod value;

use std::fmt;

use epochring_blob::{FormatError, Tags};
use serde::Serialize;

pub(crate) use compile::{check, compile};
pub(crate) use source::{Loaded, Source};

use self::interpreter::{Code, Machine, Stop};
use self::reach::{EVENT, Reach};
use self::source::View;
use self::value::{Value, number, write};
use crate::lines::Lines;
use crate::{Limits, Per, Shed, ShedReason};

/// The variables that every program sees, in the order that they are bound.
const VARIABLES: [&str; 4] = ["$epoch", "$dc", "$type", "$subtype"];

/// How a jq program runs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Plan {
    /// On columns, rather than in the interpreter.
    pub compiled: bool,
    /// The paths that it unpacks, or `None` for whole events.
    pub fields: Option<Vec<String>>,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.compiled { "it runs compiled, " } else { "it runs interpreted, " })?;
        match self.fields.as_deref() {
            None => f.write_str("on whole events"),
            Some([]) => f.write_str("and reads no field"),
            Some(fields) => write!(f, "and reads only {}", fields.join(", ")),
        }
    }
}

pub(crate) struct Program {
    code: Code,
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
        let texts = [&tags.dc, &tags.kind, &tags.subtype].map(|tag| Value::from(&**tag));
        let machine =
            Machine::new(&self.code, [number::unsigned(tags.epoch)].into_iter().chain(texts));
        let mut columnar = match (&self.columnar, view) {
            (Some(program), View::Fields(event)) => {
                Some(columnar::Runner::new(program, self.per, tags, event))
            }
            _ => None,
        };
        let mut lines = Lines::new(limits);
        let mut interpret = |event: Option<usize>, lines: &mut Lines| {
            let input = event.map_or_else(|| view.all(), |at| view.event(at));
            let input = input.map_err(|error| ShedReason::Crash.because(error))?;
            let mut flood = Ok(());
            let ended = machine.run(input, |value| match push(lines, &value) {
                Ok(written) => Ok(written?),
                Err(shed) => {
                    flood = Err(shed);
                    Err(Stop::Cancelled)
                }
            });
            if let Err(Stop::Raised(error)) = ended {
                lines.count_error(|| {
                    let event = event.and_then(|at| write::to_json(&source.event(at)?).ok());
                    (error.to_string(), event.map(String::from))
                });
            }
            flood
        };
        let runs = if self.per == Per::Event { view.len() } else { 1 };
        for event in (0..runs).map(|at| (self.per == Per::Event).then_some(at)) {
            if !columnar.as_mut().is_some_and(|runner| runner.run(event, &mut lines)) {
                interpret(event, &mut lines)?;
            }
        }
        Ok(lines)
    }
}

fn push(lines: &mut Lines, value: &Value) -> Result<value::Result<()>, Shed> {
    let start = lines.text.len();
    let written = write::json(value, &mut lines.text);
    lines.check(0)?;
    match written {
        Ok(()) => lines.end_value()?,
        Err(_) => lines.text.truncate(start),
    }
    Ok(written)
}
