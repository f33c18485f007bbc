//! The applied state of one copy: etcd's revisions, transactions, leases and watches.
//!
//! Changes are packed into pages in revision order and kept in a [`Backend`] or on a [`Shelf`]; the index of keys
//! is in memory. Applying a command is deterministic. An I/O error leaves the store unusable, and the caller
//! rebuilds it from the log.
//!
//! No call here takes time that grows with the data. A long command is applied in slices ([`Underway`]),
//! and a long read is handed out, to be finished on another thread ([`Outcome::Deferred`], [`Polled::large`]).

mod answer;
mod apply;
mod backend;
mod buffer;
mod catch_up;
mod check;
mod compact;
mod compare;
mod error;
mod exchange;
mod head;
mod heads;
mod image;
mod index;
mod inspect;
mod pages;
mod permit;
mod range;
mod seconds;
mod shared;
mod shelf;
mod shelving;
mod sled;
mod slots;
mod source;
mod state;
#[cfg(test)]
mod tests;
mod types;
mod view;
mod watch;

pub use self::sled::SledBackends;
pub use answer::{Deferred, Outcome};
pub use apply::Underway;
pub use backend::{Backend, Backends, MemoryBackends};
pub use buffer::Allowance;
pub use catch_up::{LargeRevision, MOST_POLLED_BYTES};
pub use check::{
    MAX_REQUEST_BYTES, check_command, check_range, is_read_only, is_serializable, may_touch, needs_space, unguarded,
};
pub use compact::Room;
pub use error::KvError;
pub use exchange::{Outline, Packer, Unpacker};
pub use image::Image;
pub use inspect::PageRun;
pub use shelf::Shelf;
pub use state::Store;
pub use types::{Effort, MAX_REVISION, Revision, Span, Weight};
pub use view::Hashable;
pub use watch::{Polled, Progress, StreamId, Watches};
