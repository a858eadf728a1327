//! Makes an integer that overflows an error. DataFusion would let it wrap around.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, cast};

use super::rewriting::{self, Replacement};
use crate::functions::Checked;

/// This holds any 64-bit integer. Its sum has ten more digits, so the sum cannot overflow.
pub(super) const WIDE: DataType = DataType::Decimal128(28, 0);

/// Runs before the optimizer folds constants. Conditions on columns are left as they are, since
/// `window_join` has yet to read them.
pub(super) fn check_early(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = rewriting::expressions(plan, |expr, schema, is_condition| {
        match is_condition && (expr.any_column_refs() || expr.contains_outer()) {
            true => Ok(Transformed::no(expr)),
            false => Ok(checked(expr, schema)),
        }
    })?;
    rewriting::aggregates(plan, |name, value, schema, result| -> Option<Replacement> {
        let narrow = |to: &DataType, wide| Checked::Narrow(to.clone()).call(vec![wide]);
        let given = value.get_type(schema).ok().filter(|_| matches!(name, "sum" | "avg"))?;
        Some(match given {
            DataType::Duration(_) => (
                cast(cast(value.clone(), DataType::Int64), WIDE),
                Box::new(move |wide| cast(narrow(&DataType::Int64, wide), result.clone())),
            ),
            DataType::Decimal128(29.., scale) => (
                cast(value.clone(), DataType::Decimal256(60, scale)),
                Box::new(move |wide| narrow(&result, wide)),
            ),
            _ if given.is_integer() => {
                (cast(value.clone(), WIDE), Box::new(move |wide| narrow(&result, wide)))
            }
            _ => return None,
        })
    })
}

pub(super) fn check_the_rest(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewriting::expressions(plan, |expr, schema, _| Ok(checked(expr, schema)))
}

pub(super) fn checked(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let integer = |it: &Expr| it.get_type(schema).ok().filter(DataType::is_integer);
    let (operation, args) = match &expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Plus => (Checked::Add, vec![left, right]),
            Operator::Minus => (Checked::Subtract, vec![left, right]),
            Operator::Multiply => (Checked::Multiply, vec![left, right]),
            _ => return Transformed::no(expr),
        },
        Expr::Negative(value) => (Checked::Negate, vec![value]),
        _ => return Transformed::no(expr),
    };
    let first = integer(args[0]);
    match first.is_some() && args[1..].iter().all(|it| integer(it) == first) {
        true => Transformed::yes(operation.call(args.into_iter().map(|it| *it.clone()).collect())),
        false => Transformed::no(expr),
    }
}
