//! From a syntax tree to [`Code`]: looks up every name, and spells the rarer syntax in simpler nodes.
//!
//! A builtin that is written in jq is expanded where it is called. `select(.a)` so costs no call,
//! and is known to give at most one value.

use std::mem;

use super::{Code, Constant, Fold, Function, Kind, Node, Slot};
use crate::jq::builtins::{self, Native};
use crate::jq::syntax::{self, Definition, Key, Mistake, Operator, Pattern, Piece, Step, Term};
use crate::jq::value::operators::{Math, negate};
use crate::jq::value::{Error, Value, number};

type Resolved<'s, T = Node> = Result<T, Mistake<'s>>;

/// `globals` get the first slots, in their order. There is at least one.
pub(in crate::jq) fn resolve<'s>(program: &Term<'s>, globals: &[&'s str]) -> Resolved<'s, Code> {
    let mut resolver = Resolver::default();
    globals.iter().for_each(|name| _ = resolver.bind(name, Meaning::Variable));
    let main = resolver.node(program)?;
    Ok(Code { main, functions: resolver.functions })
}

#[derive(Clone)]
enum Meaning {
    Variable(Slot),
    Label(Slot),
    Function(usize),
    /// An argument of the builtin that is being expanded, or a function's parameter.
    Argument(Node),
}

#[derive(Default)]
struct Resolver<'s> {
    /// Each with its number of arguments, the innermost last.
    names: Vec<(&'s str, usize, Meaning)>,
    innermost: Slot,
    slots_made: usize,
    functions: Vec<Function>,
    /// Only builtins can call those whose names start with `_`.
    is_in_builtin: bool,
}

impl<'s> Resolver<'s> {
    fn bind(&mut self, name: &'s str, meaning: fn(Slot) -> Meaning) -> Slot {
        self.innermost = self.slots_made;
        self.slots_made += 1;
        self.names.push((name, 0, meaning(self.innermost)));
        self.innermost
    }

    /// Forgets what `inside` binds.
    fn scoped<T>(&mut self, inside: impl FnOnce(&mut Self) -> T) -> T {
        let (names, innermost) = (self.names.len(), self.innermost);
        let made = inside(self);
        self.names.truncate(names);
        self.innermost = innermost;
        made
    }

    fn meanings(&self, name: &str, arity: usize) -> impl Iterator<Item = &Meaning> {
        self.names.iter().rev().filter(move |it| (it.0, it.1) == (name, arity)).map(|it| &it.2)
    }

    fn variable(&self, name: &'s str, is_label: bool) -> Resolved<'s> {
        let slot = self.meanings(name, 0).find_map(|meaning| match (meaning, is_label) {
            (Meaning::Variable(slot), false) | (Meaning::Label(slot), true) => Some(*slot),
            _ => None,
        });
        slot.map(|slot| Kind::Variable(slot).into()).ok_or_else(|| undefined(name, name))
    }

    fn node(&mut self, term: &Term<'s>) -> Resolved<'s> {
        Ok(Node::from(match term {
            Term::Identity => Kind::Identity,
            Term::Number(digits) => return Ok(constant(number::parse(digits).unwrap_or_default())),
            Term::Text(format, pieces) => return self.text(format.unwrap_or("@text"), pieces),
            Term::Variable(name) => return self.variable(name, false),
            Term::Call(name, arguments) => {
                let arguments =
                    arguments.iter().map(|it| self.node(it)).collect::<Result<_, _>>()?;
                return self.call(name, arguments);
            }
            Term::Array(items) => Kind::Array(self.node(items)?),
            Term::Object(fields) => {
                let field = |(key, value): &(_, Option<_>)| {
                    Ok((self.node(key)?, value.as_ref().map(|it| self.node(it)).transpose()?))
                };
                Kind::Object(fields.iter().map(field).collect::<Result<_, _>>()?)
            }
            Term::Step(head, step, is_optional) => self.step(head, step, *is_optional)?,
            Term::Negate(inner) => native(|_, [value, ..]| negate(value), [self.node(inner)?]),
            Term::Binary(left, operator, right) => {
                binary(self.node(left)?, *operator, self.node(right)?)
            }
            Term::Bind(source, pattern, body) => {
                let source = self.node(source)?;
                return self.matched(source, pattern, &mut |it| it.node(body));
            }
            Term::Fold(fold) => Kind::Fold(self.fold(fold)?),
            Term::If(parts) => Kind::If {
                condition: self.node(&parts[0])?,
                then: self.node(&parts[1])?,
                otherwise: self.node(&parts[2])?,
            },
            Term::Try(body, catch) => Kind::Try {
                body: self.node(body)?,
                catch: catch.as_ref().map_or(Ok(Kind::Empty.into()), |it| self.node(it))?,
            },
            Term::Label(name, body) => {
                self.scoped(|it| Ok(Kind::Label(it.bind(name, Meaning::Label), it.node(body)?)))?
            }
            Term::Break(name) => {
                native(|_, [label, ..]| Err(Error(label.clone())), [self.variable(name, true)?])
            }
            Term::Define(definition, rest) => {
                return self.scoped(|it| it.define(definition).and_then(|()| it.node(rest)));
            }
        }))
    }

    fn step(&mut self, head: &Term<'s>, step: &Step<'s>, is_optional: bool) -> Resolved<'s, Kind> {
        let head = self.node(head)?;
        let key = match step {
            Step::Each => return Ok(Kind::Each { head, is_optional }),
            Step::Index(key) => self.node(key)?,
            Step::Slice(from, until) => {
                let mut bound = |name: &str, bound: &Option<Box<_>>| {
                    let bound =
                        bound.as_ref().map_or(Ok(constant(Value::Null)), |it| self.node(it));
                    Ok((constant(name), Some(bound?)))
                };
                Kind::Object(vec![bound("start", from)?, bound("end", until)?]).into()
            }
        };
        Ok(Kind::Index { head, key, is_optional })
    }

    fn text(&mut self, format: &'s str, pieces: &[Piece<'s>]) -> Resolved<'s> {
        let mut sum = None;
        for piece in pieces {
            let more = match piece {
                Piece::Text(text) if text.is_empty() => continue,
                Piece::Text(text) => constant(&**text),
                Piece::Term(term) => {
                    Kind::Pipe(self.node(term)?, self.call(format, Vec::new())?).into()
                }
            };
            sum = Some(match sum {
                Some(sum) => Kind::Math(sum, Math::Add, more).into(),
                None => more,
            });
        }
        Ok(sum.unwrap_or_else(|| constant("")))
    }

    /// `SOURCE as PATTERN | BODY`, as one binding for each part of the pattern.
    fn matched(&mut self, source: Node, pattern: &Pattern<'s>, body: Body<'_, 's>) -> Resolved<'s> {
        self.scoped(|it| {
            let (name, parts) = match pattern {
                Pattern::Variable(name) => (*name, &[][..]),
                Pattern::Parts(parts) => ("", &parts[..]),
            };
            let slot = it.bind(name, Meaning::Variable);
            Ok(Kind::Bind { source, slot, body: it.parts_matched(slot, parts, body)? }.into())
        })
    }

    fn parts_matched(
        &mut self,
        whole: Slot,
        parts: &[(Key<'s>, Pattern<'s>)],
        body: Body<'_, 's>,
    ) -> Resolved<'s> {
        let [(key, pattern), rest @ ..] = parts else { return body(self) };
        let key = match key {
            Key::Index(at) => constant(*at),
            Key::Term(key) => self.node(key)?,
        };
        let part = Kind::Index { head: Kind::Identity.into(), key, is_optional: false };
        let part = Kind::Pipe(Kind::Variable(whole).into(), part.into()).into();
        self.matched(part, pattern, &mut |it| it.parts_matched(whole, rest, body))
    }

    fn fold(&mut self, fold: &syntax::Fold<'s>) -> Resolved<'s, Fold> {
        let (mut source, start) = (self.node(&fold.source)?, self.node(&fold.start)?);
        let (mut name, mut parts) = ("", Vec::new());
        if let Pattern::Variable(only) = fold.pattern {
            name = only;
        } else {
            // Each match of the pattern is one item: an array of the values of its variables.
            let outer_names = self.names.len();
            source = self.matched(source, &fold.pattern, &mut |it| {
                let mut values = Node::from(Kind::Empty);
                for &(name, ..) in it.names[outer_names..].iter().filter(|it| !it.0.is_empty()) {
                    parts.push((Key::Index(parts.len()), Pattern::Variable(name)));
                    values = Kind::Comma(values, it.variable(name, false)?).into();
                }
                Ok(Kind::Array(values).into())
            })?;
        }
        self.scoped(|it| {
            let slot = it.bind(name, Meaning::Variable);
            let mut step = |term| it.parts_matched(slot, &parts, &mut |it| it.node(term));
            let (update, extract) = (step(&fold.update)?, fold.extract.as_ref().map(step));
            Ok(Fold { source, slot, start, update, extract: extract.transpose()? })
        })
    }

    fn define(&mut self, definition: &Definition<'s>) -> Resolved<'s, ()> {
        let (function, scope) = (self.functions.len(), self.innermost);
        self.functions.push(Function { scope, parameters: Vec::new(), body: Kind::Empty.into() });
        let arity = definition.parameters.len();
        self.names.push((definition.name, arity, Meaning::Function(function)));
        self.functions[function] = self.scoped(|it| {
            let parameter = |slot| Meaning::Argument(Kind::Parameter(slot).into());
            let names = definition.parameters.iter().map(|name| name.trim_start_matches('$'));
            let parameters = names.map(|name| it.bind(name, parameter)).collect();
            let body = it.body(&definition.parameters, &definition.body)?;
            Ok(Function { scope, parameters, body })
        })?;
        Ok(())
    }

    /// A parameter `$name` is the parameter `name`, and a variable for each of its values.
    fn body(&mut self, parameters: &[&'s str], body: &Term<'s>) -> Resolved<'s> {
        match parameters {
            [] => self.node(body),
            [name, rest @ ..] if let Some(bare) = name.strip_prefix('$') => {
                let source = self.call(bare, Vec::new())?;
                self.matched(source, &Pattern::Variable(name), &mut |it| it.body(rest, body))
            }
            [_, rest @ ..] => self.body(rest, body),
        }
    }

    fn call(&mut self, name: &'s str, arguments: Vec<Node>) -> Resolved<'s> {
        let arity = arguments.len();
        let not_defined = || undefined(name, &format!("{name}/{arity}"));
        let meaning = self.meanings(name, arity).next().cloned();
        Ok(Node::from(match (meaning, name, &arguments[..]) {
            (Some(Meaning::Argument(argument)), ..) => return Ok(argument),
            (Some(Meaning::Function(function)), ..) => Kind::Call(function, arguments),
            _ if name.starts_with('_') && !self.is_in_builtin => return Err(not_defined()),
            (_, "empty", []) => Kind::Empty,
            (_, "null", []) => Kind::Constant(Constant::Null),
            (_, "true" | "false", []) => Kind::Constant(Constant::Bool(name == "true")),
            (_, "path", [paths]) => Kind::Path(paths.clone()),
            (_, "getpath", [path]) => Kind::GetPath(path.clone()),
            (_, "first", [values]) => Kind::Limit(None, values.clone()),
            (_, "_limit", [count, values]) => Kind::Limit(Some(count.clone()), values.clone()),
            _ if let Some(native) = builtins::native(name, arity) => {
                Kind::Native(native, arguments, builtins::passes_text_on(name))
            }
            _ => {
                let builtin = builtins::defined(if name == ".." { "recurse" } else { name }, arity);
                return self.expand(builtin.ok_or_else(not_defined)?, arguments);
            }
        }))
    }

    /// The builtin sees none of the caller's names.
    fn expand(&mut self, builtin: &Definition<'static>, arguments: Vec<Node>) -> Resolved<'s> {
        let names = builtin.parameters.iter().map(|name| name.trim_start_matches('$'));
        let names = names.zip(arguments).map(|(name, it)| (name, 0, Meaning::Argument(it)));
        let callers = mem::replace(&mut self.names, names.collect());
        let was_in_builtin = mem::replace(&mut self.is_in_builtin, true);
        let body = self.body(&builtin.parameters, &builtin.body);
        (self.names, self.is_in_builtin) = (callers, was_in_builtin);
        body
    }
}

/// Resolves what comes once a pattern's variables are bound.
type Body<'b, 's> = &'b mut dyn FnMut(&mut Resolver<'s>) -> Resolved<'s>;

fn binary(left: Node, operator: Operator, right: Node) -> Kind {
    match operator {
        Operator::Pipe => Kind::Pipe(left, right),
        Operator::Comma => Kind::Comma(left, right),
        Operator::Alternative => Kind::Alternative(left, right),
        Operator::Or => Kind::Logic(left, true, right),
        Operator::And => Kind::Logic(left, false, right),
        Operator::Compare(comparison) => Kind::Compare(left, comparison, right),
        Operator::Math(operator) => Kind::Math(left, operator, right),
        Operator::Update => Kind::Update { paths: left, change: right },
        Operator::Assign(how) => Kind::Assign { paths: left, how, operand: right },
    }
}

fn constant(scalar: impl Into<Value>) -> Node {
    Node::from(Kind::Constant(match scalar.into() {
        Value::Null => Constant::Null,
        Value::Bool(flag) => Constant::Bool(flag),
        Value::Int(number) => Constant::Int(number),
        Value::Float(number) => Constant::Float(number),
        Value::Digits(digits) => Constant::Digits(digits),
        Value::Text(text) => Constant::Text(text),
        Value::Array(_) | Value::Object(_) => unreachable!("they are built by nodes"),
    }))
}

fn native<const N: usize>(native: Native, arguments: [Node; N]) -> Kind {
    Kind::Native(native, arguments.into(), false)
}

fn undefined<'s>(name: &'s str, signature: &str) -> Mistake<'s> {
    let message = match builtins::is_withheld(name) {
        true => format!("{name} is not available, since a substream sees only its events"),
        false => format!("{signature} is not defined"),
    };
    Mistake { message, place: name }
}
