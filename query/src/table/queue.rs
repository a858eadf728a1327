//! The keys that no partition of a scan has taken yet. The next page is listed meanwhile.

use std::collections::VecDeque;
use std::sync::Arc;

use epochring_store::search::{STRETCH_KEYS_MAX, Stretch};
use tokio_util::task::AbortOnDropHandle;

use super::Scan;
use super::listing::{Listed, Lister, Page};
use crate::error::Error;

pub(super) type Task<T> = AbortOnDropHandle<Result<T, Error>>;

pub(super) struct Queue {
    keys: VecDeque<(Listed, Stretch)>,
    next_page: Option<Task<(Option<Page>, Lister)>>,
}

impl Queue {
    pub fn empty() -> Self {
        Self { keys: VecDeque::new(), next_page: None }
    }

    pub fn new(scan: Arc<Scan>) -> Self {
        Self { keys: VecDeque::new(), next_page: Some(Self::list(Lister::new(scan))) }
    }

    fn list(mut lister: Lister) -> Task<(Option<Page>, Lister)> {
        AbortOnDropHandle::new(tokio::spawn(async { Ok((lister.next_page().await?, lister)) }))
    }

    /// Up to `count` keys. With `ends_stretch` it takes only whole stretches, and at least one.
    /// An empty page is the end of the scan.
    pub async fn take(&mut self, count: usize, ends_stretch: bool) -> Result<Page, Error> {
        let room_to_end = if ends_stretch { STRETCH_KEYS_MAX - 1 } else { 0 };
        let (count, mut taken) = (count.saturating_sub(room_to_end).max(1), Page::new());
        loop {
            while self.keys.is_empty() {
                // With keys in hand it turns only one, so that a rare match is not kept waiting.
                if !self.turn_page().await? || !taken.is_empty() {
                    break;
                }
            }
            let before = taken.len();
            while let Some(next) = self.keys.pop_front_if(|(_, stretch)| {
                taken.len() < count || (ends_stretch && taken[taken.len() - 1].1 == *stretch)
            }) {
                taken.push(next);
            }
            let may_go_on = ends_stretch && self.keys.is_empty() && taken.len() > before;
            if !may_go_on {
                return Ok(taken);
            }
        }
    }

    async fn turn_page(&mut self) -> Result<bool, Error> {
        let Some(task) = &mut self.next_page else { return Ok(false) };
        let ended = task.await;
        self.next_page = None;
        if let (Some(page), lister) = ended.map_err(Error::other)?? {
            (self.keys, self.next_page) = (page.into(), Some(Self::list(lister)));
        }
        Ok(true)
    }
}
