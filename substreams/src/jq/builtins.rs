//! The filters that a program may call: jaq's own, less those that reach outside, and with
//! jq's behaviour where jaq's differs.

use jaq_core::Bind;
use jaq_core::load::parse::Def;
use jaq_core::native::{Fun, run, v};

use super::{Data, natives, update};

/// These would read a node's secrets or time zone, write to its log, or end the worker.
const WITHHELD: [&str; 14] = [
    "$ENV",
    "debug",
    "debug_empty",
    "env",
    "halt",
    "halt_error",
    "input",
    "input_filename",
    "input_line_number",
    "inputs",
    "localtime",
    "stderr",
    "stderr_empty",
    "strflocaltime",
];

pub(super) fn is_withheld(name: &str) -> bool {
    WITHHELD.contains(&name)
}

/// Whether one of jaq's filters is left out. The definitions that call it get ours.
fn is_left_out(name: &str) -> bool {
    is_withheld(name) || natives::ALL.iter().any(|(ours, ..)| *ours == name)
}

pub(super) fn definitions() -> Vec<Def<&'static str>> {
    let ours = jaq_core::load::parse(include_str!("prelude.jq"), |parser| parser.defs());
    let jaqs = jaq_core::defs().chain(jaq_std::defs()).chain(jaq_json::defs());
    jaqs.filter(|def| !is_left_out(def.name)).chain(ours.expect("the prelude parses")).collect()
}

pub(super) fn natives() -> impl Iterator<Item = Fun<Data>> {
    let ours = natives::ALL.iter().map(|&(name, arity, code)| run::<Data>((name, v(arity), code)));
    let update = run::<Data>(("_update", [Bind::Fun(()), Bind::Fun(())].into(), update::update));
    let jaqs = jaq_core::funs().chain(jaq_std::funs()).chain(jaq_json::funs());
    jaqs.filter(|(name, ..)| !is_left_out(name)).chain(ours).chain([update])
}
