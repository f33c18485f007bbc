//! Rules 4 and 5: changing the rule, for an operator or to follow failures and repairs.
//!
//! Under dynamic voting this is the half of Do-Update that sets the update sites, and the end of Make-Current. The
//! papers do both inside an atomic commit, which a network does not have.
//!
//! - Every change is two records. The first needs quorums of both rules, so whichever of the two a site obeys, it
//!   meets everyone who obeys the first. That holds for one-site changes too: with a tie-break, {A} is a quorum of
//!   {A,B} and {B,C} of {A,B,C}.
//! - One change is under way at a time, so no two sites obey rules that are more than one step apart.
//! - A change binds as soon as it is appended, and cannot be taken back. So it begins only if it can also end.

use super::charter::{Charter, Removal, Roster};
use super::message::Note;
use super::planted::{Bug, planted};
use super::state::{Replica, Role};
use super::types::Body;
use super::words::{SECOND_VERSION, SiteId};
use crate::config::Spec;
use crate::quorum::{Access, Group, Rule};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A site that was down through more removals than this may keep its copy of the oldest.
const REMOVALS_KEPT: usize = 256;

impl Replica {
    pub(super) fn on_want(&mut self, spec: Arc<Spec>) {
        // What the first release cannot read must not enter a history that it may still be following.
        let storable = Spec::at_version(&spec, self.version());
        match &mut self.role {
            Role::Coordinator(coordinator) => {
                coordinator.wanted = storable.map(|spec| (spec, self.now + 2 * self.tuning.patience()));
            }
            _ => self.presence.sow(spec),
        }
        self.wake_by(self.now);
    }

    pub(super) fn on_remove(&mut self, removal: Removal) {
        self.edit_removed(|removed| {
            if !removed.contains(&removal) {
                removed.push(removal);
            }
            removed.drain(..removed.len().saturating_sub(REMOVALS_KEPT));
        });
    }

    /// The history that was removed stays listed, for the sites that have yet to hear of that.
    pub(super) fn on_readmit(&mut self, name: &str) {
        self.edit_removed(|removed| removed.iter_mut().filter(|it| it.name == name).for_each(|it| it.name.clear()));
    }

    fn edit_removed(&mut self, edit: impl FnOnce(&mut Vec<Removal>)) {
        let may_remove = self.version() >= SECOND_VERSION;
        if let (Role::Coordinator(coordinator), Some(ruling), true) =
            (&mut self.role, self.history.ruling(), may_remove)
        {
            edit(coordinator.removed.get_or_insert_with(|| ruling.charter.removed.clone()));
            self.wake_by(self.now);
        }
    }

    pub(super) fn review_rule(&mut self) {
        let due_version = self.due_version();
        let (Role::Coordinator(coordinator), Some(ruling)) = (&mut self.role, self.history.ruling().cloned()) else {
            return;
        };
        coordinator.wanted.take_if(|(_, lapse)| self.now > *lapse);
        coordinator.removed.take_if(|removed| *removed == ruling.charter.removed);
        coordinator.settled = false;
        if coordinator.handover.is_some() {
            return self.hand_over(&ruling.charter.new);
        }
        // Without a commit in this term, a rival change from an earlier term could still win.
        if self.commit < coordinator.first || (self.commit < ruling.at.vn && !planted(Bug::ChangeBeforeCommit)) {
            return;
        }
        let (charter, present) = (&*ruling.charter, &ruling.charter.new);
        if charter.old.is_some() {
            return self.append(Body::Rule(Arc::new(Charter { old: None, ..charter.clone() })));
        }
        if let Some(version) = due_version {
            return self.append(Body::Rule(Arc::new(Charter { version, ..charter.clone() })));
        }
        let wanted = coordinator.wanted.as_ref().map(|(spec, _)| spec.clone()).filter(|spec| *spec != present.spec);
        // A removal takes two records as well. Then a site that sees the second knows that the first is committed,
        // even if it holds no history, and can delete files on its word.
        if let Some(removed) = coordinator.removed.take() {
            return self.append(Body::Rule(Arc::new(Charter {
                old: Some(present.clone()),
                removed,
                ..charter.clone()
            })));
        }
        // An operator's change that cannot begin must not hold up a shrink.
        for spec in wanted.into_iter().chain([present.spec.clone()]) {
            if let Some(target) = self.target(present, spec).filter(|target| target != present)
                && self.begin(charter, target)
            {
                return;
            }
        }
        if let Role::Coordinator(coordinator) = &mut self.role {
            coordinator.settled = true;
        }
        self.review_coordination(present);
    }

    /// The roster that `spec` would have, given who answers. None while newcomers are still catching up.
    fn target(&self, present: &Roster, spec: Arc<Spec>) -> Option<Roster> {
        let Role::Coordinator(coordinator) = &self.role else { return None };
        let is_new = spec != present.spec;
        let (mut live, mut disks) = (Group::EMPTY, BTreeMap::new());
        for (rank, site) in spec.holders.iter().map(|name| SiteId::of(name)).enumerate() {
            let listed = present.identity(site).unwrap_or_default();
            let (disk, stays) = match coordinator.followers.get(&site) {
                _ if site == self.me => (self.standing.identity, !self.leaving),
                None => return None,
                Some(progress) => {
                    let disk = if progress.awaited { listed } else { progress.identity };
                    let there = progress.answering || progress.awaited;
                    let is_current = coordinator.current(site) == Some(disk);
                    if is_new && there && !is_current {
                        return None;
                    }
                    // Make-Current: a site joins only once it has caught up. One that is counted stays while it answers.
                    let joins = is_current && (is_new || self.presence.is_steady(site, self.now, &self.tuning));
                    (disk, !progress.leaving && (joins || (there && present.counts(site, disk))))
                }
            };
            disks.insert(site, if stays { disk } else { listed });
            live = if stays { live.with(rank) } else { live };
        }
        let rule = if is_new { Rule::entering(spec.policy.clone(), live) } else { present.rule.following(live) };
        Some(Roster::new(spec, rule, |site| disks[&site]))
    }

    /// Appends the joint rule, if the sites that are caught up and lively could commit it and then choose a coordinator under it.
    fn begin(&mut self, charter: &Charter, target: Roster) -> bool {
        let (Role::Coordinator(coordinator), present) = (&self.role, &charter.new) else { return false };
        let (before, after) = (present.rule.update_sites().bits(), target.rule.update_sites().bits());
        let one_site = present.spec == target.spec && (before ^ after).count_ones() == 1;
        let mut joint = Charter { new: target, old: Some(present.clone()), ..charter.clone() };
        // Sites that one failure takes away fall silent a moment apart. The last of them has not yet been given up on
        // when the first is, and a change that counted on it would bind this site and never commit.
        let is_lively = |site: SiteId| {
            coordinator
                .followers
                .get(&site)
                .is_some_and(|progress| self.now - progress.acked_at <= self.tuning.silence / 2)
        };
        let counted = |site: SiteId| {
            coordinator.current(site).filter(|_| is_lively(site) || planted(Bug::ChangeCountsOnSilentSite))
        };
        if !joint.allows(Access::Coordinate, self.with_me(counted)) {
            return false;
        }
        if joint.new.members.iter().any(|&(site, disk)| present.identity(site).is_some_and(|old| old != disk)) {
            self.note(Note::Rare("new disk admitted"));
        }
        if joint.holders().any(|site| present.is_witness(site) && joint.new.is_data_site(site)) {
            self.note(Note::Rare("witness made a data site"));
        }
        if planted(Bug::NoJointStep) || (one_site && planted(Bug::NoJointStepForOneSite)) {
            joint.old = None;
        }
        self.append(Body::Rule(Arc::new(joint)));
        true
    }
}
