//! Code generated from `proto/`.
#![allow(clippy::all, dead_code)]

pub mod mvccpb {
    include!(concat!(env!("OUT_DIR"), "/mvccpb.rs"));
    include!(concat!(env!("OUT_DIR"), "/mvccpb.serde.rs"));
}

pub mod etcdserverpb {
    include!(concat!(env!("OUT_DIR"), "/etcdserverpb.rs"));
    include!(concat!(env!("OUT_DIR"), "/etcdserverpb.serde.rs"));
}

pub mod quorate {
    pub mod v1 {
        include!(concat!(env!("OUT_DIR"), "/quorate.v1.rs"));
    }
}

pub use etcdserverpb as etcd;
pub use mvccpb::{Event, KeyValue};
pub use quorate::v1 as own;
