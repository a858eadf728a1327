//! Assignment as in jq, which creates what is missing along a path.

use std::cell::Cell;
use std::iter::once;

use jaq_core::box_iter::box_once;
use jaq_core::path::Opt;
use jaq_core::{Cv, ValT, ValX, ValXs};
use jaq_json::{Error, Map, Rc, Val};

use super::{Data, delete};

/// An array grows to at most this many items by one assignment.
const INDEX_MAX: isize = 1 << 24;

/// `_update(paths; change)`, which is `paths |= change`.
pub(super) fn update<'a>((mut context, value): Cv<'a, Data>) -> ValXs<'a, Val> {
    let ((change, change_context), (paths, paths_context)) = (context.pop_fun(), context.pop_fun());
    let paths = paths.paths((paths_context, (value.clone(), Default::default()))).map(|found| {
        let mut path = Vec::from_iter(found?.1.iter().cloned());
        path.reverse();
        Ok(path)
    });
    let change = |old| change.run((change_context.clone(), old)).next().transpose();
    box_once(paths.collect::<Result<_, _>>().and_then(|paths| update_all(value, paths, &change)))
}

/// Where `change` gives nothing, the path is deleted, once all others have had their turn.
fn update_all<'a>(
    mut value: Val,
    paths: Vec<Vec<Val>>,
    change: &dyn Fn(Val) -> ValX<'a, Option<Val>, Val>,
) -> ValX<'a, Val> {
    let mut emptied = Vec::new();
    for path in paths {
        let is_emptied = Cell::new(false);
        if path.iter().try_fold(value.clone(), Val::index)? == Val::Null {
            // Asked first, so that no parent is created for nothing.
            match change(Val::Null)? {
                Some(new) => value = replace(value, &path, &|_| Ok(new.clone()))?,
                None => is_emptied.set(true),
            }
        } else {
            // The old value is moved out, so that appending to it copies nothing.
            value = replace(value, &path, &|old| {
                let new = change(old)?;
                is_emptied.set(new.is_none());
                Ok(new.unwrap_or_default())
            })?;
        }
        emptied.extend(is_emptied.get().then_some(path));
    }
    emptied.sort();
    emptied.dedup();
    Ok(emptied.iter().try_rfold(value, |value, path| delete::without(value, path))?)
}

fn replace<'a>(value: Val, path: &[Val], new: &dyn Fn(Val) -> ValX<'a, Val>) -> ValX<'a, Val> {
    let Some((step, rest)) = path.split_first() else { return new(value) };
    let mut parent = match (value, step) {
        (Val::Null, Val::TStr(_)) => Val::obj(Map::default()),
        (Val::Null, _) => Val::Arr(Rc::default()),
        (value, _) => value,
    };
    if let (Val::Arr(items), Val::Num(index)) = (&mut parent, step)
        && let Some(index) = index.as_isize().filter(|&index| index >= items.len() as isize)
    {
        if index > INDEX_MAX {
            return Err(Error::str(format_args!("the index {index} is too large")).into());
        }
        Rc::make_mut(items).resize(index as usize + 1, Val::Null);
    }
    parent.map_index(step, Opt::Essential, |inner| once(replace(inner, rest, new)))
}
