//! Drives the relocator's step functions from one thread, with a simulated clock.

use std::path::Path;
use std::time::Duration;

use clap::{Args, FromArgMatches};
use epochring_blob::{Chunk, Codec, Commit, Tags, bucket};
use epochring_protocol::status::Books;
use epochring_runtime::clock::Instant;
use epochring_store::blocks::Blocks;
use epochring_store::memory::MemoryStore;
use epochring_store::{KeyRange, Lookup};
use tokio::sync::oneshot;

use super::*;
use crate::batch::Group;
use crate::journal::{Accepted, NotAccepted, RequestKey, Reservation, Submission, acknowledge};
use crate::push::{Form, Pusher, Step};

const START: u64 = 1_700_000_000;

/// One run of a relocator. Dropping it is a crash.
struct Relocator {
    spool: Arc<Spool>,
    ledger: Arc<Ledger>,
    batcher: SharedBatcher,
    messages: mpsc::Receiver<packer::Message>,
    packer: Packer,
    sealer: Sealer,
    journal: Journal,
}

impl Relocator {
    fn start(dir: &Path) -> Self {
        clock::simulate(Duration::from_secs(START));
        let flags =
            RelocatorConfig::augment_args(clap::Command::new("relocator")).get_matches_from([""]);
        let config = RelocatorConfig::from_arg_matches(&flags).unwrap();
        let spool = Arc::new(Spool::recover(&dir.join("spool"), vec!["main".into()]).unwrap());
        let ledger = Arc::new(Ledger::new(&config, "u".into(), "h".into(), (0, 1), spool.clone()));
        let (to_packer, messages) = mpsc::sync_channel(MESSAGES_TO_PACKER_MAX);
        let rules = Arc::new(Rules::new(&config));
        let batcher = Batcher::new(&config, rules, ledger.clone(), Duration::from_secs(START));
        let batcher = SharedBatcher::new(batcher, to_packer);
        let journal = Journal::recover(&dir.join("journal"), 10, spool.clone(), &batcher).unwrap();
        let packer = Packer::new(config.codec).unwrap();
        let sealer = Sealer::new(&config, spool.clone(), ledger.clone());
        Self { spool, ledger, batcher, messages, packer, sealer, journal }
    }

    /// Sends the event `{"n": n}` under an idempotency key.
    fn send(&mut self, key: &str, n: u8, epoch: u64) -> Result<Accepted, NotAccepted> {
        let tags = Tags { epoch, dc: "1".into(), kind: "a".into(), subtype: String::new() };
        let groups =
            vec![Group { events: vec![0x81, 0xa1, b'n', n], count: 1, ..Group::empty(tags) }];
        let (key, digest, resume_token, sequence) = (key.into(), n.into(), None, None);
        let keyed = Some(RequestKey { key, digest, resume_token, sequence, overflowed: 0 });
        let (mut books, (answer, mut answered)) = (Books::default(), oneshot::channel());
        books.accept(1);
        let request =
            Submission { groups, books, keyed, _memory: Reservation::new(Arc::default()), answer };
        let written = self.journal.commit(Instant::now(), START, &mut vec![request], None);
        acknowledge(written, &self.batcher).unwrap();
        answered.try_recv().unwrap()
    }

    /// Writes the next second's seal to the spool.
    fn seal(&mut self) {
        self.batcher.step(|it| it.tick(it.seal_time())).unwrap();
        for message in self.messages.try_iter() {
            packer::step(&mut self.packer, message, |work, _| self.sealer.step(work)).unwrap();
        }
    }

    /// The events that wait in the spool, and those that only the journal has.
    fn pending(&self) -> (u64, u64) {
        let spooled = self.spool.unstored_events();
        (spooled, self.ledger.status().books.pending - spooled)
    }
}

#[test]
fn a_restart_replays_exactly_the_acknowledged_events_that_no_seal_covers() {
    let dir = tempfile::tempdir().unwrap();
    let mut first = Relocator::start(dir.path());
    first.send("sealed", 1, START).unwrap();
    first.send("of the open epoch", 2, START + 1).unwrap();
    first.seal();
    first.send("after the seal", 3, START).unwrap();
    drop(first);

    assert_eq!(Relocator::start(dir.path()).pending(), (1, 2));
    let mut third = Relocator::start(dir.path());
    assert_eq!(third.pending(), (1, 2), "a run that sealed nothing changes nothing");
    third.seal();
    drop(third);
    assert_eq!(Relocator::start(dir.path()).pending(), (3, 0));
}

#[test]
fn a_repeated_key_is_a_duplicate_even_after_its_record_is_deleted() {
    let dir = tempfile::tempdir().unwrap();
    let mut relocator = Relocator::start(dir.path());
    assert_eq!(relocator.send("key", 1, START).unwrap().overflowed_before, None);
    assert_eq!(relocator.send("key", 1, START).unwrap().overflowed_before, Some(0));
    relocator.seal();
    relocator.journal.trim(Instant::now() + Duration::from_secs(60), START + 60);
    assert_eq!(files::numbered(&dir.path().join("journal"), "log").unwrap(), []);
    drop(relocator);

    let mut relocator = Relocator::start(dir.path());
    assert_eq!(relocator.send("key", 1, START).unwrap().overflowed_before, Some(0));
    assert!(matches!(relocator.send("key", 2, START), Err(NotAccepted::Conflict)));
    assert_eq!(relocator.pending(), (1, 0));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_seal_waits_in_the_spool_while_the_store_is_down_and_is_then_stored_once() {
    let (dir, store) = (tempfile::tempdir().unwrap(), Arc::new(MemoryStore::default()));
    let mut relocator = Relocator::start(dir.path());
    relocator.send("key", 7, START).unwrap();
    relocator.seal();
    let mut pusher = Pusher::new(
        0,
        store.clone(),
        Form { codec: Codec::Zstd, layout: None },
        relocator.spool.clone(),
        relocator.ledger.clone(),
    );
    let (now, retry) = (clock::now(), |millis| Step::RetryAfter(Duration::from_millis(millis)));

    // The first step registers the cell, and the second pushes the seal.
    for _ in 0..2 {
        store.set_down(true);
        assert_eq!([pusher.step(now).await, pusher.step(now).await], [retry(50), retry(100)]);
        assert_eq!(relocator.pending(), (1, 0));
        store.set_down(false);
        assert_eq!(pusher.step(now).await, Step::Progress);
    }
    assert_eq!(pusher.step(now).await, Step::Idle);
    let status = relocator.ledger.status();
    assert_eq!((status.books.stored, relocator.pending()), (1, (0, 0)));

    let store = Blocks::new(store);
    let get = async |bucket, key| match store.get_many(bucket, &[key]).await.unwrap().pop() {
        Some(Lookup::Found(value)) => value.data,
        other => panic!("{other:?}"),
    };
    let commit = get(bucket::COMMITS, Commit::key(START, &status.cell.unwrap())).await;
    let [key] = &Commit::decode(&commit).unwrap().chunks[..] else { panic!("not one chunk") };
    let chunk = get(bucket::EVENTS, key.to_string()).await;
    assert_eq!(Chunk::parse(&chunk).unwrap().to_json_lines().unwrap(), b"{\"n\":7}\n");
    let chunks =
        store.list_page(bucket::EVENTS, &KeyRange::under(&START.to_string())).await.unwrap();
    assert_eq!(chunks, [key.as_str()]);
}
