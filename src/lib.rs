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

mod api;
mod auth;
mod bench;
mod chaos;
mod cli;
mod client;
mod cork;
mod disk;
mod etcd_file;
mod grpc;
mod html;
mod judge;
mod keyspace;
mod node;
mod peers;
mod proto;
mod replica;
mod server;
mod sim;
mod status;
mod store;
mod sync;
mod tls;
mod wire;

#[doc(hidden)]
pub use cli::main;
