//! Loopback ports that stay a cluster's own while its sites are down.
//!
//! They lie below the range from which the kernel gives ports to outgoing connections, and come in
//! blocks. Listening on a block's first port tells other clusters that the block is taken.

use std::net::TcpListener;
use std::ops::Range;

const BLOCK: u16 = 32;
const BLOCKS: Range<u16> = 10_240 / BLOCK..32_000 / BLOCK;

#[derive(Default)]
pub struct Ports {
    claims: Vec<TcpListener>,
    left: Range<u16>,
}

impl Ports {
    pub fn next(&mut self) -> Option<String> {
        let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
        for _ in 0..10 * BLOCKS.len() {
            if let Some(port) = self.left.find(|&port| bind(port).is_some()) {
                return Some(format!("127.0.0.1:{port}"));
            }
            let first = fastrand::u16(BLOCKS) * BLOCK;
            if let Some(claim) = bind(first) {
                self.claims.push(claim);
                self.left = first + 1..first + BLOCK;
            }
        }
        None
    }
}
