//! Runs a node on a value.
//!
//! Where two operands both give several values, which of them varies faster is jq's choice, and
//! differs from one construct to the next.

use std::borrow::Cow;
use std::cell::Cell;
use std::mem;

use super::bindings::{Bindings, Bound};
use super::place::{Place, Trail};
use super::{Code, Fold, Kind, Node};
use crate::jq::builtins::{ARGUMENTS_MAX, Native};
use crate::jq::value::operators::Math;
use crate::jq::value::{Error, Map, Value, paths};

/// Why a run ends early.
#[derive(Debug)]
pub(in crate::jq) enum Stop {
    Raised(Error),
    /// A callback wants no more values. Whoever made that callback knows why.
    Cancelled,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Raised(error)
    }
}

pub(super) type Flow<T = ()> = Result<T, Stop>;
type Emit<'e, P> = &'e mut dyn FnMut(Value, P) -> Flow;

pub(in crate::jq) struct Machine<'c> {
    code: &'c Code,
    globals: Bindings<'c>,
    labels_made: Cell<usize>,
}

impl<'c> Machine<'c> {
    /// `globals` are the values of the names that the code was resolved with.
    pub fn new(code: &'c Code, globals: impl IntoIterator<Item = Value>) -> Self {
        let bind = |outer: Bindings<'c>, (slot, value)| outer.with_value(slot, value);
        let globals = globals.into_iter().enumerate().fold(Bindings::default(), bind);
        Self { code, globals, labels_made: Cell::new(0) }
    }

    pub fn run(&self, input: Value, mut emit: impl FnMut(Value) -> Flow) -> Flow {
        self.labels_made.set(0);
        self.each(&self.code.main, input, (), &self.globals, &mut |value, ()| emit(value))
    }

    /// What stands last in a node is run by this loop, so that a tail call takes no stack.
    fn each<P: Place>(
        &self,
        mut node: &'c Node,
        mut input: Value,
        mut place: P,
        scope: &Bindings<'c>,
        emit: Emit<'_, P>,
    ) -> Flow {
        let mut scope = Cow::Borrowed(scope);
        loop {
            node = match &*node.kind {
                Kind::Identity => return emit(input, place),
                Kind::Empty => return Ok(()),
                Kind::Pipe(left, right) if left.is_single => {
                    let Some(found) = self.only(left, input, place, &scope)? else { return Ok(()) };
                    (input, place) = found;
                    right
                }
                Kind::Pipe(left, right) => {
                    return self.each(left, input, place, &scope, &mut |value, place| {
                        self.each(right, value, place, &scope, emit)
                    });
                }
                Kind::Comma(left, right) => {
                    self.each(left, input.clone(), place.clone(), &scope, emit)?;
                    right
                }
                Kind::If { condition, then, otherwise } if condition.is_single => {
                    let Some(value) = self.value(condition, &input, &scope)? else { return Ok(()) };
                    if value.is_true() { then } else { otherwise }
                }
                Kind::Bind { source, slot, body } if source.is_single => {
                    let Some(value) = self.value(source, &input, &scope)? else { return Ok(()) };
                    scope = Cow::Owned(scope.with_value(*slot, value));
                    body
                }
                Kind::Call(function, arguments) => {
                    scope = Cow::Owned(self.scope_of_call(*function, arguments, &scope));
                    &self.code.functions[*function].body
                }
                Kind::Parameter(slot) => match scope.get(*slot).clone() {
                    Bound::Closure(argument, its_scope) => {
                        scope = Cow::Owned(its_scope);
                        argument
                    }
                    Bound::Value(_) => unreachable!("a parameter's slot holds a closure"),
                },
                _ => return self.compute(node, input, place, &scope, emit),
            };
        }
    }

    /// The nodes that end in no tail call. Keeping them apart keeps the frame of `each` small.
    #[inline(never)]
    fn compute<P: Place>(
        &self,
        node: &'c Node,
        input: Value,
        place: P,
        scope: &Bindings<'c>,
        emit: Emit<'_, P>,
    ) -> Flow {
        match &*node.kind {
            Kind::Constant(constant) => emit(constant.value(), place.without_text()),
            Kind::Variable(slot) => emit(scope.value(*slot).clone(), place),
            Kind::Index { head, key, is_optional } => {
                self.operand(key, input, scope, |key, input| {
                    self.each(head, input, place.clone(), scope, &mut |container, place| {
                        place.check(&container, Some(&key))?;
                        match paths::get(&container, &key) {
                            Ok(part) => emit(part.clone(), place.step(|| key.clone(), &part)),
                            Err(_) if *is_optional => Ok(()),
                            Err(error) => Err(error.into()),
                        }
                    })
                })
            }
            Kind::Each { head, is_optional } => {
                self.each(head, input, place, scope, &mut |container, place| {
                    iterate(&container, &place, *is_optional, emit)
                })
            }
            Kind::Array(items) => {
                let mut array = Vec::new();
                self.values(items, input, scope, |item| {
                    array.push(item);
                    Ok(())
                })?;
                emit(array.into(), place)
            }
            Kind::Object(fields) => {
                let made = Map::with_capacity_and_hasher(fields.len(), Default::default());
                self.object(fields, made, &input, scope, &mut |made, ()| emit(made, place.clone()))
            }
            Kind::Alternative(left, right) => {
                let mut has_given = false;
                self.each(left, input.clone(), place.clone(), scope, &mut |value, place| {
                    has_given |= value.is_true();
                    if value.is_true() { emit(value, place) } else { Ok(()) }
                })?;
                if has_given { Ok(()) } else { self.each(right, input, place, scope, emit) }
            }
            Kind::Logic(left, decisive, right) => {
                self.each(left, input.clone(), place, scope, &mut |value, place| {
                    let mut emit_truth = |value: Value, place| emit(value.is_true().into(), place);
                    match value.is_true() == *decisive {
                        true => emit_truth(value, place),
                        false => self.each(right, input.clone(), place, scope, &mut emit_truth),
                    }
                })
            }
            Kind::If { condition, then, otherwise } => {
                self.operand(condition, input, scope, |value, input| {
                    let branch = if value.is_true() { then } else { otherwise };
                    self.each(branch, input, place.clone(), scope, emit)
                })
            }
            Kind::Bind { source, slot, body } => {
                self.operand(source, input, scope, |value, input| {
                    self.each(body, input, place.clone(), &scope.with_value(*slot, value), emit)
                })
            }
            Kind::Math(left, operator, right) => {
                self.operand(right, input, scope, |right, input| {
                    self.values(left, input, scope, |left| {
                        emit(operator.apply(left, &right)?, place.clone())
                    })
                })
            }
            Kind::Compare(left, operator, right) => {
                self.operand(right, input, scope, |right, input| {
                    self.values(left, input, scope, |left| {
                        emit(operator.apply(&left, &right).into(), place.clone())
                    })
                })
            }
            Kind::Update { paths, change } => {
                emit(self.update(paths, change, input, scope)?, place)
            }
            Kind::Assign { paths, how, operand } => {
                self.operand(operand, input, scope, |operand, input| {
                    emit(self.assign(paths, *how, &operand, input, scope)?, place.clone())
                })
            }
            Kind::Fold(fold) => self.fold(fold, input, place, scope, emit),
            Kind::Try { body, catch } => self.attempt(body, catch, input, place, scope, emit),
            Kind::Label(slot, body) => {
                // As in jq, `break` raises this, so a `try` on its way catches it.
                let made = self.labels_made.replace(self.labels_made.get() + 1);
                let label = Value::object([("__jq", made.into())]);
                match self.each(body, input, place, &scope.with_value(*slot, label.clone()), emit) {
                    Err(Stop::Raised(Error(raised))) if raised == label => Ok(()),
                    ended => ended,
                }
            }
            Kind::Native(native, arguments, passes_text_on) => {
                let place = if *passes_text_on { place } else { place.without_text() };
                let call = (*native, &arguments[..]);
                self.native(call, Default::default(), input, scope, &mut |value, ()| {
                    emit(value, place.clone())
                })
            }
            Kind::Path(paths) => {
                self.paths(paths, input, scope, |path| emit(path.into(), place.clone()))
            }
            Kind::GetPath(path) => self.operand(path, input, scope, |path, mut found| {
                let mut place = place.clone();
                let is_here = place.check(&found, None).is_ok();
                for key in paths::keys_of(&path)? {
                    found = paths::get(&found, key)?;
                    if is_here {
                        place = place.step(|| key.clone(), &found);
                    }
                }
                emit(found, place)
            }),
            Kind::Limit(count, body) => self.limit(count.as_ref(), body, input, place, scope, emit),
            _ => unreachable!("`each` runs the others"),
        }
    }

    /// For a node that gives at most one value.
    fn only<P: Place>(
        &self,
        node: &'c Node,
        input: Value,
        place: P,
        scope: &Bindings<'c>,
    ) -> Flow<Option<(Value, P)>> {
        let mut only = None;
        self.each(node, input, place, scope, &mut |value, place| {
            only = Some((value, place));
            Ok(())
        })?;
        Ok(only)
    }

    /// The same, for a node whose place does not count. The commonest kinds take no callback.
    #[inline]
    fn value(&self, node: &'c Node, input: &Value, scope: &Bindings<'c>) -> Flow<Option<Value>> {
        Ok(Some(match &*node.kind {
            Kind::Constant(constant) => constant.value(),
            Kind::Variable(slot) => scope.value(*slot).clone(),
            Kind::Index { head, key, is_optional: false }
                if let (Kind::Identity, Kind::Constant(key)) = (&*head.kind, &*key.kind) =>
            {
                paths::get(input, &key.value())?
            }
            _ => return Ok(self.only(node, input.clone(), (), scope)?.map(|(value, ())| value)),
        }))
    }

    pub(super) fn values(
        &self,
        node: &'c Node,
        input: Value,
        scope: &Bindings<'c>,
        mut take: impl FnMut(Value) -> Flow,
    ) -> Flow {
        self.each(node, input, (), scope, &mut |value, ()| take(value))
    }

    pub(super) fn paths(
        &self,
        node: &'c Node,
        input: Value,
        scope: &Bindings<'c>,
        mut take: impl FnMut(Vec<Value>) -> Flow,
    ) -> Flow {
        let root = Trail::at_root(&input);
        self.each(node, input, root, scope, &mut |value, trail| take(trail.into_path(&value)?))
    }

    /// Gives `take` each value of an operand, and the input again. If there is only one value,
    /// no other copy of the input is left by then.
    #[inline]
    fn operand(
        &self,
        node: &'c Node,
        input: Value,
        scope: &Bindings<'c>,
        mut take: impl FnMut(Value, Value) -> Flow,
    ) -> Flow {
        match node.is_single {
            true => self.value(node, &input, scope)?.map_or(Ok(()), |value| take(value, input)),
            false => self.values(node, input.clone(), scope, |value| take(value, input.clone())),
        }
    }

    fn scope_of_call(
        &self,
        function: usize,
        arguments: &'c [Node],
        caller: &Bindings<'c>,
    ) -> Bindings<'c> {
        let function = &self.code.functions[function];
        let bind = |scope: Bindings<'c>, (&slot, argument): (_, &'c Node)| match *argument.kind {
            // Handing a parameter on must not wrap it once more at each level of a recursion.
            Kind::Parameter(outer) => scope.with(slot, caller.get(outer).clone()),
            _ => scope.with(slot, Bound::Closure(argument, caller.clone())),
        };
        function.parameters.iter().zip(arguments).fold(caller.up_to(function.scope), bind)
    }

    /// The last argument varies slowest.
    fn native(
        &self,
        (native, arguments): (Native, &'c [Node]),
        mut known: [Value; ARGUMENTS_MAX],
        input: Value,
        scope: &Bindings<'c>,
        emit: Emit<'_, ()>,
    ) -> Flow {
        let Some((last, others)) = arguments.split_last() else {
            return emit(native(input, &known)?, ());
        };
        self.operand(last, input, scope, |value, input| {
            known[others.len()] = value;
            self.native((native, others), known.clone(), input, scope, emit)
        })
    }

    /// The first field varies slowest.
    fn object(
        &self,
        mut fields: &'c [(Node, Option<Node>)],
        mut made: Map,
        input: &Value,
        scope: &Bindings<'c>,
        emit: Emit<'_, ()>,
    ) -> Flow {
        let insert = |made: &mut Map, key: &Value, value| match key {
            Value::Text(key) => Ok(_ = made.insert(key.clone(), value)),
            _ => Err(Error::new(format_args!("Cannot use {} as object key", key.described()))),
        };
        while let Some((key, value)) = fields.split_off_first() {
            if !key.is_single || value.as_ref().is_some_and(|value| !value.is_single) {
                return self.values(key, input.clone(), scope, |key| {
                    let mut go_on = |value| {
                        let mut made = made.clone();
                        insert(&mut made, &key, value)?;
                        self.object(fields, made, input, scope, emit)
                    };
                    match value {
                        Some(value) => self.values(value, input.clone(), scope, go_on),
                        None => go_on(paths::get(input, &key)?),
                    }
                });
            }
            let Some(key) = self.value(key, input, scope)? else { return Ok(()) };
            let value = match value {
                Some(value) => self.value(value, input, scope)?,
                None => Some(paths::get(input, &key)?),
            };
            let Some(value) = value else { return Ok(()) };
            insert(&mut made, &key, value)?;
        }
        emit(made.into(), ())
    }

    /// The state becomes the update's last value, or null if that gives none.
    fn fold<P: Place>(
        &self,
        fold: &'c Fold,
        mut input: Value,
        place: P,
        scope: &Bindings<'c>,
        emit: Emit<'_, P>,
    ) -> Flow {
        self.each(&fold.start, input.clone(), place, scope, &mut |mut state, place| {
            // Every jq runs the source of a `reduce` on null from the second starting value on.
            let input = if fold.extract.is_some() { input.clone() } else { mem::take(&mut input) };
            self.each(&fold.source, input, place.clone(), scope, &mut |item, place| {
                let scope = scope.with_value(fold.slot, item);
                self.each(&fold.update, mem::take(&mut state), place, &scope, &mut |next, place| {
                    state = next;
                    let Some(extract) = &fold.extract else { return Ok(()) };
                    self.each(extract, state.clone(), place, &scope, emit)
                })
            })?;
            if fold.extract.is_some() { Ok(()) } else { emit(state, place) }
        })
    }

    fn attempt<P: Place>(
        &self,
        body: &'c Node,
        catch: &'c Node,
        input: Value,
        place: P,
        scope: &Bindings<'c>,
        emit: Emit<'_, P>,
    ) -> Flow {
        // An error of what comes after the `try` passes through it on its way out.
        let mut is_from_outside = false;
        let ended = self.each(body, input, place.clone(), scope, &mut |value, place| {
            emit(value, place).inspect_err(|_| is_from_outside = true)
        });
        match ended {
            Err(Stop::Raised(Error(raised))) if !is_from_outside => {
                self.each(catch, raised, place, scope, emit)
            }
            ended => ended,
        }
    }

    pub(super) fn limit<P: Place>(
        &self,
        count: Option<&'c Node>,
        body: &'c Node,
        input: Value,
        place: P,
        scope: &Bindings<'c>,
        emit: Emit<'_, P>,
    ) -> Flow {
        let count = count.map(|count| self.value(count, &input, scope)).transpose()?;
        let (mut wanted, mut is_done) = (count.flatten().unwrap_or(Value::Int(1)), false);
        let ended = self.each(body, input, place, scope, &mut |value, place| {
            wanted = Math::Sub.apply(mem::take(&mut wanted), &Value::Int(1))?;
            emit(value, place)?;
            is_done = wanted.compare(&Value::Int(0)).is_le();
            if is_done { Err(Stop::Cancelled) } else { Ok(()) }
        });
        if is_done { Ok(()) } else { ended }
    }
}

fn iterate<P: Place>(container: &Value, place: &P, is_optional: bool, emit: Emit<'_, P>) -> Flow {
    place.check(container, None)?;
    match container {
        Value::Array(items) => (items.iter().enumerate())
            .try_for_each(|(at, item)| emit(item.clone(), place.step(|| at.into(), item))),
        Value::Object(fields) => fields.iter().try_for_each(|(key, item)| {
            emit(item.clone(), place.step(|| Value::Text(key.clone()), item))
        }),
        _ if is_optional => Ok(()),
        _ => Ok(container.items().map(drop)?),
    }
}
