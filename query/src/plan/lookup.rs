//! A fast path for `SELECT columns FROM events WHERE ... [LIMIT n]` with an index, which would take
//! longer to plan in full than to run. DataFusion still evaluates the filter.

use std::sync::Arc;

use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::Field;
use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, TableReference};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::sql::sqlparser::ast::{Expr, LimitClause, Query, SelectItem};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::catalog::Catalog;
use super::names::column_in;
use crate::error::Error;
use crate::table::{Batches, EventTable, Scan};

/// Returns `None` if the query has another form, or a mistake, which the full planner then reports.
pub(super) async fn start(
    query: &Query,
    catalog: &Catalog<'_>,
) -> Result<Option<(Vec<Field>, Batches)>, Error> {
    let Some((alias, table)) = catalog.only_table() else { return Ok(None) };
    let Some((mut places, filter, limit)) = parts(query, alias, table) else { return Ok(None) };
    let (schema, selected) = (table.schema(), Vec::from_iter(0..places.len()));
    let named = Vec::from_iter(catalog.outline.names.keys().flat_map(|name| schema.index_of(name)));
    let named =
        DFSchema::try_from_qualified_schema(TableReference::bare(alias), &schema.project(&named)?)?;
    let Ok(filter) = catalog.condition(filter, &Arc::new(named)) else { return Ok(None) };
    let filters = split_conjunction_owned(unnormalize_col(filter));

    let on_fields = conjunction(filters.iter().filter(|it| !table.is_on_tags(it)).cloned());
    for column in on_fields.iter().flat_map(|filter| filter.column_refs()) {
        let place = schema.index_of(column.name())?;
        places.extend((!places.contains(&place)).then_some(place));
    }
    let scan = table.plan_scan(catalog.session, Some(&places), &filters).await?;
    let compile = |filter| Scan::compile(catalog.session, filter, scan.schema.clone());
    let Ok(filter) = on_fields.map(compile).transpose() else { return Ok(None) };
    let columns = selected.iter().map(|&place| scan.schema.field(place).clone()).collect();

    let rows = Arc::new(scan).batches(Arc::default()).map(move |batch| match (batch?, &filter) {
        (batch, Some(filter)) => {
            Ok(filter_record_batch(&batch.project(&selected)?, &Scan::test(&**filter, &batch)?)?)
        }
        (batch, None) => Ok::<_, Error>(batch),
    });
    let limited = stream::try_unfold((rows, limit), async |(mut rows, left)| {
        let batch = if left > 0 { rows.try_next().await? } else { None };
        let Some(batch) = batch else { return Ok(None) };
        let count = batch.num_rows().min(left);
        Ok(Some((batch.slice(0, count), (rows, left - count))))
    });
    Ok(Some((columns, limited.boxed())))
}

/// The indexes of the selected columns, the filter, and the limit.
fn parts<'q>(
    query: &'q Query,
    alias: &str,
    table: &EventTable,
) -> Option<(Vec<usize>, &'q Expr, usize)> {
    let (select, columns) = (query.body.as_select()?, &table.columns);
    let (filter, mut places, mut items) = (select.selection.as_ref()?, Vec::new(), Vec::new());
    for item in &select.projection {
        match item {
            SelectItem::Wildcard(_) => {
                places.extend((0..columns.len()).filter(|&at| !columns[at].is_hidden));
                items.push("*".into());
            }
            SelectItem::UnnamedExpr(expr) => {
                let (_, name) =
                    column_in(expr).filter(|(of, _)| of.is_none_or(|of| of == alias))?;
                places.push(columns.iter().position(|column| column.name == name)?);
                items.push(expr.to_string());
            }
            _ => return None,
        }
    }
    let limit = match &query.limit_clause {
        Some(LimitClause::LimitOffset { limit: Some(limit), .. }) => {
            Some(limit.to_string().parse().ok()?)
        }
        _ => None,
    };
    // If the query has any other clause, its text differs from this one.
    let (items, from) = (items.join(", "), &select.from.first()?.relation);
    let clause = limit.map_or(String::new(), |limit: usize| format!(" LIMIT {limit}"));
    let is_all = query.to_string() == format!("SELECT {items} FROM {from} WHERE {filter}{clause}");
    let are_distinct = places.iter().enumerate().all(|(at, place)| !places[..at].contains(place));
    (is_all && are_distinct).then_some((places, filter, limit.unwrap_or(usize::MAX)))
}
