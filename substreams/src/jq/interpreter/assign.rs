//! `|=`, `=`, `+=` and their like.
//!
//! All paths are found in the input as it was, before any part of it is replaced.

use super::Node;
use super::bindings::Bindings;
use super::eval::{Flow, Machine};
use crate::jq::syntax::Assignment;
use crate::jq::value::{Value, paths};

impl<'c> Machine<'c> {
    /// A part becomes the first value of `change`, and is deleted if there is none.
    pub(super) fn update(
        &self,
        paths: &'c Node,
        change: &'c Node,
        mut input: Value,
        scope: &Bindings<'c>,
    ) -> Flow<Value> {
        let (found, ended) = self.all_paths(paths, &input, scope);
        let mut deleted = Vec::new();
        for path in found {
            let mut first = None;
            let mut keep = |value, ()| {
                first = Some(value);
                Ok(())
            };
            self.limit(None, change, paths::get_at(&input, &path)?, (), scope, &mut keep)?;
            match first {
                Some(value) => input = paths::change_at(input, &path, |_| Ok(value))?,
                None => deleted.push(path.into()),
            }
        }
        ended?;
        Ok(paths::delete_all(input, &deleted)?)
    }

    pub(super) fn assign(
        &self,
        paths: &'c Node,
        how: Assignment,
        operand: &Value,
        mut input: Value,
        scope: &Bindings<'c>,
    ) -> Flow<Value> {
        let (found, ended) = self.all_paths(paths, &input, scope);
        for path in found {
            input = paths::change_at(input, &path, |part| match how {
                Assignment::Math(operator) => operator.apply(part, operand),
                Assignment::Alternative if part.is_true() => Ok(part),
                Assignment::Alternative | Assignment::Plain => Ok(operand.clone()),
            })?;
        }
        ended.map(|()| input)
    }

    /// An error counts only once the paths before it are dealt with, since they may raise one too.
    fn all_paths(
        &self,
        paths: &'c Node,
        input: &Value,
        scope: &Bindings<'c>,
    ) -> (Vec<Vec<Value>>, Flow) {
        let mut found = Vec::new();
        let ended = self.paths(paths, input.clone(), scope, |path| {
            found.push(path);
            Ok(())
        });
        (found, ended)
    }
}
