//! Cursors that the cluster keeps by name.
//!
//! `cursor:<name>` is where one was created or last rewound to. Commits go to
//! `position:<name>:<share>`, or `:all` outside a group, and count only while they carry that
//! record's generation. So a consumer that is running cannot undo a rewind.

use std::time::Duration;

use epochring_blob::{NAME_RULE, SEAL_DELAY, bucket, envelope, is_plain_name};
use epochring_service::clock;
use epochring_store::{KeyRange, Lookup, Put, Store, StoreError};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::shares::{Floors, SHARES};
use crate::{Client, Cursor, Error, group};

const FORMAT: u64 = 1;
const KIND: &str = "cursor";
const CURSORS_READ_AT_ONCE: usize = 8;

/// A cursor that the cluster keeps.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NamedCursor {
    /// Its name.
    pub name: String,
    /// Its place. Of a group, the place that every share has reached.
    pub cursor: Cursor,
    /// How many seconds that should have been sealed by now it has yet to pass.
    pub lag_seconds: u64,
    /// The second in which it was last committed or set.
    pub committed: u64,
    /// What its last consumer read, for people.
    pub reads: Option<String>,
    /// The live members of its group.
    pub members: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    pub generation: u32,
    pub cursor: Cursor,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reads: Option<String>,
}

impl Record {
    /// As the position of one share, or of all.
    pub fn at(&self, name: &str, share: Option<u32>) -> Put {
        self.under(position_key(name, share))
    }

    fn under(&self, key: String) -> Put {
        Put::new(bucket::REGISTRY, key, envelope::to_json(FORMAT, self))
    }
}

/// All that is stored under one name.
pub(crate) struct Stored {
    pub generation: u32,
    /// Of every share.
    pub floors: Floors,
    written: Duration,
    reads: Option<String>,
}

impl Stored {
    pub fn cursor(&self) -> Cursor {
        self.floors.earliest().expect("there are shares")
    }
}

fn base_key(name: &str) -> Result<String, Error> {
    match is_plain_name(name) {
        true => Ok(format!("{KIND}:{name}")),
        false => Err(Error::Other(format!("{name:?} cannot name a cursor; use {NAME_RULE}"))),
    }
}

fn position_key(name: &str, share: Option<u32>) -> String {
    format!("position:{name}:{}", share.map_or("all".into(), |share| format!("{share:02}")))
}

fn position_keys(name: &str) -> Vec<String> {
    let shares = [None].into_iter().chain((0..SHARES).map(Some));
    shares.map(|share| position_key(name, share)).collect()
}

/// A cursor that cannot be read is no gap that a reader could go on after.
pub(crate) fn failed(error: StoreError) -> Error {
    match error {
        StoreError::Damaged { .. } => Error::Other(format!("{error}; rewind or remove the cursor")),
        _ => Error::from_store(error),
    }
}

pub(crate) fn decode<T: DeserializeOwned>(
    bucket: &str,
    key: &str,
    lookup: Lookup,
) -> Result<Option<(T, Duration)>, StoreError> {
    let written = lookup.written().unwrap_or_default();
    let record = lookup.decode(bucket, key, |json| envelope::from_json(FORMAT, json))?;
    Ok(record.map(|record| (record, written)))
}

async fn get(store: &dyn Store, keys: &[String]) -> Result<Vec<Option<(Record, Duration)>>, Error> {
    let lookups = store.get_many(bucket::REGISTRY, keys).await.map_err(failed)?;
    let decode =
        |(key, lookup): (&String, _)| decode(bucket::REGISTRY, key, lookup).map_err(failed);
    keys.iter().zip(lookups).map(decode).collect()
}

pub(crate) async fn generation(store: &dyn Store, name: &str) -> Result<u32, Error> {
    let base = get(store, &[base_key(name)?]).await?.pop().flatten();
    base.map(|(base, _)| base.generation).ok_or_else(|| Error::NoSuchCursor(name.into()))
}

pub(crate) async fn read(store: &dyn Store, name: &str) -> Result<Stored, Error> {
    let keys = [vec![base_key(name)?], position_keys(name)].concat();
    let mut records = get(store, &keys).await?;
    let Some((base, _)) = &records[0] else { return Err(Error::NoSuchCursor(name.into())) };
    let (generation, start) = (base.generation, base.cursor.clone());
    let by_age = records.iter().flatten().map(|(record, written)| (*written, &record.reads));
    let written = by_age.clone().map(|(written, _)| written).max().unwrap_or_default();
    let reads = by_age.filter(|(_, reads)| reads.is_some()).max().and_then(|it| it.1.clone());
    for record in &mut records {
        record.take_if(|(record, _)| record.generation != generation);
    }
    let moved = |floor: Cursor, record: &Option<(Record, _)>| match record {
        Some((record, _)) => floor.later(&record.cursor),
        None => floor,
    };
    let of_all = moved(start, &records[1]);
    let floors = (0..).zip(&records[2..]).map(|(share, it)| (share, moved(of_all.clone(), it)));
    Ok(Stored { generation, floors: Floors(floors.collect()), written, reads })
}

/// Members that start together all write generation zero, so none takes another for a rewind.
pub(crate) async fn create_if_absent(
    store: &dyn Store,
    name: &str,
    cursor: Cursor,
) -> Result<(), Error> {
    match generation(store, name).await {
        Err(Error::NoSuchCursor(_)) => {}
        found => return found.map(drop),
    }
    // A consumer may have committed just after an earlier cursor of this name was removed.
    forget_positions(store, name).await?;
    let base = Record { generation: 0, cursor, reads: None }.under(base_key(name)?);
    store.put_many(vec![base]).await.map_err(failed)
}

async fn forget_positions(store: &dyn Store, name: &str) -> Result<(), Error> {
    let under = KeyRange::under(&format!("position:{name}"));
    let keys = store.list(bucket::REGISTRY, under).await.map_err(failed)?;
    store.delete_many(bucket::REGISTRY, &keys).await.map_err(failed)
}

impl Client {
    /// Every named cursor, in the order of the names.
    pub async fn cursors(&self) -> Result<Vec<NamedCursor>, Error> {
        let keys =
            self.store.list(bucket::REGISTRY, KeyRange::under(KIND)).await.map_err(failed)?;
        let read = |key: String| async move {
            match key.split_once(':').filter(|(_, name)| is_plain_name(name)) {
                Some((_, name)) => match self.cursor(name).await {
                    Err(Error::NoSuchCursor(_)) => Ok(None),
                    found => found.map(Some),
                },
                None => Ok(None),
            }
        };
        let found = stream::iter(keys).map(read).buffered(CURSORS_READ_AT_ONCE);
        Ok(found.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
    }

    /// One named cursor.
    pub async fn cursor(&self, name: &str) -> Result<NamedCursor, Error> {
        let stored = read(&*self.store, name).await?;
        let members = group::count_live(&*self.store, name).await.map_err(failed)?;
        let (cursor, sealed) = (stored.cursor(), clock::now().saturating_sub(SEAL_DELAY).as_secs());
        Ok(NamedCursor {
            name: name.to_owned(),
            lag_seconds: (sealed + 1).saturating_sub(cursor.second()),
            cursor,
            committed: stored.written.as_secs(),
            reads: stored.reads,
            members,
        })
    }

    /// Creates a named cursor, or moves one back or forward. A [`Consumer`](crate::Consumer) that
    /// is running goes on from there after its next commit.
    pub async fn set_cursor(&self, name: &str, cursor: Cursor) -> Result<(), Error> {
        let base = Record { generation: fastrand::u32(1..), cursor, reads: None };
        self.store.put_many(vec![base.under(base_key(name)?)]).await.map_err(failed)?;
        // They count for nothing now, and one that is damaged would stay in the way.
        forget_positions(&*self.store, name).await
    }

    /// Removes a named cursor. A consumer that is running fails at its next commit.
    pub async fn remove_cursor(&self, name: &str) -> Result<(), Error> {
        let keys = [base_key(name)?];
        let found = self.store.get_many(bucket::REGISTRY, &keys).await.map_err(failed)?;
        if let [Lookup::Missing] = found[..] {
            return Err(Error::NoSuchCursor(name.into()));
        }
        self.store.delete_many(bucket::REGISTRY, &keys).await.map_err(failed)?;
        forget_positions(&*self.store, name).await
    }
}
