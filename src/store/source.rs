//! Where a store's pages and values are read from, at one moment.

use super::backend::{Backend, Watched};
use super::shelf::Shelf;
use super::slots::{self, Stored};
use super::types::Location;
use crate::disk::Reading;
use crate::proto::KeyValue;
use bytes::Bytes;
use std::io;
use std::sync::Arc;

/// The pages as they were at one moment, readable from another thread.
#[derive(Clone)]
pub struct Frozen {
    pub(super) backend: Arc<Watched>,
    pub(super) shelf: Arc<Shelf>,
    /// The pages before this one are read from the shelf, and the rest from the backend.
    pub(super) shelf_end: u64,
    /// The newest page, if it is in neither.
    pub(super) open: Option<(u64, Bytes)>,
}

impl Frozen {
    pub fn shelf(&self) -> &Arc<Shelf> {
        &self.shelf
    }

    pub fn is_shelved(&self, page: u64) -> bool {
        page < self.shelf_end
    }

    pub fn read(&self, page: u64) -> io::Result<Bytes> {
        self.read_from(page, Reading::Usual)
    }

    /// `reading` holds for a page that is shelved.
    pub fn read_from(&self, page: u64, reading: Reading) -> io::Result<Bytes> {
        match &self.open {
            Some((open, bytes)) if *open == page => Ok(bytes.clone()),
            _ if self.is_shelved(page) => self.shelf.page(page, reading),
            _ => self.backend.get(page),
        }
    }

    /// The change in one slot of a page, with its value.
    pub fn change(&self, page: &Bytes, location: Location, reading: Reading) -> io::Result<KeyValue> {
        self.shelf.complete(Stored::decode(page.slice_ref(slots::slot(page, location.slot())?))?, reading)
    }

    /// Visits the changes at `locations` in the order that they were made, reading each page once.
    pub fn visit(&self, locations: &[Location], mut each: impl FnMut(usize, KeyValue)) -> io::Result<()> {
        let mut order: Vec<usize> = (0..locations.len()).collect();
        order.sort_unstable_by_key(|&index| locations[index]);
        for run in order.chunk_by(|&a, &b| locations[a].page() == locations[b].page()) {
            let page = self.read(locations[run[0]].page())?;
            for &index in run {
                each(index, self.change(&page, locations[index], Reading::Usual)?);
            }
        }
        Ok(())
    }
}
