//! What a read looks at: the store itself, or the store as it was at one moment.

use super::error::KvError;
use super::index::{Entry, Index, visible};
use super::pages::Pages;
use super::source::Frozen;
use super::types::{Effort, Location, Revision, Span};
use crate::disk::Reading;
use crate::proto::KeyValue;
use bytes::Bytes;
use std::io;
use std::sync::Arc;

/// A value below this size shares its page with others.
const SHARES_PAGE: usize = 2000;

/// The store at one revision, readable from another thread. While one lives, compaction gives no disk space back.
pub struct View {
    pub index: Index,
    pub pages: Frozen,
    pub revision: Revision,
    pub compacted: Revision,
}

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Live(&'a Pages, Reading),
    Frozen(&'a Frozen),
}

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub index: &'a Index,
    pub pages: Source<'a>,
    /// What counts as the present. Later changes may be in the index, and are not seen.
    pub revision: Revision,
    pub compacted: Revision,
}

impl View {
    pub fn reader(&self) -> Reader<'_> {
        let View { index, pages, revision, compacted } = self;
        Reader { index, pages: Source::Frozen(pages), revision: *revision, compacted: *compacted }
    }
}

impl Reader<'_> {
    pub fn entry(&self, key: &[u8]) -> Option<&Entry> {
        visible(self.index.history(key), self.revision)
    }

    pub fn fetch(&self, entry: &Entry) -> io::Result<KeyValue> {
        match self.pages {
            Source::Live(pages, reading) => pages.fetch(entry.location, reading),
            Source::Frozen(_) => Ok(self.fetch_all([entry.location].into_iter())?.pop().unwrap_or_default()),
        }
    }

    pub fn fetch_all(&self, locations: impl Iterator<Item = Location>) -> io::Result<Vec<KeyValue>> {
        let frozen = match self.pages {
            Source::Live(pages, reading) => return locations.map(|location| pages.fetch(location, reading)).collect(),
            Source::Frozen(frozen) => frozen,
        };
        let locations: Vec<Location> = locations.collect();
        let mut changes = vec![KeyValue::default(); locations.len()];
        frozen.visit(&locations, |place, mut change| {
            // Otherwise each would keep its whole page in memory, and the answer would outgrow its weight.
            if change.value.len() < SHARES_PAGE {
                (change.key, change.value) =
                    (Bytes::copy_from_slice(&change.key), Bytes::copy_from_slice(&change.value));
            }
            changes[place] = change;
        })?;
        Ok(changes)
    }

    pub fn check_revision(&self, revision: Revision) -> Result<(), KvError> {
        match revision {
            ..=0 => Ok(()),
            _ if revision > self.revision => Err(KvError::FutureRevision),
            _ if revision < self.compacted => Err(KvError::Compacted),
            _ => Ok(()),
        }
    }
}

/// A range of keys at one revision, to be hashed on another thread.
pub struct Hashable {
    pub(super) view: Arc<View>,
    pub(super) from: Bytes,
    pub(super) to: Bytes,
}

impl Hashable {
    /// A SHA-256 of each key with its value, revisions, version and lease.
    pub fn digest(self) -> io::Result<Vec<u8>> {
        let (view, mut locations, mut effort) = (self.view, Vec::new(), Effort::UNLIMITED);
        view.index.scan(Span::new(&self.from, &self.to), view.revision, &mut effort, |_, entry, _| {
            locations.push(entry.location);
            true
        });
        let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
        view.pages
            .visit(&locations, |_, change| hash.update(&prost::Message::encode_length_delimited_to_vec(&change)))?;
        Ok(hash.finish().as_ref().to_vec())
    }
}
