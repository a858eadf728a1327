//! Gives jq's meaning to the operators where jaq's differs, by making each a call of our own.

use jaq_core::load::lex::StrPart;
use jaq_core::load::parse::{BinaryOp, Pattern, Term};
use jaq_core::ops::Math;
use jaq_core::path::Part;

/// No program can spell this, so it hides none of its variables.
const OPERAND: &str = "$!operand";

pub(super) fn as_in_jq(term: &mut Term<&str>) {
    children(term).into_iter().for_each(as_in_jq);
    *term = match std::mem::take(term) {
        Term::Str(None, parts) if parts.iter().any(|part| matches!(part, StrPart::Term(_))) => {
            Term::Str(Some("@text"), parts)
        }
        Term::BinOp(left, operator, right) => operate(*left, operator, *right),
        other => other,
    };
}

fn operate<'s>(
    left: Term<&'s str>,
    operator: BinaryOp<&'s str>,
    right: Term<&'s str>,
) -> Term<&'s str> {
    let update = match operator {
        BinaryOp::Math(Math::Div) => return Term::Call("_divide", vec![left, right]),
        BinaryOp::Math(Math::Rem) => return Term::Call("_remainder", vec![left, right]),
        BinaryOp::Update => return Term::Call("_update", vec![left, right]),
        BinaryOp::Assign => Term::Var(OPERAND),
        BinaryOp::UpdateMath(math) => operate(Term::Id, BinaryOp::Math(math), Term::Var(OPERAND)),
        BinaryOp::UpdateAlt => operate(Term::Id, BinaryOp::Alt, Term::Var(OPERAND)),
        other => return Term::BinOp(left.into(), other, right.into()),
    };
    let bind = BinaryOp::Pipe(Some(Pattern::Var(OPERAND)));
    Term::BinOp(right.into(), bind, Term::Call("_update", vec![left, update]).into())
}

fn children<'t, 's>(term: &'t mut Term<&'s str>) -> Vec<&'t mut Term<&'s str>> {
    let mut found = Vec::new();
    match term {
        Term::Id | Term::Recurse | Term::Num(_) | Term::Break(_) | Term::Var(_) => {}
        Term::Str(_, parts) => found.extend(parts.iter_mut().filter_map(|part| match part {
            StrPart::Term(term) => Some(term),
            StrPart::Str(_) | StrPart::Char(_) => None,
        })),
        Term::Arr(items) => found.extend(items.as_deref_mut()),
        Term::Obj(fields) => {
            found.extend(fields.iter_mut().flat_map(|(key, value)| value.iter_mut().chain([key])));
        }
        Term::Neg(inner) | Term::Label(_, inner) => found.push(&mut **inner),
        Term::BinOp(left, _, right) => found.extend([&mut **left, &mut **right]),
        Term::Fold(_, source, _, parts) => found.extend(parts.iter_mut().chain([&mut **source])),
        Term::TryCatch(body, catch) => {
            found.extend(catch.as_deref_mut().into_iter().chain([&mut **body]))
        }
        Term::IfThenElse(branches, otherwise) => {
            found.extend(branches.iter_mut().flat_map(|(condition, then)| [condition, then]));
            found.extend(otherwise.as_deref_mut());
        }
        Term::Def(definitions, body) => {
            found.extend(definitions.iter_mut().map(|it| &mut it.body).chain([&mut **body]));
        }
        Term::Call(_, arguments) => found.extend(arguments),
        Term::Path(head, path) => {
            found.push(head);
            for (part, _) in &mut path.0 {
                match part {
                    Part::Index(index) => found.push(index),
                    Part::Range(from, until) => found.extend(from.iter_mut().chain(until)),
                }
            }
        }
    }
    found
}
