//! Ranges of loopback ports that no other test, and no outgoing connection, will take.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;

use crate::wait_for;

/// Below the ephemeral ports of Linux (from 32768) and macOS (from 49152), so a port stays free
/// while its node is down.
const USABLE: Range<u16> = 12_000..32_000;
const BLOCK: u16 = 50;

/// Consecutive free ports, held against other users of this type until it is dropped.
#[derive(Debug)]
pub struct Ports {
    range: Range<u16>,
    _locks: Vec<File>,
}

impl Ports {
    /// Reserves `count` ports.
    pub fn reserve(count: usize) -> Self {
        let count = u16::try_from(count).expect("too many ports");
        let blocks = count.div_ceil(BLOCK).max(1);
        wait_for("a range of free ports", || {
            let first = rand::random_range(USABLE.start / BLOCK..=USABLE.end / BLOCK - blocks);
            let locks = (first..first + blocks).map(lock).collect::<Option<_>>()?;
            let range = first * BLOCK..first * BLOCK + count;
            let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
            range.clone().all(is_free).then_some(Self { range, _locks: locks })
        })
    }

    /// The lowest port.
    pub fn base(&self) -> u16 {
        self.range.start
    }

    /// The loopback address `offset` ports above the base.
    pub fn address(&self, offset: usize) -> SocketAddr {
        let port = self.range.clone().nth(offset).expect("the port lies outside the range");
        (Ipv4Addr::LOCALHOST, port).into()
    }
}

fn lock(block: u16) -> Option<File> {
    let user = rustix::process::getuid().as_raw();
    let directory = std::env::temp_dir().join(format!("fhs-test-ports-{user}"));
    fs::create_dir_all(&directory).expect("cannot make the directory for port locks");
    let file = File::create(directory.join(block.to_string())).expect("cannot make a port lock");
    file.try_lock().is_ok().then_some(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_never_overlap() {
        let held: Vec<_> = (0..20).map(|_| Ports::reserve(70)).collect();
        let mut ranges: Vec<_> = held.iter().map(|ports| ports.range.clone()).collect();
        ranges.sort_by_key(|range| range.start);
        assert!(ranges.array_windows().all(|[a, b]| a.end <= b.start), "{ranges:?}");
    }
}
