//! The durable truth of one copy: a write-ahead log, its end marks, and snapshots, in one folder.
//!
//! `docs/storage.md` gives the formats. All I/O goes through [`Folder`], which the simulator fakes.
//!
//! Everything here serves one promise to the protocol: a copy that opens under its old identity has all that it
//! ever synced. One that may have lost anything opens as a new disk.

mod batches;
pub mod blob;
mod error;
mod folder;
mod freeing;
mod hindrance;
mod ledger;
mod log;
mod marks;
mod preamble;
mod repair;
mod replay;
mod scrub;
mod segment;
pub mod snapshot;
mod spares;
#[cfg(test)]
mod tests;
mod vault;

pub use error::DiskError;
pub use folder::{Appender, File, Folder, Reader, RealFolder};
pub use hindrance::hinder;
pub use ledger::Placed;
pub use log::{Log, Opening};
pub use preamble::encode;
pub use repair::{open_or_repair, set_aside};
pub use spares::Retired;
pub use vault::{Extent, FileId, Packs, Reading, Spot, Vault};
