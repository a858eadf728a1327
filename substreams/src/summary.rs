//! What a graph's substream stores: a program's values for one chunk, reduced to mergeable totals.
//!
//! The program gives an object for each event, with the labels of its series under
//! [`Summary::LABEL_FIELDS`] and its number under [`Summary::VALUE_FIELD`].

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::lines::{Lines, shorten};
use crate::{Shed, ShedReason};

const LABEL_CHARS_MAX: usize = 256;

/// A sketch's bin ends at this multiple of its start, so its middle is within 1% of its numbers.
const GROWTH: f64 = 1.01 / 0.99;

/// Above the exponent of any float, so that the sign of a bin is that of its numbers.
const OFFSET: i32 = 40_000;

/// Enough for seventeen powers of ten. Beyond that, the lowest bins are joined.
const BINS_MAX: usize = 2048;

/// How much a summary keeps of each series.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Detail {
    Counts,
    /// Also the sum, the least and the greatest.
    Values,
    /// Also a sketch.
    Percentiles,
}

/// What is known of some events of one series.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    /// The number of events. The other fields mean nothing while this is zero.
    pub count: u64,
    /// The sum of their values.
    pub sum: f64,
    pub min: f64,
    pub max: f64,
    sketch: Sketch,
}

impl Totals {
    pub fn of(value: f64) -> Self {
        Self { count: 1, sum: value, min: value, max: value, sketch: Sketch::default() }
    }

    /// Takes in the totals of other events.
    pub fn merge(&mut self, other: &Self) {
        match (self.count, other.count) {
            (_, 0) => {}
            (0, _) => self.clone_from(other),
            _ => {
                self.count += other.count;
                // JSON has no infinity.
                self.sum = (self.sum + other.sum).clamp(f64::MIN, f64::MAX);
                (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
                self.sketch.merge(&other.sketch);
            }
        }
    }

    /// The value that `percent` of all are at or below, to within 1%.
    pub fn percentile(&self, percent: u64) -> Option<f64> {
        Some(self.sketch.percentile(percent)?.max(self.min).min(self.max))
    }
}

/// The one value that a summarizing substream gives for a chunk.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    /// By their labels. Values that read alike, such as `200` and `"200"`, have the same.
    pub series: Vec<(Vec<String>, Totals)>,
    /// Events whose value was no number.
    pub skipped: u64,
}

#[derive(Deserialize)]
struct Row<'a> {
    #[serde(borrow)]
    a: Option<&'a RawValue>,
    b: Option<&'a RawValue>,
    c: Option<&'a RawValue>,
    d: Option<&'a RawValue>,
    v: Option<&'a RawValue>,
}

impl Summary {
    /// Where the program puts an event's labels.
    pub const LABEL_FIELDS: [&str; 4] = ["a", "b", "c", "d"];
    /// Where it puts the number.
    pub const VALUE_FIELD: &str = "v";

    /// Puts the summary of `lines` in their place.
    pub(crate) fn replace(lines: &mut Lines, form: Summarize) -> Result<(), Shed> {
        if lines.values > 0 {
            let crash = |error| ShedReason::Crash.because(error);
            let summary = Self::of(&lines.text, form).map_err(crash)?;
            lines.text.clear();
            serde_json::to_writer(&mut lines.text, &summary).map_err(crash)?;
            lines.text.push(b'\n');
            lines.values = 1;
        }
        Ok(())
    }

    fn of(lines: &[u8], Summarize { labels, detail }: Summarize) -> serde_json::Result<Self> {
        let (mut summary, mut places) = (Self::default(), HashMap::new());
        for row in serde_json::Deserializer::from_slice(lines).into_iter() {
            let Row { a, b, c, d, v } = row?;
            let value = match detail {
                Detail::Counts => Some(0.0),
                _ => v.and_then(|json| json.get().parse().ok()).filter(|it: &f64| it.is_finite()),
            };
            let Some(value) = value else {
                summary.skipped += 1;
                continue;
            };
            let spelled = [a, b, c, d].map(|json| json.map_or("null", RawValue::get));
            let place = *places.entry(spelled).or_insert_with(|| {
                let labels = spelled.into_iter().take(labels).map(label).collect();
                summary.series.push((labels, Totals::default()));
                summary.series.len() - 1
            });
            let totals = &mut summary.series[place].1;
            totals.merge(&Totals::of(value));
            if detail == Detail::Percentiles {
                totals.sketch.add(value);
            }
        }
        Ok(summary)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summarize {
    /// How many labels each series has.
    pub labels: usize,
    pub detail: Detail,
}

/// A text as it is, and any other value as its JSON.
fn label(json: &str) -> String {
    shorten(serde_json::from_str::<String>(json).as_deref().unwrap_or(json), LABEL_CHARS_MAX)
}

/// A sketch of many numbers that gives any percentile to within 1%, and merges without loss.
///
/// It is the logarithmic histogram of DDSketch. Its bins are stored, so their bounds are a format.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Sketch(BTreeMap<i32, u64>);

impl Sketch {
    pub fn add(&mut self, number: f64) {
        let bin = match number {
            0.0 => 0,
            _ => (number.abs().log(GROWTH).ceil() as i32 + OFFSET) * number.signum() as i32,
        };
        self.count(bin, 1);
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&bin, &count)| self.count(bin, count));
    }

    fn count(&mut self, bin: i32, count: u64) {
        *self.0.entry(bin).or_default() += count;
        if self.0.len() > BINS_MAX
            && let Some((_, lowest)) = self.0.pop_first()
            && let Some(mut next) = self.0.first_entry()
        {
            *next.get_mut() += lowest;
        }
    }

    /// The lowest number that `percent` of all are at or below.
    pub fn percentile(&self, percent: u64) -> Option<f64> {
        let (rank, mut passed) = ((self.0.values().sum::<u64>() * percent).div_ceil(100), 0);
        let (&bin, _) = self.0.iter().find(|&(_, count)| {
            passed += count;
            passed >= rank
        })?;
        let middle = GROWTH.powi(bin.saturating_abs() - OFFSET - 1) * 1.01;
        Some(middle * f64::from(bin.signum()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_numbers_are_summed_and_any_value_can_label() {
        let lines = br#"{"a":"x\"y","v":2} {"a":"x\"y","v":-0.5} {"a":null,"v":1e308} {"v":1e308}
            {"a":[1],"v":7} {"a":1,"v":"7"} {"a":1,"v":null} {"a":1,"v":1e400} {"a":1,"v":true}"#;
        let summary = Summary::of(lines, Summarize { labels: 1, detail: Detail::Values }).unwrap();
        let sums = summary.series.iter().map(|(labels, it)| (&*labels[0], it.count, it.sum));
        let expected = [("x\"y", 2, 1.5), ("null", 2, f64::MAX), ("[1]", 1, 7.0)];
        assert_eq!(Vec::from_iter(sums), expected);
        assert_eq!(summary.skipped, 4);
    }

    #[test]
    fn merged_parts_give_the_percentiles_of_the_whole_to_within_one_percent() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let sign = |rng: &mut fastrand::Rng| [-1.0, 0.0, 1.0, 1.0, 1.0][rng.usize(..5)];
            let count = rng.usize(1..3000);
            let mut numbers =
                Vec::from_iter((0..count).map(|_| sign(&mut rng) * (rng.f64() * 16.0 - 6.0).exp()));
            let mut whole = Sketch::default();
            for part in numbers.chunks(97) {
                let mut sketch = Sketch::default();
                part.iter().for_each(|&number| sketch.add(number));
                whole.merge(&sketch);
            }
            numbers.sort_by(f64::total_cmp);
            for percent in [1, 50, 95, 99, 100] {
                let exact = numbers[(count * percent).div_ceil(100) - 1];
                let given = whole.percentile(percent as u64).unwrap();
                assert!((given - exact).abs() <= 0.010_001 * exact.abs(), "{given} for {exact}");
            }
        }
    }

    #[test]
    fn numbers_of_every_size_keep_it_bounded_and_its_top_right() {
        let mut sketch = Sketch::default();
        (-3200..=3000).for_each(|tenths| sketch.add(10f64.powf(f64::from(tenths) / 10.0)));
        assert_eq!(sketch.0.len(), BINS_MAX);
        assert!((sketch.percentile(100).unwrap() / 1e300 - 1.0).abs() < 0.0101);
    }
}
