//! The quorums that a request and its bucket's properties ask for.

use epochring_protocol::placement::OWNERS;
use serde_json::Value;

use super::RiakError;
use super::props::Props;
use crate::coordinator::Quorum;
use crate::membership::Membership;

/// A number of nodes, as Riak spells it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Count {
    Quorum,
    Exactly(usize),
}

impl Count {
    pub fn parse(text: &str) -> Option<Self> {
        Some(match text {
            "one" => Self::Exactly(1),
            "all" => Self::Exactly(OWNERS),
            "quorum" => Self::Quorum,
            _ => Self::Exactly(text.parse::<i64>().ok()?.try_into().unwrap_or(0)),
        })
    }

    pub fn of_prop(value: &Value) -> Option<Self> {
        value.as_str().map_or_else(|| Self::parse(&value.as_u64()?.to_string()), Self::parse)
    }

    /// `None` leaves it to the ring, whose quorum is the one that reads can rely on.
    fn nodes(self) -> Option<usize> {
        match self {
            Self::Quorum => None,
            Self::Exactly(nodes) => Some(nodes),
        }
    }

    fn owners(self) -> usize {
        self.nodes().unwrap_or(OWNERS / 2 + 1)
    }
}

/// The quorums of one request.
pub(super) struct Quorums {
    /// Those that it names, less those that it leaves at `default`.
    given: Vec<(&'static str, Count)>,
    props: Props,
}

impl Quorums {
    pub fn new(
        membership: &Membership,
        bucket: &str,
        given: Vec<(&'static str, Count)>,
    ) -> Result<Self, RiakError> {
        let view = membership.view()?;
        let props = view.ring.policy.buckets.get(bucket).map(|own| own.props.clone());
        Ok(Self { given, props: props.unwrap_or_default() })
    }

    fn within_n(&self, name: &str) -> Result<Option<Count>, RiakError> {
        let given = self.given.iter().find(|given| given.0 == name).map(|given| given.1);
        match given.or_else(|| self.props.get(name).and_then(Count::of_prop)) {
            Some(Count::Exactly(nodes)) if nodes > OWNERS => Err(RiakError::AboveCopies),
            count => Ok(count),
        }
    }

    /// Every copy is fsynced and on a node of its own, so `w`, `dw` and `node_confirms` are one
    /// measure, and the highest that is given counts.
    fn quorum(&self, any: &[&str], owners: &str) -> Result<Quorum, RiakError> {
        let mut given = Vec::new();
        for name in any {
            given.extend(self.within_n(name)?);
        }
        let highest =
            given.into_iter().max_by_key(|count| (count.owners(), *count == Count::Quorum));
        let confirms = self.within_n("node_confirms")?.map_or(0, Count::owners);
        let nodes = match highest.and_then(Count::nodes) {
            Some(nodes) => Some(nodes.max(confirms)),
            None => (confirms == OWNERS).then_some(OWNERS),
        };
        let owners = self.within_n(owners)?.map_or(0, Count::owners);
        Ok(Quorum { nodes, owners, trusts_misses: false })
    }

    pub fn read(&self, trusts_misses: bool) -> Result<Quorum, RiakError> {
        Ok(Quorum { trusts_misses, ..self.quorum(&["r"], "pr")? })
    }

    pub fn write(&self) -> Result<Quorum, RiakError> {
        self.quorum(&["w", "dw"], "pw")
    }

    /// For the read and the write of a deletion.
    pub fn delete(&self) -> Result<[Quorum; 2], RiakError> {
        Ok([self.quorum(&["r", "rw"], "pr")?, self.quorum(&["w", "dw", "rw"], "pw")?])
    }
}
