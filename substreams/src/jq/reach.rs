//! Proves which fields of an event a program can touch, so that the others stay packed.
//!
//! The proof follows each part of the event through the program. Where a part meets anything that
//! might look inside it, print it, or name it in an error, all of that part is needed. What is not
//! understood here is taken to do so.

use super::syntax::{Operator, Pattern, Piece, Step, Term, literal};
use crate::Per;

/// Past this many paths, a part is needed whole.
const PATHS_MAX: usize = 200;

pub(super) const EVENT: usize = 0;

/// A tree of paths. The first is the event.
#[derive(Debug)]
pub(super) struct Reach(pub Vec<Reached>);

#[derive(Debug, Default)]
pub(super) struct Reached {
    pub path: Vec<String>,
    /// Otherwise a map here needs only its `members`.
    pub is_whole: bool,
    pub members: Vec<usize>,
}

/// The parts that a value may be: each a path, and how many arrays lie around it. Whatever else it
/// may be is complete already.
type Parts = Vec<(usize, usize)>;

impl Reach {
    pub fn of(program: &Term<'_>, per: Per) -> Self {
        let mut tracer = Tracer { paths: vec![Reached::default()], variables: Vec::new() };
        tracer.consume(program, &vec![(EVENT, usize::from(per == Per::Chunk))]);
        Self(tracer.paths)
    }

    /// The paths that it reads, as jq spells them, or `None` if that is all of an event.
    pub fn fields(&self) -> Option<Vec<String>> {
        let (mut fields, mut unvisited) = (Vec::new(), vec![EVENT]);
        while let Some(id) = unvisited.pop() {
            let Reached { path, is_whole, members } = &self.0[id];
            match (id, *is_whole || members.is_empty()) {
                (EVENT, _) if *is_whole => return None,
                (1.., true) => fields.push(path.iter().map(|key| spell(key)).collect()),
                _ => unvisited.extend(members.iter().rev()),
            }
        }
        Some(fields)
    }
}

fn spell(key: &str) -> String {
    let is_name = key.starts_with(|first: char| !first.is_ascii_digit())
        && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if is_name { format!(".{key}") } else { format!(".{}", serde_json::Value::from(key)) }
}

struct Tracer<'s> {
    paths: Vec<Reached>,
    variables: Vec<(&'s str, Parts)>,
}

impl<'s> Tracer<'s> {
    /// The parts that a term may give.
    fn trace(&mut self, term: &Term<'s>, input: &Parts) -> Parts {
        let mut given = Parts::new();
        match term {
            Term::Identity => given.clone_from(input),
            Term::Number(_) | Term::Break(_) => {}
            Term::Variable(name) => {
                let bound = self.variables.iter().rfind(|(bound, _)| bound == name);
                given.extend(bound.iter().flat_map(|(_, parts)| parts));
            }
            Term::Text(_, pieces) => pieces.iter().for_each(|piece| {
                if let Piece::Term(term) = piece {
                    self.consume(term, input);
                }
            }),
            Term::Negate(inner) => self.consume(inner, input),
            Term::Array(items) => given = wrapped(self.trace(items, input)),
            Term::Object(fields) => fields.iter().for_each(|(key, value)| {
                self.consume(key, input);
                let value = match value {
                    Some(value) => self.trace(value, input),
                    None => self.index(input, key),
                };
                self.need(&value);
            }),
            Term::Step(head, step, _) => {
                let head = self.trace(head, input);
                given = self.step(&head, step, input);
            }
            Term::Binary(left, operator, right) => {
                given = self.operate(left, *operator, right, input)
            }
            Term::Bind(source, Pattern::Variable(name), body) => {
                let bound = self.trace(source, input);
                self.variables.push((name, bound));
                given = self.trace(body, input);
                self.variables.pop();
            }
            Term::If(parts) => {
                self.trace(&parts[0], input);
                given.extend(parts[1..].iter().flat_map(|branch| self.trace(branch, input)));
            }
            Term::Try(body, catch) => {
                given = self.trace(body, input);
                given.extend(catch.iter().flat_map(|catch| self.trace(catch, &Parts::new())));
            }
            Term::Label(_, body) => given = self.trace(body, input),
            Term::Fold(fold) if let Pattern::Variable(name) = fold.pattern => {
                let items = self.trace(&fold.source, input);
                self.consume(&fold.start, input);
                self.variables.push((name, items));
                self.opaque([&fold.update].into_iter().chain(&fold.extract), &Parts::new());
                self.variables.pop();
            }
            Term::Call(name, arguments) => given = self.call(name, arguments, input),
            Term::Define(..) | Term::Bind(..) | Term::Fold(_) => self.give_up(input),
        }
        given.sort_unstable();
        given.dedup();
        given
    }

    fn operate(
        &mut self,
        left: &Term<'s>,
        operator: Operator,
        right: &Term<'s>,
        input: &Parts,
    ) -> Parts {
        match operator {
            Operator::Pipe => {
                let between = self.trace(left, input);
                return self.trace(right, &between);
            }
            Operator::Comma | Operator::Alternative => {
                return [self.trace(left, input), self.trace(right, input)].concat();
            }
            // A map is true, and sorts after every scalar, whatever it holds.
            Operator::And | Operator::Or => _ = [left, right].map(|side| self.trace(side, input)),
            Operator::Compare(_) if literal::is_scalar(right) => _ = self.trace(left, input),
            Operator::Compare(_) | Operator::Math(_) => {
                [left, right].into_iter().for_each(|side| self.consume(side, input));
            }
            Operator::Update | Operator::Assign(_) => {
                self.opaque([left, right], input);
            }
        }
        Parts::new()
    }

    fn call(&mut self, name: &str, arguments: &[Term<'s>], input: &Parts) -> Parts {
        match (name, arguments) {
            ("empty" | "null" | "true" | "false" | "not" | "type" | "now", []) => {}
            ("select", [condition]) => {
                self.trace(condition, input);
                return input.clone();
            }
            ("has", [key]) if literal::key(key).is_some() => _ = self.index(input, key),
            ("length", []) => _ = self.items(input),
            ("first" | "last", []) => return self.items(input),
            ("first" | "last", [values]) => return self.trace(values, input),
            ("limit", [count, values]) => {
                self.consume(count, input);
                return self.trace(values, input);
            }
            ("any" | "all", [values, condition]) => {
                let values = self.trace(values, input);
                self.trace(condition, &values);
            }
            ("map", [each]) => {
                let items = self.items(input);
                return wrapped(self.trace(each, &items));
            }
            ("group_by" | "sort_by" | "unique_by" | "min_by" | "max_by", [key]) => {
                let items = self.items(input);
                self.consume(key, &items);
                return match name {
                    "group_by" => wrapped(wrapped(items)),
                    "sort_by" | "unique_by" => wrapped(items),
                    _ => items,
                };
            }
            _ => self.opaque(arguments, input),
        }
        Parts::new()
    }

    /// One step of a path from `head`. Its own terms run on `input`.
    fn step(&mut self, head: &Parts, step: &Step<'s>, input: &Parts) -> Parts {
        match step {
            Step::Index(index) => {
                self.consume(index, input);
                self.index(head, index)
            }
            Step::Each => self.items(head),
            Step::Slice(from, until) => {
                from.iter().chain(until).for_each(|bound| self.consume(bound, input));
                wrapped(self.items(head))
            }
        }
    }

    fn index(&mut self, head: &Parts, index: &Term<'_>) -> Parts {
        if literal::integer(index).is_some() {
            return self.items(head);
        }
        let (key, mut members) = (literal::key(index), Parts::new());
        for &(path, arrays) in head {
            match key.as_ref().filter(|_| arrays == 0).and_then(|key| self.member(path, key)) {
                Some(member) => members.push((member, 0)),
                None => self.paths[path].is_whole = true,
            }
        }
        members
    }

    fn member(&mut self, parent: usize, key: &String) -> Option<usize> {
        let Reached { path, members, .. } = &self.paths[parent];
        if let Some(&known) = members.iter().find(|&&id| self.paths[id].path.last() == Some(key)) {
            return Some(known);
        }
        let id = Some(self.paths.len()).filter(|&id| id < PATHS_MAX)?;
        let path = [path, std::slice::from_ref(key)].concat();
        self.paths.push(Reached { path, ..Reached::default() });
        self.paths[parent].members.push(id);
        Some(id)
    }

    /// What is inside the arrays that the program has made. A part itself has no known items.
    fn items(&mut self, parts: &Parts) -> Parts {
        let (bare, in_arrays): (Parts, Parts) = parts.iter().partition(|(_, arrays)| *arrays == 0);
        self.need(&bare);
        in_arrays.into_iter().map(|(path, arrays)| (path, arrays - 1)).collect()
    }

    fn need(&mut self, parts: &Parts) {
        parts.iter().for_each(|&(path, _)| self.paths[path].is_whole = true);
    }

    fn consume(&mut self, term: &Term<'s>, input: &Parts) {
        let given = self.trace(term, input);
        self.need(&given);
    }

    /// Any filter can give its arguments only what came from its input or from one of them.
    fn opaque<'t>(&mut self, arguments: impl IntoIterator<Item = &'t Term<'s>>, input: &Parts)
    where
        's: 't,
    {
        self.need(input);
        arguments.into_iter().for_each(|argument| self.consume(argument, &Parts::new()));
    }

    /// For a term that may give names another meaning.
    fn give_up(&mut self, input: &Parts) {
        self.need(input);
        self.need(&self.variables.iter().flat_map(|(_, parts)| parts.clone()).collect());
    }
}

fn wrapped(parts: Parts) -> Parts {
    parts.into_iter().map(|(path, arrays)| (path, arrays + 1)).collect()
}
