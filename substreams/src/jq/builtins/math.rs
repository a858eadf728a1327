//! Functions of numbers.

use std::ffi::c_int;

use super::Entry;
use crate::jq::value::{Error, Result, Value, number};

/// Those that Rust lacks, or computes in a way of its own that differs in the last digit.
#[allow(unsafe_code, reason = "these C functions, which jq uses too, take any argument")]
mod c {
    use std::ffi::c_int;

    unsafe extern "C" {
        pub safe fn acosh(x: f64) -> f64;
        pub safe fn asinh(x: f64) -> f64;
        pub safe fn atanh(x: f64) -> f64;
        pub safe fn erf(x: f64) -> f64;
        pub safe fn erfc(x: f64) -> f64;
        pub safe fn fdim(x: f64, y: f64) -> f64;
        pub safe fn frexp(x: f64, exponent: &mut c_int) -> f64;
        pub safe fn j0(x: f64) -> f64;
        pub safe fn j1(x: f64) -> f64;
        pub safe fn jn(order: c_int, x: f64) -> f64;
        pub safe fn ldexp(x: f64, exponent: c_int) -> f64;
        pub safe fn lgamma_r(x: f64, sign: &mut c_int) -> f64;
        pub safe fn logb(x: f64) -> f64;
        pub safe fn nextafter(x: f64, towards: f64) -> f64;
        pub safe fn remainder(x: f64, y: f64) -> f64;
        pub safe fn tgamma(x: f64) -> f64;
        pub safe fn y0(x: f64) -> f64;
        pub safe fn y1(x: f64) -> f64;
        pub safe fn yn(order: c_int, x: f64) -> f64;
    }
}

pub(super) const ALL: &[Entry] = &[
    ("infinite", 0, |_, _| Ok(Value::Float(f64::INFINITY))),
    ("nan", 0, |_, _| Ok(Value::Float(f64::NAN))),
    ("isinfinite", 0, |x, _| Ok(x.as_float().is_some_and(f64::is_infinite).into())),
    ("isfinite", 0, |x, _| Ok(x.as_float().is_some_and(|x| !x.is_infinite()).into())),
    ("isnan", 0, |x, _| Ok(x.as_float().is_some_and(f64::is_nan).into())),
    ("isnormal", 0, |x, _| Ok(x.as_float().is_some_and(f64::is_normal).into())),
    ("floor", 0, |x, _| rounded(x, f64::floor)),
    ("ceil", 0, |x, _| rounded(x, f64::ceil)),
    ("round", 0, |x, _| rounded(x, f64::round)),
    ("trunc", 0, |x, _| rounded(x, f64::trunc)),
    ("rint", 0, |x, _| rounded(x, f64::round_ties_even)),
    ("nearbyint", 0, |x, _| rounded(x, f64::round_ties_even)),
    ("fabs", 0, |x, _| of_one(&x, f64::abs)),
    ("sqrt", 0, |x, _| of_one(&x, f64::sqrt)),
    ("cbrt", 0, |x, _| of_one(&x, f64::cbrt)),
    ("exp", 0, |x, _| of_one(&x, f64::exp)),
    ("exp2", 0, |x, _| of_one(&x, f64::exp2)),
    ("exp10", 0, |x, _| of_one(&x, |x| 10f64.powf(x))),
    ("expm1", 0, |x, _| of_one(&x, f64::exp_m1)),
    ("log", 0, |x, _| of_one(&x, f64::ln)),
    ("log2", 0, |x, _| of_one(&x, f64::log2)),
    ("log10", 0, |x, _| of_one(&x, f64::log10)),
    ("log1p", 0, |x, _| of_one(&x, f64::ln_1p)),
    ("logb", 0, |x, _| of_one(&x, |x| c::logb(x))),
    ("sin", 0, |x, _| of_one(&x, f64::sin)),
    ("cos", 0, |x, _| of_one(&x, f64::cos)),
    ("tan", 0, |x, _| of_one(&x, f64::tan)),
    ("asin", 0, |x, _| of_one(&x, f64::asin)),
    ("acos", 0, |x, _| of_one(&x, f64::acos)),
    ("atan", 0, |x, _| of_one(&x, f64::atan)),
    ("sinh", 0, |x, _| of_one(&x, f64::sinh)),
    ("cosh", 0, |x, _| of_one(&x, f64::cosh)),
    ("tanh", 0, |x, _| of_one(&x, f64::tanh)),
    ("asinh", 0, |x, _| of_one(&x, |x| c::asinh(x))),
    ("acosh", 0, |x, _| of_one(&x, |x| c::acosh(x))),
    ("atanh", 0, |x, _| of_one(&x, |x| c::atanh(x))),
    ("erf", 0, |x, _| of_one(&x, |x| c::erf(x))),
    ("erfc", 0, |x, _| of_one(&x, |x| c::erfc(x))),
    ("j0", 0, |x, _| of_one(&x, |x| c::j0(x))),
    ("j1", 0, |x, _| of_one(&x, |x| c::j1(x))),
    ("y0", 0, |x, _| of_one(&x, |x| c::y0(x))),
    ("y1", 0, |x, _| of_one(&x, |x| c::y1(x))),
    ("tgamma", 0, |x, _| of_one(&x, |x| c::tgamma(x))),
    ("lgamma", 0, |x, _| of_one(&x, |x| c::lgamma_r(x, &mut 0))),
    ("gamma", 0, |x, _| of_one(&x, |x| c::lgamma_r(x, &mut 0))),
    ("lgamma_r", 0, |x, _| with_integer(&x, c::lgamma_r)),
    ("frexp", 0, |x, _| with_integer(&x, c::frexp)),
    ("significand", 0, |x, _| of_one(&x, |x| c::frexp(x, &mut 0) * 2.0)),
    ("modf", 0, |x, _| {
        let x = float(&x)?;
        let fraction = if x.is_infinite() { 0.0 } else { x.fract() }.copysign(x);
        Ok([fraction, x.trunc()].into_iter().map(number::narrowed).collect())
    }),
    ("pow", 2, |_, both| of_two(both, f64::powf)),
    ("atan2", 2, |_, both| of_two(both, f64::atan2)),
    ("hypot", 2, |_, both| of_two(both, f64::hypot)),
    ("copysign", 2, |_, both| of_two(both, f64::copysign)),
    ("fmin", 2, |_, both| of_two(both, f64::min)),
    ("fmax", 2, |_, both| of_two(both, f64::max)),
    ("fmod", 2, |_, both| of_two(both, |x, y| x % y)),
    ("fdim", 2, |_, both| of_two(both, |x, y| c::fdim(x, y))),
    ("remainder", 2, |_, both| of_two(both, |x, y| c::remainder(x, y))),
    ("drem", 2, |_, both| of_two(both, |x, y| c::remainder(x, y))),
    ("nextafter", 2, |_, both| of_two(both, |x, y| c::nextafter(x, y))),
    ("nexttoward", 2, |_, both| of_two(both, |x, y| c::nextafter(x, y))),
    ("ldexp", 2, |_, both| of_two(both, |x, y| c::ldexp(x, y as c_int))),
    ("scalbln", 2, |_, both| of_two(both, |x, y| c::ldexp(x, y as c_int))),
    ("scalb", 2, |_, both| {
        of_two(both, |x, y| if y == y.trunc() { c::ldexp(x, y as c_int) } else { f64::NAN })
    }),
    ("jn", 2, |_, both| of_two(both, |order, x| c::jn(order as c_int, x))),
    ("yn", 2, |_, both| of_two(both, |order, x| c::yn(order as c_int, x))),
    ("fma", 3, |_, [x, y, z]| Ok(number::narrowed(float(x)?.mul_add(float(y)?, float(z)?)))),
];

fn float(value: &Value) -> Result<f64> {
    value.as_float().ok_or_else(|| Error::about(value, "number required"))
}

fn rounded(x: Value, round: fn(f64) -> f64) -> Result {
    if x.as_exact().is_some() { Ok(x) } else { of_one(&x, round) }
}

fn of_one(x: &Value, compute: fn(f64) -> f64) -> Result {
    Ok(number::narrowed(compute(float(x)?)))
}

fn of_two([x, y, _]: &[Value; 3], compute: fn(f64, f64) -> f64) -> Result {
    Ok(number::narrowed(compute(float(x)?, float(y)?)))
}

fn with_integer(x: &Value, compute: extern "C" fn(f64, &mut c_int) -> f64) -> Result {
    let mut integer = 0;
    let first = number::narrowed(compute(float(x)?, &mut integer));
    Ok(vec![first, Value::Int(integer.into())].into())
}
