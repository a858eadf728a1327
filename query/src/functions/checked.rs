//! Integer arithmetic that fails where DataFusion's wraps around.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::error::ArrowError;
use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility::Immutable,
};
use datafusion::physical_expr_common::datum::apply;

static SIGNATURE: LazyLock<Signature> = LazyLock::new(|| Signature::variadic_any(Immutable));

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Checked {
    Add,
    Subtract,
    Multiply,
    Negate,
    /// Casts a sum that was computed in a wider type back to this type.
    Narrow(DataType),
}

impl Checked {
    pub fn call(self, args: Vec<Expr>) -> Expr {
        ScalarUDF::from(self).call(args)
    }
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self {
            Self::Add => "_add",
            Self::Subtract => "_subtract",
            Self::Multiply => "_multiply",
            Self::Negate => "_negate",
            Self::Narrow(_) => "_narrow",
        }
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn return_type(&self, args: &[DataType]) -> Result<DataType> {
        Ok(if let Self::Narrow(narrow) = self { narrow } else { &args[0] }.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (args, only) = (&call.args, || call.args[0].to_array(call.number_rows));
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        let unary = |result: Result<Arc<_>, ArrowError>| Ok(ColumnarValue::Array(result?));
        let (result, what) = match self {
            Self::Add => (apply(&args[0], &args[1], numeric::add), "an addition"),
            Self::Subtract => (apply(&args[0], &args[1], numeric::sub), "a subtraction"),
            Self::Multiply => (apply(&args[0], &args[1], numeric::mul), "a product"),
            Self::Negate => (unary(numeric::neg(&only()?)), "a negation"),
            Self::Narrow(to) => (unary(cast_with_options(&only()?, to, &strict)), "a sum"),
        };
        result.map_err(|cause| {
            exec_datafusion_err!(
                "integer overflow in {what} ({}); CAST a number AS DOUBLE, or take extract(epoch FROM …) of a duration",
                cause.message().rsplit(": ").next().unwrap_or_default()
            )
        })
    }
}
