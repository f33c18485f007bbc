//! Where pages are kept: sled in a server, memory in the simulator.
//!
//! sled's flush does not reach the disk, so it is trusted only after [`Backend::close`].

use super::corrupt;
use crate::disk::{Folder, RealFolder};
use bytes::Bytes;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

pub trait Backend: Send + Sync {
    fn get(&self, page: u64) -> io::Result<Bytes>;
    fn put(&self, page: u64, bytes: &[u8]) -> io::Result<()>;
    fn remove(&self, page: u64) -> io::Result<()>;

    /// Makes the pages durable and returns the name to reopen them by, if they can outlive the process.
    fn close(&self) -> io::Result<Option<String>> {
        Ok(None)
    }
}

pub trait Backends: Send + Sync {
    fn fresh(&self) -> Arc<dyn Backend>;

    /// Takes up the pages that were closed under `name`, and discards any others left from before.
    fn reopen(&self, _name: Option<&str>) -> io::Result<Option<Arc<dyn Backend>>> {
        Ok(None)
    }
}

pub struct MemoryBackends;

#[derive(Default)]
struct Memory(Mutex<BTreeMap<u64, Bytes>>);

impl Backends for MemoryBackends {
    fn fresh(&self) -> Arc<dyn Backend> {
        Arc::new(Memory::default())
    }
}

impl Memory {
    fn pages(&self) -> std::sync::MutexGuard<'_, BTreeMap<u64, Bytes>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Backend for Memory {
    fn get(&self, page: u64) -> io::Result<Bytes> {
        self.pages().get(&page).cloned().ok_or_else(|| corrupt("a page is missing"))
    }

    fn put(&self, page: u64, bytes: &[u8]) -> io::Result<()> {
        self.pages().insert(page, Bytes::copy_from_slice(bytes));
        Ok(())
    }

    fn remove(&self, page: u64) -> io::Result<()> {
        self.pages().remove(&page);
        Ok(())
    }
}

pub struct SledBackends {
    pub folder: PathBuf,
    pub cache_bytes: u64,
}

const PREFIX: &str = "state-";

/// Opened at the first page, so that an empty keyspace costs no database. Removed on drop unless closed.
struct Sled {
    path: PathBuf,
    cache_bytes: u64,
    state: RwLock<State>,
}

enum State {
    Unopened,
    Open(sled::Db),
    Closed,
}

impl SledBackends {
    fn at(&self, name: &str) -> Arc<dyn Backend> {
        Arc::new(Sled {
            path: self.folder.join(name),
            cache_bytes: self.cache_bytes,
            state: RwLock::new(State::Unopened),
        })
    }
}

impl Backends for SledBackends {
    fn fresh(&self) -> Arc<dyn Backend> {
        self.at(&format!("{PREFIX}{:016x}", fastrand::u64(..)))
    }

    fn reopen(&self, name: Option<&str>) -> io::Result<Option<Arc<dyn Backend>>> {
        let mut kept = None;
        for found in RealFolder(self.folder.clone()).list()?.iter().filter(|found| found.starts_with(PREFIX)) {
            if Some(found.as_str()) == name {
                kept = Some(self.at(found));
            } else if let Err(error) = std::fs::remove_dir_all(self.folder.join(found)) {
                tracing::debug!(%error, found, "old applied state is left for the next start");
            }
        }
        Ok(kept)
    }
}

impl Sled {
    fn with<T>(&self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> io::Result<T> {
        loop {
            match &*self.state.read().unwrap_or_else(PoisonError::into_inner) {
                State::Open(db) => return work(db).map_err(io::Error::other),
                State::Closed => return Err(io::Error::other("the store is closed")),
                State::Unopened => {}
            }
            let mut state = self.state.write().unwrap_or_else(PoisonError::into_inner);
            if matches!(*state, State::Unopened) {
                // sled's own flusher is what gives back the space of removed pages.
                let config =
                    sled::Config::new().path(&self.path).cache_capacity(self.cache_bytes).flush_every_ms(Some(1000));
                *state = State::Open(config.open().map_err(io::Error::other)?);
            }
        }
    }
}

impl Backend for Sled {
    fn get(&self, page: u64) -> io::Result<Bytes> {
        self.with(|db| db.get(page.to_be_bytes()))?.map(Bytes::from_owner).ok_or_else(|| corrupt("a page is missing"))
    }

    fn put(&self, page: u64, bytes: &[u8]) -> io::Result<()> {
        self.with(|db| db.insert(page.to_be_bytes(), bytes)).map(drop)
    }

    fn remove(&self, page: u64) -> io::Result<()> {
        self.with(|db| db.remove(page.to_be_bytes())).map(drop)
    }

    fn close(&self) -> io::Result<Option<String>> {
        self.with(|db| db.flush())?;
        *self.state.write().unwrap_or_else(PoisonError::into_inner) = State::Closed;
        sync_tree(&self.path)?;
        Ok(self.path.file_name().map(|name| name.to_string_lossy().into_owned()))
    }
}

fn sync_tree(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        std::fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    std::fs::File::open(path)?.sync_all()
}

impl Drop for Sled {
    fn drop(&mut self) {
        let state = std::mem::replace(self.state.get_mut().unwrap_or_else(PoisonError::into_inner), State::Closed);
        if let State::Open(db) = state {
            let path = self.path.clone();
            // Closing takes long enough to miss heartbeats. Whatever stays behind goes at the next start.
            let _ = std::thread::Builder::new().spawn(move || {
                drop(db);
                std::fs::remove_dir_all(path)
            });
        }
    }
}
