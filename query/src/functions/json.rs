//! The functions that look into JSON: arrays, maps, `_raw`, and texts that hold some.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, Int64Array, ListBuilder, StringViewArray, StringViewBuilder,
};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{exec_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};
use serde_json::value::RawValue;

use crate::table::mixed;

pub const JSON_EXTRACT: &str = "json_extract";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Operation {
    Extract,
    ArrayLength,
    Items,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function {
    name: &'static str,
    signature: Signature,
    operation: Operation,
}

pub(super) fn all() -> impl Iterator<Item = ScalarUDF> {
    let texts = |count| Signature::exact(vec![DataType::Utf8View; count], Volatility::Immutable);
    let all = [
        (JSON_EXTRACT, texts(2), Operation::Extract),
        ("json_array_length", texts(1), Operation::ArrayLength),
        ("json_items", texts(1), Operation::Items),
    ];
    all.into_iter()
        .map(|(name, signature, operation)| Function { name, signature, operation }.into())
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("return_field_from_args is called instead")
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let data_type = match self.operation {
            Operation::Extract => return Ok(mixed::field(self.name, true).into()),
            Operation::ArrayLength => DataType::Int64,
            Operation::Items => DataType::new_list(DataType::Utf8View, true),
        };
        Ok(Field::new(self.name, data_type, true).into())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = call.args.iter().map(|argument| argument.to_array(call.number_rows));
        let arrays = arrays.collect::<Result<Vec<_>>>()?;
        let texts = arrays[0].as_string_view();
        let result: ArrayRef = match self.operation {
            Operation::ArrayLength => Arc::new(Int64Array::from_iter(
                texts.iter().map(|it| Some(items(it?)?.len() as i64)),
            )),
            Operation::Items => {
                let mut lists = ListBuilder::new(StringViewBuilder::new());
                for found in texts.iter().map(|text| items(text?)) {
                    let plain = |item| value(item).map(|it| mixed::plain_text(&it).into_owned());
                    lists.append_option(found.map(|all| all.into_iter().map(plain)));
                }
                Arc::new(lists.finish())
            }
            Operation::Extract => {
                let pairs = texts.iter().zip(arrays[1].as_string_view());
                let found = pairs.map(|(json, path)| json.zip(path).map_or(Ok(None), extract));
                Arc::new(found.collect::<Result<StringViewArray>>()?)
            }
        };
        Ok(result.into())
    }
}

fn items(json: &str) -> Option<Vec<&RawValue>> {
    serde_json::from_str(json).ok()
}

fn value(json: &RawValue) -> Option<Cow<'_, str>> {
    (json.get() != "null").then(|| mixed::of_json(json.get()))
}

/// A path is `$`, and then steps such as `.key`, `."any key"`, `[0]` and `[-1]`.
fn extract<'a>((json, path): (&'a str, &str)) -> Result<Option<Cow<'a, str>>> {
    let malformed = || exec_datafusion_err!("{path:?} is not a JSON path, such as $.items[0].name");
    let mut rest = path.strip_prefix('$').ok_or_else(malformed)?;
    let mut found = serde_json::from_str::<&RawValue>(json).ok();
    while !rest.is_empty() {
        if let Some((place, after)) = rest.strip_prefix('[').and_then(|it| it.split_once(']')) {
            let place: isize = place.parse().map_err(|_| malformed())?;
            let pick = |all: Vec<&'a RawValue>| {
                all.get(if place < 0 { all.len() } else { 0 }.checked_add_signed(place)?).copied()
            };
            (found, rest) = (found.and_then(|json| pick(items(json.get())?)), after);
            continue;
        }
        let step = rest.strip_prefix('.').ok_or_else(malformed)?;
        let (key, length) = if step.starts_with('"') {
            let mut keys = serde_json::Deserializer::from_str(step).into_iter::<String>();
            (keys.next().and_then(|key| key.ok()).ok_or_else(malformed)?, keys.byte_offset())
        } else {
            let length = step.find(['.', '[']).unwrap_or(step.len());
            (step[..length].to_owned(), length)
        };
        let members = |json: &'a RawValue| {
            serde_json::from_str::<HashMap<String, &RawValue>>(json.get()).ok()
        };
        (found, rest) = (found.and_then(|json| members(json)?.remove(&key)), &step[length..]);
    }
    Ok(found.and_then(value))
}
