//! Tells the webhooks when the store cannot be reached, which stops every alert.
//!
//! Nothing can be stored then, so this goes by the definitions that the console last ran.

use epochring_runtime::clock;
use futures_util::future::join_all;

use super::{Alert, Notice, STUCK_NOTICE_SECONDS};
use crate::jobs::{Endpoint, Entry};

#[derive(Default)]
pub(crate) struct Outage {
    /// Each alert with its webhook, and the start of the outage that the webhook was notified of.
    alerts: Vec<(Entry<Alert>, Endpoint, Option<u64>)>,
    since: Option<u64>,
}

impl Outage {
    /// Takes the alerts that were running. Those that still have to resolve an outage are kept.
    pub fn watch(&mut self, running: Vec<Entry<Alert>>) {
        self.alerts.retain(|(.., notified)| notified.is_some());
        for alert in running {
            let url = alert.definition.webhook.as_deref();
            let webhook = url.and_then(|url| Endpoint::new(url).ok());
            let is_known = self.alerts.iter().any(|(known, ..)| known.id == alert.id);
            self.alerts.extend(webhook.filter(|_| !is_known).map(|webhook| (alert, webhook, None)));
        }
    }

    pub fn has_alerts(&self) -> bool {
        !self.alerts.is_empty()
    }

    /// Called periodically, with the store's error, or with `None` while the store answers.
    pub async fn report(&mut self, cause: Option<&str>) {
        let now = clock::second();
        self.since = cause.map(|_| self.since.unwrap_or(now));
        let due = self.since.filter(|since| now >= since + STUCK_NOTICE_SECONDS);
        let notify = async |(alert, webhook, notified): &mut (_, _, Option<u64>)| {
            let notice = match (*notified, due) {
                (None, Some(since)) => Notice::stuck(alert, cause, since, now),
                (Some(since), _) if cause.is_none() => Notice::stuck(alert, None, since, now),
                _ => return,
            };
            match notice.post(alert, webhook).await {
                Ok(()) => *notified = due,
                Err(error) => tracing::debug!("cannot say that {} is stuck: {error}", alert.name),
            }
        };
        join_all(self.alerts.iter_mut().map(notify)).await;
        if cause.is_none() {
            self.alerts.retain(|(.., notified)| notified.is_some());
        }
    }
}
