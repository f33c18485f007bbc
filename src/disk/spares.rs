//! Segments that the log no longer needs, kept to be written again.
//!
//! A new segment must be filled with zeros, which doubles what the log writes, and freeing an old one can stall the
//! disk. A spare needs only a new head: under another salt, its old frames are no frames.

use super::{File, Folder, numbered};
use std::io;

const PREFIX: &str = "spare-";
/// About as many as are written between two snapshots of a small store.
const KEPT: usize = 20;

fn name(number: u64) -> String {
    format!("{PREFIX}{number:012}")
}

/// Segments that a snapshot has replaced. Disposing of them is slow, so the log leaves it to its caller.
pub struct Retired {
    pub(super) numbers: Vec<u64>,
    pub(super) full_size: u64,
}

impl Retired {
    pub fn is_empty(&self) -> bool {
        self.numbers.is_empty()
    }

    /// A segment that cannot be moved now is found and retired again at the next start.
    pub fn dispose(self, folder: &dyn Folder) {
        let mut kept = numbered(folder, PREFIX).map_or(KEPT, |spares| spares.len());
        for number in self.numbers {
            let segment = super::log::name(number);
            let is_full =
                || folder.open(&segment).and_then(|file| file.size()).is_ok_and(|size| size == self.full_size);
            if kept < KEPT && is_full() && folder.rename(&segment, &name(number)).is_ok() {
                kept += 1;
            } else {
                drop(folder.remove(&segment));
            }
        }
    }
}

/// A spare of this size and its name, if there is one. It may be written at once.
pub fn find(folder: &dyn Folder, size: u64) -> io::Result<Option<(Box<dyn File>, String)>> {
    for name in numbered(folder, PREFIX)?.into_iter().map(name) {
        let file = folder.open(&name)?;
        if file.size()? == size {
            // Otherwise a crash could bring it back, changed, under the name that it had in the log.
            folder.sync()?;
            return Ok(Some((file, name)));
        }
    }
    Ok(None)
}
