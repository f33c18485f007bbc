//! Pieces of a store for the scrub to read and for a comparison to hash, each small and each done on another thread.

use super::error::corrupt;
use super::index::Scanned;
use super::slots::changes;
use super::source::Frozen;
use super::state::Store;
use super::types::{Effort, Revision, Span};
use super::view::Hashable;
use crate::disk::Reading;
use bytes::Bytes;
use std::io;

/// As the end of a range, the end of all keys.
const OPEN_END: &[u8] = &[0];
/// What reading a page costs at the least, however little of it is alive.
const LEAST_PAGE_BYTES: usize = 4000;

/// Some pages, each with its live slots.
pub struct PageRun {
    pages: Frozen,
    live: Vec<(u64, u64)>,
}

impl PageRun {
    /// Reads every live change and its value, from the disk itself where it can.
    pub fn check(&self) -> io::Result<()> {
        for &(page, live) in &self.live {
            let mut found = 0;
            for change in changes(&self.pages.read_from(page, Reading::Anew)?, live) {
                let (slot, stored) = change?;
                self.pages.shelf().complete(stored, Reading::Anew)?;
                found |= 1 << slot;
            }
            if found != live {
                return Err(corrupt("a page lacks changes that it had"));
            }
        }
        Ok(())
    }
}

impl Store {
    /// Why a page of the backend could not be read, if one could not. The store must then be rebuilt.
    pub fn failure(&self) -> Option<&str> {
        self.pages.failure()
    }

    /// About `bytes` of pages from the number `from` on, and the number to go on from if there are more.
    pub fn page_run(&self, from: u64, bytes: usize) -> (PageRun, Option<u64>) {
        let (pages, infos) = (self.pages.freeze(), self.pages.infos());
        // All that the snapshot lists, even if it has been compacted since: the next start and other sites would read it.
        let homes = &pages.shelf().homes;
        let homes = homes[homes.partition_point(|home| home.page < from)..].iter();
        let listed = homes.filter(|home| pages.is_shelved(home.page)).map(|home| (home.page, home.live));
        let newer = infos.range(from.max(pages.shelf_end)..).map(|(&page, info)| (page, info.live));
        let (mut live, mut size, mut next) = (Vec::new(), 0, None);
        for (page, slots) in listed.chain(newer) {
            if size >= bytes {
                next = Some(page);
                break;
            }
            size += LEAST_PAGE_BYTES.max(infos.get(&page).map_or(0, |info| info.live_bytes as usize));
            live.extend((slots != 0).then_some((page, slots)));
        }
        (PageRun { pages, live }, next)
    }

    /// The key that ends a range which begins at `from` and holds about `bytes` in at most `keys` keys. None if the
    /// range takes in all that are left.
    pub fn slice_end(&self, from: &[u8], keys: usize, bytes: usize) -> Option<Bytes> {
        let (mut effort, mut size) = (Effort(keys), 0);
        let scanned = self.index.scan(Span::new(from, OPEN_END), self.revision, &mut effort, |_, entry, effort| {
            size += entry.size as usize;
            effort.spend(if size >= bytes { keys } else { 0 });
            true
        });
        match scanned {
            Scanned::PausedAt(key) => Some(Bytes::copy_from_slice(key)),
            _ => None,
        }
    }

    /// None if this copy cannot be read at that revision.
    pub fn key_slice(&self, revision: Revision, from: Bytes, to: Bytes) -> Option<Hashable> {
        (self.compacted.max(1)..=self.revision).contains(&revision).then(|| Hashable {
            view: self.view_at(revision),
            from,
            to,
        })
    }
}
