//! The functions that a program may call: jq 1.8's, less those that reach outside the events.
//!
//! A function of values is written in Rust. One that takes a filter, or gives several values, is
//! written in `prelude.jq`.

mod collections;
mod formats;
mod math;
pub(super) mod regex;
mod strptime;
mod text;
mod time;

use std::sync::LazyLock;

pub(super) use collections::{ENTRY_KEY_NAMES, ENTRY_VALUE_NAMES};

use super::syntax::{self, Definition};
use super::value::{Result, Value};

pub(super) const ARGUMENTS_MAX: usize = 3;

/// Takes the input, and its arguments followed by nulls.
pub(super) type Native = fn(Value, &[Value; ARGUMENTS_MAX]) -> Result;

/// A name, its number of arguments, and its code.
type Entry = (&'static str, usize, Native);

const NATIVES: [&[Entry]; 6] =
    [collections::ALL, formats::ALL, math::ALL, regex::ALL, text::ALL, time::ALL];

static PRELUDE: LazyLock<Vec<Definition<'static>>> = LazyLock::new(|| {
    syntax::parse_definitions(include_str!("prelude.jq")).expect("the prelude parses")
});

/// These would read a node's secrets or time zone, write to its log, or end the worker.
const WITHHELD: [&str; 12] = [
    "$ENV",
    "debug",
    "env",
    "halt",
    "halt_error",
    "input",
    "input_filename",
    "input_line_number",
    "inputs",
    "localtime",
    "stderr",
    "strflocaltime",
];

pub(super) fn is_withheld(name: &str) -> bool {
    WITHHELD.contains(&name)
}

/// Whether it gives the very text that it got if it changes nothing, which a path can go on from.
pub(super) fn passes_text_on(name: &str) -> bool {
    matches!(name, "tostring" | "@text") || name.ends_with("trim") || name.ends_with("trimstr")
}

pub(super) fn native(name: &str, arity: usize) -> Option<Native> {
    NATIVES.into_iter().flatten().find(|it| (it.0, it.1) == (name, arity)).map(|it| it.2)
}

pub(super) fn defined(name: &str, arity: usize) -> Option<&'static Definition<'static>> {
    PRELUDE.iter().find(|it| (it.name, it.parameters.len()) == (name, arity))
}

/// The name and the number of arguments of each that a program can call.
#[cfg(test)]
pub(super) fn all() -> impl Iterator<Item = (&'static str, usize)> {
    let natives = NATIVES.into_iter().flatten().map(|it| (it.0, it.1));
    let defined = PRELUDE.iter().map(|it| (it.name, it.parameters.len()));
    natives.chain(defined).filter(|(name, _)| !name.starts_with('_'))
}
