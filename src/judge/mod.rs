//! What the simulator and the chaos runs ask of a cluster, and the verdict on its answers.
//!
//! The judge sees only what clients see, and shares no code with the protocol or the store.

mod leases;
mod registers;
#[cfg(test)]
mod tests;
mod watches;
mod workload;

pub use watches::Watcher;
pub use workload::{Call, Ending, Heard, Workload};

/// Microseconds since the run began.
pub type Micros = u64;

/// A broken promise, in words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub String);
