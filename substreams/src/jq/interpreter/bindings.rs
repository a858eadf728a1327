//! What the variables, labels and parameters in scope stand for during a run.

use std::rc::Rc;

use super::{Node, Slot};
use crate::jq::value::Value;

/// A list, innermost first, that closures share.
#[derive(Clone, Default)]
pub(super) struct Bindings<'c>(Option<Rc<Binding<'c>>>);

struct Binding<'c> {
    slot: Slot,
    bound: Bound<'c>,
    outer: Bindings<'c>,
}

#[derive(Clone)]
pub(super) enum Bound<'c> {
    Value(Value),
    /// A function's argument, with what was in scope at the call.
    Closure(&'c Node, Bindings<'c>),
}

impl<'c> Bindings<'c> {
    pub fn with(&self, slot: Slot, bound: Bound<'c>) -> Self {
        Self(Some(Rc::new(Binding { slot, bound, outer: self.clone() })))
    }

    pub fn with_value(&self, slot: Slot, value: Value) -> Self {
        self.with(slot, Bound::Value(value))
    }

    fn find(&self, slot: Slot) -> &Rc<Binding<'c>> {
        let mut bindings = std::iter::successors(self.0.as_ref(), |it| it.outer.0.as_ref());
        bindings.find(|it| it.slot == slot).expect("a name resolves only where it is bound")
    }

    /// Without what was bound inside `slot`.
    pub fn up_to(&self, slot: Slot) -> Self {
        Self(Some(self.find(slot).clone()))
    }

    pub fn get(&self, slot: Slot) -> &Bound<'c> {
        &self.find(slot).bound
    }

    pub fn value(&self, slot: Slot) -> &Value {
        match self.get(slot) {
            Bound::Value(value) => value,
            Bound::Closure(..) => unreachable!("a variable's slot holds a value"),
        }
    }
}
