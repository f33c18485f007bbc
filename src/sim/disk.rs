//! A folder in memory that fails, rots, and loses in a power cut whatever a real one may.

use crate::disk::{File, Folder};
use crate::replica::mix;
use crate::sync::lock;
use fastrand::Rng;
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

/// Small, so that short runs fill many.
pub const BLOCK: usize = 128;

/// A kind of call that can be made to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Read,
    Write,
    Sync,
    Name,
}

/// What can happen to a file at rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    FlipBit,
    Garble,
    Zero,
    /// The block holds what it did in an earlier copy of the folder.
    Stale,
    Unreadable,
    /// From the block on.
    ZeroRest,
    CutShort,
    Delete,
}

impl Harm {
    pub const ALL: [Harm; 8] = [
        Harm::FlipBit,
        Harm::Garble,
        Harm::Zero,
        Harm::Stale,
        Harm::Unreadable,
        Harm::ZeroRest,
        Harm::CutShort,
        Harm::Delete,
    ];
}

#[derive(Clone, Default)]
pub struct FakeFolder(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    /// Changes of names since the last sync. Each is atomic.
    renames: Vec<Vec<(String, Option<usize>)>>,
    full: bool,
    /// Changes left before the power fails.
    fuse: Option<u32>,
    /// These calls fail with EIO, and so does any one call after this many more.
    failing: Vec<Call>,
    glitch: Option<u32>,
    /// The power has failed, and the cache has lacked half of what is asked for ever since.
    is_cold: bool,
}

#[derive(Clone, Default)]
struct Inode {
    bytes: Vec<u8>,
    synced: Vec<u8>,
    dirty: Vec<Range<usize>>,
    /// A sync of these failed. As in Linux, the cache still shows them, and no later sync writes them.
    dropped: Vec<Range<usize>>,
    unreadable: BTreeSet<usize>,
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
    fn attempt(&mut self, call: Call) -> io::Result<()> {
        let glitches = self.glitch == Some(0);
        self.glitch = self.glitch.and_then(|left| left.checked_sub(1));
        if glitches || self.failing.contains(&call) {
            return Err(Errno::IO.into());
        }
        if let Some(fuse) = self.fuse.as_mut().filter(|_| call != Call::Read) {
            *fuse = fuse.checked_sub(1).ok_or_else(|| io::Error::other("the power failed"))?;
        }
        Ok(())
    }

    fn relink(&mut self, change: Vec<(String, Option<usize>)>) -> io::Result<()> {
        self.attempt(Call::Name)?;
        relink(&mut self.names, &change);
        self.renames.push(change);
        Ok(())
    }

    fn inode(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl Inode {
    /// The part of this block that the disk has.
    fn block(&self, number: usize) -> Range<usize> {
        (number * BLOCK).min(self.synced.len())..((number + 1) * BLOCK).min(self.synced.len())
    }

    fn uncache(&mut self) {
        for at in std::mem::take(&mut self.dropped).into_iter().flatten() {
            if at < self.bytes.len() && !self.dirty.iter().any(|range| range.contains(&at)) {
                self.bytes[at] = self.synced.get(at).copied().unwrap_or(0);
            }
        }
    }

    fn write_back(&mut self) {
        std::mem::take(&mut self.dirty).into_iter().for_each(|range| self.keep(range));
    }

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

    pub fn set_failing(&self, calls: &[Call]) {
        self.state().failing = calls.to_vec();
    }

    /// Fails the one call that comes after this many more.
    pub fn glitch(&self, calls: u32) {
        self.state().glitch = Some(calls);
    }

    /// Ends whatever makes calls fail. Harm to the files stays.
    pub fn mend(&self) {
        let state = &mut *self.state();
        (state.full, state.failing, state.glitch) = (false, Vec::new(), None);
    }

    /// Another folder with the files as they are now, all synced. Files that have lost their names are left out.
    pub fn copy(&self) -> FakeFolder {
        let state = self.state();
        let mut copy = State { names: state.names.clone(), synced_names: state.names.clone(), ..State::default() };
        copy.inodes.resize(state.inodes.len(), Inode::default());
        for &number in state.names.values() {
            let Inode { bytes, unreadable, .. } = state.inodes[number].clone();
            copy.inodes[number] = Inode { synced: bytes.clone(), bytes, unreadable, ..Inode::default() };
        }
        FakeFolder(Arc::new(Mutex::new(copy)))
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
        (state.names, state.fuse, state.is_cold) = (state.synced_names.clone(), None, true);
        for inode in state.inodes.iter_mut().filter(|inode| !inode.dirty.is_empty()) {
            let piece = 8 << random.u8(..6);
            for range in std::mem::take(&mut inode.dirty) {
                for start in range.clone().step_by(piece).filter(|_| random.f64() < survival) {
                    inode.keep(start..range.end.min(start + piece));
                }
                // A block that was being written may be left with neither its old bytes nor its new.
                if random.f64() < survival / 4.0 && !range.is_empty() {
                    let block = inode.block(random.usize(range) / BLOCK);
                    random.fill(&mut inode.synced[block]);
                }
            }
            inode.bytes.clone_from(&inode.synced);
        }
        state.inodes.iter_mut().for_each(Inode::uncache);
    }

    /// How many blocks of a file come before the zeros at its end.
    pub fn blocks_in_use(&self, name: &str) -> usize {
        let state = self.state();
        let bytes = state.names.get(name).map_or(&[][..], |&inode| &state.inodes[inode].bytes);
        bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last / BLOCK + 1)
    }

    pub fn names(&self) -> Vec<String> {
        self.state().names.keys().cloned().collect()
    }

    /// Harms a file at one block. All that was written reaches the disk first, as it does within seconds.
    pub fn harm(&self, name: &str, block: usize, harm: Harm, earlier: Option<&FakeFolder>, random: &mut Rng) {
        let state = &mut *self.state();
        state.inodes.iter_mut().for_each(Inode::write_back);
        state.renames.clear();
        if harm == Harm::Delete {
            state.names.remove(name);
        }
        state.synced_names = state.names.clone();
        let Some(&number) = state.names.get(name) else { return };
        let inode = &mut state.inodes[number];
        let place = inode.block(block);
        match harm {
            Harm::FlipBit if !place.is_empty() => inode.synced[random.usize(place)] ^= 1 << random.u8(..8),
            Harm::Garble => random.fill(&mut inode.synced[place]),
            Harm::Zero => inode.synced[place].fill(0),
            Harm::Stale => {
                let old = earlier.and_then(|folder| Some(folder.state().inodes.get(number)?.bytes.clone()));
                place.for_each(|at| inode.synced[at] = old.as_ref().and_then(|old| old.get(at)).copied().unwrap_or(0));
            }
            Harm::Unreadable => _ = inode.unreadable.insert(block),
            Harm::ZeroRest => inode.synced[place.start..].fill(0),
            Harm::CutShort => inode.synced.truncate(random.usize(place.start..=place.end)),
            Harm::FlipBit | Harm::Delete => {}
        }
        inode.bytes.clone_from(&inode.synced);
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
    fn block(&self) -> usize {
        BLOCK
    }

    /// The clients' values are numbers, so that some are pointed to and some are not.
    fn large_value(&self) -> usize {
        2
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.state().attempt(Call::Read)?;
        Ok(self.names())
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
        state.attempt(Call::Sync)?;
        state.renames.drain(..).for_each(|change| relink(&mut state.synced_names, &change));
        Ok(())
    }
}

impl File for FakeFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.state().inodes[self.1].bytes.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (mut state, offset) = (self.0.state(), offset as usize);
        state.attempt(Call::Read)?;
        let inode = &state.inodes[self.1];
        if inode.unreadable.range(offset / BLOCK..(offset + buffer.len()).div_ceil(BLOCK)).next().is_some() {
            return Err(Errno::IO.into());
        }
        io::Read::read_exact(&mut inode.bytes.get(offset..).unwrap_or_default(), buffer)
    }

    fn read_if_cached(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.0.state().is_cold && mix(offset).is_multiple_of(2) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        self.read_at(offset, buffer)
    }

    fn uncache(&self, _: u64, _: u64) {
        self.0.state().inodes[self.1].uncache();
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.0.state();
        state.attempt(Call::Write)?;
        let (full, inode) = (state.full, &mut state.inodes[self.1]);
        let bytes = if full { &bytes[..bytes.len() / 2] } else { bytes };
        let range = offset as usize..offset as usize + bytes.len();
        inode.bytes.resize(inode.bytes.len().max(range.end), 0);
        inode.bytes[range.clone()].copy_from_slice(bytes);
        // A disk maps out a bad block when the whole of it is written.
        inode.unreadable.retain(|block| !(range.start <= block * BLOCK && (block + 1) * BLOCK <= range.end));
        inode.dirty.push(range);
        if full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.state();
        let attempt = state.attempt(Call::Sync);
        let inode = &mut state.inodes[self.1];
        match &attempt {
            Ok(()) => inode.write_back(),
            Err(error) if error.raw_os_error().is_some() => inode.dropped.append(&mut inode.dirty),
            Err(_) => {}
        }
        attempt
    }
}
