//! A folder in memory that loses, in a power cut, whatever a real one may lose.

use crate::disk::{File, Folder};
use crate::sync::lock;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

#[derive(Clone, Default)]
pub struct FakeFolder(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    /// Changes of names since the last sync. Each is atomic.
    renames: Vec<Vec<(String, Option<usize>)>>,
    full: bool,
    /// Changes left before the power fails.
    fuse: Option<u32>,
}

#[derive(Default)]
struct Inode {
    bytes: Vec<u8>,
    synced: Vec<u8>,
    dirty: Vec<Range<usize>>,
}

struct FakeFile(FakeFolder, usize);

fn relink(names: &mut BTreeMap<String, usize>, change: &[(String, Option<usize>)]) {
    for (name, inode) in change {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}

impl State {
    fn burn(&mut self) -> io::Result<()> {
        if let Some(fuse) = &mut self.fuse {
            *fuse = fuse.checked_sub(1).ok_or_else(|| io::Error::other("the power failed"))?;
        }
        Ok(())
    }

    fn relink(&mut self, change: Vec<(String, Option<usize>)>) -> io::Result<()> {
        self.burn()?;
        relink(&mut self.names, &change);
        self.renames.push(change);
        Ok(())
    }

    fn inode(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl Inode {
    fn keep(&mut self, range: Range<usize>) {
        self.synced.resize(self.synced.len().max(range.end), 0);
        self.synced[range.clone()].copy_from_slice(&self.bytes[range]);
    }
}

impl FakeFolder {
    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// While it is full, a write stores half of its bytes and fails.
    pub fn set_full(&self, full: bool) {
        self.state().full = full;
    }

    /// Lets this many more changes through, and fails all after them until the power is cut.
    pub fn light_fuse(&self, changes: u32) {
        self.state().fuse = Some(changes);
    }

    pub fn is_dead(&self) -> bool {
        self.state().fuse == Some(0)
    }

    /// Each unsynced change of a name, and each piece of an unsynced write, survives with this chance.
    pub fn cut_power(&self, random: &mut Rng, survival: f64) {
        let state = &mut *self.state();
        for change in state.renames.drain(..).filter(|_| random.f64() < survival) {
            relink(&mut state.synced_names, &change);
        }
        (state.names, state.fuse) = (state.synced_names.clone(), None);
        for inode in state.inodes.iter_mut().filter(|inode| !inode.dirty.is_empty()) {
            let piece = 8 << random.u8(..6);
            for range in std::mem::take(&mut inode.dirty) {
                for start in range.clone().step_by(piece).filter(|_| random.f64() < survival) {
                    inode.keep(start..range.end.min(start + piece));
                }
            }
            inode.bytes.clone_from(&inode.synced);
        }
    }

    /// Flips one bit of the log or of a snapshot, and says where.
    pub fn flip_bit(&self, random: &mut Rng) -> Option<String> {
        let state = &mut *self.state();
        let stored = state.names.iter().filter(|(name, _)| name.starts_with("log-") || name.starts_with("snapshot-"));
        let (name, &inode) = random.choice(stored.collect::<Vec<_>>())?;
        let Inode { bytes, synced, .. } = &mut state.inodes[inode];
        let (offset, bit) = (random.usize(..=synced.iter().rposition(|&byte| byte != 0)?), 1 << random.u8(..8));
        bytes[offset] ^= bit;
        synced[offset] ^= bit;
        Some(format!("{name} at {offset}"))
    }

    #[cfg(test)]
    pub fn contents(&self, name: &str) -> Vec<u8> {
        self.open(name).unwrap().read(0, u64::MAX).unwrap()
    }

    #[cfg(test)]
    pub fn replace(&self, name: &str, bytes: Vec<u8>) {
        let file = self.create(name).unwrap();
        file.write_at(0, &bytes).unwrap();
        file.sync().and_then(|()| self.sync()).unwrap();
    }
}

impl Folder for FakeFolder {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state().names.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let mut state = self.state();
        let inode = state.inodes.len();
        state.inodes.push(Inode::default());
        state.relink(vec![(name.to_owned(), Some(inode))])?;
        Ok(Box::new(FakeFile(self.clone(), inode)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(FakeFile(self.clone(), self.state().inode(name)?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state();
        let inode = state.inode(from)?;
        state.relink(vec![(from.to_owned(), None), (to.to_owned(), Some(inode))])
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.state();
        state.inode(name)?;
        state.relink(vec![(name.to_owned(), None)])
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.state();
        state.burn()?;
        state.renames.drain(..).for_each(|change| relink(&mut state.synced_names, &change));
        Ok(())
    }
}

impl File for FakeFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.state().inodes[self.1].bytes.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        io::Read::read_exact(
            &mut self.0.state().inodes[self.1].bytes.get(offset as usize..).unwrap_or_default(),
            buffer,
        )
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.0.state();
        state.burn()?;
        let (full, inode) = (state.full, &mut state.inodes[self.1]);
        let bytes = if full { &bytes[..bytes.len() / 2] } else { bytes };
        let range = offset as usize..offset as usize + bytes.len();
        inode.bytes.resize(inode.bytes.len().max(range.end), 0);
        inode.bytes[range.clone()].copy_from_slice(bytes);
        inode.dirty.push(range);
        if full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.state();
        state.burn()?;
        let inode = &mut state.inodes[self.1];
        std::mem::take(&mut inode.dirty).into_iter().for_each(|range| inode.keep(range));
        Ok(())
    }
}
