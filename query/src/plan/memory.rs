//! Divides a query's memory, so that a sort or a grouping that outgrows it can spill to disk.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fmt, io};

use datafusion::common::resources_err;
use datafusion::config::ExecutionOptions;
use datafusion::error::Result;
use datafusion::execution::DiskManager;
use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use epochring_runtime::{files, lock};

/// What a query may put on disk, as a multiple of its memory.
const SPILL_PER_MEMORY: u64 = 16;

/// Without this limit, one partition's merge would take all the memory.
const MERGED_FILES_MAX: usize = 8;

/// Each partition needs room for the batches of such a merge.
const PARTITION_BYTES_MIN: usize = 64 << 20;

/// How long a query that was stopped may go on writing files.
const STOP_WAIT: Duration = Duration::from_secs(1);

/// DataFusion makes one partition per core, but each needs memory, so this limits their number.
pub(super) fn fit(options: &mut ExecutionOptions, memory_bytes: u64) {
    let bytes = memory_bytes as usize;
    options.target_partitions = options.target_partitions.min(bytes / PARTITION_BYTES_MIN).max(1);
    options.sort_spill_reservation_bytes =
        options.sort_spill_reservation_bytes.min(bytes / options.target_partitions / 8);
}

/// Gives each query its memory and its temporary folder.
pub struct Runtimes {
    memory_bytes: u64,
    /// Each removes its folder when dropped, but a process that exits does not wait for that.
    disks: Mutex<Vec<Arc<DiskManager>>>,
}

impl Runtimes {
    pub(super) fn new(memory_bytes: u64) -> Self {
        Self { memory_bytes, disks: Mutex::default() }
    }

    pub(super) fn create(&self) -> Result<Arc<RuntimeEnv>> {
        let pool = Pool { bytes: self.memory_bytes as usize, state: Mutex::default() };
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(pool))
            .with_max_spill_merge_fan_in(MERGED_FILES_MAX)
            .with_max_temp_directory_size(self.memory_bytes.saturating_mul(SPILL_PER_MEMORY))
            .build_arc()?;
        let mut disks = lock(&self.disks);
        disks.retain(is_in_use);
        disks.push(runtime.disk_manager.clone());
        Ok(runtime)
    }

    /// Call this after all queries have been cancelled. It blocks.
    pub fn remove_folders(&self) -> io::Result<()> {
        let disks = std::mem::take(&mut *lock(&self.disks));
        let deadline = Instant::now() + STOP_WAIT;
        for disk in disks {
            for folder in disk.temp_dir_paths() {
                while is_in_use(&disk) && Instant::now() < deadline {
                    std::thread::sleep(STOP_WAIT / 100);
                }
                files::remove_folder(&folder)?;
            }
        }
        Ok(())
    }
}

fn is_in_use(disk: &Arc<DiskManager>) -> bool {
    Arc::strong_count(disk) > 1
}

/// Operators that can spill do so once half of the pool is taken. A quarter is kept for those that
/// hold too little to spill, and the rest is for merges. A join may take the whole pool.
///
/// DataFusion's greedy pool starves the small operators, and its fair pool starves the merges.
#[derive(Debug)]
struct Pool {
    bytes: usize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    reserved: usize,
    spillers: usize,
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "query"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        lock(&self.state).spillers += usize::from(consumer.can_spill());
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        lock(&self.state).spillers -= usize::from(consumer.can_spill());
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        lock(&self.state).reserved += bytes;
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        lock(&self.state).reserved -= bytes;
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let mut state = lock(&self.state);
        let is_large = reservation.size() > self.bytes / 4 / state.spillers.max(1);
        let must_yield = is_large && reservation.consumer().can_spill();
        let ceiling = if must_yield { self.bytes / 2 } else { self.bytes };
        if state.reserved.saturating_add(bytes) > ceiling {
            return resources_err!("{} cannot have {bytes} bytes", reservation.consumer().name());
        }
        state.reserved += bytes;
        Ok(())
    }

    fn reserved(&self) -> usize {
        lock(&self.state).reserved
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.bytes)
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a pool of {} bytes", self.bytes)
    }
}
