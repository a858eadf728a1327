//! The health score, and the number of relocators that it calls for. No I/O.

use epochring_protocol::status::Flow;
use serde::Serialize;

/// A score below this is unhealthy.
const SCORE_MIN: f64 = 0.95;

/// How busy the relocators are meant to be, and the band around it in which nothing changes.
const BUSY_TARGET: f64 = 0.7;
const BUSY_MIN: f64 = 0.5;
const BUSY_MAX: f64 = 0.9;

/// A secant that gains less than this for each relocator is flat, and would point anywhere.
const SLOPE_MIN: f64 = 0.005;

/// One step multiplies the relocators by at most this.
const GROWTH_MAX: f64 = 4.0;

/// A backlog that will be gone within this many phases needs no more relocators.
const DRAINING_PHASES_MAX: f64 = 2.0;

/// Fewer relocators are advised only after this many idle phases in a row.
const IDLE_PHASES_MIN: u32 = 2;

/// f = out / (0.9 in) − 0.998 queued / in. A pipeline that has nothing to do scores 1.
pub fn score(flow: &Flow) -> f64 {
    if flow.input < 1.0 && flow.queued < 1.0 {
        return 1.0;
    }
    let input = flow.input.max(1.0);
    flow.output / (0.9 * input) - 0.998 * flow.queued / input
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Advice {
    pub relocators: u32,
    pub reason: &'static str,
}

/// Gives advice at the end of each phase, which is the time between two scaling decisions.
#[derive(Debug, Default)]
pub(super) struct Advisor {
    /// The relocators and the score of the phase before.
    before: Option<(f64, f64)>,
    idle_phases: u32,
}

impl Advisor {
    /// Takes a secant step, x + (1 − f)(x − x₀)/(f − f₀), from the last two phases' relocators x
    /// and scores f.
    pub fn advise(&mut self, relocators: u32, flow: &Flow, phase_seconds: f64) -> Advice {
        let (x, f) = (f64::from(relocators), score(flow));
        let before = self.before.replace((x, f));
        // The relocators that the load needs, judging by the throughput of each.
        let keeping_up = (flow.input / flow.output.max(1.0)).min(GROWTH_MAX);
        let demand = x * flow.busy * keeping_up;
        let is_idle = f >= SCORE_MIN && demand < BUSY_MIN * x;
        self.idle_phases = if is_idle { self.idle_phases + 1 } else { 0 };
        let may_shrink =
            self.idle_phases >= IDLE_PHASES_MIN && (demand / BUSY_TARGET).ceil().max(1.0) < x;
        let drained = (flow.output - flow.input) * DRAINING_PHASES_MAX * phase_seconds;

        let (wanted, reason) = match f < SCORE_MIN {
            _ if relocators == 0 => (before.map_or(1.0, |(x0, _)| x0), "no relocator answers"),
            true if drained > flow.queued => (x, "the backlog is draining"),
            true if flow.busy < BUSY_MIN => {
                (x, "the relocators have time to spare, so look at the ring or at uneven senders")
            }
            true => {
                let by_load = (x * keeping_up / BUSY_TARGET).clamp(x + 1.0, x * GROWTH_MAX);
                let slope = before.filter(|(x0, _)| *x0 != x).map(|(x0, f0)| (f - f0) / (x - x0));
                let secant =
                    slope.filter(|slope| *slope > SLOPE_MIN).map(|slope| x + (1.0 - f) / slope);
                (secant.unwrap_or(by_load).clamp(x + 1.0, by_load), "the relocators do not keep up")
            }
            false if demand > BUSY_MAX * x => {
                (demand / BUSY_TARGET, "the relocators are nearly full")
            }
            false if may_shrink => (demand / BUSY_TARGET, "the relocators are mostly idle"),
            false => (x, "the relocators keep up"),
        };
        if relocators == 0 {
            self.before = before;
        }
        Advice { relocators: wanted.ceil().max(1.0) as u32, reason }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PHASE_SECONDS: u32 = 60;

    /// Relocators behind agents, which queue what is not taken, or behind UDP, which loses it.
    struct Pipeline {
        advisor: Advisor,
        rng: fastrand::Rng,
        relocators: u32,
        queued: f64,
        queues: bool,
        /// Below 1, each further relocator adds less.
        scaling: f64,
    }

    impl Pipeline {
        /// Follows the advice for ten phases, and returns that with each phase's score.
        fn run(&mut self, load: f64) -> Vec<(u32, f64)> {
            let phase = |_| {
                let (capacity, mut flow) =
                    (1000.0 * f64::from(self.relocators).powf(self.scaling), Flow::default());
                for _ in 0..PHASE_SECONDS {
                    let input = load * (0.9 + 0.2 * self.rng.f64());
                    let output = (self.queued + input).min(capacity);
                    self.queued = if self.queues { self.queued + input - output } else { 0.0 };
                    let sample =
                        Flow { input, output, queued: self.queued, busy: output / capacity };
                    flow.approach(sample, 1.0);
                }
                self.relocators =
                    self.advisor.advise(self.relocators, &flow, PHASE_SECONDS.into()).relocators;
                (self.relocators, score(&flow))
            };
            (0..10).map(phase).collect()
        }
    }

    #[test]
    fn the_advice_settles_within_five_phases_after_the_load_triples_and_after_it_falls() {
        let loads = [300.0, 650.0, 1400.0, 2500.0, 7000.0, 40_000.0];
        let kinds = [(true, 1.0), (false, 1.0), (true, 0.9), (false, 0.9)];
        let cases = loads.iter().flat_map(|load| kinds.map(|kind| (load, kind)));
        for (seed, (load, (queues, scaling))) in (0..).zip(cases) {
            let (advisor, rng) = (Advisor::default(), fastrand::Rng::with_seed(seed));
            let mut pipeline =
                Pipeline { advisor, rng, relocators: 1, queued: 0.0, queues, scaling };
            (0..3).for_each(|_| _ = pipeline.run(*load));
            for load in [3.0 * load, *load] {
                let phases = pipeline.run(load);
                println!("load {load}, queues {queues}, scaling {scaling}: {phases:.2?}");
                let settled = phases[4].0;
                assert!(phases[4..].iter().all(|it| it.0 == settled && it.1 >= SCORE_MIN));
                let needed = (load / 1000.0).powf(1.0 / scaling);
                let enough = needed..=2.2 * needed + 1.0;
                assert!(enough.contains(&settled.into()), "{settled} for {needed}");
            }
        }
    }

    #[test]
    fn the_step_is_the_secant_of_the_last_two_phases() {
        let flow = |output| Flow { input: 9000.0, output, queued: 0.0, busy: 1.0 };
        let mut advisor = Advisor::default();
        advisor.advise(2, &flow(1620.0), 60.0);
        // From f(2) = 0.2 and f(5) = 0.55, the line meets 1 at 8.86.
        assert_eq!(advisor.advise(5, &flow(4455.0), 60.0).relocators, 9);
    }

    #[test]
    fn more_relocators_are_not_advised_when_the_ring_is_what_is_slow() {
        let stuck = Flow { input: 5000.0, output: 0.0, queued: 1e6, busy: 0.2 };
        let mut advisor = Advisor::default();
        assert!(score(&stuck) < 0.0);
        assert!((0..5).all(|_| advisor.advise(3, &stuck, 60.0).relocators == 3));
        assert_eq!(advisor.advise(0, &Flow::default(), 60.0).relocators, 3);
    }
}
