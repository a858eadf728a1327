//! Copies that were missed, lost or damaged come back.

use std::fs;

use epochring_protocol::status::Phase;
use reqwest::Method;
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn fallback_nodes_take_the_writes_of_two_dead_nodes_hand_them_back_and_let_go() {
    let (mut nodes, keys) = (ring(5, &[]).await, keys("k", 200));
    nodes[0].fill(&keys[..100], 0).await;
    nodes[3].kill().await;
    nodes[4].kill().await;
    nodes[0].fill(&keys[100..], 0).await;
    for node in &nodes[..3] {
        assert_eq!(node.on_disk(&keys[100..]), keys[100..], "three copies where three are up");
    }
    assert_eq!(nodes[1].readable(&keys).await, keys);
    assert_eq!(nodes[1].get("absent").await.0, 404);
    assert_eq!(nodes[2].json("/buckets/b/keys?keys=true").await["keys"], json!(keys));
    nodes[0].until("its hints show", |status| status.handoff_records > 0).await;
    assert!(nodes[0].run(&["cluster", "status"]).await.stdout.contains("records for others"));

    nodes[3].start().await;
    nodes[4].start().await;
    for node in &nodes[..3] {
        node.until("it has let go", |status| {
            status.work.handoff_records_released > 0 && status.handoff_records == 0
        })
        .await;
    }
    assert_on_owners(&nodes, &keys).await;
    let copies = || nodes.iter().map(|node| node.on_disk(&keys).len()).sum::<usize>();
    eventually("the hints' files are gone", async || (copies() == 3 * keys.len()).then_some(()))
        .await;
}

#[tokio::test]
async fn a_node_that_was_away_gets_its_writes_and_deletions_with_no_read() {
    let (mut nodes, keys) = (ring(3, &[]).await, keys("k", 50));
    nodes[0].put("doomed", "value").await;
    nodes[2].kill().await;
    assert_eq!(nodes[0].delete("doomed").await, 204);
    nodes[0].fill(&keys, 0).await;
    nodes[2].start().await;
    nodes[2].until_on_disk(&keys).await;
    nodes[2].until("it has the tombstone", |status| status.records == 52).await;
    settle(&nodes).await;

    nodes[0].kill().await;
    nodes[1].kill().await;
    assert_eq!(nodes[2].get("doomed?r=1&notfound_ok=true").await.0, 404);
    assert_eq!(nodes[2].status().await.work.copies_sent, 0, "it revived nothing");
}

#[tokio::test]
async fn a_read_repairs_the_owner_that_lacks_its_key() {
    // At this rate anti-entropy would take an hour to reach the last key.
    let (mut nodes, keys) = (ring(3, &["--repair-rate=1KB"]).await, keys("k", 40));
    nodes[2].kill().await;
    nodes[0].fill(&keys, 100_000).await;
    nodes[2].start().await;
    let last = &keys[39..];
    eventually("a read has repaired it", async || {
        assert_eq!(nodes[2].readable(last).await, last);
        (nodes[2].on_disk(last) == last).then_some(())
    })
    .await;
    assert!(nodes[2].on_disk(&keys).len() < 5, "the rate limit holds");
}

#[tokio::test]
async fn rot_is_found_by_a_read_or_the_scrub_and_repaired_from_another_copy() {
    let (nodes, keys) = (ring(3, &[]).await, keys("k", 3));
    nodes[0].fill(&keys, 0).await;
    nodes[0].folder().rot(&value_of(&keys[0], 0));
    assert_eq!(nodes[0].readable(&keys).await, keys);
    nodes[0].until_on_disk(&keys).await;

    nodes[1].folder().rot(&value_of(&keys[1], 0));
    nodes[2].folder().rot(keys[1].as_bytes());
    nodes[0].run(&["cluster", "repair"]).await.lines();
    assert_eq!(nodes[1].on_disk(&keys), keys);
    assert_eq!(nodes[2].status().await.work.copies_repaired, 1);

    nodes.iter().for_each(|node| node.folder().rot(&value_of(&keys[2], 0)));
    let repair = nodes[0].run(&["cluster", "repair"]).await;
    assert!(
        repair.complaint().contains("no node has a good copy of 3 damaged records"),
        "{repair:?}"
    );
    assert_eq!(nodes[0].get(&keys[2]).await.0, 500);
    assert_eq!(nodes[0].delete(&keys[2]).await, 204);
    nodes[1].until("nothing is left to repair", |status| status.damaged == 0).await;
}

#[tokio::test]
async fn the_scrub_comes_round_by_itself() {
    let (nodes, keys) = (ring(2, &["--scrub-interval=1s"]).await, keys("k", 1));
    nodes[0].fill(&keys, 0).await;
    nodes[1].folder().rot(&value_of(&keys[0], 0));
    nodes[1].until_on_disk(&keys).await;
}

#[tokio::test]
async fn a_cut_segment_a_lost_index_and_a_damaged_state_cost_no_start_and_no_data() {
    let (mut nodes, keys) = (ring(3, &[]).await, keys("k", 50));
    for key in &keys {
        nodes[0].put(key, value_of(key, 0)).await;
    }
    // Nine bytes reach only the mark at the segment's end, and fifty the last value.
    for cut in [9, 50] {
        nodes[2].stop().await;
        let path = nodes[2].folder().segments().pop().unwrap();
        let bytes = fs::read(&path).unwrap();
        fs::write(&path, &bytes[..bytes.len() - cut]).unwrap();
        assert_eq!(nodes[2].on_disk(&keys).len(), if cut == 9 { 50 } else { 49 });
        nodes[2].start().await;
        assert_eq!(nodes[2].readable(&keys).await, keys);
        nodes[2].until_on_disk(&keys).await;
        settle(&nodes).await;
    }
    assert_eq!(nodes[2].log().matches("has been cut short").count(), 2);

    for node in &mut nodes {
        node.stop().await;
    }
    fs::remove_dir_all(nodes[0].dir().join("index")).unwrap();
    fs::write(nodes[0].dir().join("node.state"), "rot").unwrap();
    fs::write(nodes[1].dir().join("index/0000000001.keys"), "rot").unwrap();
    nodes[0].start().await;
    nodes[1].start().await;
    assert_eq!(nodes[0].readable(&keys).await, keys);
    assert_eq!(nodes[0].get("absent").await.0, 404);
}

#[tokio::test]
async fn a_wiped_node_vouches_for_nothing_until_all_others_have_refilled_it() {
    let (mut nodes, keys) = (ring(3, &[]).await, keys("k", 20));
    nodes[2].kill().await;
    nodes[0].fill(&keys, 0).await;
    nodes[0].kill().await;
    nodes[1].kill().await;
    // The first name is the one that founds rings, which it must not do again.
    fs::remove_dir_all(nodes[0].dir()).unwrap();
    nodes[0].start().await;
    nodes[2].start().await;
    let is_blocked = |task: &epochring_protocol::status::Task| {
        task.what == "rebuilding" && task.blocker.as_deref() == Some("n1 does not answer")
    };
    nodes[0]
        .until("it waits for n1", |s| {
            s.phase == Phase::Rebuilding && s.tasks.iter().any(is_blocked)
        })
        .await;
    for node in [&nodes[0], &nodes[2]] {
        assert_eq!(node.get(&keys[0]).await.0, 503);
        assert_eq!(node.call(Method::GET, "/buckets/b/keys?keys=true").await.0, 503);
    }

    nodes[1].start().await;
    settle(&nodes).await;
    assert_on_owners(&nodes, &keys).await;
    nodes[1].kill().await;
    assert_eq!(nodes[0].get("absent").await.0, 404);
}

#[tokio::test]
async fn one_disk_of_three_is_enough() {
    let (mut nodes, keys) = (ring(3, &[]).await, keys("k", 20));
    nodes[0].fill(&keys, 0).await;
    for node in &mut nodes[..2] {
        node.kill().await;
        fs::remove_dir_all(node.dir()).unwrap();
    }
    nodes[0].start().await;
    nodes[1].start().await;
    settle(&nodes).await;
    assert_on_owners(&nodes, &keys).await;
}

#[tokio::test]
async fn a_client_that_was_given_one_node_goes_on_when_that_one_hangs() {
    let nodes = ring(3, &[]).await;
    let dir = tempfile::tempdir().unwrap();
    let (_process, relocator) = Relocator::start(&dir.path().join("r"), &nodes[0].url, &[]).await;
    let events = generated(20);
    relocator.store(&events[..10]).await;
    pause(nodes[0].pid()).await;
    assert_eq!(relocator.store(&events[10..]).await.stored, 20);
    signal(nodes[0].pid(), Signal::CONT);
    assert_eq!(sorted(nodes[0].run(&["read"]).await.lines()), sorted(events));
}

#[tokio::test]
async fn a_client_goes_to_the_owner_of_each_chunk() {
    let (nodes, keys) = (ring(5, &[]).await, keys("k", 100));
    let store = epochring_store::open(&nodes[0].url).unwrap();
    let puts = keys.iter().map(|key| epochring_store::Put::new("events", key, "chunk"));
    store.put_many(puts.collect()).await.unwrap();
    let fetched_from_others = async || {
        let statuses = futures_util::future::join_all(nodes.iter().map(Node::status)).await;
        statuses.iter().map(|status| status.chunks_read_remotely).sum::<u64>()
    };
    eventually("no node passes a chunk on", async || {
        let before = fetched_from_others().await;
        store.get_many("events", &keys).await.unwrap();
        (fetched_from_others().await == before).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_hundred_restarts_lose_nothing_and_leave_few_segments() {
    let (mut node, keys) = (Node::started("n", &[]).await, keys("k", 100));
    for (round, key) in keys.iter().enumerate() {
        assert_eq!(node.put(key, value_of(key, 0)).await, 204);
        match round % 2 {
            0 => node.stop().await,
            _ => node.kill().await,
        }
        node.start().await;
    }
    node.until("small segments are gathered", |status| status.segments <= 20).await;
    assert_eq!(node.readable(&keys).await, keys);
}

#[tokio::test]
async fn a_hung_node_that_wakes_does_not_replay_a_write_that_its_client_gave_up_on() {
    let nodes = ring(3, &[]).await;
    let store = epochring_store::open(&format!("{},{}", nodes[0].url, nodes[1].url)).unwrap();
    let put =
        |value: &'static str| store.put_many(vec![epochring_store::Put::new("b", "k", value)]);
    put("first").await.unwrap();
    pause(nodes[0].pid()).await;
    put("second").await.unwrap();
    put("third").await.unwrap();
    signal(nodes[0].pid(), Signal::CONT);
    nodes[1].run(&["cluster", "repair"]).await.lines();
    assert_eq!(nodes[0].get("k").await.1, "third");
}

#[tokio::test]
async fn the_first_node_of_a_grown_ring_does_not_found_another_when_it_is_wiped() {
    let (mut nodes, keys) = (vec![Node::started("first", &[]).await], keys("k", 10));
    for name in ["b", "c"] {
        nodes.push(Node::started(name, &["--join"]).await);
        nodes[0].run(&["cluster", "join", &nodes[nodes.len() - 1].url]).await.lines();
    }
    nodes[0].fill(&keys[..9], 0).await;
    nodes[0].kill().await;
    fs::remove_dir_all(nodes[0].dir()).unwrap();
    nodes[0].start().await;
    nodes[0].fill(&keys[9..], 0).await;
    assert_eq!(nodes[1].readable(&keys).await, keys);
    nodes[0].until_on_disk(&keys).await;
}

#[tokio::test]
async fn nodes_that_hold_different_overwritten_copies_offer_each_other_nothing() {
    let (mut nodes, keys) = (ring(3, &[]).await, keys("k", 3000));
    nodes[2].stop().await;
    // As the retries of an import do. A restart begins a new segment.
    for _ in 0..2 {
        nodes[0].fill(&keys, 0).await;
        nodes[1].stop().await;
        nodes[1].start().await;
        nodes[0].until("it is back", |status| status.suspects.len() == 1).await;
    }
    nodes[2].start().await;
    nodes[2].until_on_disk(&keys).await;
    for node in &mut nodes {
        node.stop().await;
    }
    for node in &mut nodes {
        node.start().await;
    }
    settle(&nodes).await;
    nodes[0].run(&["cluster", "repair"]).await.lines();
    for node in &nodes {
        assert_eq!(node.status().await.work.keys_offered, 0, "{}", node.name);
    }
}
