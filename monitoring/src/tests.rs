//! Graphs and their lease on the in-memory store, with simulated time.

use std::sync::Arc;
use std::time::Duration;

use epochring_blob::{Cell, CellId, ChunkKey, Codec, Commit, Compressor, bucket};
use epochring_consumer_lib::Client;
use epochring_runtime::clock::{self, sleep, timeout};
use epochring_store::lease::Lease;
use epochring_store::memory::MemoryStore;
use epochring_store::{Put, Store};
use epochring_substreams::{ChunkResult, Outcome, Registry, Summary, Totals};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::graph::{Aggregate, Graph};
use crate::runner::LEASE_TIMING;
use crate::{Catalog, Runner};

/// The start of a minute.
const START: u64 = 1_700_000_040;

/// Commits a second with one chunk, and stores its summary as a companion would.
async fn commit(store: &dyn Store, second: u64, epoch: u64, value: f64) {
    let summary = Summary { series: vec![(Vec::new(), Totals::of(value))], skipped: 0 };
    let line = format!("{}\n", json!(summary));
    let mut compressor = Compressor::new(Codec::Zstd).unwrap();
    let body = compressor.compress_fast(line.as_bytes()).unwrap();
    let output = json!({"values": 1, "errors": 0, "lines_bytes": line.len(), "body": body});
    let outcome = Outcome::Done(serde_json::from_value(output).unwrap());
    let name = format!("{}g", Registry::GRAPH_PREFIX);
    let version = Registry::read(store).await.unwrap().history(&name).unwrap().latest().id;
    let result = ChunkResult { version, sealed: second, outcome };
    let key: ChunkKey = format!("{epoch}:1:r:event::{second}").parse().unwrap();
    let result = Put::new(bucket::substream(&name), key.as_str(), result.encode());
    let commit = Commit { chunks: vec![key], ..Commit::default() }.encode();
    let commit =
        Put::new(bucket::COMMITS, Commit::key(second, &CellId::from_key("r".into())), commit);
    store.put_many(vec![result, commit]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_graph_counts_each_result_once_across_a_crash_of_its_runner() {
    clock::simulate(Duration::from_secs(START));
    let (store, (dc, udp, http)) = (Arc::new(MemoryStore::default()), Default::default());
    let cell = Cell { dc, first: START, last: None, udp, http };
    store.put_many(vec![Put::new(bucket::CELLS, "r", cell.encode())]).await.unwrap();
    let catalog = Catalog::on(store.clone());
    let graph = Graph { value: Some("ms".into()), agg: Aggregate::Sum, ..Graph::default() };
    catalog.add_graph("g", graph, Some(START), false).await.unwrap();
    // The runner is dropped without releasing its lease.
    let run_and_crash = async || {
        let runner = Runner::new(catalog.clone(), Client::with_store(store.clone()), "".into());
        timeout(Duration::from_secs(20), runner.run(&CancellationToken::new())).await.unwrap_err();
    };
    let values = async |seconds, every| {
        let mut chart = catalog.chart("g", START..START + seconds, Some(every)).await.unwrap();
        Vec::from_iter(chart.series.remove(0).values.into_iter().flatten())
    };

    commit(&*store, START, START, 1.0).await;
    commit(&*store, START + 1, START + 1, 20.0).await;
    run_and_crash().await;
    assert_eq!(values(2, 1).await, [1.0, 20.0]);

    commit(&*store, START + 2, START + 2, 300.0).await;
    commit(&*store, START + 3, START, 4000.0).await;
    run_and_crash().await;
    assert_eq!(values(4, 1).await, [4001.0, 20.0, 300.0, 0.0]);
    assert_eq!(values(60, 60).await, [4321.0]);
}

#[tokio::test(start_paused = true)]
async fn a_lease_has_one_holder_and_passes_on_when_that_stops_renewing() {
    clock::simulate(Duration::from_secs(START));
    let store = Arc::new(MemoryStore::default());
    let leases = [(); 2].map(|()| Lease::new(store.clone(), "role", LEASE_TIMING));
    let hold_for_a_minute = async |lease: &Lease| {
        lease.acquire().await.unwrap();
        timeout(Duration::from_secs(60), lease.keep()).await.unwrap_err();
    };
    let never_both = async {
        while !leases.iter().all(Lease::is_held) {
            sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        () = never_both => panic!("the lease has two holders"),
        _ = futures_util::future::join_all(leases.iter().map(hold_for_a_minute)) => {}
    }
    assert!((120..140).contains(&(clock::second() - START)));
}
