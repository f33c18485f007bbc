//! Gives back the space of removed files a little at a time.
//!
//! A file system that discards what it frees holds up every sync on the disk meanwhile, by about a millisecond a megabyte.

use super::{Folder, RealFolder};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::{LazyLock, mpsc};
use std::time::Instant;

const STEP: u64 = 4 << 20;
/// Each step is followed by a pause this many times as long.
const PAUSE: u32 = 4;
/// Files past this many are freed at once.
const WAITING: usize = 128;

static QUEUE: LazyLock<mpsc::SyncSender<(RealFolder, File)>> = LazyLock::new(|| {
    let (queue, removed) = mpsc::sync_channel(WAITING);
    // After any failure the file is closed, which frees all of it.
    drop(
        std::thread::Builder::new()
            .spawn(move || removed.into_iter().for_each(|(folder, file)| drop(free(&folder, file)))),
    );
    queue
});

/// Takes the last handle of a file that was removed from `folder`.
pub fn gently(folder: RealFolder, file: File) {
    drop(QUEUE.try_send((folder, file)));
}

pub(super) fn free(folder: &RealFolder, file: File) -> io::Result<()> {
    let found = file.metadata()?;
    if found.nlink() == 0 && found.len() > STEP {
        // Otherwise a crash could bring the name back, on a file that is cut short.
        folder.sync()?;
        (1..found.len().div_ceil(STEP)).rev().try_for_each(|steps| paced(|| file.set_len(steps * STEP)))?;
    }
    paced(|| drop(file));
    Ok(())
}

fn paced<T>(step: impl FnOnce() -> T) -> T {
    let (began, result) = (Instant::now(), step());
    std::thread::sleep(PAUSE * began.elapsed());
    result
}
