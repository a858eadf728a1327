//! Rot in a relocator's journal costs only what it touches, and that is told.

use std::fs;

use epochring_protocol::status::Books;
use memchr::memmem;
use rustix::process::Signal;

use crate::support::*;

/// Five requests of two events each are acknowledged and not sealed. `damage` gets their file, and
/// where each one's events are in it. Returns the books after a restart, and what `read` gives.
async fn restart_after(damage: impl Fn(&mut [u8], &[usize])) -> (Books, Finished, Finished) {
    let (node, home) = (Node::started("n", &[]).await, tempfile::tempdir().unwrap());
    let dir = home.path().join("r");
    let (mut process, relocator) = Relocator::start(&dir, "127.0.0.1:1", &[]).await;
    for n in [0, 2, 4, 6, 8] {
        let body = format!(r#"{{"marked":0,"n":{n}}} {{"n":{}}}"#, n + 1);
        assert_eq!(relocator.post(&format!("epoch={PAST}"), body).await.0, 200);
    }
    process.end(Signal::KILL).await;
    // As if the kill had come before the seal.
    fs::remove_dir_all(dir.join("spool")).unwrap();
    let path = dir.join("journal/0.log");
    let mut bytes = fs::read(&path).unwrap();
    let places = Vec::from_iter(memmem::find_iter(&bytes, "marked"));
    damage(&mut bytes, &places);
    fs::write(path, bytes).unwrap();

    let (mut process, relocator) = Relocator::start(&dir, &node.url, &[]).await;
    assert_eq!(relocator.post("ack=stored", r#"{"n":10}"#).await.0, 200);
    let books = relocator.status().await.books;
    process.end(Signal::KILL).await;
    let (_process, relocator) = Relocator::start(&dir, &node.url, &[]).await;
    assert_eq!(relocator.settled(0).await.dropped.total(), 0, "a loss is told once");
    (books, node.run(&["read"]).await, node.run(&["tail", "--from=0", "--fallback=report"]).await)
}

fn stored(read: &Finished) -> Vec<u64> {
    numbers(&Vec::from_iter(read.stdout.lines().map(String::from)))
}

#[tokio::test]
async fn a_flipped_bit_in_a_length_costs_one_request_which_is_a_gap_and_a_loss_in_the_books() {
    let flip = |bytes: &mut [u8], places: &[usize]| {
        let head = memmem::rfind(&bytes[..places[1]], b"\xe7\x52\x01").unwrap();
        bytes[head + 9] ^= 1;
    };
    let (books, read, followed) = restart_after(flip).await;
    assert_eq!(books.dropped.to_string(), "2 (2 journal_damaged)");
    assert_eq!(stored(&read), [0, 1, 4, 5, 6, 7, 8, 9, 10]);
    assert!(read.complaint().contains(&format!("in second {PAST}:")), "{read:?}");
    assert!(followed.complaint().contains("damaged in the relocator's journal"), "{followed:?}");
}

#[tokio::test]
async fn requests_of_which_nothing_is_left_are_still_counted() {
    let wipe = |bytes: &mut [u8], places: &[usize]| bytes[places[1]..places[4]].fill(0);
    let (books, read, _) = restart_after(wipe).await;
    assert_eq!(books.dropped.to_string(), "8 (8 journal_damaged)");
    assert!(stored(&read) == [0, 1, 10] && read.complaint().ends_with("gaps"), "{read:?}");
}

#[tokio::test]
async fn a_flipped_length_in_a_journal_of_format_version_1_costs_only_its_record() {
    let (node, copy) = (Node::started("n", &[]).await, copy_kept(&kept_releases()[0]));
    let dir = copy.path().join("relocator");
    fs::remove_dir_all(dir.join("spool")).unwrap();
    let whole = fs::read(dir.join("journal/0.log")).unwrap();
    let mut rotted =
        whole[..4 + u32::from_le_bytes(*whole.first_chunk().unwrap()) as usize].to_vec();
    rotted[2] ^= 1;
    fs::write(dir.join("journal/0.log"), [rotted, whole].concat()).unwrap();
    let (_process, relocator) = Relocator::start(&dir, &node.url, &[]).await;
    assert_eq!(relocator.settled(20).await.stored, 20);
}

#[tokio::test]
async fn rot_in_a_request_that_is_in_the_spool_does_not_double_its_retry() {
    let (node, home) = (Node::started("n", &[]).await, tempfile::tempdir().unwrap());
    let dir = home.path().join("r");
    let is_duplicate = async || {
        let (mut process, relocator) = Relocator::start(&dir, &node.url, &[]).await;
        let posted = relocator.try_post("ack=stored", Some("key"), r#"{"marked":0}"#).await;
        process.end(Signal::KILL).await;
        posted.unwrap().1["duplicate"].clone()
    };
    assert_eq!(is_duplicate().await, false);
    let path = dir.join("journal/0.log");
    let mut bytes = fs::read(&path).unwrap();
    let at = memmem::find(&bytes, b"marked").unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
    assert_eq!(is_duplicate().await, true);
}
