//! The commonest program of all, `select(…) | {key: …}`, with each of its parts remembered.
//!
//! An event then costs a lookup for each test, and a copy for each piece of its JSON.

use std::ops::Range;
use std::slice;

use bumpalo::Bump;
use epochring_blob::{Tags, msgpack};

use super::Expr;
use super::eval::{Scope, one};
use super::lower::is_single;
use super::memo::{Memo, follow_keys};
use super::value::{Arena, Outcome, Stop, Value};
use crate::jq::source::Field;
use crate::jq::value::write;

/// Past this, further pieces are worked out each time.
const REMEMBERED_BYTES_MAX: usize = 4 << 20;

pub(super) struct Recipe<'a> {
    /// Whether each event passes the tests, or `None` if it has to be run in full.
    verdicts: Vec<Option<bool>>,
    pieces: Vec<Piece<'a>>,
    is_object: bool,
    remembered: Vec<u8>,
    evaluator: Evaluator<'a>,
}

/// The JSON before a value, and that value. Its memo has where both lie in `remembered`.
type Piece<'a> = (Vec<u8>, Part<'a, (u32, u32)>);

/// A pipe on the map that each event has at a field.
struct Part<'a, T> {
    stages: &'a [Expr],
    map: &'a Field,
    memo: Memo<'a, T>,
}

struct Evaluator<'a> {
    tags: &'a Tags,
    arena: Bump,
}

impl<'a> Recipe<'a> {
    /// Runs the tests on the events of some rows. None for a program that may give several values.
    pub fn new(
        program: &'a Expr,
        rows: Range<usize>,
        tags: &'a Tags,
        mut map: &'a Field,
    ) -> Option<Self> {
        let mut stages = stages_of(is_single(program).then_some(program)?);
        let mut evaluator = Evaluator { tags, arena: Bump::new() };
        let mut passing = Vec::from_iter(rows);
        let mut verdicts = vec![Some(true); map.values.events()];
        loop {
            match (stages, follow_keys(stages, map)) {
                ([Expr::Select(condition), rest @ ..], _) => {
                    evaluator.evaluate_test(condition, map, &passing, &mut verdicts);
                    stages = rest;
                }
                ([Expr::Key(_), ..], (inner, rest))
                    if rest.len() < stages.len() && !inner.members.is_empty() =>
                {
                    for &event in &passing {
                        verdicts[event] =
                            inner.values.get(event).is_some_and(msgpack::is_map).then_some(true);
                    }
                    (map, stages) = (inner, rest);
                }
                _ => break,
            }
            passing.retain(|&event| verdicts[event] == Some(true));
        }
        let members = members_of(stages, map);
        Some(Self {
            verdicts,
            is_object: members.is_some(),
            pieces: members.unwrap_or_else(|| vec![(Vec::new(), Part::new(stages, map))]),
            remembered: Vec::new(),
            evaluator,
        })
    }

    #[inline(always)]
    pub fn rejects(&self, event: usize) -> bool {
        self.verdicts[event] == Some(false)
    }

    /// Appends the value of an event that it does not reject, if there is one. After `None`, what
    /// was appended is void, and the event has to be run in full.
    #[inline]
    pub fn write(&mut self, event: usize, out: &mut Vec<u8>) -> Option<()> {
        let Self { verdicts, pieces, is_object, remembered, evaluator } = self;
        verdicts[event]?;
        for (before, part) in pieces {
            if let Some((start, end)) = part.memo.get(event) {
                out.extend_from_slice(&remembered[start as usize..end as usize]);
                continue;
            }
            let start = out.len();
            out.extend_from_slice(before);
            evaluator.run(part, event, |outcome, arena| match outcome {
                Err(Stop::Empty) if !*is_object => Some(()),
                outcome => outcome.ok()?.write(arena, out, usize::from(*is_object)).ok(),
            })?;
            part.memo.put(event, || {
                let (piece, place) = (&out[start..], remembered.len());
                let end = Some(place + piece.len()).filter(|&end| end <= REMEMBERED_BYTES_MAX)?;
                remembered.extend_from_slice(piece);
                Some((place as u32, end as u32))
            });
        }
        if *is_object {
            out.push(b'}');
        }
        Some(())
    }
}

pub(super) fn stages_of(expr: &Expr) -> &[Expr] {
    if let Expr::Pipe(stages) = expr { stages } else { slice::from_ref(expr) }
}

/// The pieces of an object whose keys are fixed and distinct.
fn members_of<'a>(stages: &'a [Expr], map: &'a Field) -> Option<Vec<Piece<'a>>> {
    let [Expr::Object(fields)] = stages else { return None };
    let (mut pieces, mut keys) = (Vec::new(), Vec::new());
    for [key, value] in fields {
        let Expr::Text(key) = key else { return None };
        let mut before = vec![if keys.is_empty() { b'{' } else { b',' }];
        keys.push(Some(key).filter(|key| !keys.contains(key))?);
        write::text(key.as_bytes(), &mut before);
        before.push(b':');
        pieces.push((before, Part::new(stages_of(value), map)));
    }
    Some(pieces).filter(|pieces| !pieces.is_empty())
}

impl<'a, T: Copy> Part<'a, T> {
    fn new(stages: &'a [Expr], map: &'a Field) -> Self {
        Self { stages, map, memo: Memo::new(stages, map) }
    }
}

impl Evaluator<'_> {
    fn evaluate_test(
        &mut self,
        test: &Expr,
        map: &Field,
        events: &[usize],
        verdicts: &mut [Option<bool>],
    ) {
        if let Expr::Logic(decisive, sides) = test {
            self.evaluate_test(&sides[0], map, events, verdicts);
            let open = events.iter().copied().filter(|&event| verdicts[event] == Some(!decisive));
            return self.evaluate_test(&sides[1], map, &Vec::from_iter(open), verdicts);
        }
        let mut part = Part::new(stages_of(test), map);
        for &event in events {
            verdicts[event] = part.memo.get(event).or_else(|| {
                let holds = self.run(&part, event, |outcome, _| outcome.ok().map(Value::is_true));
                part.memo.put(event, || holds);
                holds
            });
        }
    }

    #[inline]
    fn run<T, R>(
        &mut self,
        part: &Part<'_, T>,
        event: usize,
        take: impl for<'v> FnOnce(Outcome<'v>, Arena<'v>) -> R,
    ) -> R {
        self.arena.reset();
        let scope = Scope { arena: Arena(&self.arena), tags: self.tags, bound: None };
        let input = Value::Stored(part.map, event);
        let outcome = part.stages.iter().try_fold(input, |value, stage| one(stage, value, &scope));
        take(outcome, scope.arena)
    }
}
