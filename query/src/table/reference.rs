//! A table from a file, held in memory. It is read as `epochring import` would read it.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use bytesize::ByteSize;
use datafusion::arrow::array::{RecordBatch, RecordBatchReader};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use epochring_blob::search::FieldTree;
use epochring_blob::{Rows, Table};
use epochring_intake::file::{Options, Plan};
use epochring_runtime::clock;
use epochring_service::output;

use super::{Column, Content, FieldBuilder, Schema};

const BATCH_ROWS: u32 = 8192;

/// Fails if a table has become larger than the memory limit.
fn check_size(bytes: usize, limit: ByteSize) -> Result<()> {
    ensure!(bytes as u64 <= limit.as_u64(), "it takes over {limit}; raise --memory");
    Ok(())
}

pub(super) fn load(path: &Path, limit: ByteSize) -> Result<Arc<dyn TableProvider>> {
    // The file is buffered, since it is read twice and may be a pipe.
    let mut bytes = Vec::new();
    File::open(path)?.take(limit.as_u64().saturating_add(1)).read_to_end(&mut bytes)?;
    check_size(bytes.len(), limit)?;
    let (mut batches, mut size) = (Vec::new(), 0);
    let mut add = |batch: RecordBatch| {
        size += batch.get_array_memory_size();
        batches.push(batch);
        check_size(size, limit)
    };
    let schema = if bytes.starts_with(b"PAR1") && bytes.ends_with(b"PAR1") {
        let mut reader = ParquetRecordBatchReaderBuilder::try_new(Bytes::from(bytes))?.build()?;
        reader.try_for_each(|batch| add(batch?))?;
        reader.schema()
    } else {
        convert(&read_rows(path, &bytes, limit)?, add)?
    };
    Ok(Arc::new(MemTable::try_new(schema, vec![batches])?))
}

fn read_rows(path: &Path, bytes: &[u8], limit: ByteSize) -> Result<Vec<Rows>> {
    let name = path.to_string_lossy();
    let options = Options { written: clock::second(), ..Options::default() };
    let plan = Plan::detect(&name, bytes, options)?;
    let (mut all, mut packed, mut count, mut size) = (Vec::new(), Vec::new(), 0, 0);
    let notes = plan.read(bytes, |item| {
        let event = match item.decoded {
            Ok(event) => event,
            Err(it) => bail!("{}: {}: {}", item.place, it.reason, it.excerpt()),
        };
        packed.extend_from_slice(event.bytes);
        count += 1;
        if count == BATCH_ROWS {
            all.push(Rows::new(std::mem::take(&mut count), std::mem::take(&mut packed).into()));
        }
        size += event.bytes.len();
        check_size(size, limit)
    })?;
    // What follows the semicolon is a flag that only `import` has.
    for note in notes.iter().filter_map(|note| note.split("; --").next()) {
        output::note(output::printable(&format!("{name}: {note}")));
    }
    all.push(Rows::new(count, packed.into()));
    Ok(all)
}

fn convert(all: &[Rows], mut add: impl FnMut(RecordBatch) -> Result<()>) -> Result<SchemaRef> {
    let mut fields = FieldTree::default();
    all.iter().try_for_each(|rows| fields.add_rows(rows))?;
    let mut columns = Schema::of_rows(fields).columns;
    columns.retain(|column| !column.is_hidden);
    ensure!(!columns.is_empty(), "it has no rows");
    let schema = Column::schema_of(&columns);
    for rows in all {
        let (mut table, mut arrays) = (Table::of_rows(rows)?, Vec::new());
        for Column { content, .. } in &columns {
            let Content::Field(path, _) = content else { continue };
            arrays.push(FieldBuilder::array_of(content, path, &*table.values(path)?)?);
        }
        add(RecordBatch::try_new(schema.clone(), arrays)?)?;
    }
    Ok(schema)
}
