//! What one substream may use on one chunk, and what a definition may ask for.

use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

const MIB: u64 = 1 << 20;

/// A run that exceeds any of these limits is stopped, and its result is shed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    pub cpu_millis: u64,
    /// Wall-clock time.
    pub time_millis: u64,
    /// The worker's memory, which also holds the decoded chunk.
    pub memory_bytes: u64,
    /// The stack of a jq program, or of a module's calls.
    pub stack_bytes: u64,
    /// The size of the result once compressed.
    pub result_bytes: u64,
    /// The chunks that may wait for the substream on one companion.
    pub queue: u64,
}

/// The limits that a definition overrides. A companion has defaults for the others.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LimitOverrides {
    pub cpu_millis: Option<u64>,
    pub time_millis: Option<u64>,
    pub memory_bytes: Option<u64>,
    pub stack_bytes: Option<u64>,
    pub result_bytes: Option<u64>,
    pub queue: Option<u64>,
}

/// The word for a limit, and how its amounts read.
type Kind = (&'static str, fn(u64) -> String);

const KINDS: [Kind; 6] = [
    ("cpu", show_millis),
    ("time", show_millis),
    ("memory", show_bytes),
    ("stack", show_bytes),
    ("result", show_bytes),
    ("queue", |chunks| chunks.to_string()),
];

fn show_millis(millis: u64) -> String {
    format!("{:?}", Duration::from_millis(millis))
}

/// A size as messages give it.
pub fn show_bytes(bytes: u64) -> String {
    let size = ByteSize(bytes).display();
    if bytes.is_multiple_of(1024) { size.iec() } else { size.si() }.to_string()
}

impl Limits {
    /// What a companion gives unless it is told otherwise.
    pub const DEFAULT: Self = Self::of([1000, 4000, 512 * MIB, 64 * MIB, 500_000, 16_384]);

    /// The most that a companion gives unless it is told otherwise.
    pub const CEILING: Self = Self::of([5000, 20_000, 1024 * MIB, 256 * MIB, 4_000_000, 65_536]);

    /// Below these, not even an empty program would run.
    pub const FLOOR: Self = Self::of([1, 1, 16 * MIB, MIB, 100, 1]);

    const fn of(amounts: [u64; 6]) -> Self {
        let [cpu_millis, time_millis, memory_bytes, stack_bytes, result_bytes, queue] = amounts;
        Self { cpu_millis, time_millis, memory_bytes, stack_bytes, result_bytes, queue }
    }

    fn amounts(self) -> [u64; 6] {
        let Self { cpu_millis, time_millis, memory_bytes, stack_bytes, result_bytes, queue } = self;
        [cpu_millis, time_millis, memory_bytes, stack_bytes, result_bytes, queue]
    }

    fn combine(self, other: Self, pick: fn(u64, u64) -> u64) -> Self {
        let (ours, theirs) = (self.amounts(), other.amounts());
        Self::of(std::array::from_fn(|at| pick(ours[at], theirs[at])))
    }

    /// Each limit, or the other's if that is lower.
    #[must_use]
    pub fn at_most(self, ceiling: Self) -> Self {
        self.combine(ceiling, u64::min).at_least(Self::FLOOR)
    }

    /// Each limit, or the other's if that is higher.
    #[must_use]
    pub fn at_least(self, floor: Self) -> Self {
        self.combine(floor, u64::max)
    }

    pub fn cpu(self) -> Duration {
        Duration::from_millis(self.cpu_millis)
    }

    pub fn time(self) -> Duration {
        Duration::from_millis(self.time_millis)
    }

    /// Reads as `cpu 1s, time 4s` and so on.
    pub fn describe(self) -> String {
        describe(self.amounts().map(Some))
    }
}

fn describe(amounts: [Option<u64>; 6]) -> String {
    let part =
        |((name, show), amount): (Kind, Option<u64>)| Some(format!("{name} {}", show(amount?)));
    Vec::from_iter(KINDS.into_iter().zip(amounts).filter_map(part)).join(", ")
}

impl LimitOverrides {
    /// From the amounts as flags give them, in the order of the fields.
    pub fn new(
        times: [Option<Duration>; 2],
        sizes: [Option<ByteSize>; 3],
        queue: Option<u64>,
    ) -> Self {
        let [cpu_millis, time_millis] = times.map(|time| time.map(|time| time.as_millis() as u64));
        let [memory_bytes, stack_bytes, result_bytes] = sizes.map(|size| size.map(|size| size.0));
        Self { cpu_millis, time_millis, memory_bytes, stack_bytes, result_bytes, queue }
    }

    fn amounts(self) -> [Option<u64>; 6] {
        let Self { cpu_millis, time_millis, memory_bytes, stack_bytes, result_bytes, queue } = self;
        [cpu_millis, time_millis, memory_bytes, stack_bytes, result_bytes, queue]
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// These overrides, with `defaults` for the rest.
    pub fn or(self, defaults: Limits) -> Limits {
        let (asked, defaults) = (self.amounts(), defaults.amounts());
        Limits::of(std::array::from_fn(|at| asked[at].unwrap_or(defaults[at])))
    }

    /// Reads as `cpu 2s, queue 100`.
    pub fn describe(self) -> String {
        describe(self.amounts())
    }

    /// Names the first limit that is too low to work, or above a ceiling.
    pub fn check(self, ceiling: Option<Limits>) -> Result<(), String> {
        for (at, ((name, show), asked)) in KINDS.into_iter().zip(self.amounts()).enumerate() {
            let (least, most) = (Limits::FLOOR.amounts()[at], ceiling.map(|it| it.amounts()[at]));
            if asked.is_some_and(|asked| asked < least) {
                return Err(format!("the {name} limit is at least {}", show(least)));
            }
            if let Some((asked, most)) = asked.zip(most).filter(|(asked, most)| asked > most) {
                return Err(format!(
                    "a {name} limit of {} is over the ceiling of {}, which an operator sets with \
                     the companions' --{name}-ceiling",
                    show(asked),
                    show(most)
                ));
            }
        }
        Ok(())
    }
}
