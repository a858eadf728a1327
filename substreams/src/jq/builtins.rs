//! The filters that a program may call: jaq's own, less those that reach outside, and with
//! jq's behaviour where jaq's differs.

use jaq_core::load::parse::Def;
use jaq_core::native::{Fun, bome, run, unary, v};
use jaq_core::{RunPtr, ValT};
use jaq_json::{Error, Rc, Val, ValR};

use super::{Data, output};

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

pub(super) fn definitions() -> Vec<Def<&'static str>> {
    let ours = jaq_core::load::parse(include_str!("prelude.jq"), |parser| parser.defs());
    let jaqs = jaq_core::defs().chain(jaq_std::defs()).chain(jaq_json::defs());
    jaqs.filter(|def| !is_withheld(def.name)).chain(ours.expect("the prelude parses")).collect()
}

pub(super) fn natives() -> impl Iterator<Item = Fun<Data>> {
    let ours: [jaq_core::native::Filter<RunPtr<Data>>; 2] = [
        ("_tojson", v(0), |call| bome(to_json(&call.1))),
        ("_delpath", v(1), |call| {
            unary(call, |value, path| {
                without(value, &path.values().collect::<Result<Vec<_>, _>>()?)
            })
        }),
    ];
    let jaqs = jaq_core::funs().chain(jaq_std::funs()).chain(jaq_json::funs());
    jaqs.filter(|(name, ..)| !is_withheld(name)).chain(ours.map(run::<Data>))
}

fn to_json(value: &Val) -> ValR {
    let mut text = Vec::new();
    output::write(value, &mut text)?;
    Ok(Val::utf8_str(text))
}

/// Deletes one path and keeps the order of the other fields, which jaq's own deletion does not.
fn without(value: Val, path: &[Val]) -> ValR {
    let Some((step, rest)) = path.split_first() else { return Ok(Val::Null) };
    match (value, step) {
        (Val::Null, _) => Ok(Val::Null),
        (Val::Obj(mut fields), Val::TStr(_)) => {
            if rest.is_empty() {
                Rc::make_mut(&mut fields).shift_remove(step);
            } else if let Some(inner) = Rc::make_mut(&mut fields).get_mut(step) {
                *inner = without(std::mem::take(inner), rest)?;
            }
            Ok(Val::Obj(fields))
        }
        (Val::Arr(mut items), Val::Num(index)) => {
            if let Some(index) =
                position(index.as_isize(), items.len()).filter(|&at| at < items.len())
            {
                let items = Rc::make_mut(&mut items);
                match rest.is_empty() {
                    true => drop(items.remove(index)),
                    false => items[index] = without(std::mem::take(&mut items[index]), rest)?,
                }
            }
            Ok(Val::Arr(items))
        }
        (Val::Arr(mut items), Val::Obj(slice)) if rest.is_empty() => {
            let length = items.len();
            let bound = |name: &str, default| match slice.get(&Val::from(name.to_owned())) {
                Some(Val::Num(index)) => {
                    position(index.as_isize(), length).unwrap_or(0).min(length)
                }
                _ => default,
            };
            let start = bound("start", 0);
            Rc::make_mut(&mut items).drain(start..bound("end", length).max(start));
            Ok(Val::Arr(items))
        }
        (value, _) => Err(Error::index(value, step.clone())),
    }
}

/// A negative index counts from the end.
fn position(index: Option<isize>, length: usize) -> Option<usize> {
    let index = index?;
    usize::try_from(index).ok().or_else(|| length.checked_add_signed(index))
}
