//! Arithmetic and comparison, on every kind of value.

use std::cmp::Ordering;
use std::rc::Rc;

use super::{Error, Map, Result, Value, number};

/// jq's own limit. The memory limit comes first unless it was raised.
const REPEATED_BYTES_MAX: f64 = i32::MAX as f64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::jq) enum Math {
    Add,
    Sub,
    Mul,
    Div,
    Rem,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::jq) enum Cmp {
    Lt,
    Le,
    Gt,
    Ge,
    Eq,
    Ne,
}

impl Cmp {
    pub fn apply(self, left: &Value, right: &Value) -> bool {
        match self {
            Self::Eq => left == right,
            Self::Ne => left != right,
            _ => self.holds_for(left.compare(right)),
        }
    }

    #[inline]
    pub fn holds_for(self, order: Ordering) -> bool {
        match self {
            Self::Lt => order.is_lt(),
            Self::Le => order.is_le(),
            Self::Gt => order.is_gt(),
            Self::Ge => order.is_ge(),
            Self::Eq => order.is_eq(),
            Self::Ne => order.is_ne(),
        }
    }
}

impl Math {
    pub fn apply(self, left: Value, right: &Value) -> Result {
        if let Some(floats) = left.as_float().zip(right.as_float()) {
            return self.with_numbers(&left, right, floats).ok_or_else(|| {
                let complaint = format!("cannot be {} because the divisor is zero", self.verb());
                Error::about_both(&left, right, &complaint)
            });
        }
        Ok(match (self, left, right) {
            (Self::Add, left, Value::Null) => left,
            (Self::Add, Value::Null, right) => right.clone(),
            (Self::Add, Value::Text(mut text), Value::Text(more)) => {
                text.push_str(more);
                Value::Text(text)
            }
            (Self::Add, Value::Array(mut items), Value::Array(more)) => {
                Rc::make_mut(&mut items).extend_from_slice(more);
                Value::Array(items)
            }
            (Self::Add, Value::Object(mut fields), Value::Object(more)) => {
                let more = more.iter().map(|(key, value)| (key.clone(), value.clone()));
                Rc::make_mut(&mut fields).extend(more);
                Value::Object(fields)
            }
            (Self::Sub, Value::Array(items), Value::Array(unwanted)) => {
                items.iter().filter(|item| !unwanted.contains(item)).cloned().collect()
            }
            (Self::Mul, Value::Object(mut fields), Value::Object(more)) => {
                merge(Rc::make_mut(&mut fields), more);
                Value::Object(fields)
            }
            (Self::Mul, Value::Text(text), times) if let Some(times) = times.as_float() => {
                repeat(&text, times)?
            }
            (Self::Mul, times, Value::Text(text)) if let Some(times) = times.as_float() => {
                repeat(text, times)?
            }
            (Self::Div, Value::Text(text), Value::Text(separator)) => split(&text, separator),
            (_, left, _) => {
                return Err(Error::about_both(&left, right, &format!("cannot be {}", self.verb())));
            }
        })
    }

    /// None if the divisor is zero.
    pub fn with_numbers(self, left: &Value, right: &Value, (a, b): (f64, f64)) -> Option<Value> {
        let integers = left.as_exact().zip(right.as_exact());
        let exact = |compute: fn(i128, i128) -> Option<i128>| {
            number::exact(integers.and_then(|(left, right)| compute(left, right))?)
        };
        Some(match self {
            Self::Add => exact(i128::checked_add).unwrap_or(Value::Float(a + b)),
            Self::Sub => exact(i128::checked_sub).unwrap_or(Value::Float(a - b)),
            // A zero can have a sign, which no integer can.
            Self::Mul if a * b == 0.0 => number::narrowed(a * b),
            Self::Mul => exact(i128::checked_mul).unwrap_or(Value::Float(a * b)),
            Self::Div if b == 0.0 => return None,
            Self::Div if a.abs() < number::EXACT_FLOATS_END => number::narrowed(a / b),
            Self::Div => exact(|left, right| (left % right == 0).then(|| left / right))
                .unwrap_or_else(|| number::narrowed(a / b)),
            Self::Rem if a.is_nan() || b.is_nan() => Value::Float(f64::NAN),
            Self::Rem => {
                let whole = |value: &Value, float| value.as_exact().unwrap_or(float as i64 as i128);
                number::exact(whole(left, a).checked_rem(whole(right, b))?)?
            }
        })
    }

    fn verb(self) -> &'static str {
        match self {
            Self::Add => "added",
            Self::Sub => "subtracted",
            Self::Mul => "multiplied",
            Self::Div => "divided",
            Self::Rem => "divided (remainder)",
        }
    }
}

pub(in crate::jq) fn negate(value: &Value) -> Result {
    let float = value.as_float().ok_or_else(|| Error::about(value, "cannot be negated"))?;
    let exact = value.as_exact().filter(|&whole| whole != 0).and_then(|it| number::exact(-it));
    Ok(exact.unwrap_or_else(|| match value {
        Value::Digits(digits) => match digits.strip_prefix('-') {
            Some(positive) => Value::Digits(positive.into()),
            None => Value::Digits(format!("-{digits}").into()),
        },
        _ => Value::Float(-float),
    }))
}

fn merge(fields: &mut Map, more: &Map) {
    for (key, value) in more {
        match (fields.get_mut(key), value) {
            (Some(Value::Object(inner)), Value::Object(more)) => merge(Rc::make_mut(inner), more),
            _ => _ = fields.insert(key.clone(), value.clone()),
        }
    }
}

fn repeat(text: &str, times: f64) -> Result {
    match times {
        _ if times < 0.0 || times.is_nan() => Ok(Value::Null),
        _ if text.len() as f64 * times.trunc() >= REPEATED_BYTES_MAX => {
            Err(Error::new("Repeat string result too long"))
        }
        _ => Ok(text.repeat(times as usize).into()),
    }
}

pub(in crate::jq) fn split(text: &str, separator: &str) -> Value {
    match (text, separator) {
        ("", _) => Vec::new().into(),
        (_, "") => text.chars().map(|letter| Value::Text(letter.into())).collect(),
        _ => text.split(separator).map(Value::from).collect(),
    }
}
