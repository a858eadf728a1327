//! The reads and writes that coordinators send to a node, and how it answers them from its disk.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_protocol::wire::{BODY_BYTES_MAX, KEYS_MAX, WAIT_MAX};
use epochring_runtime::clock::{Instant, sleep_until};
use epochring_store::KeyRange;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::disk::{Disk, Purpose, Superseded, blocking};
use crate::error::NodeError;
use crate::membership::{Handled, Handler, Membership, PeerCall, View};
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
    /// Fires after each write to the disk.
    written: watch::Sender<()>,
    stop: CancellationToken,
}

impl Replica {
    pub fn new(disk: Arc<Disk>, membership: Arc<Membership>, stop: CancellationToken) -> Self {
        let (reads, writes, written) = Default::default();
        Self { disk, membership, reads, writes, written, stop }
    }

    /// Whether a key that this node lacks is one that it never acknowledged.
    pub fn is_authoritative(&self) -> bool {
        self.membership.losses_seen.load(Relaxed) == self.disk.losses()
            && self.membership.with(|saved| saved.rebuild.is_none())
    }

    pub async fn answer<T>(
        &self,
        read: impl Future<Output = Result<T, NodeError>>,
    ) -> Result<Answer<T>, NodeError> {
        // Checked before, since a rebuild may end meanwhile, and after, since the read may find a loss.
        let was_authoritative = self.is_authoritative();
        let found = read.await?;
        Ok(Answer { is_authoritative: was_authoritative && self.is_authoritative(), found })
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Disk, &Cutoff) -> io::Result<T> + Send + 'static,
    ) -> Result<Answer<T>, NodeError> {
        let cutoff = self.membership.cutoff();
        self.answer(blocking(&self.disk, move |disk| read(disk, &cutoff))).await
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Write {
    pub records: Vec<Record>,
    /// Whether the records are copies of earlier writes.
    pub is_repair: bool,
}

impl PeerCall for Write {
    const PATH: &'static str = "/v1/replica/write";
    const IS_FENCED: bool = true;
    type Reply = Superseded;

    fn is_background(&self) -> bool {
        self.is_repair
    }
}

impl Handler<Write> for Replica {
    async fn handle(self: &Arc<Self>, call: Write, view: &Arc<View>) -> Handled<Write> {
        call.records.iter().try_for_each(Record::check)?;
        let cutoff = self.membership.cutoff();
        if !call.is_repair && call.records.iter().any(|record| cutoff.is_gone(&record.stamp)) {
            let cause = "the write has expired already; the coordinator's clock may be wrong";
            return Err(NodeError::Unavailable(cause.into()));
        }
        let with_purpose = |record: Record| match call.is_repair {
            true => (Purpose::Backfill, record),
            false if view.owner_set(&record.key).contains(&view.own) => (Purpose::Fresh, record),
            false => (Purpose::Hint, record),
        };
        let records = Vec::from_iter(call.records.into_iter().map(with_purpose));
        self.writes.add(records.len());
        let superseded = self.disk.write(records, self.membership.clock.second()).await?;
        self.written.send_replace(());
        Ok(superseded)
    }
}

/// Asks for the records of keys. A body is left out if the caller has that version or a newer.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Read(pub Vec<(Bytes, Option<u64>)>);

impl PeerCall for Read {
    const PATH: &'static str = "/v1/replica/read";
    type Reply = Answer<Vec<Vec<RecordCopy>>>;
}

impl Handler<Read> for Replica {
    async fn handle(self: &Arc<Self>, call: Read, _: &Arc<View>) -> Handled<Read> {
        self.reads.add(call.0.len());
        let asked = call.0.len();
        let read = move |disk: &Disk, cutoff: &Cutoff| {
            let (mut all, mut bytes) = (Vec::with_capacity(asked), 0);
            for (key, known) in &call.0 {
                let records = records_of(disk, key, cutoff, |stamp| Some(stamp.version) > *known)?;
                bytes +=
                    records.iter().flat_map(|held| &held.body).map(|b| b.data.len()).sum::<usize>();
                if bytes > BODY_BYTES_MAX {
                    break;
                }
                all.push(records);
            }
            Ok(all)
        };
        let answer = self.read(read).await?;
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
    let keys = match names_in(key).0 == bucket::EPOCHS.as_bytes() {
        true => {
            disk.list(all_under(key), usize::MAX, cutoff)?.into_keys().map(Bytes::from).collect()
        }
        false => vec![key.clone()],
    };
    keys.iter().filter_map(|key| held(disk, key, cutoff, &wants_body).transpose()).collect()
}

/// A record, unless it is gone. A tombstone has an empty body, whatever it once held.
pub(crate) fn held(
    disk: &Disk,
    key: &Bytes,
    cutoff: &Cutoff,
    wants_body: impl Fn(&Stamp) -> bool,
) -> io::Result<Option<RecordCopy>> {
    let held = disk.get(key, |stamp| cutoff.is_live(stamp) && wants_body(stamp))?;
    Ok(held.filter(|held| !cutoff.is_gone(&held.stamp)).map(|held| match held.stamp {
        stamp if cutoff.is_live(&stamp) => held,
        stamp => {
            RecordCopy { stamp: Stamp { expires: 0, ..stamp }, body: Some(Body::default()), ..held }
        }
    }))
}

/// A key, its highest version, and whether that is a value and not a tombstone.
pub(crate) type Listed = (String, u64, bool);

/// Asks for the first [`KEYS_MAX`] keys of a range.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct List {
    pub bucket: String,
    pub range: KeyRange,
}

impl PeerCall for List {
    const PATH: &'static str = "/v1/replica/list";
    type Reply = Answer<Vec<Listed>>;
}

impl Handler<List> for Replica {
    async fn handle(self: &Arc<Self>, call: List, _: &Arc<View>) -> Handled<List> {
        self.read(move |disk, cutoff| call.page(disk, cutoff)).await
    }
}

impl List {
    fn page(&self, disk: &Disk, cutoff: &Cutoff) -> io::Result<Vec<Listed>> {
        let mut range = records_in(&self.bucket, &self.range);
        let mut page = Vec::<Listed>::new();
        // It reads one key too many, since only the next key shows that a manifest has no more
        // records.
        while page.len() <= KEYS_MAX {
            let records = disk.list(range.clone(), KEYS_MAX + 1, cutoff)?;
            for (key, stamp) in &records {
                let (name, is_live) =
                    (String::from_utf8_lossy(names_in(key).1), cutoff.is_live(stamp));
                match page.last_mut().filter(|last| last.0 == name) {
                    Some(last) if is_live && stamp.version > last.1 => {
                        (last.1, last.2) = (stamp.version, true)
                    }
                    Some(_) => {}
                    // An addition that has expired deletes nothing but itself.
                    None if !is_live && key.len() > self.bucket.len() + 1 + name.len() => {}
                    None => page.push((name.into_owned(), stamp.version, is_live)),
                }
            }
            match records.last_key_value() {
                Some((last, _)) if records.len() > KEYS_MAX => {
                    range.start = [&last[..], b"\0"].concat()
                }
                _ => break,
            }
        }
        page.truncate(KEYS_MAX);
        Ok(page)
    }
}

/// Asks for the first [`KEYS_MAX`] buckets from this name on that have records.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Buckets(pub String);

impl PeerCall for Buckets {
    const PATH: &'static str = "/v1/replica/buckets";
    type Reply = Answer<Vec<Listed>>;
}

impl Handler<Buckets> for Replica {
    async fn handle(self: &Arc<Self>, call: Buckets, _: &Arc<View>) -> Handled<Buckets> {
        let list = move |disk: &Disk, cutoff: &Cutoff| {
            // No UTF-8 has this byte.
            let (mut range, mut buckets) = (call.0.into_bytes()..vec![0xff], Vec::new());
            while buckets.len() < KEYS_MAX
                && let Some((key, _)) = disk.list(range.clone(), 1, cutoff)?.pop_first()
            {
                let bucket = names_in(&key).0;
                buckets.push((String::from_utf8_lossy(bucket).into_owned(), 0, true));
                range.start = all_under(bucket).end;
            }
            Ok(buckets)
        };
        self.read(list).await
    }
}

/// Returns once this node holds one of the keys, or the time is up.
#[derive(Serialize, Deserialize)]
pub(crate) struct Watch(pub Vec<Bytes>, pub Duration);

impl PeerCall for Watch {
    const PATH: &'static str = "/v1/replica/watch";
    type Reply = ();
}

impl Handler<Watch> for Replica {
    async fn handle(self: &Arc<Self>, call: Watch, _: &Arc<View>) -> Handled<Watch> {
        let deadline = Instant::now() + call.1.min(WAIT_MAX);
        let (wanted, mut written) = (Arc::new(call.0), self.written.subscribe());
        loop {
            let (wanted, cutoff) = (wanted.clone(), self.membership.cutoff());
            let holds_any = move |disk: &Disk| {
                for key in wanted.iter() {
                    let records = records_of(disk, key, &cutoff, |_| false)?;
                    if records.iter().any(|held| cutoff.is_live(&held.stamp)) {
                        return Ok(true);
                    }
                }
                Ok(false)
            };
            if blocking(&self.disk, holds_any).await? {
                return Ok(());
            }
            tokio::select! {
                Ok(()) = written.changed() => {}
                () = sleep_until(deadline) => return Ok(()),
                () = self.stop.cancelled() => return Ok(()),
            }
        }
    }
}
