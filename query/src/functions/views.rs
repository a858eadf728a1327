//! Functions that read a mixed column as text, numbers or sort keys. Other columns pass unchanged.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryArray, Float64Array, StringViewArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::internal_err;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};
use epochring_blob::json_form::number_length;

use super::time_text::TimeText;
use crate::table::mixed;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum View {
    /// Strings without their quotes.
    Text,
    /// The numeric values, if the column has any.
    Number,
    /// Keys that sort the numbers in order, and then the rest.
    Ascending,
    /// The same for a descending sort.
    Descending,
}

impl View {
    pub fn call(self, value: Expr) -> Expr {
        ScalarUDF::from(self).call(vec![value])
    }

    fn of(self, field: &Field) -> Option<Self> {
        let view =
            if self == Self::Number && !mixed::has_numbers(field) { Self::Text } else { self };
        (mixed::is_marked(field) && *field.data_type() == DataType::Utf8View).then_some(view)
    }
}

impl ScalarUDFImpl for View {
    fn name(&self) -> &str {
        match self {
            Self::Text => "_text",
            Self::Number => "_number",
            Self::Ascending => "_ascending",
            Self::Descending => "_descending",
        }
    }

    fn signature(&self) -> &Signature {
        &super::ONE_VALUE
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("return_field_from_args is called instead")
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let [field] = call.arg_fields else { return internal_err!("it takes one value") };
        let data_type = match self.of(field) {
            Some(View::Number) => DataType::Float64,
            Some(View::Ascending | View::Descending) => DataType::Binary,
            _ => field.data_type().clone(),
        };
        Ok(Field::new(self.name(), data_type, true).into())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // A constant has lost its mixed mark by now, but the planned return type still shows it.
        let view = match (call.return_field.data_type(), call.args[0].data_type()) {
            (DataType::Float64 | DataType::Binary, DataType::Utf8View) => Some(*self),
            _ => self.of(&call.arg_fields[0]),
        };
        let Some(view) = view else { return Ok(call.args[0].clone()) };
        let values = call.args[0].to_array(call.number_rows)?;
        let values = values.as_string_view().iter();
        let seen: ArrayRef = match view {
            View::Text => {
                Arc::new(StringViewArray::from_iter(values.map(|it| it.map(mixed::plain_text))))
            }
            View::Number => Arc::new(Float64Array::from_iter(values.map(|it| number(it?)))),
            _ => Arc::new(BinaryArray::from_iter(values.map(|it| Some(sort_key(it?, view))))),
        };
        Ok(seen.into())
    }
}

fn number(value: &str) -> Option<f64> {
    let text = mixed::plain_text(value);
    text.parse().ok().filter(|_| number_length(text.as_bytes()) == Some(text.len()))
}

fn sort_key(value: &str, view: View) -> Vec<u8> {
    let number = number(value).map(f64::to_bits);
    let bits = number.map_or(0, |bits| if bits >> 63 == 0 { bits | 1 << 63 } else { !bits });
    let is_later = number.is_none() == (view == View::Ascending);
    let text = mixed::plain_text(value);
    [&[is_later.into()], &bits.to_be_bytes()[..], TimeText::Key.of(&text).as_bytes()].concat()
}
