//! Lets a query be stopped in a join, which can work for minutes on one batch of its input.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::run::Run;

pub(super) fn has_joins(plan: &LogicalPlan) -> Result<bool> {
    let stop_at_join = |node: &LogicalPlan| match node {
        LogicalPlan::Join(_) => Ok(TreeNodeRecursion::Stop),
        _ => Ok(TreeNodeRecursion::Continue),
    };
    Ok(plan.apply_with_subqueries(stop_at_join)? == TreeNodeRecursion::Stop)
}

/// A join whose filter turns all pairs down gives nothing to stop it at, so the filter checks.
pub(super) fn guard_filters(plan: LogicalPlan, run: &Run) -> Result<LogicalPlan> {
    let signature = Signature::nullary(Volatility::Volatile);
    let check = ScalarUDF::from(IsWanted { signature, stop: run.stop.clone() });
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

/// True, or an error once the query has been stopped.
#[derive(Debug)]
struct IsWanted {
    signature: Signature,
    stop: CancellationToken,
}

/// A plan has only one.
impl PartialEq for IsWanted {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for IsWanted {}

impl Hash for IsWanted {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl ScalarUDFImpl for IsWanted {
    fn name(&self) -> &str {
        "is_wanted"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        match self.stop.is_cancelled() {
            true => Err(Error::Left.into()),
            false => Ok(ScalarValue::from(true).into()),
        }
    }
}
