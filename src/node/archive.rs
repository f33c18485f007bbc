//! A copy's snapshots and applied state: the jobs that load, save, send, receive and scrub them.
//!
//! A snapshot is named only once all that it lists is durable, and files are given up only once it is durable itself.

use super::jobs::{ArchiveJob, Done, Form, OUTVOTED, Saved, writes_once};
use super::offline::write_backup;
use super::outgoing::Outgoing;
use super::stock::Stock;
use crate::disk::snapshot::{self, Draft, Sections};
use crate::disk::{Appender, DiskError, File, Folder, Packs, Reader, Vault};
use crate::replica::{Base, Freshness, SiteId, Transfer, Vn};
use crate::store::{Backends, Image, Shelf, Store};
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

/// Written last at a clean shutdown, and removed before the applied state that it vouches for is opened.
const CLEAN_MARK: &str = "clean";
const INCOMING: &str = "incoming.tmp";
/// In the disk's blocks: 16 MiB.
const PACK_BLOCKS: usize = 4096;

pub struct Archive {
    folder: Arc<dyn Folder>,
    vault: Arc<Vault>,
    stock: Stock,
    backends: Arc<dyn Backends>,
    chunk_bytes: usize,
    incoming: Option<Box<dyn File>>,
    /// The newest snapshot, on its way to these sites.
    outgoing: BTreeMap<SiteId, Outgoing>,
    /// The snapshot that the scrub is in the midst of.
    scrubbing: Option<(Vn, Sections<Reader>)>,
}

impl Archive {
    pub fn new(folder: Arc<dyn Folder>, backends: Arc<dyn Backends>, chunk_bytes: usize) -> Archive {
        let vault = Vault::new(folder.clone());
        let (stock, outgoing) = (Stock::new(vault.clone()), BTreeMap::new());
        Archive { folder, vault, stock, backends, chunk_bytes, incoming: None, outgoing, scrubbing: None }
    }

    pub fn run(&mut self, job: ArchiveJob) -> Done {
        let done = self.carry_out(job);
        self.stock.collect();
        done
    }

    /// What is left of one may be as large as the store. If it cannot be removed now, it is after the next snapshot.
    fn drop_download(&mut self) {
        self.incoming = None;
        let _ = self.folder.remove(INCOMING);
    }

    fn carry_out(&mut self, job: ArchiveJob) -> Done {
        // Neither is asked for during a download.
        if matches!(job, ArchiveJob::Load { .. } | ArchiveJob::Save(..)) {
            self.drop_download();
        }
        let folder = self.folder.clone();
        let folder = &*folder;
        match job {
            ArchiveJob::Load { snapshot, last } => match self.load(snapshot, last) {
                Err(error) if error.is_bad_file() => Done::NotLoaded(error),
                loaded => loaded.unwrap_or_else(Done::Failed),
            },
            ArchiveJob::Save(base, image, form) => Done::Saved(self.save(base, &image, form)),
            ArchiveJob::Dispose(retired) => {
                self.stock.take_over(retired);
                Done::Nothing
            }
            ArchiveJob::Serve { to, vn, offset } => match self.serve(to, vn, offset) {
                Ok(chunk) => Done::Chunk(to, chunk),
                Err(cause) => Done::NotServed(vn, DiskError::Unreadable { file: snapshot::name(vn), cause }),
            },
            ArchiveJob::Receive { vn, offset, size, bytes } => {
                let received = self.receive(vn, offset, size, &bytes);
                if !matches!(received, Ok(None)) {
                    self.drop_download();
                }
                Done::Received(received)
            }
            ArchiveJob::Close(base, store) => match snapshot::save(folder, CLEAN_MARK, &base, |out| store.close(out)) {
                Ok(()) => Done::Nothing,
                Err(error) => Done::Failed(error.into()),
            },
            ArchiveJob::ScrubSnapshot(vn, bytes) => Done::Scrubbed(self.scrub(vn, bytes)),
            ArchiveJob::ScrubPages(run) => Done::Scrubbed(run.check().map(|()| true).map_err(DiskError::Io)),
            ArchiveJob::MakeBackend => Done::Backend(self.backends.fresh()),
            ArchiveJob::Hash(serial, keys) => Done::Hashed(serial, keys.digest().map(Into::into)),
            ArchiveJob::KeepOutvoted(base, image) => Done::Kept(folder.create("outvoted.tmp").and_then(|file| {
                write_backup(Appender(&*file, 0), &base, &image)?;
                folder.publish(&*file, "outvoted.tmp", OUTVOTED)
            })),
        }
    }

    fn scrub(&mut self, vn: Vn, bytes: usize) -> Result<bool, DiskError> {
        let mut sections = match self.scrubbing.take().filter(|(begun, _)| *begun == vn) {
            Some((_, sections)) => sections,
            None => {
                if let Ok(file) = self.folder.open(&snapshot::name(vn)) {
                    file.uncache(0, 0);
                }
                snapshot::open_at(&*self.folder, vn)?.1
            }
        };
        let mut read = 0;
        while read < bytes {
            let Some(section) = sections.section()? else { return Ok(true) };
            read += section.len();
        }
        self.scrubbing = Some((vn, sections));
        Ok(false)
    }

    fn save(&mut self, base: Base, image: &Image, form: Form) -> io::Result<Saved> {
        let (vn, former, vault) = (base.at.vn, image.shelf().clone(), self.vault.clone());
        let Form::Shelved { end, thorough } = form else {
            snapshot::save(&*self.folder, &snapshot::name(vn), &base, |out| image.write(out))?;
            let shelf = Shelf::empty(vault);
            self.supersede(base, shelf.clone());
            return Ok(Saved { vn, former, shelf, end: 0 });
        };
        let mut packs = Packs::new(&vault, PACK_BLOCKS * self.folder.block())?;
        let shelf = image.shelve(&vault, &mut packs, thorough)?;
        self.publish(base, &shelf, packs)?;
        Ok(Saved { vn, former, shelf, end })
    }

    /// Writes the snapshot that lists a shelf, whose new `packs` are durable.
    fn publish(&mut self, base: Base, shelf: &Arc<Shelf>, packs: Packs) -> io::Result<()> {
        let folder = self.folder.clone();
        let draft = Draft::write(&*folder, &base, |out| shelf.write(out))?;
        // Even if the next step fails, the next start may find this snapshot and need its files.
        packs.keep();
        self.stock.doubt(shelf);
        draft.publish(&snapshot::name(base.at.vn))?;
        self.supersede(base, shelf.clone());
        Ok(())
    }

    /// Older snapshots only take space, so failing to remove them is no error.
    fn supersede(&mut self, base: Base, shelf: Arc<Shelf>) {
        self.scrubbing = None;
        self.outgoing.clear();
        let _ = snapshot::remove_older(&*self.folder, base.at.vn);
        self.stock.add(base, shelf);
    }

    fn load(&mut self, snapshot: Freshness, last: Vn) -> Result<Done, DiskError> {
        let folder = &*self.folder.clone();
        let mut mark =
            snapshot::open(folder, CLEAN_MARK).ok().filter(|(base, _)| (snapshot.vn..=last).contains(&base.at.vn));
        // The state is about to change. After a crash the mark must not be there to vouch for what is left of it.
        if folder.list()?.iter().any(|name| name == CLEAN_MARK) {
            folder.remove(CLEAN_MARK)?;
            folder.sync()?;
        }
        let name: Option<String> = mark.as_mut().and_then(|(_, sections)| sections.decode().ok());
        if let (Some(backend), Some((base, mut sections))) = (self.backends.reopen(name.as_deref())?, mark) {
            match Store::reopen(&mut sections, backend) {
                Ok(mut store) => {
                    store.stand_on(self.take_stock(snapshot.vn), 0);
                    return Ok(Done::Loaded(base.at, Box::new(store)));
                }
                Err(error) => tracing::warn!(%error, "the applied state is rebuilt from the snapshot and the log"),
            }
        }
        let store = Store::open(&self.vault, snapshot.vn, self.backends.fresh())?;
        let base = if snapshot.vn == 0 { Base::default() } else { snapshot::open_at(folder, snapshot.vn)?.0 };
        self.stock.add(base, store.shelf().clone());
        Ok(Done::Loaded(snapshot, Box::new(store)))
    }

    /// For a store that needs nothing of the snapshot at `vn`. If that is bad, the scrub has it replaced.
    fn take_stock(&mut self, vn: Vn) -> Arc<Shelf> {
        let own = Shelf::empty(self.vault.clone());
        if vn == 0 {
            self.stock.add(Base::default(), own.clone());
        } else if let Ok((base, mut sections)) = snapshot::open_at(&*self.folder, vn)
            && let Ok(shelf) = Shelf::read(&mut sections, self.vault.clone())
        {
            self.stock.add(base, shelf);
        }
        self.stock.track(&own);
        own
    }

    fn serve(&mut self, to: SiteId, vn: Vn, offset: u64) -> io::Result<Transfer> {
        let newest = self.stock.newest().filter(|(base, _)| base.at.vn == vn);
        let (base, shelf) = newest.ok_or_else(|| io::Error::other("it could not be loaded, or has been replaced"))?;
        if shelf.is_empty() {
            let file = self.folder.open(&snapshot::name(vn))?;
            let bytes = file.read(offset, self.chunk_bytes as u64)?.into();
            return Ok(Transfer::Chunk { vn, offset, size: file.size()?, bytes });
        }
        let begun = self.outgoing.remove(&to).filter(|begun| begun.can_reach(offset));
        let mut outgoing = begun.map_or_else(|| Outgoing::new(base, shelf.clone()), Ok)?;
        let chunk = outgoing.chunk(offset, self.chunk_bytes)?;
        self.outgoing.insert(to, outgoing);
        Ok(chunk)
    }

    fn receive(
        &mut self,
        vn: Vn,
        offset: u64,
        size: u64,
        bytes: &[u8],
    ) -> Result<Option<(Base, Box<Store>)>, DiskError> {
        let file = match self.incoming.take().filter(|_| offset > 0) {
            Some(file) => file,
            None => self.folder.create(INCOMING)?,
        };
        io::Write::write_all(&mut Appender(&*file, offset), bytes)?;
        if offset + (bytes.len() as u64) < size {
            self.incoming = Some(file);
            return Ok(None);
        }
        let (base, mut sections) = snapshot::open(&*self.folder, INCOMING)?;
        if base.at.vn != vn {
            return Err(sections.nonsense());
        }
        // Loading checks every section, so only a whole snapshot gets the name that makes the log before it needless.
        let vault = self.vault.clone();
        if !writes_once(base.ruling.as_ref()) {
            let mut store = Store::load(&mut sections, self.backends.fresh())?;
            store.stand_on(Shelf::empty(vault), 0);
            self.folder.publish(&*file, INCOMING, &snapshot::name(vn))?;
            self.supersede(base.clone(), store.shelf().clone());
            return Ok(Some((base, Box::new(store))));
        }
        let mut packs = Packs::new(&vault, PACK_BLOCKS * self.folder.block())?;
        let shelf = Shelf::unpack(&mut sections, &vault, &mut packs)?;
        let store = Store::on_shelf(shelf.clone(), self.backends.fresh())?;
        self.publish(base.clone(), &shelf, packs)?;
        Ok(Some((base, Box::new(store))))
    }
}
