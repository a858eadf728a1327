//! The reads and writes that coordinators send to a node, and how it answers them from its disk.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::block::BlockName;
use epochring_blob::bucket;
use epochring_protocol::wire::{BODY_BYTES_MAX, KEYS_MAX, List, WAIT_MAX};
use epochring_runtime::clock::{Instant, sleep_until};
use epochring_runtime::lock;
use epochring_store::KeyRange;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::disk::{Disk, Purpose, Superseded, blocking};
use crate::error::{NodeError, Result};
use crate::membership::{Membership, PeerCall, View};
use crate::record::{Body, Cutoff, Record, RecordCopy, Stamp, all_under, names_in, records_in};
use crate::traffic::Meter;

/// An answer is authoritative if a key that it leaves out is known to be absent.
#[derive(Serialize, Deserialize)]
pub(crate) struct Answer<T> {
    pub is_authoritative: bool,
    pub found: T,
}

pub(crate) struct Replica {
    pub disk: Arc<Disk>,
    pub membership: Arc<Membership>,
    pub reads: Meter,
    pub writes: Meter,
    /// When compaction last stored a block here, or its name.
    pub merged_at: Mutex<Option<Instant>>,
    /// Fires after each write to the disk.
    written: watch::Sender<()>,
    stop: CancellationToken,
}

impl Replica {
    pub fn new(disk: Arc<Disk>, membership: Arc<Membership>, stop: CancellationToken) -> Self {
        let (reads, writes, merged_at, written) = Default::default();
        Self { disk, membership, reads, writes, merged_at, written, stop }
    }

    /// Whether a key that this node lacks is one that it never acknowledged.
    pub fn is_authoritative(&self) -> bool {
        self.membership.losses_seen.load(Relaxed) == self.disk.losses()
            && self.membership.with(|saved| saved.rebuild.is_none())
    }

    pub async fn answer<T>(&self, read: impl Future<Output = Result<T>>) -> Result<Answer<T>> {
        // Checked twice, since during the read a rebuild may end or a loss may be found.
        let was_authoritative = self.is_authoritative();
        let found = read.await?;
        Ok(Answer { is_authoritative: was_authoritative && self.is_authoritative(), found })
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Disk, &Cutoff) -> io::Result<T> + Send + 'static,
    ) -> Result<Answer<T>> {
        let cutoff = self.membership.cutoff();
        self.answer(blocking(&self.disk, move |disk| read(disk, &cutoff))).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Write {
    pub records: Vec<Record>,
    /// Whether the records are copies of earlier writes.
    pub is_repair: bool,
}

fn is_merged_block(record: &Record) -> bool {
    let (bucket, key) = names_in(&record.key);
    [bucket::BLOCKS, bucket::CATALOG].iter().any(|it| it.as_bytes() == bucket)
        && String::from_utf8_lossy(key).parse().is_ok_and(|it: BlockName| it.generation > 0)
}

impl PeerCall for Write {
    const PATH: &'static str = "/v1/replica/write";
    const IS_FENCED: bool = true;
    type Server = Replica;
    type Reply = Superseded;

    fn is_background(&self) -> bool {
        self.is_repair
    }

    async fn answer(self, replica: &Arc<Replica>, view: &Arc<View>) -> Result<Self::Reply> {
        self.records.iter().try_for_each(Record::check)?;
        let cutoff = replica.membership.cutoff();
        if !self.is_repair && self.records.iter().any(|record| cutoff.is_gone(&record.stamp)) {
            let cause = "the write has expired already; the coordinator's clock may be wrong";
            return Err(NodeError::Unavailable(cause.into()));
        }
        if !self.is_repair && self.records.iter().any(is_merged_block) {
            *lock(&replica.merged_at) = Some(Instant::now());
        }
        let with_purpose = |record: Record| match self.is_repair {
            true => (Purpose::Backfill, record),
            false if view.owner_set(&record.key).contains(&view.own) => (Purpose::Fresh, record),
            false => (Purpose::Hint, record),
        };
        let records = Vec::from_iter(self.records.into_iter().map(with_purpose));
        replica.writes.add(records.len());
        let superseded = replica.disk.write(records, replica.membership.clock.second()).await?;
        replica.written.send_replace(());
        Ok(superseded)
    }
}

/// Asks for the records of keys. A body is left out if the caller has that version or a newer.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Read(pub Vec<(Bytes, Option<u64>)>);

impl PeerCall for Read {
    const PATH: &'static str = "/v1/replica/read";
    type Server = Replica;
    type Reply = Answer<Vec<Vec<RecordCopy>>>;

    async fn answer(self, replica: &Arc<Replica>, _: &Arc<View>) -> Result<Self::Reply> {
        replica.reads.add(self.0.len());
        let asked = self.0.len();
        let read = move |disk: &Disk, cutoff: &Cutoff| {
            let (mut all, mut bytes) = (Vec::with_capacity(asked), 0);
            for (key, known) in &self.0 {
                let records = records_of(disk, key, cutoff, |stamp| Some(stamp.version) > *known)?;
                let bodies = records.iter().flat_map(|copy| &copy.body);
                bytes += bodies.map(|body| body.data.len()).sum::<usize>();
                if bytes > BODY_BYTES_MAX {
                    break;
                }
                all.push(records);
            }
            Ok(all)
        };
        let answer = replica.read(read).await?;
        match answer.found.len() == asked {
            true => Ok(answer),
            false => Err(NodeError::TooLarge(format!("the values exceed {BODY_BYTES_MAX} bytes"))),
        }
    }
}

/// The record of a key, or those of all additions to a manifest.
pub(crate) fn records_of(
    disk: &Disk,
    key: &Bytes,
    cutoff: &Cutoff,
    wants_body: impl Fn(&Stamp) -> bool,
) -> io::Result<Vec<RecordCopy>> {
    let read = |key: &Bytes| read_record(disk, key, cutoff, &wants_body).transpose();
    if names_in(key).0 != bucket::EPOCHS.as_bytes() {
        return read(key).into_iter().collect();
    }
    let keys = disk.list(all_under(key), usize::MAX, cutoff)?.into_keys();
    keys.filter_map(|key| read(&key.into())).collect()
}

/// A record, unless it is gone. A tombstone has an empty body, whatever it once held.
pub(crate) fn read_record(
    disk: &Disk,
    key: &Bytes,
    cutoff: &Cutoff,
    wants_body: impl Fn(&Stamp) -> bool,
) -> io::Result<Option<RecordCopy>> {
    let mut copy = disk.get(key, |stamp| cutoff.is_live(stamp) && wants_body(stamp))?;
    copy.take_if(|copy| cutoff.is_gone(&copy.stamp));
    if let Some(tombstone) = copy.as_mut().filter(|copy| !cutoff.is_live(&copy.stamp)) {
        (tombstone.stamp.expires, tombstone.body) = (0, Some(Body::default()));
    }
    Ok(copy)
}

/// A key, its highest version, and whether that is a value and not a tombstone.
pub(crate) type Listed = (String, u64, bool);

/// Asks for the first [`KEYS_MAX`] keys of each range.
impl PeerCall for List {
    const PATH: &'static str = "/v1/replica/list";
    type Server = Replica;
    type Reply = Answer<Vec<Vec<Listed>>>;

    async fn answer(self, replica: &Arc<Replica>, _: &Arc<View>) -> Result<Self::Reply> {
        let list = move |disk: &Disk, cutoff: &Cutoff| {
            self.ranges.iter().map(|range| list_page(disk, cutoff, &self.bucket, range)).collect()
        };
        replica.read(list).await
    }
}

fn list_page(
    disk: &Disk,
    cutoff: &Cutoff,
    bucket: &str,
    range: &KeyRange,
) -> io::Result<Vec<Listed>> {
    let mut range = records_in(bucket, range);
    let mut page = Vec::<Listed>::new();
    // It reads one key too many, since only the next key shows that a manifest has no more
    // records.
    while page.len() <= KEYS_MAX {
        let records = disk.list(range.clone(), KEYS_MAX + 1, cutoff)?;
        for (key, stamp) in &records {
            let name = String::from_utf8_lossy(names_in(key).1);
            let is_live = cutoff.is_live(stamp);
            match page.last_mut().filter(|last| last.0 == name) {
                Some(last) if is_live && stamp.version > last.1 => {
                    (last.1, last.2) = (stamp.version, true)
                }
                Some(_) => {}
                // An expired addition to a manifest is no tombstone for the whole manifest.
                None if !is_live && key.len() > bucket.len() + 1 + name.len() => {}
                None => page.push((name.into_owned(), stamp.version, is_live)),
            }
        }
        let Some(last) = records.keys().nth(KEYS_MAX) else { break };
        range.start = [&last[..], b"\0"].concat();
    }
    page.truncate(KEYS_MAX);
    Ok(page)
}

/// Asks for the first [`KEYS_MAX`] buckets from this name on that have records.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Buckets(pub String);

impl PeerCall for Buckets {
    const PATH: &'static str = "/v1/replica/buckets";
    type Server = Replica;
    type Reply = Answer<Vec<Listed>>;

    async fn answer(self, replica: &Arc<Replica>, _: &Arc<View>) -> Result<Self::Reply> {
        let list = move |disk: &Disk, cutoff: &Cutoff| {
            // No UTF-8 has the byte 0xff, so the range ends after every name.
            let (mut range, mut buckets) = (self.0.into_bytes()..vec![0xff], Vec::new());
            while buckets.len() < KEYS_MAX
                && let Some((key, _)) = disk.list(range.clone(), 1, cutoff)?.pop_first()
            {
                let bucket = names_in(&key).0;
                buckets.push((String::from_utf8_lossy(bucket).into_owned(), 0, true));
                range.start = all_under(bucket).end;
            }
            Ok(buckets)
        };
        replica.read(list).await
    }
}

/// Returns once this node holds one of the keys, or the time is up.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Watch(pub Vec<Bytes>, pub Duration);

impl PeerCall for Watch {
    const PATH: &'static str = "/v1/replica/watch";
    type Server = Replica;
    type Reply = ();

    async fn answer(self, replica: &Arc<Replica>, _: &Arc<View>) -> Result<Self::Reply> {
        let deadline = Instant::now() + self.1.min(WAIT_MAX);
        let (wanted, mut written) = (Arc::new(self.0), replica.written.subscribe());
        loop {
            let (wanted, cutoff) = (wanted.clone(), replica.membership.cutoff());
            let holds_any = move |disk: &Disk| {
                for key in wanted.iter() {
                    let records = records_of(disk, key, &cutoff, |_| false)?;
                    if records.iter().any(|copy| cutoff.is_live(&copy.stamp)) {
                        return Ok(true);
                    }
                }
                Ok(false)
            };
            if blocking(&replica.disk, holds_any).await? {
                return Ok(());
            }
            tokio::select! {
                Ok(()) = written.changed() => {}
                () = sleep_until(deadline) => return Ok(()),
                () = replica.stop.cancelled() => return Ok(()),
            }
        }
    }
}
