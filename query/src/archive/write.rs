//! Makes one Parquet file: the tags, a typed column for each common field, and `_raw`.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{self, DataType, Field, TimeUnit};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_writer::ArrowWriterOptions;
use datafusion::parquet::basic::{Compression, ZstdLevel};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use epochring_blob::Table;

use super::buffer::{BufferedChunk, Partition};
use super::footer::Footer;
use crate::table::{BatchBuilder, Column, Content, Events, JsonRows, Schema, UTC};

/// A field gets a column if at least this share of the sampled events has a value for it.
const COMMON_SHARE_MIN: f64 = 0.05;
const COMMON_FIELDS_MAX: usize = 256;
const SAMPLED_CHUNKS_MAX: usize = 256;
const SAMPLED_EVENTS: usize = 20_000;

const ROW_GROUP_ROWS_MAX: usize = 256 << 10;
const ROW_GROUP_BYTES_MAX: usize = 64 << 20;
const ZSTD_LEVEL: i32 = 3;
const MSGPACK_NIL: [u8; 1] = [0xc0];

pub(super) struct Written {
    pub kind: String,
    pub epochs: Range<u64>,
    pub events: u64,
    pub bytes: Vec<u8>,
}

/// Writes the rows in time order. The partition must have at least one chunk.
pub(super) fn parquet(Partition { mut chunks, fields, .. }: Partition) -> anyhow::Result<Written> {
    chunks.sort_by_cached_key(|chunk| chunk.key.reading_order());
    let [first, last] = [0, chunks.len() - 1].map(|at| chunks[at].key.tags().clone());
    let (schema, mut json) = (Schema::of_events(fields), JsonRows::default());
    let columns = columns(&schema, &chunks, &mut json)?;
    let typed = columns.iter().filter_map(|column| match &column.content {
        Content::Field(path, value_type) => Some((path.clone(), *value_type, column.name.clone())),
        _ => None,
    });
    let footer = Footer { kind: first.kind, fields: schema.fields, columns: typed.collect() };

    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::try_new(ZSTD_LEVEL)?))
        .set_max_row_group_row_count(Some(ROW_GROUP_ROWS_MAX))
        .set_max_row_group_bytes(Some(ROW_GROUP_BYTES_MAX))
        .set_column_dictionary_enabled("_raw".into(), false)
        .set_column_statistics_enabled("_raw".into(), EnabledStatistics::None)
        .set_key_value_metadata(Some(vec![footer.encode()]));
    // Without Arrow's own schema every reader sees Parquet's plain types.
    let options = ArrowWriterOptions::new()
        .with_properties(properties.build())
        .with_skip_arrow_metadata(true);
    let stored = Arc::new(datatypes::Schema::new(Vec::from_iter(columns.iter().map(stored_field))));
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), stored.clone(), options)?;
    let mut builder = BatchBuilder::new(&columns, Column::schema_of(&columns));
    for (place, chunk) in chunks.iter().enumerate() {
        let json_lines = &chunk.json_lines()?;
        let table = Some(Table::of_rows(&json.of_lines(json_lines)?)?);
        builder.add(Events { key: &chunk.key, count: chunk.events, table, json_lines }, &[])?;
        if builder.is_full() || place + 1 == chunks.len() {
            let batch = builder.finish()?;
            let pairs = batch.columns().iter().zip(stored.fields());
            let arrays = pairs.map(|(array, field)| cast(array, field.data_type()));
            let arrays = arrays.collect::<Result<_, _>>()?;
            writer.write(&RecordBatch::try_new(stored.clone(), arrays)?)?;
        }
    }
    Ok(Written {
        kind: footer.kind,
        epochs: first.epoch..last.epoch + 1,
        events: chunks.iter().map(|chunk| chunk.events as u64).sum(),
        bytes: writer.into_inner()?,
    })
}

fn stored_field(column: &Column) -> Field {
    let (field, time) =
        (column.field(), DataType::Timestamp(TimeUnit::Millisecond, Some(UTC.into())));
    if column.content == Content::Time { field.with_data_type(time) } else { field }
}

/// Picks the file's columns. `type` and `date` are left out, since the folders give them. Names
/// must differ in more than case, which some readers ignore.
fn columns(
    schema: &Schema,
    chunks: &[BufferedChunk],
    json: &mut JsonRows,
) -> anyhow::Result<Vec<Column>> {
    let is_field = |column: &Column| matches!(column.content, Content::Field(..));
    let (mut fields, mut columns): (Vec<_>, Vec<_>) =
        schema.columns.iter().cloned().partition(is_field);
    fields.retain(|field| !field.is_hidden);

    let events: usize = chunks.iter().map(|chunk| chunk.events).sum();
    let step = chunks.len().div_ceil(SAMPLED_CHUNKS_MAX).max(events / SAMPLED_EVENTS);
    let (mut counts, mut sampled) = (vec![0; fields.len()], 0);
    for chunk in chunks.iter().step_by(step) {
        let mut table = Table::of_rows(&json.of_lines(&chunk.json_lines()?)?)?;
        for (field, count) in fields.iter().zip(&mut counts) {
            let Content::Field(path, _) = &field.content else { continue };
            let values = table.outline(path)?;
            let present = (0..chunk.events).filter_map(|row| values.get(row));
            *count += present.filter(|value| *value != MSGPACK_NIL).count();
        }
        sampled += chunk.events;
    }
    let mut common = Vec::from_iter(0..fields.len());
    common.retain(|&at| counts[at] as f64 >= sampled as f64 * COMMON_SHARE_MIN);
    common.sort_by_key(|&at| std::cmp::Reverse(counts[at]));
    common.truncate(COMMON_FIELDS_MAX);
    common.sort_unstable();

    let mut taken =
        HashSet::<_>::from_iter(columns.iter().map(|it| it.name.clone()).chain(["date".into()]));
    let raw = columns.pop();
    columns.retain(|column| column.content != Content::Type);
    for field in common.into_iter().map(|at| &fields[at]) {
        let names = [field.name.clone(), format!("_raw.{}", field.name)];
        let name =
            names.into_iter().find(|name| !name.is_empty() && taken.insert(name.to_lowercase()));
        columns.extend(name.map(|name| Column { name, ..field.clone() }));
    }
    columns.extend(raw);
    Ok(columns)
}
