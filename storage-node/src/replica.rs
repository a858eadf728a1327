//! What one node does with its own copies when another calls.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use epochring_blob::bucket;
use epochring_protocol::wire::{BODY_BYTES_MAX, KEYS_MAX, WAIT_MAX};
use epochring_store::KeyRange;
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, Outranked, Purpose};
use crate::error::NodeError;
use crate::node::Node;
use crate::peers::PeerCall;
use crate::record::{Body, Cutoff, Held, Record, Stamp, all_under, names_in, records_in};
use crate::ring::View;

/// An answer, and whether what it leaves out can be taken as absent.
#[derive(Serialize, Deserialize)]
pub(crate) struct Vouched<T> {
    pub vouches: bool,
    pub found: T,
}

impl<T> Vouched<T> {
    pub async fn around(
        node: &Node,
        read: impl Future<Output = Result<T, NodeError>>,
    ) -> Result<Self, NodeError> {
        // Before, since a rebuild may end meanwhile, and after, since the read may find a loss.
        let vouched = node.vouches();
        let found = read.await?;
        Ok(Self { vouches: vouched && node.vouches(), found })
    }
}

async fn vouched<T: Send + 'static>(
    node: &Arc<Node>,
    read: impl FnOnce(&Disk, &Cutoff) -> io::Result<T> + Send + 'static,
) -> Result<Vouched<T>, NodeError> {
    let cutoff = node.cutoff();
    Vouched::around(node, node.on_disk(move |node| read(&node.disk, &cutoff))).await
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Write {
    pub records: Vec<Record>,
    /// They are copies of earlier writes.
    pub is_repair: bool,
}

impl PeerCall for Write {
    const PATH: &'static str = "/v1/replica/write";
    const IS_FENCED: bool = true;
    type Reply = Outranked;

    fn is_background(&self) -> bool {
        self.is_repair
    }

    async fn answer(self, node: &Arc<Node>, view: &Arc<View>) -> Result<Outranked, NodeError> {
        self.records.iter().try_for_each(Record::check)?;
        let cutoff = node.cutoff();
        if !self.is_repair && self.records.iter().any(|record| cutoff.is_gone(&record.stamp)) {
            let cause = "the write has expired already; the coordinator's clock may be wrong";
            return Err(NodeError::Unavailable(cause.into()));
        }
        let sort = |record: Record| match self.is_repair {
            true => (Purpose::Backfill, record),
            false if view.owner_set(&record.key).contains(&view.own) => (Purpose::Fresh, record),
            false => (Purpose::Hint, record),
        };
        let records = Vec::from_iter(self.records.into_iter().map(sort));
        node.traffic.replica_writes.add(records.len());
        let outranked = node.disk.write(records, node.clock.second()).await?;
        node.written.send_replace(());
        Ok(outranked)
    }
}

/// Asks for the records of keys. A body is left out if the caller has that version or a newer.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Read(pub Vec<(Bytes, Option<u64>)>);

impl PeerCall for Read {
    const PATH: &'static str = "/v1/replica/read";
    type Reply = Vouched<Vec<Vec<Held>>>;

    async fn answer(self, node: &Arc<Node>, _: &Arc<View>) -> Result<Self::Reply, NodeError> {
        node.traffic.replica_reads.add(self.0.len());
        let asked = self.0.len();
        let read = move |disk: &Disk, cutoff: &Cutoff| {
            let (mut all, mut bytes) = (Vec::with_capacity(asked), 0);
            for (key, known) in &self.0 {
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
        let answer = vouched(node, read).await?;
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
) -> io::Result<Vec<Held>> {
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
) -> io::Result<Option<Held>> {
    let held = disk.get(key, |stamp| cutoff.is_live(stamp) && wants_body(stamp))?;
    Ok(held.filter(|held| !cutoff.is_gone(&held.stamp)).map(|held| match held.stamp {
        stamp if cutoff.is_live(&stamp) => held,
        stamp => Held { stamp: Stamp { expires: 0, ..stamp }, body: Some(Body::default()), ..held },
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
    type Reply = Vouched<Vec<Listed>>;

    async fn answer(self, node: &Arc<Node>, _: &Arc<View>) -> Result<Self::Reply, NodeError> {
        vouched(node, move |disk, cutoff| self.page(disk, cutoff)).await
    }
}

impl List {
    fn page(&self, disk: &Disk, cutoff: &Cutoff) -> io::Result<Vec<Listed>> {
        let mut range = records_in(&self.bucket, &self.range);
        let mut page = Vec::<Listed>::new();
        // One key further, since a manifest's records may not all have been seen before that.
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
    type Reply = Vouched<Vec<Listed>>;

    async fn answer(self, node: &Arc<Node>, _: &Arc<View>) -> Result<Self::Reply, NodeError> {
        let list = move |disk: &Disk, cutoff: &Cutoff| {
            // No UTF-8 has this byte.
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
        vouched(node, list).await
    }
}

/// Returns once this node holds one of the keys, or the time is up.
#[derive(Serialize, Deserialize)]
pub(crate) struct Watch(pub Vec<Bytes>, pub Duration);

impl PeerCall for Watch {
    const PATH: &'static str = "/v1/replica/watch";
    type Reply = ();

    async fn answer(self, node: &Arc<Node>, _: &Arc<View>) -> Result<(), NodeError> {
        let deadline = tokio::time::Instant::now() + self.1.min(WAIT_MAX);
        let (wanted, mut written) = (Arc::new(self.0), node.written.subscribe());
        loop {
            let (wanted, cutoff) = (wanted.clone(), node.cutoff());
            let holds_any = move |node: &Node| {
                for key in wanted.iter() {
                    let records = records_of(&node.disk, key, &cutoff, |_| false)?;
                    if records.iter().any(|held| cutoff.is_live(&held.stamp)) {
                        return Ok(true);
                    }
                }
                Ok(false)
            };
            if node.on_disk(holds_any).await? {
                return Ok(());
            }
            tokio::select! {
                Ok(()) = written.changed() => {}
                () = tokio::time::sleep_until(deadline) => return Ok(()),
                () = node.stop.cancelled() => return Ok(()),
            }
        }
    }
}
