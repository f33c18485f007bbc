//! Disk work. Log jobs run in order on one thread and archive jobs on another, so that a snapshot never delays a sync.

use crate::disk::{DiskError, File, Folder, Log, Retired, snapshot};
use crate::replica::{Base, Batch, Freshness, Record, SiteId, Transfer, Vn};
use crate::store::{Backends, Image, Store};
use bytes::Bytes;
use std::io;
use std::sync::Arc;

/// Written last at a clean shutdown, and removed before the applied state that it vouches for is opened.
const CLEAN_MARK: &str = "clean";
const INCOMING: &str = "incoming.tmp";

pub enum LogJob {
    /// With the position up to which no site needs the log any more.
    Persist(Batch, Vn),
    Fetch {
        to: SiteId,
        first: Vn,
        last: Vn,
        bytes: usize,
    },
}

pub enum ArchiveJob {
    /// Builds the store at start. A cleanly closed one is used if it lies between these positions.
    Load {
        snapshot: Freshness,
        last: Vn,
    },
    Save(Base, Image),
    Dispose(Retired),
    Serve {
        to: SiteId,
        vn: Vn,
        offset: u64,
    },
    Receive {
        vn: Vn,
        offset: u64,
        size: u64,
        bytes: Bytes,
    },
    Close(Base, Box<Store>),
}

pub enum Done {
    Synced(Retired),
    Fetched {
        to: SiteId,
        first: Vn,
        records: Result<Vec<Record>, DiskError>,
    },
    Loaded(Freshness, Box<Store>),
    Saved(io::Result<Vn>),
    Chunk(SiteId, Transfer),
    /// A chunk is stored; with the last one comes the whole snapshot, durable and loaded.
    Received(Result<Option<(Base, Box<Store>)>, DiskError>),
    Nothing,
    /// The copy cannot go on.
    Failed(DiskError),
}

pub fn run_log(log: &mut Log, job: LogJob) -> Done {
    match job {
        LogJob::Persist(batch, unneeded) => match log.append(&batch) {
            Ok(()) => Done::Synced(log.retire(batch.floor.min(unneeded))),
            Err(error) => Done::Failed(error.into()),
        },
        LogJob::Fetch { to, first, last, bytes } => Done::Fetched { to, first, records: log.fetch(first, last, bytes) },
    }
}

/// A copy's snapshots and applied state.
pub struct Archive {
    folder: Arc<dyn Folder>,
    backends: Arc<dyn Backends>,
    chunk_bytes: u64,
    incoming: Option<Box<dyn File>>,
}

impl Archive {
    pub fn new(folder: Arc<dyn Folder>, backends: Arc<dyn Backends>, chunk_bytes: usize) -> Archive {
        Archive { folder, backends, chunk_bytes: chunk_bytes as u64, incoming: None }
    }

    pub fn run(&mut self, job: ArchiveJob) -> Done {
        let folder = &*self.folder;
        match job {
            ArchiveJob::Load { snapshot, last } => self.load(snapshot, last).unwrap_or_else(Done::Failed),
            ArchiveJob::Save(base, image) => {
                let saved = snapshot::save(folder, &snapshot::name(base.at.vn), &base, |out| image.write(out));
                Done::Saved(saved.map(|()| self.supersede(base.at.vn)))
            }
            ArchiveJob::Dispose(retired) => {
                retired.dispose(folder);
                Done::Nothing
            }
            ArchiveJob::Serve { to, vn, offset } => {
                let chunk = folder.open(&snapshot::name(vn)).and_then(|file| {
                    Ok(Transfer::Chunk {
                        vn,
                        offset,
                        size: file.size()?,
                        bytes: file.read(offset, self.chunk_bytes)?.into(),
                    })
                });
                chunk.map_or(Done::Nothing, |chunk| Done::Chunk(to, chunk))
            }
            ArchiveJob::Receive { vn, offset, size, bytes } => Done::Received(self.receive(vn, offset, size, &bytes)),
            ArchiveJob::Close(base, store) => match snapshot::save(folder, CLEAN_MARK, &base, |out| store.close(out)) {
                Ok(()) => Done::Nothing,
                Err(error) => Done::Failed(error.into()),
            },
        }
    }

    /// Older snapshots only take space, so failing to remove them is no error.
    fn supersede(&self, vn: Vn) -> Vn {
        drop(snapshot::remove_older(&*self.folder, vn));
        vn
    }

    fn load(&self, snapshot: Freshness, last: Vn) -> Result<Done, DiskError> {
        let folder = &*self.folder;
        let mut mark =
            snapshot::open(folder, CLEAN_MARK).ok().filter(|(base, _)| (snapshot.vn..=last).contains(&base.at.vn));
        if folder.list()?.iter().any(|name| name == CLEAN_MARK) {
            folder.remove(CLEAN_MARK)?;
            folder.sync()?;
        }
        let name: Option<String> = mark.as_mut().and_then(|(_, sections)| sections.decode().ok());
        if let (Some(backend), Some((base, mut sections))) = (self.backends.reopen(name.as_deref())?, mark) {
            match Store::reopen(&mut sections, backend) {
                Ok(store) => return Ok(Done::Loaded(base.at, Box::new(store))),
                Err(error) => tracing::warn!(%error, "the applied state is rebuilt from the snapshot and the log"),
            }
        }
        if snapshot.vn == 0 {
            return Ok(Done::Loaded(snapshot, Box::new(Store::new(self.backends.fresh()))));
        }
        let (_, mut sections) = snapshot::open(folder, &snapshot::name(snapshot.vn))?;
        Ok(Done::Loaded(snapshot, Box::new(Store::load(&mut sections, self.backends.fresh())?)))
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
        io::Write::write_all(&mut crate::disk::Appender(&*file, offset), bytes)?;
        if offset + (bytes.len() as u64) < size {
            self.incoming = Some(file);
            return Ok(None);
        }
        let (base, mut sections) = snapshot::open(&*self.folder, INCOMING)?;
        if base.at.vn != vn {
            return Err(sections.nonsense());
        }
        let store = Store::load(&mut sections, self.backends.fresh())?;
        self.folder.publish(&*file, INCOMING, &snapshot::name(vn))?;
        self.supersede(vn);
        Ok(Some((base, Box::new(store))))
    }
}
