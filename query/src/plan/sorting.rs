//! Copies the batches that enter and leave a sort, so that DataFusion counts their true size.
//!
//! A batch from a grouping or a sort points into the buffers of all the others, and would count
//! for far too much. One from a scan has each distinct text once, and would count for far less than
//! its sort keys take. One from a window may be a whole partition, and too large to spill.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array,
};
use datafusion::arrow::compute::take;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures_util::{TryStreamExt, stream};

type Plan = Arc<dyn ExecutionPlan>;

pub(super) fn detach_batches(plan: Plan) -> Result<Plan> {
    plan.transform_up(|node| {
        // A sort with a limit keeps few rows, and copies those itself.
        let Some(sort) = node.downcast_ref::<SortExec>().filter(|it| it.fetch().is_none()) else {
            return Ok(Transformed::no(node));
        };
        // A single key is compared in place, without being copied.
        let keys = sort.expr().iter().filter(|_| sort.expr().len() > 1);
        let keys = keys.flat_map(|key| collect_columns(&key.expr)).map(|it| it.index()).collect();
        let input = Arc::new(DetachExec { input: sort.input().clone(), keys });
        let input = replace_children_if_necessary(node, vec![input])?;
        Ok(Transformed::yes(Arc::new(DetachExec { input, keys: Arc::default() }) as _))
    })
    .data()
}

#[derive(Debug)]
struct DetachExec {
    input: Plan,
    /// The columns whose repeated texts are written out.
    keys: Arc<[usize]>,
}

impl DisplayAs for DetachExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for DetachExec {
    fn name(&self) -> &str {
        "DetachExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { input: children.swap_remove(0), keys: self.keys.clone() }))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (keys, most) = (self.keys.clone(), task.session_config().batch_size());
        let batches = self.input.execute(partition, task)?.map_ok(move |batch| {
            let (keys, rows) = (keys.clone(), batch.num_rows());
            let slice = move |first: usize| batch.slice(first, most.min(rows - first));
            stream::iter((0..rows).step_by(most).map(move |first| detach(slice(first), &keys)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.try_flatten())))
    }
}

fn detach(batch: RecordBatch, keys: &[usize]) -> Result<RecordBatch> {
    let (schema, columns, rows) = batch.into_parts();
    let columns = (0..).zip(columns).map(|(place, it)| detach_column(it, keys.contains(&place)));
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema, columns.collect::<Result<_>>()?, &options)?)
}

/// Copies a column whose buffers are far from the size of its rows.
fn detach_column(column: ArrayRef, is_key: bool) -> Result<ArrayRef> {
    let used = match column.as_string_view_opt() {
        Some(texts) => texts.total_buffer_bytes_used() + size_of_val(&texts.views()[..]),
        None => column.to_data().get_slice_memory_size()?,
    };
    let least = if is_key { used * 3 / 4 } else { 0 };
    if (least..=used * 2).contains(&column.get_buffer_memory_size()) {
        return Ok(column);
    }
    let copy = take(&column, &UInt32Array::from_iter_values(0..column.len() as u32), None)?;
    Ok(match copy.as_string_view_opt() {
        Some(texts) => Arc::new(texts.gc()),
        None => copy,
    })
}
