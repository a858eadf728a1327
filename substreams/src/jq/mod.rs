//! The jq engine: jq's language, with nothing that reaches outside the chunk.
//!
//! The interpreter runs any program. Common ones also compile to a form that runs straight on
//! columns. Whatever that form is not sure of it leaves to the interpreter, so both give the same.

mod builtins;
mod columnar;
mod input;
mod interpreter;
mod reach;
mod source;
mod syntax;
#[cfg(test)]
mod tests;
mod value;

use std::fmt;
use std::ops::Range;

use epochring_blob::{FormatError, Tags};
use serde::Serialize;

pub(crate) use source::{Loaded, Source};

use self::interpreter::{Code, Machine, Stop};
use self::reach::{EVENT, Reach};
use self::source::View;
use self::syntax::Mistake;
use self::value::{Value, number, write};
use crate::lines::Lines;
use crate::{Limits, Per, Shed, ShedReason};

/// The variables that every program sees, in the order that they are bound.
const VARIABLES: [&str; 4] = ["$epoch", "$dc", "$type", "$subtype"];

const PROGRAM_BYTES_MAX: usize = 16 << 10;

/// Enough for the compiler to recurse once for each byte of the longest program.
const CHECK_STACK_BYTES: usize = 256 << 20;

/// How much of a long line is shown on each side of a mistake.
const CONTEXT_CHARS: usize = 60;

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
    /// It may use one of [`VARIABLES`].
    pub reads_tags: bool,
}

impl Program {
    fn plan(&self) -> Plan {
        Plan { compiled: self.columnar.is_some(), fields: self.reach.fields() }
    }

    /// Unpacks what it will read.
    pub fn load(&self, source: &mut Source<'_>) -> Result<Loaded, FormatError> {
        let is_whole = self.columnar.is_none() && self.reach.0[EVENT].is_whole && source.is_small();
        let view = if is_whole { source.whole() } else { source.fields(&self.reach) }?;
        Ok(Loaded { view, only: None })
    }

    /// As in jq, an error ends one run: what it gave before is kept, and the next event goes on.
    pub fn run(
        &self,
        tags: &Tags,
        source: &mut Source<'_>,
        loaded: &Loaded,
        limits: &Limits,
    ) -> Result<Lines, Shed> {
        self.run_each(&[(tags, 0..loaded.view.len())], source, loaded, limits, |_| Ok(()))
    }

    /// Runs on several chunks that share a source, each with its rows. `ended` gets the lines after
    /// each chunk, and may take them.
    pub fn run_each(
        &self,
        chunks: &[(&Tags, Range<usize>)],
        source: &mut Source<'_>,
        Loaded { view, only }: &Loaded,
        limits: &Limits,
        mut ended: impl FnMut(&mut Lines) -> Result<(), Shed>,
    ) -> Result<Lines, Shed> {
        let mut lines = Lines::new(limits);
        let (start, end) =
            (chunks.iter().map(|it| it.1.start).min(), chunks.iter().map(|it| it.1.end).max());
        let rows = start.unwrap_or(0)..end.unwrap_or(0);
        if rows.end > only.as_ref().map_or(view.len(), |only| only.len().min(view.len())) {
            return Err(
                ShedReason::Crash.because("its chunks are not the events that it was given")
            );
        }
        let mut columnar = match (&self.columnar, view, chunks.first()) {
            _ if self.per == Per::Chunk && only.is_some() => None,
            (Some(program), View::Fields(event), Some((tags, _))) => {
                // What is remembered of one event must hold for the next.
                let remembers = self.per == Per::Event && (chunks.len() == 1 || !self.reads_tags);
                Some(columnar::Runner::new(program, remembers.then_some(rows), tags, event))
            }
            _ => None,
        };
        let mut machine = None;
        for (tags, rows) in chunks {
            machine.take_if(|_| self.reads_tags);
            columnar.iter_mut().for_each(|runner| runner.enter(tags, rows.clone()));
            let is_wanted = |at: &usize| only.as_ref().is_none_or(|only| only[*at]);
            let has_any = || only.is_none() || rows.clone().any(|at| is_wanted(&at));
            let runs = if self.per == Per::Event { rows.clone() } else { 0..has_any().into() };
            for event in runs
                .map(|at| (self.per == Per::Event).then_some(at))
                .filter(|it| it.iter().all(is_wanted))
            {
                if !columnar.as_mut().is_some_and(|runner| runner.run(event, &mut lines)) {
                    let machine = machine.get_or_insert_with(|| {
                        let texts =
                            [&tags.dc, &tags.kind, &tags.subtype].map(|tag| Value::from(&**tag));
                        Machine::new(
                            &self.code,
                            [number::unsigned(tags.epoch)].into_iter().chain(texts),
                        )
                    });
                    let input = match (event, only) {
                        (Some(at), _) => view.event(at),
                        (None, None) => view.all(rows.clone()),
                        (None, Some(_)) => {
                            rows.clone().filter(is_wanted).map(|at| view.event(at)).collect()
                        }
                    };
                    let input = input.map_err(|error| ShedReason::Crash.because(error))?;
                    interpret(machine, input, &mut lines, || source.event(event?))?;
                }
            }
            ended(&mut lines)?;
        }
        Ok(lines)
    }
}

/// `event` gives the whole event, to show beside an error.
fn interpret(
    machine: &Machine<'_>,
    input: Value,
    lines: &mut Lines,
    event: impl FnOnce() -> Option<Value>,
) -> Result<(), Shed> {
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
            let event = event().and_then(|event| write::to_json(&event).ok());
            (error.to_string(), event.map(String::from))
        });
    }
    flood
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

/// Compiles in the caller's process, on a stack that no program can overflow.
pub(crate) fn check(code: &str, per: Per) -> Result<Plan, String> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(CHECK_STACK_BYTES);
        let compiler = thread.spawn_scoped(scope, || compile(code, per).map(|it| it.plan()));
        let compiler = compiler.map_err(|error| format!("cannot start the compiler: {error}"))?;
        compiler.join().unwrap_or_else(|_| Err("the program crashed the compiler".into()))
    })
}

pub(crate) fn compile(code: &str, per: Per) -> Result<Program, String> {
    if code.len() > PROGRAM_BYTES_MAX {
        return Err(format!("a jq program is at most {PROGRAM_BYTES_MAX} bytes"));
    }
    let describe = |mistake| describe(code, mistake);
    let tree = syntax::parse(code).map_err(describe)?;
    let reads_tags = code.contains('$') && VARIABLES.iter().any(|name| code.contains(&name[1..]));
    let code = interpreter::resolve(&tree, &VARIABLES).map_err(describe)?;
    let (reach, columnar) = (Reach::of(&tree, per), columnar::lower(&tree));
    Ok(Program { code, per, reach, columnar, reads_tags })
}

/// A message, and under it the line with a caret at the mistake.
fn describe(code: &str, Mistake { message, place }: Mistake<'_>) -> String {
    let offset = place.as_ptr().addr().wrapping_sub(code.as_ptr().addr());
    let (before, after) = code.split_at_checked(offset).unwrap_or((code, ""));
    let line = before.matches('\n').count() + 1;
    let before = before.rsplit('\n').next().unwrap_or_default();
    let column = before.chars().count() + 1;
    let shown_before = before.chars().skip((column - 1).saturating_sub(CONTEXT_CHARS));
    let shown_after = after.chars().take_while(|&c| c != '\n').take(CONTEXT_CHARS);
    let shown: String = shown_before.chain(shown_after).collect();
    format!(
        "the jq program does not compile at line {line}, column {column}: {message}\n  {}\n  {}^",
        shown.replace('\t', " "),
        " ".repeat((column - 1).min(CONTEXT_CHARS))
    )
}
