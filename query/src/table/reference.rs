//! A table from a file, held in memory. It is read as `epochring import` would read it.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use anyhow::{bail, ensure};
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

/// Counts what a table takes.
struct Budget {
    spent: u64,
    limit: ByteSize,
}

impl Budget {
    fn spend(&mut self, bytes: usize) -> anyhow::Result<()> {
        self.spent += bytes as u64;
        ensure!(self.spent <= self.limit.as_u64(), "it takes over {}; raise --memory", self.limit);
        Ok(())
    }
}

pub(super) fn load(path: &Path, limit: ByteSize) -> anyhow::Result<Arc<dyn TableProvider>> {
    // All at once, since a file is read twice and this may be a pipe.
    let mut bytes = Vec::new();
    File::open(path)?.take(limit.as_u64().saturating_add(1)).read_to_end(&mut bytes)?;
    Budget { spent: 0, limit }.spend(bytes.len())?;
    let mut budget = Budget { spent: 0, limit };
    let (schema, batches) = match bytes.starts_with(b"PAR1") && bytes.ends_with(b"PAR1") {
        true => of_parquet(bytes, &mut budget)?,
        false => of_rows(&read_rows(path, &bytes, limit)?, &mut budget)?,
    };
    Ok(Arc::new(MemTable::try_new(schema, vec![batches])?))
}

fn of_parquet(
    bytes: Vec<u8>,
    budget: &mut Budget,
) -> anyhow::Result<(SchemaRef, Vec<RecordBatch>)> {
    let reader = ParquetRecordBatchReaderBuilder::try_new(bytes::Bytes::from(bytes))?.build()?;
    let (schema, mut batches) = (reader.schema(), Vec::new());
    for batch in reader {
        let batch = batch?;
        budget.spend(batch.get_array_memory_size())?;
        batches.push(batch);
    }
    Ok((schema, batches))
}

fn read_rows(path: &Path, bytes: &[u8], limit: ByteSize) -> anyhow::Result<Vec<Rows>> {
    let name = path.to_string_lossy();
    let options = Options { written: clock::second(), ..Options::default() };
    let plan = Plan::detect(&name, bytes, options)?;
    let (mut all, mut packed, mut count) = (Vec::new(), Vec::new(), 0);
    let mut budget = Budget { spent: 0, limit };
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
        budget.spend(event.bytes.len())
    })?;
    // What follows the semicolon is a flag that only `import` has.
    for note in notes.iter().filter_map(|note| note.split("; --").next()) {
        output::note(output::printable(&format!("{name}: {note}")));
    }
    all.push(Rows::new(count, packed.into()));
    Ok(all)
}

fn of_rows(all: &[Rows], budget: &mut Budget) -> anyhow::Result<(SchemaRef, Vec<RecordBatch>)> {
    let mut fields = FieldTree::default();
    all.iter().try_for_each(|rows| fields.add_rows(rows))?;
    let mut columns = Schema::of_rows(fields).columns().to_vec();
    columns.retain(|column| !column.is_hidden);
    ensure!(!columns.is_empty(), "it has no rows");
    let (schema, mut batches) = (Column::schema_of(&columns), Vec::new());
    for rows in all {
        let (mut table, mut arrays) = (Table::of_rows(rows)?, Vec::new());
        for Column { content, .. } in &columns {
            let Content::Field(path, _) = content else { continue };
            let mut builder = FieldBuilder::new(content);
            builder.add(path, &*table.values(path)?, None)?;
            arrays.push(builder.finish()?);
        }
        batches.push(RecordBatch::try_new(schema.clone(), arrays)?);
        budget.spend(batches.last().map_or(0, RecordBatch::get_array_memory_size))?;
    }
    Ok((schema, batches))
}
