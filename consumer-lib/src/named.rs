//! Cursors that the cluster keeps by name.
//!
//! `cursor:<name>` is where one was created or last rewound to. Commits go to
//! `position:<name>:<share>`, or `:all` outside a group, and count only while they carry that
//! record's generation. So a consumer that is running cannot undo a rewind, or commit to a later
//! cursor of the same name.

use std::collections::BTreeSet;
use std::time::Duration;

use epochring_blob::registry::{CURSOR, POSITION};
use epochring_blob::{NAME_RULE, bucket, envelope, is_plain_name};
use epochring_runtime::{clock, random};
use epochring_store::{KeyRange, Lookup, Put, Store, StoreError};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::shares::{Positions, SHARES};
use crate::{Client, Cursor, Error, group};

const FORMAT: u64 = 1;
const CURSORS_READ_AT_ONCE: usize = 8;

/// A cursor that the cluster keeps.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NamedCursor {
    /// Its name.
    pub name: String,
    /// Its position. For a group, the position that every share has reached.
    pub cursor: Cursor,
    /// How many seconds it is behind the newest second that should be committed by now.
    pub lag_seconds: u64,
    /// The second in which it was last committed or set.
    pub committed: u64,
    /// A readable description of what its consumers select.
    pub reads: Option<String>,
    /// The live members of its group.
    pub members: usize,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Generation {
    /// How often its name has been removed.
    #[serde(rename = "life")]
    incarnation: u32,
    /// Zero at first, so that members that start together agree, and random after that.
    rewind: u32,
}

impl Generation {
    /// Fails if the cursor has been removed since this generation was read.
    pub fn check_against(self, stored: Self, name: &str) -> Result<(), Error> {
        let is_same = self.incarnation == stored.incarnation;
        if is_same { Ok(()) } else { Err(Error::NoSuchCursor(name.into())) }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Record {
    pub generation: Generation,
    /// Absent once it has been removed.
    pub cursor: Option<Cursor>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reads: Option<String>,
}

impl Record {
    pub fn to_put(&self, key: String) -> Put {
        Put::new(bucket::REGISTRY, key, envelope::to_json(FORMAT, self))
    }
}

/// All that is stored under one name.
pub(crate) struct Stored {
    pub generation: Generation,
    pub starts: Positions,
    written: Duration,
    reads: BTreeSet<String>,
}

impl Stored {
    /// Refuses a consumer with another selection, which would commit past events that the cursor's
    /// own consumers have yet to read.
    pub fn check_reads(&self, name: &str, ours: &str) -> Result<(), Error> {
        let Some(theirs) = self.reads.iter().find(|theirs| *theirs != ours) else { return Ok(()) };
        Err(Error::Other(format!(
            "the cursor {name} reads {theirs}, and not {ours}; use another name, or free this one \
             with `epochring cursor rewind`"
        )))
    }
}

pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    match is_plain_name(name) {
        true => Ok(()),
        false => Err(Error::Other(format!("{name:?} cannot name a cursor; use {NAME_RULE}"))),
    }
}

pub(crate) fn check_group_name(name: &str) -> Result<(), Error> {
    check_name(name.strip_prefix('@').unwrap_or(name))
}

fn base_key(name: &str) -> String {
    format!("{CURSOR}:{name}")
}

/// The key of the committed position of one share, or with `None`, of all.
pub(crate) fn position_key(name: &str, share: Option<u32>) -> String {
    format!("{POSITION}:{name}:{}", share.map_or("all".into(), |share| format!("{share:02}")))
}

/// Converts an error. A damaged cursor is not a gap, because a reader cannot continue after it.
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
    let records = keys.iter().zip(lookups).map(|(key, it)| decode(bucket::REGISTRY, key, it));
    records.collect::<Result<_, _>>().map_err(failed)
}

/// The record that created or last rewound a cursor, or the default if the name was never used.
pub(crate) async fn base(store: &dyn Store, name: &str) -> Result<Record, Error> {
    Ok(get(store, &[base_key(name)]).await?.pop().flatten().unwrap_or_default().0)
}

/// Like [`base`], but gives `None` for a damaged record, since replacing the record repairs it.
async fn base_to_replace(store: &dyn Store, name: &str) -> Result<Option<Record>, Error> {
    check_name(name)?;
    let keys = [base_key(name)];
    let found = store.get_many(bucket::REGISTRY, &keys).await.map_err(failed)?.pop();
    let record = found.and_then(|lookup| decode(bucket::REGISTRY, &keys[0], lookup).ok());
    Ok(record.map(|record| record.unwrap_or_default().0))
}

pub(crate) async fn read(store: &dyn Store, name: &str) -> Result<Stored, Error> {
    let mut keys = vec![base_key(name), position_key(name, None)];
    keys.extend((0..SHARES).map(|share| position_key(name, Some(share))));
    let mut records = get(store, &keys).await?;
    let Some((Record { generation, cursor: Some(start), .. }, _)) = &records[0] else {
        return Err(Error::NoSuchCursor(name.into()));
    };
    let (generation, start) = (*generation, start.clone());
    for record in &mut records {
        record.take_if(|(record, _)| record.generation != generation);
    }
    let written = records.iter().flatten().map(|(_, written)| *written).max().unwrap_or_default();
    let reads = records.iter().flatten().filter_map(|(record, _)| record.reads.clone()).collect();
    let moved = |position: Cursor, record: &Option<(Record, _)>| match record {
        Some((Record { cursor: Some(cursor), .. }, _)) => position.later(cursor),
        _ => position,
    };
    let of_all = moved(start, &records[1]);
    let starts = (0..).zip(&records[2..]).map(|(share, it)| (share, moved(of_all.clone(), it)));
    Ok(Stored {
        generation,
        starts: Positions(starts.collect(), crate::shares::Sharing::Chunks),
        written,
        reads,
    })
}

pub(crate) async fn read_or_create(
    store: &dyn Store,
    name: &str,
    mut start: Cursor,
    reads: &str,
) -> Result<Stored, Error> {
    if let Record { generation, cursor: None, .. } = base(store, name).await? {
        start.correct_for_clock_skew(store).await?;
        let created = Record { generation, cursor: Some(start), reads: Some(reads.into()) };
        store.put_many(vec![created.to_put(base_key(name))]).await.map_err(failed)?;
    }
    read(store, name).await
}

/// Rewinds or removes a cursor. Its committed positions are deleted, because they no longer count
/// and a damaged one would make reads fail.
async fn reset(store: &dyn Store, name: &str, base: Record) -> Result<(), Error> {
    store.put_many(vec![base.to_put(base_key(name))]).await.map_err(failed)?;
    let under = KeyRange::under(&format!("{POSITION}:{name}"));
    let keys = store.list(bucket::REGISTRY, under).await.map_err(failed)?;
    store.delete_many(bucket::REGISTRY, &keys).await.map_err(failed)
}

impl Client {
    /// Every named cursor, in the order of the names.
    pub async fn cursors(&self) -> Result<Vec<NamedCursor>, Error> {
        let keys = self.store.list(bucket::REGISTRY, KeyRange::under(CURSOR)).await;
        let read = |key: String| async move {
            let name = key.split_once(':').map(|(_, name)| name);
            let Some(name) = name.filter(|name| is_plain_name(name)) else { return Ok(None) };
            match self.cursor(name).await {
                Err(Error::NoSuchCursor(_)) => Ok(None),
                found => found.map(Some),
            }
        };
        let found = stream::iter(keys.map_err(failed)?).map(read).buffered(CURSORS_READ_AT_ONCE);
        Ok(found.try_collect::<Vec<_>>().await?.into_iter().flatten().collect())
    }

    /// One named cursor.
    pub async fn cursor(&self, name: &str) -> Result<NamedCursor, Error> {
        check_name(name)?;
        let stored = read(&*self.store, name).await?;
        let members = group::count_live(&*self.store, name).await?;
        let cursor = stored.starts.earliest().expect("there are shares");
        Ok(NamedCursor {
            name: name.to_owned(),
            lag_seconds: clock::open_seal().saturating_sub(cursor.second()),
            cursor,
            committed: stored.written.as_secs(),
            reads: stored.reads.into_iter().next(),
            members,
        })
    }

    /// The labels that the members of a group gave to
    /// [`join_with_label`](crate::Selection::join_with_label). A member that has died is included for
    /// about a minute, or for longer if no member is left to remove it.
    pub async fn group_labels(&self, name: &str) -> Result<BTreeSet<String>, Error> {
        check_group_name(name)?;
        let members = group::read_heartbeats(&*self.store, name).await?;
        Ok(members.into_iter().map(|(it, _)| it.label).filter(|it| !it.is_empty()).collect())
    }

    /// Creates a named cursor, or moves one back or forward. A [`Consumer`](crate::Consumer) that
    /// is running goes on from there after its next commit.
    pub async fn set_cursor(&self, name: &str, mut cursor: Cursor) -> Result<(), Error> {
        let before = base_to_replace(&*self.store, name).await?.unwrap_or_default().generation;
        cursor.correct_for_clock_skew(&*self.store).await?;
        let generation = Generation { rewind: random::u64(1..=u32::MAX.into()) as u32, ..before };
        reset(&*self.store, name, Record { generation, cursor: Some(cursor), reads: None }).await
    }

    /// Removes a named cursor. A consumer that is running fails at its next commit.
    pub async fn remove_cursor(&self, name: &str) -> Result<(), Error> {
        let incarnation = match base_to_replace(&*self.store, name).await? {
            Some(Record { cursor: None, .. }) => return Err(Error::NoSuchCursor(name.into())),
            Some(base) => base.generation.incarnation.wrapping_add(1),
            None => random::u64(..) as u32,
        };
        let generation = Generation { incarnation, rewind: 0 };
        reset(&*self.store, name, Record { generation, ..Record::default() }).await
    }
}
