//! What a store holds.

use super::backend::Backend;
use super::error::KvError;
use super::index::Index;
use super::pages::Pages;
use super::seconds::Seconds;
use super::types::{Effort, Revision, Span};
use super::view::{Hashable, Reader, Source, View};
use crate::auth::Controls;
use crate::disk::Reading;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub ttl: i64,
    /// The position of its grant or last renewal.
    pub renewed: u64,
    #[serde(skip)]
    pub keys: BTreeSet<Bytes>,
}

pub struct Store {
    /// The last revision that is whole. A command under way has written changes of the next, which no read sees.
    pub(super) revision: Revision,
    /// The oldest revision that can be read, or -1 before any compaction.
    pub(super) compacted: Revision,
    /// The oldest revision whose changes this copy still has. It trails `compacted` while watches are spared.
    pub(super) kept: Revision,
    /// `kept` does not move past this.
    pub(super) spared: Revision,
    pub(super) index: Index,
    pub(super) leases: BTreeMap<i64, Lease>,
    pub(super) seconds: Seconds,
    pub(super) controls: Arc<Controls>,
    pub(super) pages: Pages,
    /// The next page in which to look for changes that compaction has made unreachable.
    pub(super) sweep_from: Option<u64>,
    /// Reads of one revision share a view, since each view has a copy of the open page.
    pub(super) last_view: RefCell<Weak<View>>,
}

impl Store {
    pub fn new(backend: Arc<dyn Backend>) -> Store {
        Store {
            revision: 1,
            compacted: -1,
            kept: -1,
            spared: Revision::MAX,
            index: Index::default(),
            leases: BTreeMap::new(),
            seconds: Seconds::default(),
            controls: Arc::default(),
            pages: Pages::new(backend),
            sweep_from: None,
            last_view: RefCell::default(),
        }
    }

    pub fn revision(&self) -> Revision {
        self.revision
    }

    pub fn compacted(&self) -> Revision {
        self.compacted
    }

    /// Bytes of keys and values, old revisions included.
    pub fn size(&self) -> u64 {
        self.pages.live_bytes()
    }

    /// How many keys there are, those of a command under way included.
    pub fn key_count(&self) -> usize {
        self.index.count(Span::new(&[], &[0]), Revision::MAX, &mut { Effort::UNLIMITED }).unwrap_or(0)
    }

    pub fn leases(&self) -> &BTreeMap<i64, Lease> {
        &self.leases
    }

    pub fn seconds(&self) -> &Seconds {
        &self.seconds
    }

    pub fn hashable(&self, revision: Revision) -> Result<Hashable, KvError> {
        self.reader().check_revision(revision)?;
        let view = self.view_at(if revision > 0 { revision } else { self.revision });
        Ok(Hashable { view, from: Bytes::new(), to: Bytes::from_static(&[0]) })
    }

    pub(super) fn reader(&self) -> Reader<'_> {
        let Store { index, pages, revision, compacted, .. } = self;
        Reader { index, pages: Source::Live(pages, Reading::Usual), revision: *revision, compacted: *compacted }
    }

    pub(super) fn view_at(&self, revision: Revision) -> Arc<View> {
        let fits = |view: &Arc<View>| (view.revision, view.compacted) == (revision, self.compacted);
        if let Some(view) = self.last_view.borrow().upgrade().filter(fits) {
            return view;
        }
        let view = View { index: self.index.clone(), pages: self.pages.freeze(), revision, compacted: self.compacted };
        let view = Arc::new(view);
        // A revision that is still being written will have more changes by the time of the next read.
        if revision == self.revision {
            self.last_view.replace(Arc::downgrade(&view));
        }
        view
    }
}
