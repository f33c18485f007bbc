//! A replicated key-value store with etcd's API and a quorum rule of your choice.
//!
//! Most people want the `quorate` program. The library offers the parts that are useful in other programs:
//!
//! - [`quorum`]: groups, policies and rules
//! - [`config`]: the cluster file
//! - [`plan`]: choosing and evaluating a policy
//! - [`testkit`]: starting a cluster, cutting it and healing it in your own tests
#![warn(missing_docs)]

pub mod config;
pub mod plan;
pub mod quorum;
pub mod testkit;

mod bench;
mod chaos;
mod cli;
mod client;
mod disk;
mod html;
mod judge;
mod node;
mod proto;
mod replica;
mod server;
mod sim;
mod store;
mod sync;

#[doc(hidden)]
pub use cli::main;
