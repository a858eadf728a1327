//! Compiles a program, or says where it is wrong.

use super::reach::Reach;
use super::syntax::{self, Mistake};
use super::{Plan, Program, VARIABLES, columnar, interpreter};
use crate::Per;

const PROGRAM_BYTES_MAX: usize = 16 << 10;

/// Enough for the compiler to recurse once for each byte of the longest program.
const CHECK_STACK_BYTES: usize = 256 << 20;

/// How much of a long line is shown on each side of a mistake.
const CONTEXT_CHARS: usize = 60;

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
    let code = interpreter::resolve(&tree, &VARIABLES).map_err(describe)?;
    Ok(Program { code, per, reach: Reach::of(&tree, per), columnar: columnar::lower(&tree) })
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
