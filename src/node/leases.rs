//! When leases run out.
//!
//! Grants, renewals and expiries are all updates, so only a coordinator with a quorum makes them, and
//! in one order. Each site times a lease from when it applied the last renewal, which is after the
//! client sent it. A new term restarts every clock, since nobody could renew without a coordinator.

use crate::proto::etcd::{LeaseTimeToLiveRequest, LeaseTimeToLiveResponse};
use crate::proto::own::Expiry;
use crate::replica::{Millis, Term};
use crate::store::{Outcome, Store};
use std::collections::{BTreeMap, BTreeSet};

/// Covers the way of the answer back to the client, and one jump of the clock.
const GRACE: Millis = 250;
const RETRY: Millis = 2000;
const EXPIRIES_AT_ONCE: usize = 256;

#[derive(Default)]
pub struct Clocks {
    /// Each lease's end, and when to propose its expiry.
    by_id: BTreeMap<i64, (Millis, Millis)>,
    by_time: BTreeSet<(Millis, i64)>,
}

impl Clocks {
    pub fn restart(&mut self, store: &Store, now: Millis) {
        *self = Clocks::default();
        store.leases().iter().for_each(|(&id, lease)| self.observe(&Outcome::Leased { id, ttl: lease.ttl }, now));
    }

    pub fn observe(&mut self, outcome: &Outcome, now: Millis) {
        match *outcome {
            Outcome::Leased { id, ttl: ttl @ 1.. } => {
                let end = now.saturating_add((ttl as u64).saturating_mul(1000));
                self.set(id, Some((end, end.saturating_add(GRACE))));
            }
            Outcome::Revoked(id) => self.set(id, None),
            _ => {}
        }
    }

    fn set(&mut self, id: i64, times: Option<(Millis, Millis)>) {
        if let Some((_, due)) = self.by_id.remove(&id) {
            self.by_time.remove(&(due, id));
        }
        self.by_time.extend(times.map(|(_, due)| (due, id)));
        self.by_id.extend(times.map(|times| (id, times)));
    }

    pub fn overdue(&mut self, store: &Store, now: Millis, term: Term) -> Vec<Expiry> {
        let due: Vec<i64> = self.by_time.range(..(now, i64::MIN)).take(EXPIRIES_AT_ONCE).map(|&(_, id)| id).collect();
        due.iter().for_each(|&id| self.set(id, Some((0, now + RETRY))));
        due.into_iter()
            .filter_map(|lease| Some(Expiry { lease, renewed: store.leases().get(&lease)?.renewed, term }))
            .collect()
    }

    pub fn time_to_live(
        &self,
        store: &Store,
        request: &LeaseTimeToLiveRequest,
        now: Millis,
    ) -> LeaseTimeToLiveResponse {
        let mut response = LeaseTimeToLiveResponse { id: request.id, ttl: -1, ..Default::default() };
        if let (Some(lease), Some((end, _))) = (store.leases().get(&request.id), self.by_id.get(&request.id)) {
            (response.ttl, response.granted_ttl) = ((end.saturating_sub(now + 1) / 1000) as i64, lease.ttl);
            response.keys = lease.keys.iter().filter(|_| request.keys).cloned().collect();
        }
        response
    }
}
