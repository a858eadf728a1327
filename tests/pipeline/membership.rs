//! Rings that grow, shrink and change their nodes.

use std::collections::BTreeSet;

use epochring_consumer_lib::{Client, Cursor};
use epochring_protocol::status::{NodeStatus, Phase};
use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn from_three_nodes_to_nine_and_down_to_two_every_key_is_always_on_its_owners() {
    let (mut nodes, mut keys) = (ring(3, &[]).await, keys("k", 100));
    nodes[0].fill(&keys, 0).await;
    for step in 3..16 {
        if step < 9 {
            nodes.push(Node::started(&format!("n{step}"), &["--join"]).await);
            nodes[step % 3].run(&["cluster", "join", &nodes[step].url]).await.lines();
        } else {
            // The founders go first, and each through itself.
            let leaver = nodes.remove(0);
            leaver.run(&["cluster", "leave", &leaver.name]).await.lines();
            leaver.until("it knows", |status| status.phase == Phase::Left).await;
            assert_eq!(leaver.put("k", "v").await, 503);
        }
        let more = crate::support::keys(&format!("s{step}-"), 5);
        nodes[0].fill(&more, 0).await;
        keys.extend(more);
        assert_on_owners(&nodes, &keys).await;
        assert_eq!(nodes[1].readable(&keys).await, keys);
    }
    assert!(
        nodes[0]
            .run(&["cluster", "status"])
            .await
            .stdout
            .contains("2 of 2 nodes up, only two copies")
    );
}

#[tokio::test]
async fn a_move_that_is_cut_off_resumes_and_old_copies_stay_until_it_has_ended() {
    let (mut nodes, mut keys) = (ring(3, &["--repair-rate=500KB"]).await, keys("k", 2000));
    nodes[0].fill(&keys, 2000).await;
    nodes.push(Node::started("new", &["--join"]).await);
    nodes[0].run(&["cluster", "join", &nodes[3].url, "--no-wait"]).await.lines();
    nodes[3]
        .until("keys arrive", |status| status.records > 100 && status.phase == Phase::Joining)
        .await;
    nodes[3].kill().await;
    nodes[1].kill().await;
    nodes[1].start().await;
    assert!(nodes[3].on_disk(&keys).len() < 1400);

    let is_blocked = |status: &NodeStatus| status.tasks.iter().any(|task| task.blocker.is_some());
    nodes[0].until("it is blocked", is_blocked).await;
    let shown = nodes[0].run(&["cluster", "status"]).await.stdout;
    assert!(
        shown.contains("keys are moving") && shown.contains("held up: new does not answer"),
        "{shown}"
    );
    let refused = nodes[0].run(&["cluster", "leave", "n2"]).await;
    assert!(refused.complaint().contains("keys are still moving"));
    keys.extend(crate::support::keys("later", 100));
    nodes[1].fill(&keys[2000..], 0).await;
    assert_eq!(nodes[2].readable(&keys).await, keys);
    assert!(nodes[..3].iter().all(|node| node.on_disk(&keys) == keys));

    nodes[3].start().await;
    let mut round = 0;
    while nodes[0].status().await.ring.unwrap().is_moving {
        round += 1;
        let more = crate::support::keys(&format!("r{round}-"), 1);
        nodes[round % 3].fill(&more, 0).await;
        keys.extend(more);
        assert_eq!(nodes[3].readable(&keys[1900..]).await, keys[1900..]);
    }
    assert_on_owners(&nodes, &keys[..2100]).await;
    // A write that meets the end of the move may leave a copy with a fallback node, which hands it on.
    let mut owned = Vec::new();
    for key in &keys[2100..] {
        owned.push((key.clone(), nodes[0].preflist(key).await));
    }
    for node in &nodes {
        let its = owned.iter().filter(|(_, owners)| owners.contains(&node.name));
        node.until_on_disk(&Vec::from_iter(its.map(|(key, _)| key.clone()))).await;
    }
    let bytes = nodes[0].status().await.bytes;
    nodes[0]
        .until("its disk shrinks", |status| {
            status.handoff_records == 0 && status.bytes < bytes * 9 / 10
        })
        .await;
    assert_eq!(nodes[0].readable(&keys).await, keys);
}

#[tokio::test]
async fn a_replacement_takes_the_keys_of_a_dead_node_which_stays_out_when_it_returns() {
    let (mut nodes, keys) = (ring(4, &[]).await, keys("k", 200));
    nodes[0].fill(&keys, 0).await;
    for (place, name) in [(3, "heir"), (2, "n2")] {
        let its_keys = nodes[place].on_disk(&keys);
        nodes[place].kill().await;
        let mut dead = std::mem::replace(&mut nodes[place], Node::started(name, &["--join"]).await);
        nodes[0].run(&["cluster", "replace", &dead.name, &nodes[place].url]).await.lines();
        assert_eq!(nodes[place].on_disk(&keys), its_keys);
        dead.start().await;
        dead.until("it learns that it is out", |status| status.phase == Phase::Left).await;
        let refused = nodes[0].run(&["cluster", "join", &dead.url]).await;
        assert!(refused.complaint().contains("has left this ring"));
    }
    settle(&nodes).await;
    assert_on_owners(&nodes, &keys).await;
}

#[tokio::test]
async fn two_dead_nodes_are_removed_by_force_though_each_blocks_the_move_of_the_other() {
    let (mut nodes, keys) = (ring(5, &[]).await, keys("k", 200));
    nodes[0].fill(&keys, 0).await;
    nodes[3].kill().await;
    nodes[4].kill().await;
    assert!(nodes[0].run(&["cluster", "leave", "n3"]).await.complaint().contains("add --force"));
    nodes[0].run(&["cluster", "leave", "n3", "--force", "--no-wait"]).await.lines();
    assert_eq!(nodes[1].readable(&keys).await, keys);
    nodes[1].run(&["cluster", "leave", "n4", "--force"]).await.lines();
    assert_on_owners(&nodes[..3], &keys).await;
}

#[tokio::test]
async fn a_change_needs_a_majority_and_of_two_at_once_only_one_starts() {
    let (mut nodes, keys) = (ring(3, &["--repair-rate=1KB"]).await, keys("k", 50));
    nodes[0].fill(&keys, 100_000).await;
    let newcomers = [Node::started("a", &["--join"]).await, Node::started("b", &["--join"]).await];
    let join = async |node: &Node, newcomer: &Node| {
        node.run(&["cluster", "join", &newcomer.url, "--no-wait"]).await
    };
    nodes[1].kill().await;
    nodes[2].kill().await;
    assert!(join(&nodes[0], &newcomers[0]).await.complaint().contains("needs 2 nodes to agree"));
    nodes[1].start().await;
    nodes[2].start().await;

    let outcomes = tokio::join!(join(&nodes[1], &newcomers[0]), join(&nodes[2], &newcomers[1]));
    assert_ne!(outcomes.0.status.success(), outcomes.1.status.success(), "{outcomes:?}");
    let winner = if outcomes.0.status.success() { "a" } else { "b" };
    for node in &nodes {
        let has_four = |status: &NodeStatus| status.ring.as_ref().unwrap().members.len() == 4;
        assert_eq!(
            node.until("it has the change", has_four).await.ring.unwrap().members[3].name,
            winner
        );
    }
}

#[tokio::test]
async fn a_node_of_another_cluster_is_refused_and_never_counted() {
    let (mut ours, theirs) = (ring(2, &[]).await, ring(2, &[]).await);
    let join = async |url: &str| ours[0].run(&["cluster", "join", url]).await;
    assert!(join(&theirs[1].url).await.complaint().contains("belongs to another cluster"));
    let (lone, namesake) =
        (Node::started("lone", &[]).await, Node::started("n1", &["--join"]).await);
    lone.put("k", "v").await;
    assert!(join(&lone.url).await.complaint().contains("belongs to another cluster"));
    assert!(join(&namesake.url).await.complaint().contains("has a node n1 already"));
    assert!(join(&Port::reserve().url()).await.complaint().contains("no node answers"));

    ours[1].kill().await;
    ours[0].stop().await;
    ours[0].flags = vec![format!("--ring=n0={},n1={}", ours[0].url, theirs[1].url)];
    ours[0].start().await;
    assert_eq!(ours[0].put("k", "v").await, 503);
    assert_eq!(theirs[1].status().await.records, 0);
}

#[tokio::test]
async fn a_lone_node_grows_into_zones_and_weights() {
    let (mut nodes, keys) = (vec![Node::started("a0", &["--zone=a"]).await], keys("k", 300));
    nodes[0].fill(&keys, 0).await;
    for name in ["a1", "b0", "b1", "c0"] {
        // With no --join it is a ring of one, which may be joined while it is empty.
        let newcomer = Node::started(name, &[&format!("--zone={}", &name[..1])]).await;
        nodes[0].run(&["cluster", "join", &newcomer.url]).await.lines();
        nodes.push(newcomer);
    }
    nodes[0].run(&["cluster", "join", &nodes[1].url, "--weight=4"]).await.lines();
    let mut on_the_heavy_one = 0;
    for key in &keys {
        let owners = nodes[4].preflist(key).await;
        assert_eq!(
            BTreeSet::from_iter(owners.iter().map(|name| &name[..1])).len(),
            3,
            "{owners:?}"
        );
        on_the_heavy_one += usize::from(owners.contains(&"a1".into()));
    }
    assert!((210..270).contains(&on_the_heavy_one), "{on_the_heavy_one}");
    assert_on_owners(&nodes, &keys).await;
}

#[tokio::test]
async fn a_retired_cell_ends_in_a_gap_and_its_relocator_starts_another_if_it_returns() {
    let (node, home, start) =
        (Node::started("n", &[]).await, tempfile::tempdir().unwrap(), Cursor::now());
    let (process, relocator) = Relocator::start(&home.path().join("r"), &node.url, &[]).await;
    let events = generated(2);
    relocator.store(&events[..1]).await;
    let cell = relocator.status().await.cell.unwrap().to_string();
    assert!(node.run(&["cluster", "retire", &cell]).await.complaint().contains("is running"));
    pause(process.pid()).await;
    node.run(&["cluster", "retire", &cell]).await.lines();
    assert!(node.run(&["cluster", "status"]).await.stdout.contains("No relocator is running"));
    assert!(node.run(&["read"]).await.complaint().contains("never sent this second"));

    signal(process.pid(), Signal::CONT);
    relocator
        .until("it has a new cell", |status| status.cell.as_ref().unwrap().as_str() != cell)
        .await;
    relocator.store(&events[1..]).await;
    let (mut follower, mut followed) =
        (Client::new(&node.url).unwrap().events().follow(start), Vec::new());
    while followed.len() < 3 {
        for batch in within_timeout(follower.next()).await.unwrap().batches {
            followed.push(
                batch.map_or_else(|gap| gap.reason().into(), |ok| lines_of(&[Ok(ok)]).concat()),
            );
        }
    }
    assert_eq!([&followed[0], &followed[2]], [&events[0], &events[1]]);
    assert!(followed[1].contains("was retired"));
}

#[tokio::test]
async fn up_goes_on_without_a_node_that_has_left() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.relocator.store(&["{}"]).await;
    cluster.run(&["cluster", "leave", "node-1"]).await.lines();
    cluster.stop().await;
    std::fs::remove_dir_all(cluster.folder(0).0).unwrap();
    cluster.resume().await;
    assert_eq!((cluster.pids("node").len(), cluster.run(&["read"]).await.lines().len()), (2, 1));
}

#[tokio::test]
async fn a_node_that_lost_its_folder_and_its_flags_takes_nothing_that_is_meant_for_its_ring() {
    let mut nodes = ring(3, &[]).await;
    let (all, keys) = (Vec::from_iter(nodes.iter().map(|node| &*node.url)).join(","), keys("k", 1));
    nodes[0].fill(&keys, 0).await;
    for node in &mut nodes {
        node.kill().await;
    }
    std::fs::remove_dir_all(nodes[0].dir()).unwrap();
    nodes[0].flags.clear();
    nodes[0].start().await;
    let fresh = epochring_store::open(&all).unwrap();
    assert!(fresh.get_many("b", &keys).await.unwrap_err().is_transient());
    assert!(fresh.put_many(vec![epochring_store::Put::new("b", "new", "x")]).await.is_err());

    // Nothing can tell this client from one of a new ring of one, until the old ring calls.
    assert_eq!(nodes[0].put("own", "value").await, 204);
    nodes[1].start().await;
    nodes[2].start().await;
    eventually("it stops serving", async || (nodes[0].get("k00000").await.0 == 503).then_some(()))
        .await;
    assert!(fresh.get_many("b", &keys).await.unwrap()[0].written().is_some());
    for node in &mut nodes {
        node.kill().await;
    }
    nodes[0].start().await;
    assert_eq!(nodes[0].put("other", "value").await, 503);
}

#[tokio::test]
async fn a_relocator_with_one_address_keeps_its_spool_from_a_node_that_lost_its_ring() {
    let (mut nodes, home) = (ring(3, &[]).await, tempfile::tempdir().unwrap());
    let dir = home.path().join("r");
    let (mut process, relocator) = Relocator::start(&dir, &nodes[0].url, &[]).await;
    for n in 0..2 {
        relocator.store(&[&format!(r#"{{"n":{n}}}"#)]).await;
    }
    for node in &mut nodes {
        node.kill().await;
    }
    assert_eq!(relocator.post("", r#"{"n":2}"#).await.0, 200);
    process.end(Signal::KILL).await;
    std::fs::remove_dir_all(nodes[0].dir()).unwrap();
    nodes[0].flags.clear();
    nodes[0].start().await;

    let (_process, relocator) = Relocator::start(&dir, &nodes[0].url, &[]).await;
    let is_refused = |status: &epochring_protocol::status::RelocatorStatus| {
        status.clusters[0].error.as_ref().is_some_and(|it| it.contains("a ring of its own"))
    };
    assert_eq!(relocator.until("it is refused", is_refused).await.books.stored, 0);
    nodes[1].start().await;
    nodes[2].start().await;
    relocator.settled(1).await;
    assert_eq!(numbers(&nodes[1].run(&["read"]).await.lines()), [0, 1, 2]);
}
