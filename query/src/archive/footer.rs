//! Our metadata in the footer of each Parquet file, and the reader that fetches a file's bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result};
use datafusion::parquet::file::metadata::{KeyValue, ParquetMetaData, ParquetMetaDataReader};
use epochring_blob::envelope;
use epochring_blob::search::{FieldPath, FieldTree};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use object_store::ObjectStore;
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::table::ValueType;

const KEY: &str = "epochring";
const FORMAT: u64 = 1;

/// Most footers come whole with one request of this size.
const FOOTER_BYTES_GUESS: usize = 128 << 10;

#[derive(Serialize, Deserialize)]
pub(super) struct Footer {
    #[serde(rename = "type")]
    pub kind: String,
    /// All fields that the file's events have.
    pub fields: FieldTree,
    /// The fields that have a column of their own, each with the column's name.
    pub columns: Vec<(FieldPath, ValueType, String)>,
}

impl Footer {
    pub fn encode(&self) -> KeyValue {
        let json = envelope::to_json(FORMAT, self);
        KeyValue::new(KEY.into(), String::from_utf8_lossy(&json).into_owned())
    }

    pub fn of(metadata: &ParquetMetaData) -> Result<Self> {
        let mut pairs = metadata.file_metadata().key_value_metadata().into_iter().flatten();
        let json = pairs.find(|pair| pair.key == KEY).and_then(|pair| pair.value.as_ref());
        let json =
            json.ok_or_else(|| ParquetError::General("epochring did not write it".into()))?;
        envelope::from_json(FORMAT, json.as_bytes()).map_err(|it| ParquetError::External(it.into()))
    }
}

#[derive(Clone)]
pub(super) struct StoredFile {
    pub store: Arc<dyn ObjectStore>,
    pub path: Path,
    /// The file's path until the archiver has moved it into place.
    pub staged: Option<Path>,
    pub bytes: u64,
    pub epochs: Range<u64>,
}

impl AsyncFileReader for StoredFile {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        self.get_byte_ranges(vec![range]).map(|found| Ok(found?.pop().unwrap_or_default())).boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        async move {
            if let Some(staged) = &self.staged {
                match self.store.get_ranges(staged, &ranges).await {
                    Err(object_store::Error::NotFound { .. }) => self.staged = None,
                    found => return found.map_err(|error| ParquetError::External(error.into())),
                }
            }
            let found = self.store.get_ranges(&self.path, &ranges).await;
            found.map_err(|error| ParquetError::External(error.into()))
        }
        .boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>>> {
        let (reader, bytes) =
            (ParquetMetaDataReader::new().with_prefetch_hint(Some(FOOTER_BYTES_GUESS)), self.bytes);
        async move { reader.load_and_finish(self, bytes).await.map(Arc::new) }.boxed()
    }
}
