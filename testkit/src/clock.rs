//! Shifts a node's wall clock with libfaketime. Its monotonic clock stays true, as it does when an
//! operator or NTP sets the time.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::Node;

/// The offset of one node's wall clock.
#[derive(Debug)]
pub struct Clock {
    file: PathBuf,
}

impl Clock {
    /// Takes over `node`'s wall clock from its next start.
    pub fn attach(node: &Node, offset_seconds: i32) -> Self {
        let clock = Self { file: node.home().with_extension("clock") };
        clock.set(offset_seconds);
        node.set_env("LD_PRELOAD", &library().to_string_lossy());
        node.set_env("FAKETIME_TIMESTAMP_FILE", &clock.file.to_string_lossy());
        node.set_env("FAKETIME_CACHE_DURATION", "1");
        node.set_env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        node.set_env("FAKETIME_FORCE_MONOTONIC_FIX", "0");
        node.set_env("NO_FAKE_STAT", "1");
        clock
    }

    /// Makes the clock jump, within two seconds, to this far from the true time.
    pub fn set(&self, offset_seconds: i32) {
        let draft = self.file.with_extension("clock.new");
        fs::write(&draft, format!("{offset_seconds:+}\n"))
            .and_then(|()| fs::rename(&draft, &self.file))
            .expect("cannot write the clock's offset");
    }
}

fn library() -> PathBuf {
    let debian = format!("/usr/lib/{}-linux-gnu", env::consts::ARCH);
    [debian.as_str(), "/usr/lib64", "/usr/lib", "/usr/local/lib"]
        .into_iter()
        .map(|directory| Path::new(directory).join("faketime/libfaketime.so.1"))
        .find(|path| path.exists())
        .expect("libfaketime is missing: install the package faketime")
}
