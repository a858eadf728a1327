//! A relocator whose clusters come and go.

use epochring_consumer_lib::{Client, Cursor};

use crate::support::*;

/// The events and the gaps' reasons that a follower gets, up to the event `last`.
async fn follow(node: &Node, start: &Cursor, last: &String) -> (Vec<String>, Vec<String>) {
    let mut follower = Client::new(&node.url).unwrap().events().follow(start.clone());
    let (mut events, mut gaps) = (Vec::new(), Vec::new());
    while events.last() != Some(last) {
        for batch in within_timeout(follower.next()).await.unwrap().batches {
            match batch {
                Ok(_) => events.extend(lines_of(&[batch])),
                Err(gap) => gaps.push(gap.reason().to_owned()),
            }
        }
    }
    (events, gaps)
}

#[tokio::test]
async fn each_cluster_in_turn_is_away_while_the_other_goes_on_and_both_end_with_everything() {
    let (mut main, mut mirror) =
        (Node::started("main", &[]).await, Node::started("mirror", &[]).await);
    let (home, start, events) = (tempfile::tempdir().unwrap(), Cursor::now(), noise(40));
    let (dir, flag) = (home.path().join("r"), format!("--mirror=far={}", mirror.url));
    let (mut process, relocator) = Relocator::start(&dir, &main.url, &[&flag]).await;

    pause(mirror.pid()).await;
    relocator.store(&events[..10]).await;
    assert_eq!(main.run(&["read"]).await.lines(), events[..10]);
    assert!(main.run(&["cluster", "status"]).await.stdout.contains("far: 10 waiting"));
    mirror.kill().await;
    main.kill().await;
    for (round, events) in (2..).zip(events[10..30].chunks(10)) {
        relocator.send(events).await;
        relocator.until("they are sealed", |status| status.clusters[1].waiting == 10 * round).await;
    }
    process.end(rustix::process::Signal::KILL).await;

    let (_process, relocator) = Relocator::start(&dir, &main.url, &[&flag]).await;
    mirror.start().await;
    assert_eq!(relocator.store(&events[30..]).await.stored, 30);
    main.start().await;
    for node in [&mirror, &main] {
        assert_eq!(follow(node, &start, &events[39]).await, (events.clone(), Vec::new()));
    }
    relocator.until("the spool is empty", |status| status.spool_bytes == 0).await;
}

#[tokio::test]
async fn a_full_spool_drops_only_what_the_other_cluster_holds_and_commits_a_gap() {
    let (main, mut mirror) = (Node::started("main", &[]).await, Node::new("mirror", &[]));
    let (home, start, events) = (tempfile::tempdir().unwrap(), Cursor::now(), noise(100));
    let flags = [&format!("--mirror=far={}", mirror.url), "--spool-limit=40KB"];
    let (_process, relocator) = Relocator::start(&home.path().join("r"), &main.url, &flags).await;
    for events in events.chunks(20) {
        assert_eq!(relocator.store(events).await.dropped.total(), 0);
    }
    assert_eq!(main.run(&["read"]).await.lines(), events);

    let skipped = relocator.status().await.clusters[1].skipped as usize;
    mirror.start().await;
    let (followed, gaps) = follow(&mirror, &start, &events[99]).await;
    assert!(skipped > 0 && followed == events[skipped..]);
    assert!(
        !gaps.is_empty() && gaps.iter().all(|reason| reason.contains("had no room")),
        "{gaps:?}"
    );
    let read = mirror.run(&["read", "--type=event"]).await;
    assert!(read.complaint().contains("never sent this second"));
    assert_eq!(read.stdout.lines().count(), 100 - skipped);
}

#[tokio::test]
async fn followers_of_a_cluster_that_was_made_anew_get_a_running_relocators_events() {
    let (mut node, home, events) =
        (Node::started("n", &[]).await, tempfile::tempdir().unwrap(), noise(3));
    let (_process, relocator) = Relocator::start(&home.path().join("r"), &node.url, &[]).await;
    relocator.store(&events[..1]).await;
    node.kill().await;
    std::fs::remove_dir_all(node.dir()).unwrap();
    let start = Cursor::now();
    node.start().await;
    relocator.store(&events[1..]).await;
    assert_eq!(follow(&node, &start, &events[2]).await.0, events[1..]);
}

#[tokio::test]
async fn a_range_read_of_a_mirror_is_told_of_late_events_that_it_was_never_sent() {
    let (main, mut mirror) = (Node::started("main", &[]).await, Node::new("mirror", &[]));
    let (home, events) = (tempfile::tempdir().unwrap(), noise(100));
    let (dir, flag) = (home.path().join("r"), format!("--mirror=far={}", mirror.url));
    let flags = [&flag, "--spool-limit=40KB"];
    let (mut process, relocator) = Relocator::start(&dir, &main.url, &flags).await;
    relocator.store(&one_to_a_chunk(0..3)).await;
    for events in events.chunks(20) {
        relocator.store(events).await;
    }
    process.end(rustix::process::Signal::KILL).await;
    mirror.start().await;
    let (_process, relocator) = Relocator::start(&dir, &main.url, &flags).await;
    relocator.until("the spool is empty", |status| status.spool_bytes == 0).await;
    let read = mirror.run(&["read", &format!("--until={}", PAST + 100)]).await;
    assert!(read.complaint().ends_with("3 gaps"), "{read:?}");
}
