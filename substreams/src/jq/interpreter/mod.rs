//! Runs any jq program, by walking a tree of [`Node`]s.
//!
//! A node hands each of its values to a callback, so jq's backtracking is the call stack. One body
//! of code gives both values and paths: see [`place`].

mod assign;
mod bindings;
mod eval;
mod place;
mod resolve;

use std::sync::Arc;

pub(super) use eval::{Machine, Stop};
pub(super) use resolve::resolve;

use super::builtins::Native;
use super::syntax::Assignment;
use super::value::operators::{Cmp, Math};
use super::value::{Text, Value};

/// Names one place in the program that binds a variable, a label or a function's parameter.
type Slot = usize;

/// A program whose names are resolved.
pub(super) struct Code {
    main: Node,
    functions: Vec<Function>,
}

struct Function {
    /// The innermost binding where it is defined.
    scope: Slot,
    parameters: Vec<Slot>,
    body: Node,
}

/// It is shared wherever a builtin uses its argument twice.
#[derive(Clone)]
struct Node {
    kind: Arc<Kind>,
    /// It gives at most one value. What follows it can then own its input and change that in
    /// place, and needs no stack.
    is_single: bool,
}

enum Kind {
    Identity,
    Empty,
    Constant(Constant),
    Variable(Slot),
    // These two give nothing in place of an error if the flag is set.
    Index { head: Node, key: Node, is_optional: bool },
    Each { head: Node, is_optional: bool },
    Array(Node),
    // A key with no value takes the input's.
    Object(Vec<(Node, Option<Node>)>),
    Pipe(Node, Node),
    Comma(Node, Node),
    Alternative(Node, Node),
    If { condition: Node, then: Node, otherwise: Node },
    // `or` if the flag is set, and else `and`.
    Logic(Node, bool, Node),
    Math(Node, Math, Node),
    Compare(Node, Cmp, Node),
    Update { paths: Node, change: Node },
    Assign { paths: Node, how: Assignment, operand: Node },
    Bind { source: Node, slot: Slot, body: Node },
    Fold(Fold),
    Try { body: Node, catch: Node },
    Label(Slot, Node),
    Call(usize, Vec<Node>),
    Parameter(Slot),
    // If the flag is set, a text that comes back unchanged keeps its place.
    Native(Native, Vec<Node>, bool),
    Path(Node),
    GetPath(Node),
    // The first value, or as many as a positive count says.
    Limit(Option<Node>, Node),
}

/// Unlike a [`Value`], it can go with its program from one thread to another.
enum Constant {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Digits(Text),
    Text(Text),
}

impl Constant {
    #[inline]
    fn value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(flag) => Value::Bool(*flag),
            Self::Int(number) => Value::Int(*number),
            Self::Float(number) => Value::Float(*number),
            Self::Digits(digits) => Value::Digits(digits.clone()),
            Self::Text(text) => Value::Text(text.clone()),
        }
    }
}

/// `reduce`, or `foreach` if it has an `extract`.
struct Fold {
    source: Node,
    slot: Slot,
    start: Node,
    update: Node,
    extract: Option<Node>,
}

impl From<Kind> for Node {
    fn from(kind: Kind) -> Self {
        let all = |nodes: &[&Self]| nodes.iter().all(|node| node.is_single);
        let is_single = match &kind {
            Kind::Identity | Kind::Empty | Kind::Constant(_) | Kind::Variable(_) => true,
            Kind::Array(_) | Kind::Update { .. } | Kind::Limit(None, _) => true,
            Kind::Each { .. } | Kind::Comma(..) | Kind::Limit(..) => false,
            Kind::Call(..) | Kind::Parameter(_) => false,
            Kind::Assign { operand: only, .. }
            | Kind::Label(_, only)
            | Kind::Path(only)
            | Kind::GetPath(only) => only.is_single,
            Kind::Index { head: left, key: right, .. }
            | Kind::Pipe(left, right)
            | Kind::Alternative(left, right)
            | Kind::Logic(left, _, right)
            | Kind::Math(left, _, right)
            | Kind::Compare(left, _, right)
            | Kind::Bind { source: left, body: right, .. }
            | Kind::Try { body: left, catch: right } => all(&[left, right]),
            Kind::If { condition, then, otherwise } => all(&[condition, then, otherwise]),
            Kind::Object(fields) => {
                fields.iter().all(|(key, value)| all(&[key, value.as_ref().unwrap_or(key)]))
            }
            Kind::Fold(fold) => fold.start.is_single && fold.extract.is_none(),
            Kind::Native(_, arguments, _) => arguments.iter().all(|node| node.is_single),
        };
        Self { kind: Arc::new(kind), is_single }
    }
}
