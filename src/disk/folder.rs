//! The few file operations that storage needs.
//!
//! Callers take for granted only this: bytes are durable once their file is synced, names once the folder is, a rename
//! is whole or not at all, and a power cut harms no block that was not being written.

use super::{freeing, hindrance};
use rustix::process::{Resource, getrlimit};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

/// Within these bounds, a folder keeps this share of the process's limit on open files.
const OPEN_FILES: (usize, usize) = (32, 2048);
const OPEN_FILES_SHARE: u64 = 32;

/// A flat folder. Its names are durable only after [`Folder::sync`].
pub trait Folder: Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes an empty file, in place of any with that name.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// The size of what a power cut can ruin at once.
    fn block(&self) -> usize {
        4096
    }

    /// From this size on, a value is worth a read of its own, and is not copied into a page.
    fn large_value(&self) -> usize {
        1024
    }

    /// How many files may be kept open for reading.
    fn open_files(&self) -> usize {
        OPEN_FILES.0
    }

    /// The numbers of the files named `prefix` and a number, in order.
    fn numbered(&self, prefix: &str) -> io::Result<Vec<u64>> {
        let mut numbers: Vec<u64> =
            self.list()?.iter().filter_map(|name| name.strip_prefix(prefix)?.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Runs work that should not hold the caller up.
    fn aside(&self, work: Box<dyn FnOnce() + Send>) {
        work();
    }

    /// Gives a finished file its name, so that after a crash it is there whole or not at all.
    fn publish(&self, file: &dyn File, from: &str, to: &str) -> io::Result<()> {
        file.sync()?;
        self.rename(from, to)?;
        self.sync()
    }
}

pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// As `read_at`, but where the system can tell that it would wait for the disk, it fails with `WouldBlock`.
    fn read_if_cached(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_at(offset, buffer)
    }

    /// Its size without the parts that were never written.
    fn allocated(&self) -> io::Result<u64> {
        self.size()
    }

    /// Begins to write the file back where the system can, and does not wait. It promises nothing.
    fn start_sync(&self) {}

    /// Has the next read of these bytes come from the disk and not from the kernel's cache, where the system can.
    /// A length of 0 reaches to the end.
    fn uncache(&self, _offset: u64, _length: u64) {}

    fn read_uncached(&self, offset: u64, most: u64) -> io::Result<Vec<u8>> {
        self.uncache(offset, most);
        self.read(offset, most)
    }

    /// Up to `most` bytes from `offset`.
    fn read(&self, offset: u64, most: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.size()?.saturating_sub(offset).min(most) as usize];
        self.read_at(offset, &mut bytes)?;
        Ok(bytes)
    }
}

/// Reads a file from its start.
pub struct Reader(pub Box<dyn File>, pub u64);

impl io::Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.size()?.saturating_sub(self.1).min(buffer.len() as u64);
        self.0.read_at(self.1, &mut buffer[..count as usize])?;
        self.1 += count;
        Ok(count as usize)
    }
}

/// Bytes that long writes leave between two syncs.
pub(super) const STRIDE: u64 = 1 << 20;

/// Writes a file from its start. It syncs as it goes, since one huge sync would hold up the log's.
pub struct Appender<'a>(pub &'a dyn File, pub u64);

impl io::Write for Appender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let start = self.1;
        self.0.write_at(start, bytes)?;
        self.1 += bytes.len() as u64;
        if start / STRIDE != self.1 / STRIDE {
            self.0.sync()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct RealFolder(pub PathBuf);

impl RealFolder {
    /// Makes the folder, and any above it, durably and for its owner alone.
    pub fn make(path: PathBuf) -> io::Result<RealFolder> {
        let path = std::path::absolute(path)?;
        if let Some(parent) = path.parent().filter(|_| !path.is_dir()) {
            let parent = RealFolder::make(parent.to_owned())?;
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
            parent.sync()?;
        }
        Ok(RealFolder(path))
    }
}

impl Folder for RealFolder {
    fn open_files(&self) -> usize {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        usize::try_from(limit / OPEN_FILES_SHARE).unwrap_or(usize::MAX).clamp(OPEN_FILES.0, OPEN_FILES.1)
    }

    /// Work for which no thread can be had is dropped, which its owner sees.
    fn aside(&self, work: Box<dyn FnOnce() + Send>) {
        let _ = std::thread::Builder::new().spawn(work);
    }

    fn list(&self) -> io::Result<Vec<String>> {
        std::fs::read_dir(&self.0)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(
            std::fs::File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(self.0.join(name))?,
        ))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(std::fs::File::options().read(true).write(true).open(self.0.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.0.join(from), self.0.join(to));
        match std::fs::rename(&from, &to) {
            // A damaged file system can leave a folder in a file's place, which must not keep the file from being mended.
            Err(error) if error.kind() == io::ErrorKind::IsADirectory => {
                std::fs::remove_dir(&to)?;
                std::fs::rename(from, to)
            }
            renamed => renamed,
        }
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.0.join(name);
        let last_handle = std::fs::File::options().write(true).open(&path);
        std::fs::remove_file(path)?;
        if let Ok(file) = last_handle {
            freeing::gently(self.0.clone(), file);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        std::fs::File::open(&self.0)?.sync_all()
    }
}

impl File for std::fs::File {
    #[cfg(target_os = "linux")]
    fn start_sync(&self) {
        let _ = rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::DontNeed);
    }

    #[cfg(target_os = "linux")]
    fn uncache(&self, offset: u64, length: u64) {
        let _ = rustix::fs::fadvise(self, offset, std::num::NonZeroU64::new(length), rustix::fs::Advice::DontNeed);
    }

    /// A miss also has the kernel begin to read, so the thread that asks next waits less.
    #[cfg(target_os = "linux")]
    fn read_if_cached(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        use rustix::io::{Errno, ReadWriteFlags, preadv2};
        match preadv2(self, &mut [io::IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT) {
            Ok(count) if count == buffer.len() => Ok(()),
            Ok(_) | Err(Errno::AGAIN) => Err(io::ErrorKind::WouldBlock.into()),
            // Not every file system can tell.
            Err(_) => self.read_exact_at(buffer, offset),
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn allocated(&self) -> io::Result<u64> {
        let found = self.metadata()?;
        Ok(found.len().min(512 * found.blocks()))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        hindrance::before_write()?;
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        hindrance::before_sync();
        self.sync_data()
    }
}
