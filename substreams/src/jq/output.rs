//! Prints a jaq value as `jq -c` would. jaq's own printer can give text that is not JSON.

use epochring_blob::json_form;
use epochring_blob::msgpack::DEPTH_MAX;
use jaq_json::{Error, Num, Val};

use crate::result::LINES_BYTES_MAX;

pub(super) fn write(value: &Val, out: &mut Vec<u8>) -> Result<(), Error> {
    write_nested(value, out, 0)
}

fn write_nested(value: &Val, out: &mut Vec<u8>, depth: usize) -> Result<(), Error> {
    // Values share their parts, so a small one can print without end.
    if out.len() > LINES_BYTES_MAX {
        return Err(Error::str("a value is too large to print"));
    }
    match value {
        Val::Null => out.extend_from_slice(b"null"),
        Val::Bool(flag) => out.extend_from_slice(if *flag { b"true" } else { b"false" }),
        Val::Num(number) => write_number(number, out),
        Val::TStr(text) | Val::BStr(text) => write_text(text, out),
        Val::Arr(_) | Val::Obj(_) if depth > DEPTH_MAX => {
            return Err(Error::str(json_form::too_deep()));
        }
        Val::Arr(items) => {
            out.push(b'[');
            for (index, item) in items.iter().enumerate() {
                out.extend((index > 0).then_some(b','));
                write_nested(item, out, depth + 1)?;
            }
            out.push(b']');
        }
        Val::Obj(fields) => {
            out.push(b'{');
            for (index, (key, item)) in fields.iter().enumerate() {
                let Val::TStr(key) = key else { return Err(Error::typ(key.clone(), "object key")) };
                out.extend((index > 0).then_some(b','));
                write_text(key, out);
                out.push(b':');
                write_nested(item, out, depth + 1)?;
            }
            out.push(b'}');
        }
    }
    Ok(())
}

pub(super) fn write_text(text: &[u8], out: &mut Vec<u8>) {
    if !json_form::write_text(text, out) {
        json_form::write_text(String::from_utf8_lossy(text).as_bytes(), out);
    }
}

fn write_number(number: &Num, out: &mut Vec<u8>) {
    match number {
        Num::Int(number) => out.extend_from_slice(itoa::Buffer::new().format(*number).as_bytes()),
        Num::BigInt(number) => out.extend_from_slice(number.to_string().as_bytes()),
        Num::Float(number) => write_float(*number, out),
        Num::Dec(digits) => {
            let number = digits.parse().unwrap_or(f64::NAN);
            let is_out_of_range =
                number.is_infinite() || (number == 0.0 && digits.contains(['e', 'E']));
            match is_out_of_range
                && json_form::number_length(digits.as_bytes()) == Some(digits.len())
            {
                true => out.extend_from_slice(digits.as_bytes()),
                false => write_float(number, out),
            }
        }
    }
}

/// The shortest digits, with an exponent only where jq uses one. A whole number has no `.0`.
pub(super) fn write_float(number: f64, out: &mut Vec<u8>) {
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
