//! Compiles a program, or says where it is wrong.

use jaq_core::compile::Undefined;
use jaq_core::load::parse::Def;
use jaq_core::load::{self, Arena, File, Loader};

use super::reach::Reach;
use super::{Plan, Program, VARIABLES, builtins, columnar, rewrite};
use crate::Per;

const MAIN: &str = "_substream";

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
    let arena = Arena::default();
    let load = |definitions: Vec<_>, main| {
        Loader::new(definitions).load(&arena, File { code: main, path: () }).map_err(|errors| {
            describe(code, errors.iter().find_map(|(_, error)| syntax_error(error)))
        })
    };
    let modules = load(Vec::new(), code)?;
    let imports_data = |import: load::Import<'_, &str, ()>| Err(import.path.to_string());
    let body =
        load::import(&modules, imports_data).ok().and_then(|()| load::parse(code, |it| it.term()));
    let mut body = body.ok_or_else(|| describe(code, Some((NO_IMPORTS.into(), code))))?;
    let (reach, columnar) = (Reach::of(&body, per), columnar::lower(&body));
    // jaq takes a tree only as a definition, so the program becomes the last of those.
    rewrite::as_in_jq(&mut body);
    let mut definitions: Vec<Def<&str>> = builtins::definitions();
    definitions.push(Def { name: MAIN, args: Vec::new(), body });
    let modules = load(definitions, MAIN)?;
    let compiler = jaq_core::Compiler::default().with_funs(builtins::natives());
    let filter = compiler.with_global_vars(VARIABLES).compile(modules).map_err(|errors| {
        let first = errors.iter().find_map(|(_, undefined)| undefined.first());
        describe(code, first.map(|(name, kind)| (undefined_error(name, kind), *name)))
    })?;
    Ok(Program { filter, per, reach, columnar })
}

const NO_IMPORTS: &str = "a substream cannot import anything";

fn syntax_error<'a>(error: &load::Error<&'a str>) -> Option<(String, &'a str)> {
    let expected = |what: &str, place: &'a str| (format!("expected {what}"), place);
    match error {
        load::Error::Io(errors) => errors.first().map(|(place, _)| (NO_IMPORTS.into(), *place)),
        load::Error::Lex(errors) => errors.first().map(|(what, at)| expected(what.as_str(), at)),
        load::Error::Parse(errors) => errors.first().map(|(what, at)| expected(what.as_str(), at)),
    }
}

fn undefined_error(name: &str, kind: &Undefined) -> String {
    match kind {
        _ if builtins::is_withheld(name) => {
            format!("{name} is not available, since a substream sees only its events")
        }
        Undefined::Filter(arity) => format!("{name}/{arity} is not defined"),
        _ => format!("{name} is not defined"),
    }
}

/// A message, and under it the line with a caret at `place`, which is a slice of `code`.
fn describe(code: &str, mistake: Option<(String, &str)>) -> String {
    let (message, place) = mistake.unwrap_or(("it is not valid".into(), ""));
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
