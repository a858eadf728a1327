//! Finds values that are far beyond anything in a series' recent past. No I/O.
//!
//! It assumes no distribution. It keeps the extremes of each block of points, and estimates from
//! the largest twenty how heavy their tail is, as Hill's estimator does. An anomaly must pass the
//! second largest by a margin that grows with that. So a series that is noisy, bursty or cyclic
//! has wide bounds, and one earlier anomaly does not hide a larger one.

use std::collections::VecDeque;

const BLOCK_POINTS: usize = 12;
const WINDOW_BLOCKS: usize = 336;
const LEVEL_POINTS: usize = 2 * BLOCK_POINTS;

/// The detector remembers two weekly cycles, or as much of that as the largest blocks allow.
const WINDOW_SECONDS: u64 = 14 * 86_400;
const BLOCK_POINTS_MAX: usize = 8 * BLOCK_POINTS;

/// The most points that it remembers, if they are `every` seconds apart.
pub(super) fn window_points(every: u64) -> usize {
    let wanted = WINDOW_SECONDS.div_ceil(every * (WINDOW_BLOCKS * BLOCK_POINTS) as u64) as usize;
    WINDOW_BLOCKS * (BLOCK_POINTS * wanted.next_power_of_two()).min(BLOCK_POINTS_MAX)
}

/// The points that it sees before it reports anomalies: one day of five-minute slots.
pub const LEARNING_POINTS: usize = 24 * BLOCK_POINTS;

const TAIL_BLOCKS: usize = 20;

/// The margin in mean spacings of the tail, each of which makes a false alert e times rarer.
const MARGIN_SPACINGS: f64 = 3.5;
const MARGIN_MIN: f64 = 1.3;

/// Less than this part of the window's range is never an anomaly, nor is a count of a few more.
const RANGE_SHARE_MIN: f64 = 0.1;
const COUNT_MIN: f64 = 3.0;
/// A shift of level must go this part of the way to the most extreme value in the same direction.
const LEVEL_SHARE_MIN: f64 = 0.25;

/// A short run of points.
const RUN_POINTS: usize = 3;

/// Five signals are watched for rises, and the same five on the negated values for falls.
const SIGNALS: usize = 10;

/// The newest value and the mean of the last run, for spikes; the level that three in four of the
/// recent points reach, for shifts; and how far the value and the run rise over the points before,
/// for what is usual only at another time of day.
fn signals(newest_first: &[f64]) -> [f64; SIGNALS / 2] {
    let rise = |points: usize| match newest_first.split_at_checked(points) {
        Some((last, before)) if !before.is_empty() => quartile(last, 0) - quartile(before, 3),
        _ => 0.0,
    };
    let run = &newest_first[..RUN_POINTS.min(newest_first.len())];
    let mean = run.iter().sum::<f64>() / run.len() as f64;
    [newest_first[0], mean, quartile(newest_first, 1), rise(1), rise(RUN_POINTS)]
}

#[derive(Debug, Clone)]
pub(super) struct Detector {
    /// Newest first.
    recent: Vec<f64>,
    /// The peak of each signal in each block.
    blocks: VecDeque<[f64; SIGNALS]>,
    peaks: [f64; SIGNALS],
    /// Doubles while the window is too short.
    block_points: usize,
    points: usize,
    /// Every value so far was a whole number, as counts are.
    is_whole: bool,
    bounds: [f64; SIGNALS],
}

impl Default for Detector {
    fn default() -> Self {
        let (recent, blocks) = Default::default();
        let (peaks, bounds) = ([f64::MIN; SIGNALS], [f64::INFINITY; SIGNALS]);
        let (block_points, points) = (BLOCK_POINTS, 0);
        Self { recent, blocks, peaks, block_points, points, is_whole: true, bounds }
    }
}

impl Detector {
    /// Learns from a value, and returns whether it was an anomaly. While an anomaly `is_pending`,
    /// the bounds do not widen, or no anomaly could last for the alert's hold time.
    pub fn evaluate(&mut self, value: f64, every: u64, is_pending: bool) -> bool {
        self.recent.insert(0, value);
        self.recent.truncate(LEVEL_POINTS);
        let negated = Vec::from_iter(self.recent.iter().map(|value| -value));
        let signals = [signals(&self.recent), signals(&negated)].concat();
        let is_anomaly = signals.iter().zip(self.bounds).any(|(signal, bound)| *signal > bound);

        self.peaks.iter_mut().zip(signals).for_each(|(peak, signal)| *peak = peak.max(signal));
        (self.points, self.is_whole) = (self.points + 1, self.is_whole && value.fract() == 0.0);
        if self.points.is_multiple_of(self.block_points) {
            self.end_block(window_points(every));
            if self.points >= LEARNING_POINTS && !(is_anomaly && is_pending) {
                self.set_bounds();
            }
        }
        is_anomaly
    }

    fn end_block(&mut self, window_points: usize) {
        self.blocks.push_back(std::mem::replace(&mut self.peaks, [f64::MIN; SIGNALS]));
        if self.blocks.len() > WINDOW_BLOCKS {
            self.blocks.pop_front();
        } else if self.blocks.len() == WINDOW_BLOCKS && self.points < window_points {
            let join =
                |pair: &[[f64; SIGNALS]]| std::array::from_fn(|at| pair[0][at].max(pair[1][at]));
            self.blocks = self.blocks.make_contiguous().chunks(2).map(join).collect();
            self.block_points *= 2;
        }
    }

    fn set_bounds(&mut self) {
        let all: [_; SIGNALS] = std::array::from_fn(|signal| {
            let mut peaks = Vec::from_iter(self.blocks.iter().map(|block| block[signal]));
            peaks.select_nth_unstable_by(TAIL_BLOCKS, |a, b| b.total_cmp(a));
            peaks[..TAIL_BLOCKS].sort_by(|a, b| b.total_cmp(a));
            peaks
        });
        let range = all[0][0] + all[SIGNALS / 2][0];
        // Rounding errors alone must not make a constant series anomalous.
        let rounding = all[0][0].abs() * 1e-6;
        let least = (RANGE_SHARE_MIN * range).max(rounding);
        let least_of_few = if self.is_whole { least.max(COUNT_MIN) } else { least };
        self.bounds = std::array::from_fn(|signal| {
            let (opposite, peaks) = (&all[(signal + SIGNALS / 2) % SIGNALS], &all[signal]);
            // Spikes count from the far end of what is usual, so that a light tail is seen as one.
            let (centre, least) = match signal % (SIGNALS / 2) {
                0 | 1 => (-opposite[TAIL_BLOCKS], least_of_few),
                2 => {
                    let (usual, extreme) = (quartile(peaks, 1), all[signal - 2][0]);
                    (usual, (LEVEL_SHARE_MIN * (extreme - usual)).max(rounding))
                }
                _ => (quartile(peaks, 1).min(0.0), least_of_few),
            };
            (centre + reach(peaks, centre).max(least)).max(peaks[0] + least / 2.0)
        });
    }
}

/// How far from the centre an ordinary value may be, given the largest so far in falling order.
fn reach(tail: &[f64], centre: f64) -> f64 {
    let distance = |peak: &f64| (peak - centre).max(f64::MIN_POSITIVE);
    let distances = Vec::from_iter(tail[..=TAIL_BLOCKS].iter().map(distance));
    let spacing = |count: usize| {
        let excess = distances[1..count].iter().map(|it| it.ln() - distances[count].ln());
        excess.sum::<f64>() / (count - 1) as f64
    };
    // A few bursts among much noise show only at the very top.
    let heaviness = spacing(TAIL_BLOCKS).max(0.6 * spacing(TAIL_BLOCKS / 4)).min(1.0);
    distances[1] * (MARGIN_SPACINGS * heaviness).exp().max(MARGIN_MIN)
}

fn quartile(values: &[f64], quarters: usize) -> f64 {
    *values.to_vec().select_nth_unstable_by(values.len() * quarters / 4, f64::total_cmp).1
}
