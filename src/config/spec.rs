//! A keyspace's settings as its history stores them.

use crate::quorum::Policy;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SiteAddress {
    pub name: String,
    pub client: String,
    pub peer: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Limits {
    /// Bytes of keys and values, old revisions included, past which puts are refused.
    pub quota: u64,
    /// Revisions kept by automatic compaction; 0 turns it off.
    pub history_revisions: u64,
    /// Bytes of changes kept by automatic compaction.
    pub history_size: u64,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { quota: 2 << 30, history_revisions: 100_000, history_size: 256 << 20 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Spec {
    /// Every site of the cluster. Those that hold no copy forward requests.
    pub sites: Vec<SiteAddress>,
    /// The sites that hold copies, in rank order.
    pub holders: Vec<String>,
    pub policy: Policy,
    pub limits: Limits,
    pub clients: BTreeMap<String, String>,
}

impl Spec {
    pub fn describe(&self) -> String {
        self.policy.describe(&self.holders)
    }

    /// Whether the parts fit each other, for a spec that came from a peer or an admin.
    pub fn is_sound(&self) -> bool {
        let once = |name: &String| self.sites.iter().filter(|site| site.name == *name).count() == 1;
        self.sites.len() <= crate::quorum::MAX_SITES
            && self.holders.len() == self.policy.size()
            && self.holders.iter().enumerate().all(|(rank, name)| once(name) && !self.holders[..rank].contains(name))
    }

    /// What changes on the way to `new`, a line each.
    pub fn differences(&self, new: &Spec) -> Vec<String> {
        let mut lines = Vec::new();
        for site in &new.sites {
            match self.sites.iter().find(|old| old.name == site.name) {
                None => lines.push(format!("add site {} (client {}, peer {})", site.name, site.client, site.peer)),
                Some(old) if old != site => {
                    lines.push(format!("move site {} to client {}, peer {}", site.name, site.client, site.peer));
                }
                Some(_) => {}
            }
        }
        let gone = self.sites.iter().filter(|old| new.sites.iter().all(|site| site.name != old.name));
        lines.extend(gone.map(|site| format!("remove site {}", site.name)));
        if (&self.holders, &self.policy) != (&new.holders, &new.policy) {
            lines.push(format!("policy: {} -> {}", self.describe(), new.describe()));
        }
        let (old, limits) = (self.limits, new.limits);
        for (key, before, after) in [
            ("quota", old.quota, limits.quota),
            ("history_revisions", old.history_revisions, limits.history_revisions),
            ("history_size", old.history_size, limits.history_size),
        ] {
            lines.extend((before != after).then(|| format!("{key}: {before} -> {after}")));
        }
        if self.clients != new.clients {
            lines.push(format!("own client ports: {:?} -> {:?}", self.clients, new.clients));
        }
        if lines.is_empty() && self != new {
            lines.push("the order of the sites".to_owned());
        }
        lines
    }
}
