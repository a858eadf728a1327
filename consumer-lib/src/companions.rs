//! The group in which companions share the chunks of a store that calls no hook. It is for
//! epochring's own roles, and no part of the library's interface.

use std::collections::BTreeSet;

use crate::consumer::Seat;
use crate::{Client, Consumer, Cursor, Error, Follower, Selection, group, named};

/// Not a plain name, so it takes none from users. Listings pass over it.
const GROUP: &str = "@companions";

#[doc(hidden)]
impl Client {
    /// Its batches have a chunk's key and no events. `url` is where this companion listens.
    pub async fn join_companions(&self, url: &str, start: Cursor) -> Result<Consumer, Error> {
        let keys = Selection { is_keys_only: true, ..self.events() };
        Consumer::open(keys, GROUP, start, Seat::Companion(url)).await
    }

    /// A follower whose batches have a chunk's key and no events.
    pub fn follow_keys(&self, start: Cursor) -> Follower {
        Selection { is_keys_only: true, ..self.events() }.follow(start)
    }

    /// Where the companions listen, those that have died lately among them.
    pub async fn companions(&self) -> Result<BTreeSet<String>, Error> {
        group::addresses(&*self.store, GROUP).await.map_err(named::failed)
    }
}
