//! Reads one file for a scan. A field comes from its column if that has the type which the query
//! gives it, and otherwise from `_raw`.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch, RecordBatchOptions, StringViewArray,
    TimestampNanosecondArray, new_null_array,
};
use datafusion::arrow::compute::{and, cast, filter_record_batch};
use datafusion::arrow::datatypes::{Int64Type, SchemaRef};
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use datafusion::parquet::file::statistics::Statistics;
use epochring_blob::{Table, Tags};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::footer::{Footer, StoredFile};
use crate::error::Error;
use crate::table::{Batches, Column, Content, FieldBuilder, JsonRows, Scan, UTC};

/// This many of the largest possible events still fit the 32-bit offsets of one array.
const BATCH_ROWS_WITH_RAW: usize = 1024;
const BATCH_ROWS: usize = 8192;

const EPOCH: &str = "epoch";
const RAW: &str = "_raw";
const SEARCHED_TAGS: [&str; 2] = ["dc", "subtype"];

fn unreadable(cause: impl ToString) -> Error {
    Error::Unreadable(cause.to_string())
}

struct Reader {
    scan: Arc<Scan>,
    footer: Footer,
    json: JsonRows,
}

pub(super) async fn open(scan: Arc<Scan>, file: StoredFile) -> Result<Batches, Error> {
    if !scan.scope.overlaps(&file.epochs) {
        return Ok(stream::empty().boxed());
    }
    let builder = ParquetRecordBatchStreamBuilder::new(file).await.map_err(unreadable)?;
    let metadata = builder.metadata();
    let footer = Footer::of(metadata).map_err(unreadable)?;
    let lacks = |path| footer.fields.kinds_at(path).is_none();
    if !scan.scope.has_type(&footer.kind) || scan.conditions.iter().any(|it| lacks(&it.path)) {
        return Ok(stream::empty().boxed());
    }
    scan.table.run.count(|stats| stats.archive_files_read += 1);

    let mut reader = Reader { scan, footer, json: JsonRows::default() };
    let tags = reader.scan.tag_filter.iter().flat_map(|(_, tags)| tags);
    let needed =
        reader.scan.columns.iter().chain(tags).filter_map(|column| reader.stored_as(column));
    let has_search = reader.scan.columns.iter().any(|it| matches!(it.content, Content::Search(_)));
    let searched_tags = SEARCHED_TAGS.into_iter().filter(|_| has_search);
    let needed = BTreeSet::from_iter(needed.chain([EPOCH]).chain(searched_tags));
    let place = |name: &str| builder.schema().index_of(name).map_err(unreadable);
    let (places, epoch) =
        (needed.iter().map(|it| place(it)).collect::<Result<Vec<_>, _>>()?, place(EPOCH)?);
    let is_in_range = |&group: &usize| match metadata.row_group(group).column(epoch).statistics() {
        Some(Statistics::Int64(range))
            if let (Some(&min), Some(&max)) = (range.min_opt(), range.max_opt()) =>
        {
            reader.scan.scope.overlaps(&(min as u64..(max as u64).saturating_add(1)))
        }
        _ => true,
    };
    let groups = (0..metadata.num_row_groups()).filter(is_in_range).collect();
    let mask = ProjectionMask::roots(builder.parquet_schema(), places);
    let batch_rows = if needed.contains(RAW) { BATCH_ROWS_WITH_RAW } else { BATCH_ROWS };
    let builder = builder.with_projection(mask).with_row_groups(groups).with_batch_size(batch_rows);
    let batches = builder.build().map_err(unreadable)?.map_err(unreadable);
    Ok(batches.map(move |stored| reader.rows(&stored?)).boxed())
}

impl Reader {
    /// The file's column from which a query's column is computed, if any.
    fn stored_as<'a>(&'a self, column: &'a Column) -> Option<&'a str> {
        match &column.content {
            Content::Type | Content::Repeats => None,
            Content::Time => Some(EPOCH),
            Content::Search(_) => Some(RAW),
            Content::Field(path, wanted) => {
                self.footer.fields.kinds_at(path)?;
                let typed = self.footer.columns.iter().find(|it| (&it.0, &it.1) == (path, wanted));
                Some(typed.map_or(RAW, |(.., name)| name))
            }
            _ => Some(&column.name),
        }
    }

    fn rows(&mut self, stored: &RecordBatch) -> Result<RecordBatch, Error> {
        let scan = self.scan.clone();
        scan.table.run.count(|stats| stats.events_read += stored.num_rows() as u64);
        let is_wanted = |epoch: &i64| {
            scan.scope.epochs.contains(&(*epoch as u64)) && scan.table.run.samples(*epoch as u64)
        };
        let mut wanted = BooleanArray::from(Vec::from_iter(epochs(stored)?.iter().map(is_wanted)));
        if let Some((filter, tags)) = &scan.tag_filter {
            let tags = self.convert(stored, tags, Column::schema_of(tags))?;
            wanted = and(&wanted, &Scan::test(&**filter, &tags)?)?;
        }
        self.convert(&filter_record_batch(stored, &wanted)?, &scan.columns, scan.schema.clone())
    }

    fn convert(
        &mut self,
        stored: &RecordBatch,
        columns: &[Column],
        schema: SchemaRef,
    ) -> Result<RecordBatch, Error> {
        let (rows, mut table, mut arrays) = (stored.num_rows(), None, Vec::<ArrayRef>::new());
        for (column, field) in columns.iter().zip(schema.fields()) {
            let name = self.stored_as(column);
            let (array, is_raw) =
                (name.and_then(|name| stored.column_by_name(name)), name == Some(RAW));
            arrays.push(match (&column.content, array) {
                (Content::Type, _) => Arc::new(StringViewArray::from_iter_values(
                    std::iter::repeat_n(&self.footer.kind, rows),
                )),
                (Content::Repeats, _) => Arc::new(Int64Array::from_value(1, rows)),
                (Content::Time, _) => {
                    let times =
                        epochs(stored)?.iter().map(|epoch| epoch.saturating_mul(1_000_000_000));
                    Arc::new(TimestampNanosecondArray::from_iter_values(times).with_timezone(UTC))
                }
                (Content::Field(path, _), Some(raw)) if is_raw => {
                    let table = match &mut table {
                        Some(table) => table,
                        None => table.insert(self.unpack(raw)?),
                    };
                    let values = table.values(path).map_err(unreadable)?;
                    FieldBuilder::array_of(&column.content, path, &values)?
                }
                (Content::Search(query), Some(raw)) => {
                    let table = match &mut table {
                        Some(table) => table,
                        None => table.insert(self.unpack(raw)?),
                    };
                    let tags = if query.reads_tags() { self.tags_of(stored)? } else { Vec::new() };
                    let chunks = Vec::from_iter(
                        tags.iter().enumerate().map(|(row, tags)| (tags, row..row + 1)),
                    );
                    Arc::new(BooleanArray::from(
                        query.matching(table, &chunks).map_err(unreadable)?,
                    ))
                }
                (_, Some(array)) => cast(array, field.data_type())?,
                (_, None) => new_null_array(field.data_type(), rows),
            });
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(schema, arrays, &options)?)
    }

    /// The tags of each row, without its epoch.
    fn tags_of(&self, stored: &RecordBatch) -> Result<Vec<Tags>, Error> {
        let [dcs, subtypes] = SEARCHED_TAGS.map(|name| {
            let texts = stored.column_by_name(name).and_then(|it| it.as_string_opt::<i32>());
            texts.ok_or_else(|| unreadable(format!("{name} is not text")))
        });
        let tags = |(dc, subtype): (Option<&str>, Option<&str>)| {
            let [dc, subtype] = [dc, subtype].map(|tag| tag.unwrap_or_default().to_owned());
            Tags { epoch: 0, dc, kind: self.footer.kind.clone(), subtype }
        };
        Ok(dcs?.iter().zip(subtypes?).map(tags).collect())
    }

    fn unpack(&mut self, raw: &ArrayRef) -> Result<Table<'static>, Error> {
        let lines = raw.as_string_opt::<i32>().ok_or_else(|| unreadable("_raw is not text"))?;
        let rows = self.json.of(lines.iter().map(|line| line.unwrap_or_default().as_bytes()));
        rows.and_then(|rows| Table::of_rows(&rows)).map_err(unreadable)
    }
}

fn epochs(stored: &RecordBatch) -> Result<&[i64], Error> {
    let epochs = stored.column_by_name(EPOCH).and_then(|it| it.as_primitive_opt::<Int64Type>());
    Ok(epochs.ok_or_else(|| unreadable("epoch is not an integer"))?.values())
}
