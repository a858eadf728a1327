//! Sorts a part of a file by time, since events of one second that are sent far apart each cost a
//! chunk. A file that is in order is sent as it is read. Any other is merge-sorted on disk.

use std::ops::Range;

use super::runs::{Head, Runs, disk_failed};

/// One sorted run is held in memory. With the most runs, a window takes up to 4 GiB of disk.
const RUN_BYTES: usize = 8 << 20;
const RUNS_MAX: usize = 512;

/// Logs are out of order by about this much, and that costs little.
const JUMP_SECONDS: u64 = 60;

#[derive(Debug, Default)]
pub(super) struct Window {
    bytes: Vec<u8>,
    items: Vec<(Head, Range<u32>)>,
    runs: Option<Runs>,
    len: u64,
    last_second: Option<u64>,
    /// How often the time has jumped back, and forward.
    jumps: [u64; 2],
}

impl Window {
    pub fn push(&mut self, head: Head, event: &[u8]) -> anyhow::Result<()> {
        if self.is_run_full() {
            self.spill()?;
        }
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(event);
        self.items.push((head, start..self.bytes.len() as u32));
        self.len += 1;
        if let Some((now, before)) = head.second.zip(self.last_second)
            && now.abs_diff(before) > JUMP_SECONDS
        {
            self.jumps[usize::from(now > before)] += 1;
        }
        self.last_second = head.second.or(self.last_second);
        Ok(())
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_on_disk(&self) -> bool {
        self.runs.is_some()
    }

    /// A file that is in order, either way round, is sent a run at a time.
    pub fn is_full(&self) -> bool {
        let is_in_order = self.jumps[0].min(self.jumps[1]) <= self.len / 100;
        self.is_run_full()
            && (is_in_order || self.runs.as_ref().is_some_and(|runs| runs.len() + 1 >= RUNS_MAX))
    }

    /// Visits the items by time, and within a second as in the file.
    pub fn drain(
        mut self,
        mut visit: impl FnMut(Head, &[u8]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if self.is_on_disk() {
            self.spill()?;
        }
        let Some(runs) = self.runs.take() else {
            return self.sorted().try_for_each(|(head, event)| visit(head, event));
        };
        drop(self);
        runs.merge(visit)
    }

    fn is_run_full(&self) -> bool {
        self.bytes.len() + size_of_val(&*self.items) >= RUN_BYTES
    }

    fn sorted(&mut self) -> impl Iterator<Item = (Head, &[u8])> {
        self.items.sort_unstable_by_key(|(head, at)| (head.second, at.start));
        self.items.iter().map(|(head, at)| (*head, &self.bytes[at.start as usize..at.end as usize]))
    }

    fn spill(&mut self) -> anyhow::Result<()> {
        let mut runs = self.runs.take().map_or_else(Runs::new, Ok).map_err(disk_failed)?;
        runs.add(self.sorted()).map_err(disk_failed)?;
        self.runs = Some(runs);
        self.bytes.clear();
        self.items.clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use epochring_intake::Place;

    use super::*;

    #[test]
    fn a_shuffled_stretch_comes_back_from_disk_as_a_stable_sort_would_give_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut items = Vec::from_iter((0..3000).map(|n| {
            let head = Head {
                second: Some(rng.u64(..200) * 1000).filter(|_| n % 50 > 0),
                place: if rng.bool() { Place::Line(n) } else { Place::Byte(n << 40) },
                is_rejection: rng.bool(),
            };
            (head, vec![n as u8; rng.usize(1..RUN_BYTES / 400)])
        }));
        let mut window = Window::default();
        for (head, event) in &items {
            window.push(*head, event).unwrap();
            assert!(!window.is_full());
        }
        assert!(window.runs.as_ref().unwrap().len() > 2);

        let mut drained = Vec::new();
        let keep = |head, event: &[u8]| {
            drained.push((head, event.to_vec()));
            Ok(())
        };
        window.drain(keep).unwrap();
        items.sort_by_key(|(head, _)| head.second);
        assert!(drained == items);
    }
}
