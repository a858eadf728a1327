//! Reads a range of a graph as lines.

use std::collections::BTreeMap;
use std::ops::Range;

use epochring_runtime::task::block_in_place;
use epochring_substreams::Totals;
use serde::Serialize;

use super::points::{self, Found, KEYS_PER_CALL, Reader};
use super::{Aggregate, Graph, Point, Ranking, Series};
use crate::jobs::{Catalog, Error, Listed, require};

const SLOTS_MAX: u64 = 4000;

/// The longest range for each default length of slot. Each reads a few thousand points at most.
const SLOTS_BY_RANGE: [(u64, u64); 6] =
    [(900, 1), (1800, 5), (43_200, 60), (172_800, 300), (3_456_000, 3600), (345_000_000, 86_400)];
const SLOT_SECONDS_MAX: u64 = 30 * 86_400;

#[derive(Debug, Serialize)]
pub struct Chart {
    #[serde(flatten)]
    pub graph: Listed<Graph>,
    pub every: u64,
    /// The second at which each slot begins.
    pub times: Vec<u64>,
    /// Largest first, and `Other` last.
    pub series: Vec<Line>,
    /// Slots that are damaged, and so have no values.
    pub gaps: usize,
    /// Slots whose points have expired, and so have no values. Longer ones may still have.
    pub expired: usize,
    /// Slots with events that the graph could not read, because those had expired or were lost.
    /// Their values are of the other events, and nothing if there are none.
    pub incomplete: usize,
}

impl Chart {
    pub fn has_values(&self) -> bool {
        self.series.iter().any(|line| line.overall.is_some_and(|overall| overall != 0.0))
    }
}

#[derive(Debug, Serialize)]
pub struct Line {
    /// The labels as readable text.
    pub name: String,
    pub labels: Series,
    /// Its aggregate over the whole range.
    pub overall: Option<f64>,
    /// Up to this many of its events may be counted under `Other`. In a graph of sums, this much of
    /// its sum.
    pub missing_max: f64,
    pub accuracy: Accuracy,
    /// Its aggregate in each slot, or nothing if that is not known.
    pub values: Vec<Option<f64>>,
}

/// How the values of a [`Line`] relate to the true ones.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Accuracy {
    Exact,
    LowerBound,
    Approximate,
}

impl Catalog {
    /// The slots that hold the given seconds. Unless their length is given, it suits the range.
    pub async fn chart(
        &self,
        name: &str,
        seconds: Range<u64>,
        every: Option<u64>,
    ) -> Result<Chart, Error> {
        require(seconds.start <= seconds.end, "the range ends before it begins")?;
        every.into_iter().try_for_each(points::check_every)?;
        let fitting =
            SLOTS_BY_RANGE.iter().find(|(range, _)| seconds.end - seconds.start <= *range);
        let length = every.unwrap_or(fitting.map_or(SLOT_SECONDS_MAX, |(_, length)| *length));
        let mut chart = self.chart_by(self.show(name).await?, &seconds, length).await?;
        // The seconds expire with the events, and the roll-ups later.
        for (coarser, _) in points::TIERS.into_iter().filter(|(coarser, _)| *coarser > length) {
            if every.is_none() && chart.expired > 0 {
                chart = self.chart_by(chart.graph, &seconds, coarser).await?;
            }
        }
        Ok(chart)
    }

    async fn chart_by(
        &self,
        graph: Listed<Graph>,
        seconds: &Range<u64>,
        every: u64,
    ) -> Result<Chart, Error> {
        let slots = seconds.start / every..seconds.end.div_ceil(every);
        let too_many =
            format!("that is over {SLOTS_MAX} slots; take longer ones, or a shorter range");
        require(slots.end - slots.start <= SLOTS_MAX, too_many)?;
        let times = Vec::from_iter(slots.map(|slot| slot * every));
        let mut plotter = self.plot(&graph, &times, every, None).await?;
        // Only a whole pass shows which series are the heaviest.
        if let Some(chosen) = plotter.choice() {
            plotter = self.plot(&graph, &times, every, Some(chosen)).await?;
        }
        // A slot without events is zero if the graph has processed it, and otherwise unknown. If
        // late events are from before the graph began, the slots from the first of them count too.
        let first_filled = plotter.slots.iter().position(|slot| *slot == Some(true));
        let began = first_filled.map_or(u64::MAX, |slot| times[slot]).min(graph.entry.from);
        let lacks_events = |start: u64| {
            graph.status.unread.iter().any(|(from, until)| *from < start + every && start < *until)
        };
        let incomplete = times.iter().filter(|start| lacks_events(**start)).count();
        let is_known = |slot: usize| {
            began < times[slot] + every
                && times[slot] < graph.status.complete_until
                && !lacks_events(times[slot])
        };
        let (gaps, expired) = (plotter.damaged, plotter.expired);
        let series = plotter.into_lines(is_known);
        Ok(Chart { graph, every, times, series, gaps, expired, incomplete })
    }

    async fn plot<'p>(
        &self,
        graph: &'p Listed<Graph>,
        times: &[u64],
        every: u64,
        chosen: Option<Vec<Series>>,
    ) -> Result<Plotter<'p>, Error> {
        let mut plotter = Plotter::new(&graph.entry.definition, chosen);
        let mut reader = Reader::new(&*self.store, &graph.entry, &graph.status.fenced);
        for starts in times.chunks(KEYS_PER_CALL) {
            let slots = reader.slots(starts, every).await?;
            block_in_place(|| slots.into_iter().for_each(|slot| plotter.push(slot)));
        }
        Ok(plotter)
    }
}

/// Turns slots, which hold all series, into lines, which hold all slots.
struct Plotter<'a> {
    graph: &'a Graph,
    /// For each slot so far, whether it has events, or `None` if that is not known.
    slots: Vec<Option<bool>>,
    damaged: usize,
    expired: usize,
    drafts: BTreeMap<Series, Draft>,
    /// Unless the series were chosen beforehand, they get lines as they come.
    is_chosen: bool,
    /// The weights of all series over the whole range.
    weights: Point,
}

#[derive(Default)]
struct Draft {
    overall: Totals,
    missed: f64,
    values: Vec<(usize, Option<f64>)>,
}

impl<'a> Plotter<'a> {
    fn new(graph: &'a Graph, chosen: Option<Vec<Series>>) -> Self {
        let (slots, damaged, expired, weights) = Default::default();
        let is_chosen = chosen.is_some();
        let series = chosen.into_iter().flatten().chain(graph.by.is_empty().then_some(Series::ALL));
        let drafts = series.map(|series| (series, Draft::default())).collect();
        Self { graph, slots, damaged, expired, drafts, is_chosen, weights }
    }

    fn push(&mut self, found: Found) {
        let (slot, ranking) = (self.slots.len(), Ranking::of(self.graph));
        self.slots.push(None);
        let point = match found {
            Found::Point(point) => point,
            Found::Empty => {
                self.slots[slot] = Some(false);
                return;
            }
            Found::Expired => {
                self.expired += 1;
                return;
            }
            Found::Damaged(_) => {
                self.damaged += 1;
                return;
            }
        };
        self.slots[slot] = Some(true);
        if !self.is_chosen {
            self.weights.merge(&point.weights(), ranking);
            let room = usize::from(self.graph.series_max).saturating_sub(self.drafts.len());
            let new = point.series.keys().filter(|it| !self.drafts.contains_key(it)).take(room);
            self.drafts.extend(Vec::from_iter(new.map(|it| (it.clone(), Draft::default()))));
        }
        for (series, draft) in &mut self.drafts {
            draft.missed += point.missed(series, ranking);
        }
        for (series, totals) in point.folded(|series| self.drafts.contains_key(series)) {
            let draft = self.drafts.entry(series).or_default();
            draft.overall.merge(&totals);
            draft.values.push((slot, self.graph.agg.of(&totals)));
        }
    }

    /// The heaviest series, if not all have fitted.
    fn choice(&self) -> Option<Vec<Series>> {
        let heaviest = self.weights.heaviest(Ranking::of(self.graph)).into_iter();
        let chosen = heaviest.take(self.graph.series_max.into()).map(|(series, _)| series.clone());
        self.drafts.contains_key(&Series::Other).then(|| chosen.collect())
    }

    fn into_lines(self, is_known: impl Fn(usize) -> bool) -> Vec<Line> {
        let other = self.drafts.get(&Series::Other);
        // A series' missing part is under `Other`, and lowers its sum only if some is negative.
        let lacks_negatives = other.is_some_and(|other| other.overall.min < 0.0);
        let is_any_missed = self.drafts.values().any(|draft| draft.missed > 0.0);
        let (agg, ranking, mut drafts) =
            (self.graph.agg, Ranking::of(self.graph), Vec::from_iter(self.drafts));
        let blank = |(slot, is_filled): (usize, &Option<bool>)| {
            agg.of(&Totals::default()).filter(|_| is_filled.is_some_and(|it| it || is_known(slot)))
        };
        let blanks = Vec::from_iter(self.slots.iter().enumerate().map(blank));
        let rank = |(series, draft): &(Series, Draft)| match series {
            Series::Other => -1.0,
            Series::Named(_) => ranking.weight(&draft.overall),
        };
        drafts.sort_by(|left, right| rank(right).total_cmp(&rank(left)));
        let line = |(labels, draft): (Series, Draft)| {
            let mut values = blanks.clone();
            draft.values.into_iter().for_each(|(slot, value)| values[slot] = value);
            let overall = agg.of(&draft.overall).filter(|_| values.iter().any(Option::is_some));
            let (name, missing_max) = (labels.to_string(), draft.missed);
            let accuracy = match agg {
                _ if labels == Series::Other && is_any_missed => Accuracy::Approximate,
                _ if missing_max == 0.0 => Accuracy::Exact,
                Aggregate::Count => Accuracy::LowerBound,
                Aggregate::Sum if !lacks_negatives => Accuracy::LowerBound,
                _ => Accuracy::Approximate,
            };
            Line { name, labels, overall, missing_max, accuracy, values }
        };
        drafts.into_iter().map(line).collect()
    }
}
