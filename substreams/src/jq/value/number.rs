//! Numbers. They are floats, as in jq, except that an integer of up to 64 bits stays exact.

use std::cmp::Ordering;

use ecow::eco_format;
use epochring_blob::json_form;

use super::Value;

/// Below this, every whole float is the only integer that it could stand for.
pub(in crate::jq) const EXACT_FLOATS_END: f64 = 9e15;

impl Value {
    pub(in crate::jq) fn as_float(&self) -> Option<f64> {
        match self {
            Self::Int(number) => Some(*number as f64),
            Self::Float(number) => Some(*number),
            Self::Digits(digits) => digits.parse().ok(),
            _ => None,
        }
    }

    /// If it is an integer of up to 64 bits, signed or not.
    pub(in crate::jq) fn as_exact(&self) -> Option<i128> {
        match self {
            Self::Int(number) => Some((*number).into()),
            Self::Digits(digits) => digits.parse::<u64>().ok().map(i128::from),
            _ => None,
        }
    }
}

/// None past 64 bits.
pub(in crate::jq) fn exact(number: i128) -> Option<Value> {
    match i64::try_from(number) {
        Ok(number) => Some(Value::Int(number)),
        Err(_) => u64::try_from(number).ok().map(unsigned),
    }
}

pub(in crate::jq) fn unsigned(number: u64) -> Value {
    i64::try_from(number).map_or_else(|_| Value::Digits(eco_format!("{number}")), Value::Int)
}

/// The integer that a float stands for, if there is just one. No integer stands for -0.
#[inline]
pub(in crate::jq) fn as_whole(number: f64) -> Option<i64> {
    let whole = number as i64;
    ((whole as f64).to_bits() == number.to_bits() && number.abs() < EXACT_FLOATS_END)
        .then_some(whole)
}

/// An integer where the float is one, so that what is computed from it stays exact.
pub(in crate::jq) fn narrowed(number: f64) -> Value {
    as_whole(number).map_or(Value::Float(number), Value::Int)
}

/// Takes what jq takes, which is more than JSON: `+1`, `.5`, `1.`, `01`, `nan` and `infinity`.
pub(in crate::jq) fn parse(text: &str) -> Option<Value> {
    if let Ok(number) = text.parse::<i64>() {
        let is_minus_zero = number == 0 && text.starts_with('-');
        return Some(if is_minus_zero { Value::Float(-0.0) } else { Value::Int(number) });
    }
    let number: f64 = text.parse().ok()?;
    let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
    let would_be_lost = !text.contains(['.', 'e', 'E'])
        || number.is_infinite()
        || (number == 0.0 && mantissa.contains(|digit| ('1'..='9').contains(&digit)));
    let is_json = || json_form::number_length(text.as_bytes()) == Some(text.len());
    Some(if would_be_lost && is_json() { Value::Digits(text.into()) } else { Value::Float(number) })
}

/// None unless both are numbers.
pub(super) fn compare(left: &Value, right: &Value, of_nans: Ordering) -> Option<Ordering> {
    let floats = (left.as_float()?, right.as_float()?);
    Some(match floats.0.partial_cmp(&floats.1) {
        None if floats.0.is_nan() && floats.1.is_nan() => of_nans,
        None => floats.1.is_nan().cmp(&floats.0.is_nan()),
        // Large integers that differ can round to one float.
        Some(Ordering::Equal) if (EXACT_FLOATS_END..=f64::MAX).contains(&floats.0.abs()) => {
            let [left, right] = [left, right].map(|number| match number {
                Value::Int(number) => number.to_string(),
                Value::Digits(digits) => digits.to_string(),
                _ => format!("{:.0}", floats.0),
            });
            let by_size = (left.len(), left).cmp(&(right.len(), right));
            if floats.0 < 0.0 { by_size.reverse() } else { by_size }
        }
        Some(order) => order,
    })
}
