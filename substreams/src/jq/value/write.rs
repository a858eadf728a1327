//! Prints a value as `jq -c` would.

use epochring_blob::json_form;
use epochring_blob::msgpack::DEPTH_MAX;

use super::{Error, Result, Text, Value};
use crate::LINES_BYTES_MAX;

pub(in crate::jq) fn json(value: &Value, out: &mut Vec<u8>) -> Result<()> {
    nested(value, out, 0, LINES_BYTES_MAX)
}

pub(in crate::jq) fn to_json(value: &Value) -> Result<Text> {
    let mut out = Vec::new();
    json(value, &mut out)?;
    Ok(String::from_utf8_lossy(&out).into())
}

/// What `tostring` gives.
pub(in crate::jq) fn to_text(value: &Value) -> Result<Text> {
    match value {
        Value::Text(text) => Ok(text.clone()),
        Value::Int(number) => Ok(itoa::Buffer::new().format(*number).into()),
        _ => to_json(value),
    }
}

/// All of its JSON, or a start that is longer than `bytes`.
pub(in crate::jq) fn start_of(value: &Value, bytes: usize) -> String {
    let mut out = Vec::new();
    if nested(value, &mut out, 0, bytes).is_err() {
        out.extend_from_slice(b"...");
    }
    String::from_utf8_lossy(&out).into_owned()
}

fn nested(value: &Value, out: &mut Vec<u8>, depth: usize, bytes_max: usize) -> Result<()> {
    // Values share their parts, so a small one can print without end.
    if out.len() > bytes_max {
        return Err(Error::new("a value is too large to print"));
    }
    match value {
        Value::Null => out.extend_from_slice(b"null"),
        Value::Bool(flag) => out.extend_from_slice(if *flag { b"true" } else { b"false" }),
        Value::Int(number) => out.extend_from_slice(itoa::Buffer::new().format(*number).as_bytes()),
        Value::Float(number) => float(*number, out),
        Value::Digits(digits) => out.extend_from_slice(digits.as_bytes()),
        Value::Text(string) => text(string.as_bytes(), out),
        Value::Array(_) | Value::Object(_) if depth > DEPTH_MAX => {
            return Err(Error::new(json_form::too_deep()));
        }
        Value::Array(items) => {
            out.push(b'[');
            for (index, item) in items.iter().enumerate() {
                out.extend((index > 0).then_some(b','));
                nested(item, out, depth + 1, bytes_max)?;
            }
            out.push(b']');
        }
        Value::Object(fields) => {
            out.push(b'{');
            for (index, (key, item)) in fields.iter().enumerate() {
                out.extend((index > 0).then_some(b','));
                text(key.as_bytes(), out);
                out.push(b':');
                nested(item, out, depth + 1, bytes_max)?;
            }
            out.push(b'}');
        }
    }
    Ok(())
}

#[inline]
pub(in crate::jq) fn text(utf8: &[u8], out: &mut Vec<u8>) {
    let is_written = json_form::write_text(utf8, out);
    debug_assert!(is_written, "a program's texts are UTF-8");
}

/// The shortest digits, with an exponent only where jq uses one. A whole number has no `.0`.
pub(in crate::jq) fn float(number: f64, out: &mut Vec<u8>) {
    if number.is_nan() {
        return out.extend_from_slice(b"null");
    }
    if (1e-4..1e16).contains(&number.abs()) || number == 0.0 {
        let mut digits = ryu::Buffer::new();
        return out
            .extend_from_slice(digits.format_finite(number).trim_end_matches(".0").as_bytes());
    }
    let scientific = format!("{:e}", number.clamp(f64::MIN, f64::MAX));
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or(0);
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let text = match (0..digits + 15).contains(&exponent) {
        true => number.to_string(),
        false => format!("{mantissa}e{exponent:+03}"),
    };
    out.extend_from_slice(text.as_bytes());
}
