//! From a syntax tree to an [`Expr`], if every part of the program has one.

use super::pattern::Pattern;
use super::{Expr, functions};
use crate::jq::VARIABLES;
use crate::jq::syntax::{
    Assignment, Fold, Operator, Pattern as Binding, Piece, Step, Term, literal,
};
use crate::jq::value::operators::{Cmp, Math};
use crate::jq::value::{Value, number};

/// Bounds the recursion, here and in a run.
const TERMS_MAX: usize = 400;

const IDENTITY: Expr = Expr::Pipe(Vec::new());

pub(in crate::jq) fn lower(program: &Term<'_>) -> Option<Expr> {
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
    fn single(&mut self, term: &Term<'s>) -> Option<Expr> {
        self.any(term).filter(is_single)
    }

    fn pair(&mut self, left: &Term<'s>, right: &Term<'s>) -> Option<Box<[Expr; 2]>> {
        Some([self.single(left)?, self.single(right)?].into())
    }

    fn any(&mut self, term: &Term<'s>) -> Option<Expr> {
        self.spend(1)?;
        Some(match term {
            Term::Identity => IDENTITY,
            Term::Number(digits) => match number::parse(digits)? {
                Value::Int(number) => Expr::Int(number),
                Value::Float(number) if number.is_finite() => Expr::Float(number),
                _ => return None,
            },
            Term::Variable(name) => {
                Expr::Variable(self.variables.iter().rev().position(|it| it == name)?)
            }
            Term::Text(..) if let Some(text) = literal::text(term) => Expr::Text(text.into()),
            Term::Text(None, pieces) => {
                self.spend(pieces.len())?;
                pieces.iter().try_fold(Expr::Text(String::new()), |text, piece| {
                    let more = match piece {
                        Piece::Text(piece) if piece.is_empty() => return Some(text),
                        Piece::Text(piece) => Expr::Text(piece.clone()),
                        Piece::Term(term) => {
                            pipe(self.single(term)?, Expr::Filter(functions::to_text))
                        }
                    };
                    Some(Expr::Calculate(Math::Add, [text, more].into()))
                })?
            }
            Term::Negate(_) if let Some(number) = literal::integer(term) => Expr::Int(number),
            Term::Negate(inner) => pipe(self.any(inner)?, Expr::Filter(functions::negate)),
            Term::Array(items) => Expr::Array(self.any(items)?.into()),
            Term::Object(fields) => {
                let field = |(key, value): &(_, Option<_>)| match value {
                    Some(value) => Some(*self.pair(key, value)?),
                    None => Some([self.any(key)?, Expr::Key(literal::key(key)?)]),
                };
                Expr::Object(fields.iter().map(field).collect::<Option<_>>()?)
            }
            Term::Step(head, part, is_optional) => pipe(self.any(head)?, step(part, *is_optional)?),
            Term::Binary(left, operator, right) => self.operate(left, *operator, right)?,
            Term::Bind(source, Binding::Variable(name), body) => {
                Expr::Bind([self.any(source)?, self.with_variable(name, |it| it.any(body))?].into())
            }
            Term::Try(body, None) => Expr::Try(self.single(body)?.into()),
            Term::If(parts) => {
                let [condition, then, otherwise] = parts.each_ref().map(|part| self.single(part));
                Expr::If([condition?, then?, otherwise?].into())
            }
            Term::Fold(fold) => self.tally(fold)?,
            Term::Call(name, arguments) => self.call(name, arguments)?,
            _ => return None,
        })
    }

    fn operate(&mut self, left: &Term<'s>, operator: Operator, right: &Term<'s>) -> Option<Expr> {
        Some(match operator {
            Operator::Pipe => pipe(self.any(left)?, self.any(right)?),
            Operator::Comma => Expr::Both([self.any(left)?, self.any(right)?].into()),
            Operator::Alternative => Expr::Alternative(self.pair(left, right)?),
            Operator::Or => Expr::Logic(true, self.pair(left, right)?),
            Operator::And => Expr::Logic(false, self.pair(left, right)?),
            Operator::Compare(comparison) => Expr::Compare(comparison, self.pair(left, right)?),
            Operator::Math(operator) => Expr::Calculate(operator, self.pair(left, right)?),
            Operator::Update | Operator::Assign(_) => return None,
        })
    }

    fn with_variable<T>(&mut self, name: &'s str, lower: impl FnOnce(&mut Self) -> T) -> T {
        self.variables.push(name);
        let lowered = lower(self);
        self.variables.pop();
        lowered
    }

    fn call(&mut self, name: &str, arguments: &[Term<'s>]) -> Option<Expr> {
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
            ("test", [expression]) => Expr::Matches(Pattern::new(literal::text(expression)?, "")?),
            ("test", [expression, flags]) => {
                Expr::Matches(Pattern::new(literal::text(expression)?, literal::text(flags)?)?)
            }
            (_, [argument]) => Expr::With(functions::with(name)?, self.single(argument)?.into()),
            _ => return None,
        })
    }

    fn tally(&mut self, fold: &Fold<'s>) -> Option<Expr> {
        let Fold { source, pattern, start, update, extract: None } = fold else { return None };
        let (Binding::Variable(name), Term::Object(start)) = (pattern, start) else { return None };
        let Term::Binary(total, Operator::Assign(Assignment::Math(Math::Add)), amount) = update
        else {
            return None;
        };
        let Term::Step(head, Step::Index(key), false) = &**total else { return None };
        let ([], Term::Identity) = (&start[..], &**head) else { return None };
        let [key, amount] = *self.with_variable(name, |it| it.pair(key, amount))?;
        let parts = [self.any(source)?, key, amount];
        parts[1..].iter().all(ignores_input).then(|| Expr::Tally(parts.into()))
    }
}

fn step(part: &Step<'_>, is_optional: bool) -> Option<Expr> {
    let bound = |bound: &Option<Box<_>>| {
        bound.as_ref().map_or(Some(None), |it| literal::integer(it).map(Some))
    };
    let step = match part {
        Step::Each => return Some(Expr::Each(is_optional)),
        Step::Slice(from, until) => Expr::Slice(bound(from)?, bound(until)?),
        Step::Index(index) => literal::key(index)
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
