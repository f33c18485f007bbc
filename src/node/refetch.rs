//! Getting the applied state from another site, when this copy cannot build it or has been outvoted.
//!
//! The log is whole, so the copy keeps its identity and goes on voting and storing updates. That matters where the
//! rule has no quorum without it, since a new disk could then never be admitted. Requests are passed on meanwhile.
//!
//! Only a snapshot between the applied and the committed position is taken. The log joins on to that, and nothing
//! that the copy has acknowledged is replaced.

use super::jobs::ArchiveJob;
use super::messages::Output;
use super::snapshots::RETRY;
use super::state::{Fallback, Lack, Node};
use crate::disk::DiskError;
use crate::replica::{FIRST_VERSION, Millis, Note, SiteId, Transfer, Vn};

/// Sites of the first release cannot be asked. After this long without them, the copy is given up as damaged.
const OLD_SITES_PATIENCE: Millis = 10_000;
/// The present copies get this long to answer before those of the past are asked too.
const FORMER_AFTER: Millis = 2000;
const RELOAD_EVERY: usize = 5;
const REOPEN_AFTER: Millis = 15_000;
/// A damaged store is taken up again after this long, and is then kept at least as long.
const RESUME_AFTER: Millis = 5_000;

fn being_fetched(what: &str) -> String {
    format!("{what}; the keys and values are being fetched from another site")
}

impl<T> Node<T> {
    pub(super) fn lose_state(&mut self, error: DiskError) {
        if self.store.is_none() && self.lack.is_none() {
            let fallback =
                if matches!(error, DiskError::Unreadable { .. }) { Fallback::Reload } else { Fallback::Wait };
            self.refetch("snapshot", error.to_string(), None, fallback);
        }
    }

    pub(super) fn refetch(&mut self, kind: &'static str, what: String, source: Option<SiteId>, fallback: Fallback) {
        self.outputs.push(Output::Note(Note::Found(kind, being_fetched(&what))));
        self.do_without_store(&what, source, fallback);
    }

    pub(super) fn do_without_store(&mut self, what: &str, source: Option<SiteId>, fallback: Fallback) {
        self.abandon_command();
        let (store, now) = (self.store.take(), self.replica.now());
        if let Some(store) = &store {
            // Only now is it known where the watches are that have had everything.
            self.watches.all_changed(store.revision() + 1);
        }
        // Nothing is applied without a store, so this one stays as the applied records leave it.
        let damaged = store.filter(|_| fallback == Fallback::Resume).map(Box::new);
        self.bad_value = None;
        self.lack =
            Some(Lack { why: being_fetched(what), source, fallback, damaged, since: now, ask_at: now, asked: 0 });
    }

    /// Asks the other sites in turn.
    pub(super) fn seek_state(&mut self) -> Result<(), DiskError> {
        let now = self.replica.now();
        let Some(lack) = self.lack.as_mut().filter(|lack| now >= lack.ask_at) else { return Ok(()) };
        let is_idle = !self.snapshots.is_downloading();
        if self.replica.version() == FIRST_VERSION && now - lack.since > OLD_SITES_PATIENCE && is_idle {
            return Err(DiskError::damaged("the snapshot", 0, "no other site has sent one in its place"));
        }
        if lack.fallback == Fallback::Reopen && now - lack.since > REOPEN_AFTER && is_idle {
            return Err(DiskError::BadPage(format!("{}, and none has sent them", lack.why)));
        }
        if let Some(store) = lack.damaged.take_if(|_| now - lack.since > RESUME_AFTER && is_idle) {
            self.adopt(*store);
            self.fetch_at = now + RESUME_AFTER + self.replica.me().0 % RESUME_AFTER;
            return Ok(());
        }
        (lack.ask_at, lack.asked) = (now + RETRY / 2, lack.asked + 1);
        if lack.fallback == Fallback::Reload && is_idle && lack.asked % RELOAD_EVERY == 0 {
            let snapshot = self.replica.applied_base().at;
            self.outputs.push(Output::Archive(ArchiveJob::Load { snapshot, last: snapshot.vn }));
        }
        // The site that outvoted this one may have gone. Any other is better than none, and is compared in its turn.
        let source = lack.source.filter(|_| now - lack.since < 10 * RETRY);
        let asked = lack.asked;
        let former =
            if source.is_none() && now - lack.since >= FORMER_AFTER { self.former_holders() } else { Vec::new() };
        let present = source.map_or_else(|| self.replica.other_copies(), |source| vec![source]);
        for sites in [present, former] {
            // Each is asked twice running, since it may have to write a snapshot first.
            if let Some(&site) = sites.get((asked - 1) / 2 % sites.len().max(1)) {
                self.transfer(site, Transfer::Want { least: self.replica.applied() });
            }
        }
        Ok(())
    }

    /// The sites that the rule gives no copy. One that an earlier rule gave one has it still, and it may be the last.
    fn former_holders(&self) -> Vec<SiteId> {
        let (present, addresses) = (self.replica.other_copies(), self.replica.known_spec().map(|spec| &spec.sites));
        let sites = addresses.into_iter().flatten().map(|site| SiteId::of(&site.name));
        sites.filter(|site| *site != self.replica.me() && !present.contains(site)).collect()
    }

    pub(super) fn on_have(&mut self, from: SiteId, vn: Vn) {
        let fits = (self.replica.applied()..=self.replica.commit()).contains(&vn);
        if self.lack.is_some() && fits && self.snapshots.may_pull(from) {
            self.pull(from, vn);
        }
    }

    /// The sites that should answer in this one's place, best first, if it has no keys and values to answer from.
    pub fn forward_to(&self) -> Option<Vec<SiteId>> {
        let others = || self.lack.as_ref().map(|_| self.replica.other_copies()).filter(|sites| !sites.is_empty());
        self.replica.forward_to().or_else(others)
    }

    /// What is wrong with this copy at present.
    pub fn troubles(&self) -> Vec<String> {
        let troubles = [
            self.lack.as_ref().map(|lack| &lack.why),
            self.bad_value.as_ref().map(|bad| &bad.why),
            self.snapshots.trouble.as_ref(),
            self.comparison.trouble.as_ref(),
        ];
        troubles.into_iter().flatten().cloned().collect()
    }
}
