//! A ring as one of its nodes works with it. A request keeps one view from start to end.

use std::sync::Arc;

use epochring_protocol::Watermark;
use epochring_protocol::placement::{Member, NodeIndex, OWNERS, PREFERENCE_LIST_NODES, Placement};

use super::{Peer, Ring};
use crate::record::{Cutoff, names_in};

/// One list of members, with the placement of keys on them.
pub(crate) struct Layout {
    pub placement: Arc<Placement>,
    /// Each member's index in the view.
    pub nodes: Vec<NodeIndex>,
}

impl Layout {
    /// The preference list of a record's key, as indexes in the view.
    pub fn preference_list(&self, key: &[u8]) -> Vec<NodeIndex> {
        let (bucket, key) = names_in(key);
        let members = self.placement.preference_list(bucket, key, PREFERENCE_LIST_NODES);
        members.into_iter().map(|member| self.nodes[member]).collect()
    }
}

pub(crate) struct View {
    pub ring: Ring,
    /// In the order of [`Ring::everyone`], so the members come first.
    pub peers: Vec<Arc<Peer>>,
    pub own: NodeIndex,
    /// The layout of the members, and during a move also that of the former ones.
    pub layouts: Vec<Layout>,
}

impl View {
    /// `None` if the ring has no live node of this id. Reuses peers and placements from the view
    /// `before`, and otherwise blocks while it builds a placement.
    pub fn new(
        ring: Ring,
        own_id: u64,
        before: Option<&Self>,
        address: impl Fn(&Member) -> String,
    ) -> Option<Self> {
        let index_of = |id: u64| ring.everyone().position(|member| member.id == id);
        let own = index_of(own_id).filter(|_| !ring.dead.contains(&own_id))?;
        let peer = |member: &Member| {
            let known = before.and_then(|view| view.peers.iter().find(|peer| peer.id == member.id));
            known.cloned().unwrap_or_else(|| Peer::new(member, address(member)))
        };
        let layout = |members: &Vec<Member>| {
            let known = before.and_then(|view| {
                let lists = [&view.ring.members, &view.ring.former];
                let same = lists.into_iter().zip(&view.layouts).find(|(list, _)| *list == members);
                same.map(|(_, layout)| layout.placement.clone())
            });
            let placement = known.unwrap_or_else(|| Arc::new(Placement::new(members)));
            Layout { placement, nodes: members.iter().filter_map(|it| index_of(it.id)).collect() }
        };
        let lists = [&ring.members, &ring.former].into_iter().filter(|list| !list.is_empty());
        let (layouts, peers) = (lists.map(layout).collect(), ring.everyone().map(peer).collect());
        Some(Self { ring, peers, own, layouts })
    }

    /// The members that keep a record's key, or that will once the move has ended.
    pub fn owners(&self, key: &[u8]) -> Vec<NodeIndex> {
        let (bucket, key) = names_in(key);
        self.layouts[0].placement.preference_list(bucket, key, OWNERS)
    }

    /// The owners in any order. It skips the hashing in a ring where every node owns every key.
    pub fn owner_set(&self, key: &[u8]) -> Vec<NodeIndex> {
        match self.ring.members.len() {
            members @ ..=OWNERS => (0..members).collect(),
            _ => self.owners(key),
        }
    }

    pub fn own_peer(&self) -> &Peer {
        &self.peers[self.own]
    }

    /// The most bytes that this node may hold.
    pub fn size_cap(&self) -> Option<u64> {
        self.ring.policy.size_cap.for_weight(self.ring.everyone().nth(self.own)?.weight)
    }

    pub fn watermark(&self, cutoff: Cutoff) -> Watermark {
        self.ring.policy.watermark(cutoff.now, cutoff.capped_before())
    }

    pub fn index_of(&self, id: u64) -> Option<NodeIndex> {
        self.peers.iter().position(|peer| peer.id == id)
    }

    pub fn is_dead(&self, node: NodeIndex) -> bool {
        self.ring.dead.contains(&self.peers[node].id)
    }

    /// The other nodes, less those that have been declared dead.
    pub fn others(&self) -> impl Iterator<Item = NodeIndex> {
        (0..self.peers.len()).filter(|&node| node != self.own && !self.is_dead(node))
    }

    pub fn other_peers(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.others().map(|other| &self.peers[other])
    }

    pub fn first_live(&self, nodes: &[NodeIndex]) -> NodeIndex {
        let is_live = |node: &NodeIndex| !self.peers[*node].is_suspect() && !self.is_dead(*node);
        nodes.iter().copied().find(is_live).unwrap_or(nodes[0])
    }

    /// The owner of a record's key that is cheapest to ask.
    pub fn nearest(&self, key: &[u8]) -> NodeIndex {
        let owners = self.owner_set(key);
        if owners.contains(&self.own) { self.own } else { self.first_live(&owners) }
    }

    /// The members and those that are leaving, at their present addresses.
    pub fn addressed(&self) -> impl Iterator<Item = Member> {
        let everyone = self.ring.everyone().zip(&self.peers);
        everyone.map(|(member, peer)| Member { url: peer.url(), ..member.clone() })
    }
}

#[cfg(test)]
impl View {
    /// The first node's view of a ring whose members' ids are their indexes.
    pub fn of_nodes(count: u64) -> Self {
        let member = |id| {
            let (name, url) = (format!("node-{id}"), String::new());
            Member { id, seat: name.clone(), name, url, weight: 1, zone: None }
        };
        let policy = epochring_protocol::policy::Policy::new(None, None, 0);
        let ring = Ring::new((0..count).map(member).collect(), policy);
        Self::new(ring, 0, None, |member| member.url.clone()).unwrap()
    }
}
