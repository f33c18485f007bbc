//! When to take a snapshot, and passing one to a site that the log can no longer serve.
//!
//! - A snapshot is of the applied state at one position, and replaces the log before it only once it is durable.
//! - A new snapshot is the cure for a bad log and for a bad snapshot alike, since it is made from neither.
//! - The receiver pulls one chunk at a time, so a slow one holds nothing up and costs the sender no memory.

use super::jobs::{ArchiveJob, Done, Form, Saved, writes_once};
use super::messages::Output;
use super::state::{Download, Node, Snapshots};
use crate::disk::DiskError;
use crate::replica::{Base, Body, Input, Message, Millis, Note, Recovered, Replica, SiteId, Transfer, Vn};
use crate::store::Store;
use std::sync::Arc;

pub const RETRY: Millis = 1000;

impl Snapshots {
    /// The log that is already there counts, since a clean start does not apply it again.
    pub fn new(recovered: &Recovered) -> Snapshots {
        let records: u64 = recovered.records.iter().map(|record| record.size() as u64).sum();
        let (newest, since) = (recovered.base.at.vn, recovered.log_bytes.max(records));
        Snapshots {
            newest,
            since,
            pointed_to: 0,
            saving: false,
            outrun_at: u64::MAX,
            urgent: false,
            not_before: 0,
            served_until: 0,
            download: None,
            trouble: None,
            spans: Default::default(),
        }
    }

    /// The chunk may be among the bytes that are arriving. To ask again would only lengthen the queue.
    pub fn stir(&mut self, from: SiteId, now: Millis) {
        if let Some(download) = self.download.as_mut().filter(|download| download.from == from) {
            download.asked_at = now;
        }
    }

    pub fn is_downloading(&self) -> bool {
        self.download.is_some()
    }

    /// A download is not given up for another site's, or two sites that answer in turn would keep it from ending.
    pub fn may_pull(&self, from: SiteId) -> bool {
        self.download.as_ref().is_none_or(|download| download.from == from)
    }

    /// Whether the files are about to be replaced.
    pub fn is_due(&self) -> bool {
        self.urgent || self.saving
    }

    pub fn count(&mut self, body: &Body) {
        self.since += body.size() as u64;
    }
}

/// Shortens `bytes` by up to a third, the more the lower this site's rank, so that sites seldom write snapshots together.
fn staggered(bytes: u64, replica: &Replica) -> u64 {
    let Some(roster) = replica.ruling().map(|ruling| &ruling.charter.new) else { return bytes };
    roster.rank(replica.me()).map_or(bytes, |rank| bytes - bytes / (3 * roster.members.len() as u64) * rank as u64)
}

impl<T> Node<T> {
    /// Has a snapshot replace the present one and the log, however short that is.
    pub fn snapshot_soon(&mut self) {
        self.snapshots.urgent = true;
        self.snapshots.spans.clear();
    }

    pub(super) fn writes_once(&self) -> bool {
        writes_once(self.replica.applied_ruling())
    }

    /// The site that offered the snapshot has gone, or the log has served after all.
    pub(super) fn drop_stale_download(&mut self) {
        let (now, last) = (self.replica.now(), self.replica.last().vn);
        let is_served = |download: &Download| last > download.last && self.store.is_some();
        let is_stale = |download: &Download| now - download.asked_at > 5 * RETRY || is_served(download);
        self.snapshots.download.take_if(|download| !download.storing && is_stale(download));
    }

    pub(super) fn snapshot_if_due(&mut self) -> Result<(), DiskError> {
        let (writes_once, thorough) = (self.writes_once(), self.defragmenting.is_some());
        let (Some(store), state, now) = (&mut self.store, &mut self.snapshots, self.replica.now()) else {
            return Ok(());
        };
        let (least, size, shelves) = (self.settings.snapshot_bytes, store.size(), writes_once || store.borrows());
        let is_served = now < state.served_until;
        // A shelved one costs what has changed and its list. It comes before the new pages outgrow their memory.
        // Where it has little to write but much to free, it comes twice as often.
        let usual = if state.pointed_to > state.since / 2 { least / 8 * 3 } else { least / 4 * 3 };
        let span = if shelves && !is_served { usual.max(8 * store.shelf().bytes()) } else { least.max(size) };
        let due = staggered(span, &self.replica) * if is_served { 4 } else { 1 };
        // As after a restore, or an upgrade.
        let is_unshelved = writes_once && !store.borrows() && size >= due;
        let free = !state.saving && state.download.is_none() && now >= state.not_before;
        let is_wanted = state.since >= due || state.urgent || is_unshelved;
        if !free || !is_wanted || self.replica.applied() < state.newest.max(1) {
            return Ok(());
        }
        if shelves && !state.urgent {
            state.spans.push_back((state.newest, state.since));
        }
        // A site that is further behind than the store is large is better served by a snapshot.
        let mut kept: u64 = state.spans.iter().map(|span| span.1).sum();
        while kept > size
            && let Some((_, bytes)) = state.spans.pop_front()
        {
            kept -= bytes;
        }
        let is_routine = shelves && !thorough && !is_unshelved;
        state.outrun_at = if is_routine { span.max(size / 8) } else { u64::MAX };
        (state.saving, state.since, state.pointed_to, state.urgent) = (true, 0, 0, false);
        let (image, form) = if shelves {
            let (image, end) = store.sealed_image()?;
            (image, Form::Shelved { end, thorough })
        } else {
            state.spans.clear();
            (store.image(), Form::Whole)
        };
        self.outputs.push(Output::Archive(ArchiveJob::Save(self.replica.applied_base(), image, form)));
        Ok(())
    }

    pub(super) fn pull(&mut self, from: SiteId, vn: Vn) {
        let (now, last) = (self.replica.now(), self.replica.last().vn);
        let download = match &mut self.snapshots.download {
            Some(download) if download.storing => return,
            Some(download) if (download.from, download.vn) == (from, vn) && now - download.asked_at < RETRY => return,
            Some(download) if (download.from, download.vn) == (from, vn) => download,
            other => other.insert(Download { from, vn, offset: 0, asked_at: now, storing: false, last }),
        };
        download.asked_at = now;
        let offset = download.offset;
        self.transfer(from, Transfer::Pull { vn, offset });
    }

    pub(super) fn transfer(&mut self, to: SiteId, transfer: Transfer) {
        self.outputs.push(Output::Send(to, self.replica.letter(Message::Transfer(transfer))));
    }

    pub(super) fn on_transfer(&mut self, from: SiteId, transfer: Transfer) {
        let state = &mut self.snapshots;
        match transfer {
            Transfer::Pull { vn, offset } if vn == state.newest => {
                state.served_until = self.replica.now() + 10 * RETRY;
                self.outputs.push(Output::Archive(ArchiveJob::Serve { to: from, vn, offset }));
            }
            Transfer::Chunk { vn, offset, size, bytes } => {
                let expected =
                    |next: &&mut Download| (next.from, next.vn, next.offset, next.storing) == (from, vn, offset, false);
                if let Some(download) = state.download.as_mut().filter(expected) {
                    (download.offset, download.storing) = (offset + bytes.len() as u64, true);
                    self.outputs.push(Output::Archive(ArchiveJob::Receive { vn, offset, size, bytes }));
                }
            }
            Transfer::Spoiled { vn } if vn == state.newest && !state.is_due() => {
                self.replace_bad_file(
                    "snapshot",
                    format!("site {} found the snapshot at {vn} damaged", self.replica.name_of(from)),
                );
            }
            // A copy that has lost its own state may have lost it to this very snapshot.
            Transfer::Want { .. } if self.store.is_none() || state.is_due() => {}
            Transfer::Want { least } if state.newest >= least.max(1) => {
                let vn = state.newest;
                self.transfer(from, Transfer::Have { vn });
            }
            Transfer::Want { least } => state.urgent |= self.replica.applied() >= least,
            Transfer::Have { vn } => self.on_have(from, vn),
            Transfer::Pull { .. } | Transfer::Spoiled { .. } => {}
        }
    }

    pub(super) fn on_done(&mut self, done: Done) -> Result<(), DiskError> {
        match done {
            Done::Marked => self.replica.step(Input::Marked),
            Done::Synced(retired, padding, placed) => {
                self.note_placed(placed);
                self.replica.step(Input::Synced);
                // A lone writer fills the log mostly with padding, and that must be bounded too.
                self.snapshots.since += padding as u64;
                self.outputs.extend((!retired.is_empty()).then_some(Output::Archive(ArchiveJob::Dispose(retired))));
            }
            Done::Fetched { to, first, records } => match records {
                Ok(records) => self.replica.step(Input::Fetched { to, first, records }),
                Err(error) => {
                    self.replica.step(Input::FetchFailed(to));
                    self.replace_bad_file("log", error.to_string());
                }
            },
            Done::NotLoaded(error) => self.lose_state(error),
            Done::NotServed(vn, error) if vn == self.snapshots.newest && !self.snapshots.is_due() => {
                self.replace_bad_file("snapshot", error.to_string());
            }
            Done::NotServed(..) => {}
            Done::Scrubbed(outcome) => return self.on_scrubbed(outcome),
            Done::Hashed(serial, Ok(digest)) => self.on_hashed(serial, digest),
            // The store knows of a page that could not be read.
            Done::Hashed(_, Err(_)) => {}
            Done::Backend(backend) => self.on_backend(backend),
            Done::Kept(Ok(())) => {}
            Done::Kept(Err(error)) => self.trouble(format!("the outvoted state could not be saved aside: {error}")),
            Done::Loaded(at, store) => {
                if !self.replica.skip_to(at) {
                    return Err(
                        std::io::Error::other("the applied state does not match the log, and is rebuilt").into()
                    );
                }
                self.adopt(*store);
            }
            Done::Saved(saved) => {
                self.snapshots.saving = false;
                match saved {
                    Ok(saved) => self.on_saved(saved),
                    Err(error) => {
                        (self.snapshots.urgent, self.snapshots.not_before) = (true, self.replica.now() + 3 * RETRY);
                        let trouble = format!("a snapshot could not be written, and the last one is kept: {error}");
                        self.snapshots.trouble = Some(trouble.clone());
                        self.trouble(trouble);
                    }
                }
            }
            Done::Chunk(to, chunk) => self.transfer(to, chunk),
            Done::Received(received) => return self.on_received(received),
            Done::Nothing => {}
            Done::Failed(error) => return Err(error),
        }
        Ok(())
    }

    fn on_saved(&mut self, Saved { vn, former, shelf, end }: Saved) {
        // Before the log may give up a segment. A store that has since been replaced has a shelf of its own.
        if let Some(store) = self.store.as_mut().filter(|store| Arc::ptr_eq(store.shelf(), &former)) {
            store.stand_on(shelf, end);
        }
        let state = &mut self.snapshots;
        (state.newest, state.trouble) = (state.newest.max(vn), None);
        self.replica.step(Input::Retain(state.spans.front().map_or(Vn::MAX, |span| span.0)));
        self.replica.step(Input::Saved(vn));
        self.outputs.push(Output::Note(Note::Rare(if end > 0 { "snapshot shelved" } else { "snapshot saved" })));
    }

    fn on_received(&mut self, received: Result<Option<(Base, Box<Store>)>, DiskError>) -> Result<(), DiskError> {
        let Some(Download { from, vn, offset, last, .. }) = self.snapshots.download.take() else { return Ok(()) };
        match received {
            Ok(None) => {
                self.snapshots.download =
                    Some(Download { from, vn, offset, asked_at: self.replica.now(), storing: false, last });
                self.transfer(from, Transfer::Pull { vn, offset });
            }
            Ok(Some((base, store))) => {
                let useful = base.at.vn + u64::from(self.store.is_none()) > self.replica.applied();
                self.snapshots.newest = self.snapshots.newest.max(vn);
                self.snapshots.spans.clear();
                self.replica.step(Input::Retain(Vn::MAX));
                self.replica.step(Input::Installed(base));
                if useful {
                    (self.snapshots.since, self.snapshots.pointed_to) = (0, 0);
                    self.adopt(*store);
                    self.outputs.push(Output::Note(Note::Rare("snapshot installed")));
                }
            }
            Err(error @ DiskError::Damaged { .. }) => {
                self.trouble(format!("the snapshot from {} is unusable: {error}", self.replica.name_of(from)));
                self.transfer(from, Transfer::Spoiled { vn });
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    pub(super) fn adopt(&mut self, store: Store) {
        self.abandon_command();
        self.leases.restart(&store, self.replica.now());
        self.watches.all_changed(self.store.as_ref().map_or(0, Store::revision) + 1);
        self.store = Some(store);
        (self.lack, self.bad_value) = (None, None);
        self.comparison.forget_answer();
    }

    pub(super) fn replace_bad_file(&mut self, kind: &'static str, what: String) {
        // The next batch begins a new segment, and lets go of the old ones once the snapshot is there.
        self.replica.touch_log();
        self.snapshot_soon();
        self.outputs.push(Output::Note(Note::Found(kind, format!("{what}; a new snapshot replaces it"))));
    }

    pub(super) fn trouble(&mut self, text: String) {
        self.outputs.push(Output::Note(Note::Trouble(text)));
    }
}
