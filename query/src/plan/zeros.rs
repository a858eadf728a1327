//! Makes `-0.0` and `0.0` one value in `count(DISTINCT …)` and its kin, as they are in `GROUP BY`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};

use super::rewriting;

pub(super) fn unify(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewriting::expressions(plan, |mut expr, schema, _| {
        let args = match &mut expr {
            Expr::AggregateFunction(call) if call.params.distinct => &mut call.params.args[..],
            Expr::WindowFunction(call) if call.params.distinct => &mut call.params.args[..],
            _ => &mut [],
        };
        let mut is_changed = false;
        for arg in args {
            if arg.get_type(schema).is_ok_and(|it| it == DataType::Float64) {
                // Adding zero changes only the sign of a zero.
                (*arg, is_changed) = (std::mem::take(arg) + lit(0.0), true);
            }
        }
        Ok(Transformed::new_transformed(expr, is_changed))
    })
}
