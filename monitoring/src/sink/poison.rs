//! Decides when an item is a poison message, which the sink should reject and not retry. No I/O.
//!
//! An error does not say whose fault it is: a missing pipeline and a bad document both get 400. So
//! a failure counts against an item only with evidence that the receiver works.

use std::time::Duration;

use epochring_runtime::clock::Instant;
use epochring_runtime::retry::Backoff;

use super::destination::Failure;

/// An item that is sent alone is rejected after this many counted refusals.
const REFUSALS_MAX: u32 = 3;

/// Any other failure may be an outage of the part of the receiver that this item needs.
const FAILURES_MAX: u32 = 8;
const FAILING_TIME_MAX: Duration = Duration::from_secs(3600);

/// A receiver that accepts an item after a counted failure is failing at random. For a while, it
/// then takes this many times as many failures to reject an item.
const ERRATIC_FACTOR: u32 = 20;
const ERRATIC_TIME: Duration = Duration::from_secs(600);

/// The pause after each counted failure.
const PAUSES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(30));

#[derive(Default)]
pub(super) struct Failures {
    pub last: Option<Failure>,
    /// The number of its last request, if that failed whole.
    pub request: Option<u64>,
    /// The failures that count against the item.
    pub count: u32,
    first_counted: Option<Instant>,
    /// When it should be tried again, unless that is at once.
    pub due: Option<Instant>,
}

/// The evidence that the receiver works.
#[derive(Default)]
pub(super) struct Evidence {
    /// The number of the last request in which any item was accepted, and in which a new one was.
    accepted: u64,
    accepted_anew: u64,
    erratic_at: Option<Instant>,
    /// Whether an item has been rejected for failing too long, and none has recovered since.
    has_timed_out_one: bool,
}

impl Evidence {
    pub fn note_accepted(&mut self, request: u64, failures: &Failures, now: Instant) {
        (self.accepted, self.accepted_anew) = (request, request);
        if failures.count > 0 {
            (self.erratic_at, self.has_timed_out_one) = (Some(now), false);
        }
    }

    /// A receiver may answer a repeat from memory while it can take nothing new.
    pub fn note_repeat(&mut self, request: u64) {
        self.accepted = request;
    }

    /// Whether the receiver has shown that it works since this item's request failed.
    pub fn suspects(&self, failures: &Failures) -> bool {
        let worked = if failures.count > 0 { self.accepted } else { self.accepted_anew };
        failures.request.is_some_and(|failed| failed < worked)
    }

    pub fn count(failures: &mut Failures, now: Instant) {
        let pause = PAUSES.pause(failures.count);
        (failures.count, failures.due) = (failures.count + 1, Some(now + pause));
        failures.first_counted.get_or_insert(now);
    }

    /// Whether to reject the item. With `others_wait`, only the first failing item gets the long
    /// wait, or a steady flow of bad items would block the others for good.
    pub fn rejects(&mut self, failures: &Failures, others_wait: bool, now: Instant) -> bool {
        let is_erratic = self.erratic_at.is_some_and(|at| now < at + ERRATIC_TIME);
        let count = failures.count / if is_erratic { ERRATIC_FACTOR } else { 1 };
        if failures.last.as_ref().is_some_and(|last| last.is_refusal) {
            return count >= if failures.request.is_some() { REFUSALS_MAX } else { 1 };
        }
        let has_waited = failures.first_counted.is_some_and(|at| now >= at + FAILING_TIME_MAX);
        let rejects = match others_wait && self.has_timed_out_one {
            true => count >= REFUSALS_MAX,
            false => count >= FAILURES_MAX && has_waited,
        };
        self.has_timed_out_one |= rejects && others_wait;
        rejects
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How long an item fails before it is rejected.
    fn time_to_reject(evidence: &mut Evidence, is_refusal: bool, others_wait: bool) -> Duration {
        let last = Some(Failure { cause: String::new(), is_refusal });
        let mut failures = Failures { last, request: Some(1), ..Failures::default() };
        let start = Instant::now();
        loop {
            let now = failures.due.unwrap_or(start);
            Evidence::count(&mut failures, now);
            if evidence.rejects(&failures, others_wait, now) {
                return now - start;
            }
        }
    }

    #[test]
    fn an_error_of_the_server_is_waited_out_for_an_hour_and_only_once_while_others_wait() {
        let mut evidence = Evidence::default();
        let cases = [(true, false), (false, false), (false, true), (false, true), (false, false)];
        let times = cases.map(|(refusal, waits)| time_to_reject(&mut evidence, refusal, waits));
        assert_eq!(times.map(|time| time.as_secs() / 60), [0, 60, 60, 0, 60]);
    }
}
