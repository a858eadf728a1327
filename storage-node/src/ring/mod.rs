//! Who is in the cluster, and what they have agreed on.
//!
//! The [`Ring`] changes only by command, through a `vote`, and spreads by `gossip`. A change of
//! members starts a *move*. Until it ends, every request must satisfy both the former members and
//! the new ones, while each node sends the new owners what they lack.

mod change;
mod clock;
mod founding;
mod gossip;
mod membership;
mod saved;
mod view;
mod vote;

use epochring_protocol::placement::Member;
use epochring_protocol::policy::Policy;
use serde::{Deserialize, Serialize};

pub(crate) use self::change::{apply, apply_flags, end_moves};
pub(crate) use self::clock::RingClock;
pub(crate) use self::founding::{Introduce, await_founding, found, is_alone};
pub(crate) use self::gossip::{Goal, Greet, Report, gossip, greet_all};
pub(crate) use self::membership::{Membership, Standing};
pub(crate) use self::saved::ScrubPlace;
pub use self::saved::StoredRing;
pub(crate) use self::view::{Layout, View};
pub(crate) use self::vote::{Vote, amend};

pub(crate) const WEIGHT_MAX: u8 = 32;

/// Building a placement takes time with the square of this, and every client builds one.
const TOTAL_WEIGHT_MAX: usize = 128;

const LABEL_BYTES_MAX: usize = 128;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ring {
    pub cluster: u64,
    /// Rises by one with each change.
    pub version: u64,
    /// The version at which the members last changed. A call from before that is refused.
    pub layout: u64,
    /// Lets a proposer recognise its change when another node completed the vote.
    pub proposal: u64,
    pub members: Vec<Member>,
    /// During a move, the members before it.
    pub former: Vec<Member>,
    /// The ids of former members that the move goes on without.
    pub dead: Vec<u64>,
    /// How often `cluster repair` has been run.
    pub repairs: u64,
    pub policy: Policy,
}

impl Ring {
    pub fn is_moving(&self) -> bool {
        !self.former.is_empty()
    }

    /// The members, and then those that are on their way out.
    pub fn everyone(&self) -> impl Iterator<Item = &Member> {
        let is_leaving = |old: &&Member| self.members.iter().all(|member| member.id != old.id);
        self.members.iter().chain(self.former.iter().filter(is_leaving))
    }
}

/// Small enough for a JSON number to hold exactly.
pub(crate) fn random_id() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one((epochring_runtime::clock::now(), std::process::id())) >> 12
}

/// Checks the name of a node or a zone.
pub(crate) fn parse_label(text: &str) -> Result<String, String> {
    let is_odd = |c: char| c.is_control() || c.is_whitespace() || c == ',' || c == '=';
    match (1..=LABEL_BYTES_MAX).contains(&text.len()) && !text.contains(is_odd) {
        true => Ok(text.to_owned()),
        false => Err(format!("a name is 1 to {LABEL_BYTES_MAX} bytes, with no space, `,` or `=`")),
    }
}

fn check_weights(members: &[Member]) -> Result<(), String> {
    let total: usize = members.iter().map(|member| usize::from(member.weight)).sum();
    let is_fair = members.iter().all(|member| (1..=WEIGHT_MAX).contains(&member.weight));
    match is_fair && total <= TOTAL_WEIGHT_MAX {
        true => Ok(()),
        false => Err(format!(
            "a weight is 1 to {WEIGHT_MAX}, and a ring's weights add up to at most {TOTAL_WEIGHT_MAX}"
        )),
    }
}
