//! Deletion that keeps the order of the other fields, which jaq's own does not.

use jaq_json::{Error, Rc, Val, ValR};

/// The value less what lies at one path.
pub(super) fn without(value: Val, path: &[Val]) -> ValR {
    let Some((step, rest)) = path.split_first() else { return Ok(Val::Null) };
    match (value, step) {
        (Val::Null, _) => Ok(Val::Null),
        (Val::Obj(mut fields), Val::TStr(_)) => {
            if rest.is_empty() {
                Rc::make_mut(&mut fields).shift_remove(step);
            } else if let Some(inner) = Rc::make_mut(&mut fields).get_mut(step) {
                *inner = without(std::mem::take(inner), rest)?;
            }
            Ok(Val::Obj(fields))
        }
        (Val::Arr(mut items), Val::Num(index)) => {
            if let Some(index) =
                position(index.as_isize(), items.len()).filter(|&at| at < items.len())
            {
                let items = Rc::make_mut(&mut items);
                match rest.is_empty() {
                    true => drop(items.remove(index)),
                    false => items[index] = without(std::mem::take(&mut items[index]), rest)?,
                }
            }
            Ok(Val::Arr(items))
        }
        (Val::Arr(mut items), Val::Obj(slice)) if rest.is_empty() => {
            let length = items.len();
            let bound = |name: &str, default| match slice.get(&Val::from(name.to_owned())) {
                Some(Val::Num(index)) => {
                    position(index.as_isize(), length).unwrap_or(0).min(length)
                }
                _ => default,
            };
            let start = bound("start", 0);
            Rc::make_mut(&mut items).drain(start..bound("end", length).max(start));
            Ok(Val::Arr(items))
        }
        (value, _) => Err(Error::index(value, step.clone())),
    }
}

/// A negative index counts from the end.
fn position(index: Option<isize>, length: usize) -> Option<usize> {
    let index = index?;
    usize::try_from(index).ok().or_else(|| length.checked_add_signed(index))
}
