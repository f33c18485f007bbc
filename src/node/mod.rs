//! One copy of one keyspace: the replica and the store joined up, with no I/O of its own.
//!
//! The server and the simulator both drive a [`Node`]. They hand it requests and [`Event`]s, call
//! [`Node::flush`], and carry out the [`Output`]s, running disk work through [`jobs`].

mod applying;
mod archive;
mod brake;
mod command;
mod compaction;
mod comparison;
mod defragment;
mod guard;
pub mod jobs;
mod leases;
mod machine;
mod messages;
pub mod offline;
mod outgoing;
mod pace;
mod refetch;
mod requests;
mod scrub;
mod snapshots;
mod state;
mod stock;
mod values;

pub use archive::Archive;
pub use command::decode;
pub use guard::control;
pub use messages::{Answer, Error, Event, Output, Reply, Request};
pub use state::{Node, Settings};
