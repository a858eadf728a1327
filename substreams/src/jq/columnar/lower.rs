//! From jaq's syntax tree to an [`Expr`], if every part of the program has one.

use jaq_core::load::lex::StrPart;
use jaq_core::load::parse::{BinaryOp, Pattern as Binding, Term};
use jaq_core::ops::{Cmp, Math};
use jaq_core::path::{Opt, Part};

use super::pattern::Pattern;
use super::{Expr, functions};
use crate::jq::{VARIABLES, literal};

/// Bounds the recursion, here and in a run.
const TERMS_MAX: usize = 400;

const IDENTITY: Expr = Expr::Pipe(Vec::new());

pub(in crate::jq) fn lower(program: &Term<&str>) -> Option<Expr> {
    Lowering { variables: VARIABLES.into(), terms_left: TERMS_MAX }.any(program)
}

struct Lowering<'s> {
    variables: Vec<&'s str>,
    terms_left: usize,
}

impl<'s> Lowering<'s> {
    fn spend(&mut self, terms: usize) -> Option<()> {
        self.terms_left.checked_sub(terms).map(|left| self.terms_left = left)
    }

    /// A term that gives at most one value.
    fn single(&mut self, term: &Term<&'s str>) -> Option<Expr> {
        self.any(term).filter(is_single)
    }

    fn pair(&mut self, left: &Term<&'s str>, right: &Term<&'s str>) -> Option<Box<[Expr; 2]>> {
        Some([self.single(left)?, self.single(right)?].into())
    }

    fn any(&mut self, term: &Term<&'s str>) -> Option<Expr> {
        self.spend(1)?;
        Some(match term {
            Term::Id => IDENTITY,
            Term::Num(digits) => number(digits)?,
            Term::Var(name) => {
                Expr::Variable(self.variables.iter().rev().position(|it| it == name)?)
            }
            Term::Str(..) if let Some(text) = literal::text(term) => Expr::Text(text),
            Term::Str(None, parts) => {
                self.spend(parts.len())?;
                parts.iter().try_fold(Expr::Text(String::new()), |text, part| {
                    let more = match part {
                        StrPart::Str(piece) => Expr::Text((*piece).into()),
                        StrPart::Char(letter) => Expr::Text((*letter).into()),
                        StrPart::Term(term) => {
                            pipe(self.single(term)?, Expr::Filter(functions::to_text))
                        }
                    };
                    Some(Expr::Calculate(Math::Add, [text, more].into()))
                })?
            }
            Term::Neg(_) if let Some(number) = literal::integer(term) => Expr::Int(number),
            Term::Neg(inner) => pipe(self.any(inner)?, Expr::Filter(functions::negate)),
            Term::Arr(None) => Expr::Array(self.call("empty", &[])?.into()),
            Term::Arr(Some(items)) => Expr::Array(self.any(items)?.into()),
            Term::Obj(fields) => {
                let field = |(key, value): &(_, Option<_>)| self.field(key, value.as_ref());
                Expr::Object(fields.iter().map(field).collect::<Option<_>>()?)
            }
            Term::Path(head, path) => {
                self.spend(path.0.len())?;
                let head = self.any(head)?;
                path.0
                    .iter()
                    .try_fold(head, |head, (part, opt)| Some(pipe(head, step(part, *opt)?)))?
            }
            Term::BinOp(left, operator, right) => self.operate(left, operator, right)?,
            Term::TryCatch(body, None) => Expr::Try(self.single(body)?.into()),
            Term::IfThenElse(branches, otherwise) => {
                let otherwise = self.single(otherwise.as_deref().unwrap_or(&Term::Id))?;
                branches.iter().try_rfold(otherwise, |otherwise, (condition, then)| {
                    Some(Expr::If([self.single(condition)?, self.single(then)?, otherwise].into()))
                })?
            }
            Term::Fold("reduce", source, Binding::Var(name), steps) => {
                self.tally(source, name, steps)?
            }
            Term::Call(name, arguments) => self.call(name, arguments)?,
            _ => return None,
        })
    }

    fn field(&mut self, key: &Term<&'s str>, value: Option<&Term<&'s str>>) -> Option<[Expr; 2]> {
        match (key, value) {
            (_, Some(value)) => Some(*self.pair(key, value)?),
            (Term::Var(name), None) => Some([Expr::Text(name[1..].into()), self.any(key)?]),
            (_, None) => Some([self.any(key)?, Expr::Key(literal::key(key)?)]),
        }
    }

    fn operate(
        &mut self,
        left: &Term<&'s str>,
        operator: &BinaryOp<&'s str>,
        right: &Term<&'s str>,
    ) -> Option<Expr> {
        Some(match operator {
            BinaryOp::Pipe(None) => pipe(self.any(left)?, self.any(right)?),
            BinaryOp::Pipe(Some(Binding::Var(name))) => {
                Expr::Bind([self.any(left)?, self.with_variable(name, |it| it.any(right))?].into())
            }
            BinaryOp::Comma => Expr::Both([self.any(left)?, self.any(right)?].into()),
            BinaryOp::Alt => Expr::Alternative(self.pair(left, right)?),
            BinaryOp::Or => Expr::Logic(true, self.pair(left, right)?),
            BinaryOp::And => Expr::Logic(false, self.pair(left, right)?),
            BinaryOp::Cmp(comparison) => Expr::Compare(*comparison, self.pair(left, right)?),
            BinaryOp::Math(operator) => Expr::Calculate(*operator, self.pair(left, right)?),
            _ => return None,
        })
    }

    fn with_variable<T>(&mut self, name: &'s str, lower: impl FnOnce(&mut Self) -> T) -> T {
        self.variables.push(name);
        let lowered = lower(self);
        self.variables.pop();
        lowered
    }

    fn call(&mut self, name: &str, arguments: &[Term<&'s str>]) -> Option<Expr> {
        Some(match (name, arguments) {
            ("null", []) => Expr::Null,
            ("true" | "false", []) => Expr::Bool(name == "true"),
            ("first", []) => Expr::Item(0),
            ("last", []) => Expr::Item(-1),
            (_, []) => Expr::Filter(functions::filter(name)?),
            ("select", [condition]) => Expr::Select(self.single(condition)?.into()),
            ("map", [each]) => Expr::Array(pipe(Expr::Each(false), self.any(each)?).into()),
            ("group_by", [key]) => match self.any(key)? {
                key if is_single(&key) => Expr::GroupBy(key.into()),
                keys => Expr::GroupBy(Expr::Array(keys.into()).into()),
            },
            ("has", [key]) => Expr::Has(literal::key(key)?),
            ("IN", [candidates]) => is_one_of(self.any(candidates)?)?,
            ("test", [expression]) => Expr::Matches(Pattern::new(&literal::text(expression)?, "")?),
            ("test", [expression, flags]) => {
                Expr::Matches(Pattern::new(&literal::text(expression)?, &literal::text(flags)?)?)
            }
            (_, [argument]) => Expr::With(functions::with(name)?, self.single(argument)?.into()),
            _ => return None,
        })
    }

    fn tally(
        &mut self,
        source: &Term<&'s str>,
        name: &'s str,
        steps: &[Term<&'s str>],
    ) -> Option<Expr> {
        let [Term::Obj(start), Term::BinOp(total, BinaryOp::UpdateMath(Math::Add), amount)] = steps
        else {
            return None;
        };
        let Term::Path(head, path) = &**total else { return None };
        let ([], Term::Id, [(Part::Index(key), Opt::Essential)]) =
            (&start[..], &**head, &path.0[..])
        else {
            return None;
        };
        let [key, amount] = *self.with_variable(name, |it| it.pair(key, amount))?;
        let parts = [self.any(source)?, key, amount];
        parts[1..].iter().all(ignores_input).then(|| Expr::Tally(parts.into()))
    }
}

/// None for one that jaq would keep as its digits.
fn number(digits: &str) -> Option<Expr> {
    match digits.parse::<f64>().ok()? {
        _ if digits.bytes().all(|byte| byte.is_ascii_digit()) => digits.parse().ok().map(Expr::Int),
        0.0 if digits.contains(['e', 'E']) => None,
        number => number.is_finite().then_some(Expr::Float(number)),
    }
}

fn step(part: &Part<Term<&str>>, opt: Opt) -> Option<Expr> {
    let is_optional = matches!(opt, Opt::Optional);
    let bound =
        |bound: &Option<_>| bound.as_ref().map_or(Some(None), |it| literal::integer(it).map(Some));
    let step = match part {
        Part::Range(None, None) => return Some(Expr::Each(is_optional)),
        Part::Range(from, until) => Expr::Slice(bound(from)?, bound(until)?),
        Part::Index(index) => literal::key(index)
            .map(Expr::Key)
            .or_else(|| literal::integer(index).map(Expr::Item))?,
    };
    Some(if is_optional { Expr::Try(step.into()) } else { step })
}

fn pipe(left: Expr, right: Expr) -> Expr {
    let stages = |expr| if let Expr::Pipe(stages) = expr { stages } else { vec![expr] };
    match (left, right) {
        (Expr::Pipe(none), other) | (other, Expr::Pipe(none)) if none.is_empty() => other,
        (left, right) if is_single(&left) && is_single(&right) => {
            Expr::Pipe(stages(left).into_iter().chain(stages(right)).collect())
        }
        (left, right) => Expr::Fan([left, right].into()),
    }
}

fn is_one_of(candidates: Expr) -> Option<Expr> {
    match candidates {
        Expr::Both(sides) => {
            let [left, right] = *sides;
            Some(Expr::Logic(true, [is_one_of(left)?, is_one_of(right)?].into()))
        }
        _ if is_constant(&candidates) => {
            Some(Expr::Compare(Cmp::Eq, [IDENTITY, candidates].into()))
        }
        _ => None,
    }
}

pub(super) fn is_single(expr: &Expr) -> bool {
    match expr {
        Expr::Each(_) | Expr::Both(_) | Expr::Fan(_) => false,
        Expr::Bind(sides) => sides.iter().all(is_single),
        _ => true,
    }
}

fn ignores_input(expr: &Expr) -> bool {
    match expr {
        Expr::Variable(_) => true,
        Expr::Pipe(stages) => stages.first().is_some_and(ignores_input),
        Expr::Calculate(_, sides) | Expr::Alternative(sides) => sides.iter().all(ignores_input),
        other => is_constant(other),
    }
}

fn is_constant(expr: &Expr) -> bool {
    matches!(expr, Expr::Null | Expr::Bool(_) | Expr::Int(_) | Expr::Float(_) | Expr::Text(_))
}
