//! Where in its input a value was found.
//!
//! An ordinary run carries `()` beside each value, which costs nothing. `path(f)` and the left side
//! of an assignment carry a [`Trail`].

use std::rc::Rc;

use crate::jq::value::{Error, Result, Value};

pub(super) trait Place: Clone {
    /// Fails unless `container` is what lies here. No key stands for `.[]`.
    fn check(&self, container: &Value, key: Option<&Value>) -> Result<()>;

    /// The place of one of the parts of what lies here.
    fn step(&self, key: impl FnOnce() -> Value, part: &Value) -> Self;

    /// For a value that was computed. Unlike a number, a text does not lie here by being equal.
    fn without_text(self) -> Self;
}

impl Place for () {
    fn check(&self, _: &Value, _: Option<&Value>) -> Result<()> {
        Ok(())
    }

    fn step(&self, _: impl FnOnce() -> Value, _: &Value) {}

    fn without_text(self) {}
}

#[derive(Clone)]
pub(super) struct Trail {
    keys: Vec<Value>,
    found: Option<Value>,
}

impl Trail {
    pub fn at_root(root: &Value) -> Self {
        Self { keys: Vec::new(), found: Some(root.clone()) }
    }

    /// The path of `value`, unless the program computed that and did not find it.
    pub fn into_path(self, value: &Value) -> Result<Vec<Value>> {
        match self.leads_to(value) {
            true => Ok(self.keys),
            false => Err(invalid(format!("with result {}", value.abridged()))),
        }
    }

    fn leads_to(&self, value: &Value) -> bool {
        match (&self.found, value) {
            (Some(Value::Array(found)), Value::Array(value)) => Rc::ptr_eq(found, value),
            (Some(Value::Object(found)), Value::Object(value)) => Rc::ptr_eq(found, value),
            (found, _) => found.as_ref().is_some_and(|found| found.total_order(value).is_eq()),
        }
    }
}

impl Place for Trail {
    fn check(&self, container: &Value, key: Option<&Value>) -> Result<()> {
        if self.leads_to(container) {
            return Ok(());
        }
        let attempt = key.map_or("iterate through".into(), |key| {
            format!("access element {} of", key.abridged())
        });
        Err(invalid(format!("near attempt to {attempt} {}", container.abridged())))
    }

    fn step(&self, key: impl FnOnce() -> Value, part: &Value) -> Self {
        Self { keys: self.keys.iter().cloned().chain([key()]).collect(), found: Some(part.clone()) }
    }

    fn without_text(self) -> Self {
        Self { found: self.found.filter(|found| found.as_text().is_none()), ..self }
    }
}

fn invalid(detail: String) -> Error {
    Error::new(format_args!("Invalid path expression {detail}"))
}
