//! Lets a query be stopped in a join, which can work for minutes on one batch of its input.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, LogicalPlan, ScalarUDF, Signature, SimpleScalarUDF, Volatility,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;

use crate::error::Error;
use crate::run::Run;

/// A join whose filter rejects every pair never yields, so the filter checks for cancellation.
pub(super) fn guard_filters(plan: LogicalPlan, run: &Run) -> Result<LogicalPlan> {
    let (stop, signature) = (run.stop.clone(), Signature::nullary(Volatility::Volatile));
    let check = Arc::new(move |_: &[ColumnarValue]| match stop.is_cancelled() {
        true => Err(Error::Cancelled.into()),
        false => Ok(ScalarValue::from(true).into()),
    });
    let check =
        SimpleScalarUDF::new_with_signature("is_wanted", signature, DataType::Boolean, check);
    let check = ScalarUDF::from(check);
    plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(mut join) if join.filter.is_some() => {
            join.filter = join.filter.map(|filter| check.call(Vec::new()).and(filter));
            Ok(Transformed::yes(LogicalPlan::Join(join)))
        }
        other => Ok(Transformed::no(other)),
    })
    .data()
}

pub(super) fn make_joins_yield(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    plan.transform_up(|node| match node.name().ends_with("JoinExec") {
        true => Ok(Transformed::yes(Arc::new(CooperativeExec::new(node)) as _)),
        false => Ok(Transformed::no(node)),
    })
    .data()
}
