//! All series of a graph in one slot of time. No I/O.

use std::collections::BTreeMap;
use std::fmt;

use epochring_substreams::Totals;
use serde::{Deserialize, Serialize};

use super::{Aggregate, Graph};

/// One line of a graph. In JSON it is an array of labels, or null for `Other`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Option<Vec<String>>", into = "Option<Vec<String>>")]
pub enum Series {
    /// With a label for each path that the graph is split by.
    Named(Vec<String>),
    /// All series beyond the cap, together.
    Other,
}

impl Series {
    /// The whole graph, and the only series of one that is not split.
    pub(crate) const ALL: Self = Self::Named(Vec::new());
}

impl From<Option<Vec<String>>> for Series {
    fn from(labels: Option<Vec<String>>) -> Self {
        labels.map_or(Self::Other, Self::Named)
    }
}

impl From<Series> for Option<Vec<String>> {
    fn from(series: Series) -> Self {
        if let Series::Named(labels) = series { Some(labels) } else { None }
    }
}

/// Quotes a label that could be taken for something else.
impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |label: &String| match label.trim() {
            "" | "other" => format!("{label:?}"),
            trimmed if trimmed != label || label.contains(", ") => format!("{label:?}"),
            _ => label.clone(),
        };
        match self {
            Self::Named(labels) if labels.is_empty() => f.write_str("all"),
            Self::Named(labels) => f.write_str(&Vec::from_iter(labels.iter().map(show)).join(", ")),
            Self::Other => f.write_str("other"),
        }
    }
}

/// A value with no `.0`, and with an exponent only if it is very large or small.
pub fn show_value(value: f64) -> String {
    match value == 0.0 || (1e-6..1e16).contains(&value.abs()) {
        true => value.to_string(),
        false => format!("{value:e}"),
    }
}

/// How the series of one graph are ranked, and how many of them a point keeps.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ranking {
    by_sum: bool,
    capacity: usize,
}

impl Ranking {
    /// A point keeps this many series more than twice those that are shown, so that those are
    /// nearly always counted in full.
    const SPARE_SERIES: usize = 200;

    pub fn of(graph: &Graph) -> Self {
        let capacity = 2 * usize::from(graph.series_max) + Self::SPARE_SERIES;
        Self { by_sum: graph.agg == Aggregate::Sum, capacity }
    }

    /// A series' weight is its sum in a graph of sums, and otherwise its count.
    pub fn weight(self, totals: &Totals) -> f64 {
        if self.by_sum { totals.sum.abs() } else { totals.count as f64 }
    }
}

/// Keeps the heaviest series, as the Space-Saving algorithm does, and adds the rest to `Other`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Point {
    /// The last step that was added to a stored point, so that no step is added twice.
    pub step: u64,
    pub series: BTreeMap<Series, Totals>,
    /// For each series that was once left out, the most weight that it may have under `Other`.
    #[serde(default)]
    missed: BTreeMap<Series, f64>,
    /// The same for any series that is left out now.
    #[serde(default)]
    left_out: f64,
    /// Only a stored roll-up has this, and not one that was begun in format 1.
    #[serde(default)]
    pub parts: Option<Parts>,
}

/// Which of a roll-up's seconds, minutes or hours have a point, a bit for each. A missing point
/// whose bit is set has expired, and any other missing point had no events.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Parts {
    pub filled: u64,
    /// The bits before its last step, which may have to be done again.
    pub filled_before: u64,
}

impl Point {
    pub fn empty() -> Self {
        Self { parts: Some(Parts::default()), ..Self::default() }
    }

    pub fn of(series: impl IntoIterator<Item = (Series, Totals)>) -> Self {
        let mut point = Self::default();
        for (series, totals) in series {
            point.series.entry(series).or_default().merge(&totals);
        }
        point
    }

    /// An upper bound on the weight of a series that is counted under `Other`.
    pub fn missed(&self, series: &Series, ranking: Ranking) -> f64 {
        match self.series.contains_key(series) {
            _ if *series == Series::Other => 0.0,
            true => self.missed.get(series).copied().unwrap_or(0.0),
            false => self.left_out(ranking),
        }
    }

    fn left_out(&self, ranking: Ranking) -> f64 {
        match self.series.get(&Series::Other) {
            // Format 1 did not record it, so one series may make up all of `Other`.
            Some(other) if self.left_out == 0.0 => ranking.weight(other),
            _ => self.left_out,
        }
    }

    pub fn merge(&mut self, other: &Self, ranking: Ranking) {
        let (ours, theirs) = (self.left_out(ranking), other.left_out(ranking));
        if theirs > 0.0 {
            for series in self.series.keys() {
                if *series != Series::Other && !other.series.contains_key(series) {
                    *self.missed.entry(series.clone()).or_default() += theirs;
                }
            }
        }
        for (series, totals) in &other.series {
            let is_new = !self.series.contains_key(series) && *series != Series::Other;
            let missed = other.missed(series, ranking) + if is_new { ours } else { 0.0 };
            if missed > 0.0 {
                *self.missed.entry(series.clone()).or_default() += missed;
            }
            match self.series.get_mut(series) {
                Some(known) => known.merge(totals),
                None => _ = self.series.insert(series.clone(), totals.clone()),
            }
        }
        self.left_out = ours + theirs;
        self.trim(ranking);
    }

    /// Moves the lightest series to `Other`. Each ranks by the upper bound of its weight, since
    /// otherwise a new series could never catch up.
    fn trim(&mut self, ranking: Ranking) {
        let named = self.series.len() - usize::from(self.series.contains_key(&Series::Other));
        let Some(excess @ 1..) = named.checked_sub(ranking.capacity) else { return };
        let named = self.series.iter().filter(|(series, _)| **series != Series::Other);
        let bound = |(it, totals)| (ranking.weight(totals) + self.missed(it, ranking), it);
        let mut bounds = Vec::from_iter(named.map(bound));
        bounds.select_nth_unstable_by(excess, |left, right| left.0.total_cmp(&right.0));
        let lightest = Vec::from_iter(bounds[..excess].iter().map(|it| (it.0, it.1.clone())));
        for (bound, series) in lightest {
            let totals = self.series.remove(&series).unwrap_or_default();
            self.series.entry(Series::Other).or_default().merge(&totals);
            self.missed.remove(&series);
            self.left_out = self.left_out.max(bound);
        }
    }

    /// Its named series by the weight that they surely have, the heaviest first.
    pub fn heaviest(&self, ranking: Ranking) -> Vec<(&Series, f64)> {
        let named = self.series.iter().filter(|(series, _)| **series != Series::Other);
        let mut weights = Vec::from_iter(named.map(|(series, it)| (series, ranking.weight(it))));
        weights.sort_by(|left, right| right.1.total_cmp(&left.1));
        weights
    }

    /// Its series, with those that are not shown added to `Other`.
    pub fn folded(&self, mut is_shown: impl FnMut(&Series) -> bool) -> BTreeMap<Series, Totals> {
        let name = |(series, totals): (&Series, &Totals)| {
            (if is_shown(series) { series.clone() } else { Series::Other }, totals.clone())
        };
        Self::of(self.series.iter().map(name)).series
    }

    /// Only what ranks its series, without their sketches.
    pub fn weights(&self) -> Self {
        let weight = |(series, totals): (&Series, &Totals)| {
            let mut bare = Totals::of(totals.sum);
            bare.count = totals.count;
            (series.clone(), bare)
        };
        let (series, missed) = (self.series.iter().map(weight).collect(), self.missed.clone());
        Self { series, missed, left_out: self.left_out, ..Self::default() }
    }

    /// Lets the past count for half as much as what comes next.
    pub fn halve(&mut self) {
        self.series.values_mut().for_each(|it| (it.count, it.sum) = (it.count / 2, it.sum / 2.0));
        self.series.retain(|_, totals| totals.count > 0);
        self.missed.retain(|series, _| self.series.contains_key(series));
        self.missed.values_mut().chain([&mut self.left_out]).for_each(|weight| *weight /= 2.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_series_is_kept_however_late_it_comes_and_its_bound_holds() {
        let ranking = Ranking::of(&Graph { series_max: 5, ..Graph::default() });
        let (mut rng, mut point) = (fastrand::Rng::with_seed(1), Point::default());
        let mut exact = BTreeMap::<Series, f64>::new();
        for event in 0..30_000 {
            let is_heavy = event > 10_000 && rng.u32(..10) == 0;
            let label = if is_heavy { rng.u32(..5) } else { rng.u32(5..3000) };
            let series = Series::Named(vec![label.to_string()]);
            *exact.entry(series.clone()).or_default() += 1.0;
            point.merge(&Point::of([(series, Totals::of(0.0))]), ranking);
        }
        let mut heaviest =
            Vec::from_iter(point.heaviest(ranking)[..5].iter().map(|it| it.0.to_string()));
        heaviest.sort();
        assert_eq!(heaviest, ["0", "1", "2", "3", "4"]);
        assert_eq!(point.series.values().map(|it| it.count).sum::<u64>(), 30_000);
        assert_eq!(point.series.len(), ranking.capacity + 1);
        for (series, exact) in exact {
            let counted = point.series.get(&series).map_or(0.0, |it| it.count as f64);
            let bounds = counted..=counted + point.missed(&series, ranking);
            assert!(bounds.contains(&exact), "{series}");
        }
    }
}
