//! The detector, with its one set of constants, on seeded series of many shapes.

use std::f64::consts::TAU;

use epochring_monitoring::alert::{Alert, Condition};
use fastrand::Rng;

/// Two weeks of five minutes each.
const POINTS: usize = 4032;
const DAY: usize = 288;
const SEEDS: u64 = 20;

/// At the height of the eleventh day.
const NOON: usize = 10 * DAY + DAY / 4;

fn normal(rng: &mut Rng) -> f64 {
    (2.0 * exponential(rng)).sqrt() * (TAU * rng.f64()).cos()
}

fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

fn poisson(rng: &mut Rng, mean: f64) -> f64 {
    let arrivals = std::iter::successors(Some(exponential(rng)), |at| Some(at + exponential(rng)));
    arrivals.take_while(|at| *at < mean).count() as f64
}

fn series(shape: &str, seed: u64) -> Vec<f64> {
    let (rng, mut drift, mut burst) = (&mut Rng::with_seed(seed), 0.0, (0, 0.0));
    let point = |at: usize| {
        let sun = (at as f64 * TAU / DAY as f64).sin();
        drift = 0.95 * drift + normal(rng);
        burst = match burst {
            (0, _) if rng.f64() < 0.02 => (rng.u32(1..=6), 30.0 + 70.0 * rng.f64()),
            (0, _) => (0, 0.0),
            (left, height) => (left - 1, height),
        };
        match shape {
            "constant" => 7.0,
            "normal" => 100.0 + 10.0 * normal(rng),
            "lognormal" => (3.0 + normal(rng)).exp(),
            "pareto" => (exponential(rng) / 2.0).exp(),
            "rare counts" => poisson(rng, 0.03),
            "drifting" => drift,
            "growing" => at as f64 * 0.05 + 3.0 * normal(rng),
            "bursts" => poisson(rng, 5.0) + burst.1,
            "spikes" if rng.f64() < 0.03 => 50.0 * exponential(rng),
            "spikes" => 5.0 * rng.f64(),
            "rare spikes" if rng.f64() < 0.01 => 10.0 + 100.0 * exponential(rng),
            "rare spikes" => 10.0 + 2.0 * normal(rng),
            "daily" => 100.0 + 60.0 * sun + 5.0 * normal(rng),
            "daily and noisy" => (100.0 + 90.0 * sun) * (0.2 * normal(rng)).exp(),
            "office hours" => (if sun > 0.3 { 80.0 } else { 20.0 }) * (1.0 + 0.05 * normal(rng)),
            "weekly" => {
                let height = if at / DAY % 7 < 5 { 100.0 } else { 30.0 };
                (20.0 + height * sun.max(0.0)) * (1.0 + 0.08 * normal(rng))
            }
            _ => unreachable!("{shape}"),
        }
    };
    (0..POINTS).map(point).collect()
}

fn alerts(values: &[f64]) -> Vec<usize> {
    let timed = Vec::from_iter((0..).step_by(300).zip(values.iter().copied()));
    let changes = Alert::new(String::new(), Condition::Anomaly, None, Some(300)).replay(&timed);
    changes.iter().filter(|it| it.fires).map(|it| it.time as usize / 300).collect()
}

/// The alerts of a rule that fires at four deviations from the mean of the last day.
fn four_sigma(values: &[f64]) -> usize {
    let is_far = |window: &[f64]| {
        let mean = window[..DAY].iter().sum::<f64>() / DAY as f64;
        let variance = window[..DAY].iter().map(|it| (it - mean).powi(2)).sum::<f64>() / DAY as f64;
        (window[DAY] - mean).abs() > 4.0 * variance.sqrt()
    };
    let far = Vec::from_iter(values.windows(DAY + 1).map(is_far));
    far.windows(2).filter(|pair| pair == &[false, true]).count()
}

#[test]
fn it_is_quiet_on_noisy_bursty_and_cyclic_series() {
    let shapes = [
        "constant",
        "normal",
        "lognormal",
        "pareto",
        "rare counts",
        "drifting",
        "growing",
        "bursts",
        "spikes",
        "rare spikes",
        "daily",
        "daily and noisy",
        "office hours",
        "weekly",
    ];
    let (mut ours, mut plain) = (Vec::new(), 0);
    for shape in shapes {
        let all = Vec::from_iter((0..SEEDS).map(|seed| series(shape, seed)));
        let false_alerts: usize = all.iter().map(|values| alerts(values).len()).sum();
        let by_four_sigma: usize = all.iter().map(|values| four_sigma(values)).sum();
        println!(
            "{shape}: {false_alerts} in {SEEDS} fortnights, against {by_four_sigma} by 4 sigma"
        );
        ours.push(false_alerts);
        plain += by_four_sigma;
    }
    assert!(ours.iter().all(|&count| count as u64 <= SEEDS / 2), "{ours:?}");
    assert!(100 * ours.iter().sum::<usize>() < plain);
}

#[test]
fn it_still_finds_what_goes_wrong_in_them() {
    type Fault = fn(&mut [f64]);
    let faults: [(&str, &str, Fault); 9] = [
        ("constant", "a step", |values| values.fill(12.0)),
        ("normal", "a spike", |values| values[0] += 90.0),
        ("normal", "a shift of three deviations", |values| {
            values.iter_mut().for_each(|it| *it += 30.0)
        }),
        ("lognormal", "hours of nothing", |values| values[..40].fill(0.0)),
        ("rare counts", "a flood", |values| values[0] = 200.0),
        ("bursts", "a far larger burst", |values| values[..3].fill(1000.0)),
        ("daily", "a dip at noon to the level of night", |values| values[..30].fill(45.0)),
        ("daily", "a spike at night to the level of day", |values| values[DAY / 2] += 80.0),
        ("daily and noisy", "an outage", |values| values[..30].fill(0.0)),
    ];
    let mut missed = Vec::new();
    for (shape, fault, apply) in faults {
        let is_found = |seed: &u64| {
            let mut values = series(shape, *seed);
            apply(&mut values[NOON..]);
            alerts(&values).iter().any(|at| (NOON..=NOON + DAY / 2).contains(at))
        };
        let found = (0..SEEDS).filter(is_found).count() as u64;
        println!("{fault} in {shape}: {found} of {SEEDS}");
        // Where the noise is as large as the level, nothing is not far from the usual.
        let wanted = if shape == "lognormal" { SEEDS / 2 } else { SEEDS * 9 / 10 };
        missed.extend((found < wanted).then_some(fault));
    }
    assert_eq!(missed, [""; 0]);
}

fn by_the_minute(values: impl Iterator<Item = f64>, hold: u64) -> Vec<u64> {
    let timed = Vec::from_iter((0..).step_by(60).zip(values));
    let changes = Alert::new(String::new(), Condition::Anomaly, Some(hold), None).replay(&timed);
    changes.iter().filter(|it| it.fires).map(|it| it.time / 60).collect()
}

#[test]
fn by_the_minute_it_remembers_last_week_s_working_days() {
    let rng = &mut Rng::with_seed(1);
    let load = (0..5 * 7 * 1440).map(|minute| match (minute / 1440 % 7, minute / 60 % 24) {
        (0..5, 9..17) => 100.0 + 8.0 * normal(rng),
        _ => 10.0 + 2.0 * normal(rng),
    });
    let alerts = by_the_minute(load, 0);
    assert!(alerts.iter().all(|minute| *minute < 2 * 1440), "{alerts:?}");
}

#[test]
fn a_shift_can_be_held_for_longer_than_it_takes_to_learn() {
    let rng = &mut Rng::with_seed(1);
    let mut shifted = |minutes: usize| {
        let value =
            |at| normal(rng) + if (1000..1000 + minutes).contains(&at) { 550.0 } else { 50.0 };
        by_the_minute((0..2000).map(value), 3600)
    };
    assert_eq!((shifted(1000), shifted(30)), (vec![1059], vec![]));
}
