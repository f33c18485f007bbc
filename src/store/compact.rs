//! Dropping old revisions.
//!
//! A compaction takes effect at once by moving one number. The space comes back in small steps, at a
//! cost in proportion to the changes compacted and not to the size of the store.

use super::pages::changes;
use super::*;
use crate::config::Limits;

/// Bytes of pages that one step looks at: at least this many, and this many times what was applied since the last.
const STEP_BYTES: usize = 128 << 10;
const LEAD: usize = 4;

impl Store {
    pub(super) fn compact(&mut self, revision: Revision) {
        let from = self.pages.start_of(self.compacted);
        self.sweep_from = Some(self.sweep_from.map_or(from, |unfinished| unfinished.min(from)));
        self.compacted = revision;
    }

    /// The revision to compact at, once the history has outgrown its limits by a tenth.
    pub fn overdue_compaction(&self, limits: &Limits) -> Option<Revision> {
        let keep = Revision::try_from(limits.history_revisions).ok().filter(|&keep| keep > 0)?;
        let oldest = |revisions: Revision, bytes: u64| {
            let by_count = self.revision.saturating_sub(revisions);
            by_count
                .max(self.pages.revision_within(bytes, by_count.max(self.compacted)).unwrap_or(0))
                .min(self.revision)
        };
        let slack =
            oldest(keep.saturating_add(keep / 10), limits.history_size.saturating_add(limits.history_size / 10));
        (slack > self.compacted.max(1)).then(|| oldest(keep, limits.history_size))
    }

    /// Does part of the work that compactions have left, and more than `applied` bytes of updates add. True if there is more.
    pub fn sweep(&mut self, applied: usize) -> std::io::Result<bool> {
        let mut spent = 0;
        while spent < STEP_BYTES.max(LEAD * applied) {
            match self.sweep_from {
                Some(from) => spent += self.sweep_page(from)?,
                None => match self.pages.tidy()? {
                    // Reading a page brings in its neighbours.
                    Some(bytes) => spent += 1000 + 3 * bytes,
                    None => return Ok(false),
                },
            }
        }
        Ok(true)
    }

    fn sweep_page(&mut self, from: u64) -> std::io::Result<usize> {
        let next = self.pages.infos().range(from..).next().map(|(&page, &info)| (page, info));
        let Some((page, info)) = next else {
            self.sweep_from = None;
            return Ok(0);
        };
        let (mut spent, mut beyond) = (16, false);
        if info.replaces {
            let bytes = self.pages.read(page)?;
            spent = bytes.len();
            for change in changes(&bytes, info.live) {
                let (_, _, change) = change?;
                beyond |= change.mod_revision > self.compacted;
                if !beyond && change.version != 1 {
                    self.prune(&change.key);
                }
            }
        }
        self.sweep_from = (!beyond).then_some(page + 1);
        Ok(spent)
    }

    /// Keeps what a read at the compacted revision sees, and what a watch from it is told.
    fn prune(&mut self, key: &[u8]) {
        let Some(history) = self.index.get_mut(key) else { return };
        let older = history.partition_point(|entry| entry.revision < self.compacted);
        let still_seen = visible(history, self.compacted).is_some_and(|entry| entry.revision < self.compacted);
        for entry in history.drain(..older - usize::from(still_seen)) {
            self.pages.release(entry.location, entry.size);
        }
        if history.is_empty() {
            self.index.remove(key);
        } else if history.len() <= history.capacity() / 4 {
            history.shrink_to_fit();
        }
    }
}
